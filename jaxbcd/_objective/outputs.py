"""Problems whose records hold a row for each output."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, Self

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxbcd._base.arrays import namespace
from jaxbcd._base.control import map_rows
from jaxbcd._objective.problem import Problem, Record, Value


class WithOutputs(Problem):
    """`y` of its records has an axis for the outputs, and in a response another for the inputs."""

    @property
    def counts(self) -> Float[Array, " outputs"]:
        return output_counts(self.groups)

    @property
    def variations(self) -> Float[Array, " outputs"]:
        def of_group(group: Record) -> Array:
            if self.is_spectral:
                return group.y**2
            seen = group.seen[:, None] if group.factors is None else group.factors
            count = namespace(group).maximum(seen.sum(axis=-1, keepdims=True), 1)
            return ((group.y - group.y.sum(axis=-1, keepdims=True) / count) * seen) ** 2

        return output_sums(tuple(map(of_group, self.groups)))

    def each_output(
        self, function: Callable[..., Value], *others: tuple[Any, ...]
    ) -> tuple[Value, ...]:
        """An output of a response counts as one record for each input."""
        stacks = self.each(partial(over_outputs, function), *map(self.apart, others))
        return self.as_signals(stacks)

    def as_signals(self, stacks: Value) -> Value:
        """The inverse of `apart`."""
        return jax.tree.map(
            lambda leaf: leaf.reshape(np.prod(leaf.shape[:2]), *leaf.shape[2:]), stacks
        )

    def apart(self, stacks: tuple[Value, ...]) -> tuple[Value, ...]:
        """What `each_output` returned, with an axis for the records as `each` takes it."""

        def of_group(group: Record, stack: Value) -> Value:
            shape = len(group.y), np.prod(group.y.shape[1:-1])
            return jax.tree.map(lambda leaf: leaf.reshape(*shape, *leaf.shape[1:]), stack)

        return tuple(map(of_group, self.groups, stacks))

    def by_output(self, stacks: tuple[Value, ...]) -> Value:
        def total(*parts: Array) -> Array:
            return sum(  # type: ignore[return-value]
                part.reshape(len(group.y), self.layout.outputs, -1, *part.shape[1:]).sum((0, 2))
                for group, part in zip(self.groups, parts, strict=True)
            )

        return jax.tree.map(total, *stacks)

    def weighted(self, weights: tuple[Array, ...] | None) -> Self:
        if weights is None:
            return self

        def of_group(group: Record, weight: Array) -> Record:
            weight = weight.reshape(group.y.shape).astype(group.y.dtype)
            before = _seen(group) if group.factors is None else group.factors
            return group._replace(y=group.y * weight, factors=before * weight)

        return self.with_records(tuple(map(of_group, self.groups, weights)))

    def with_records(self, groups: tuple[Record, ...]) -> Self:
        energy: Any = sum((group.y**2).sum() for group in groups)
        count = output_counts(groups).sum()
        return replace(self, groups=groups, count=count, energy=energy, variation=energy)


def over_outputs(function: Callable[..., Value], record: Record, *others: Any) -> Value:
    """`function` of a record with one output alone, and of that output's row of the `others`."""
    xp, samples, weights = namespace(record), record.y.shape[-1], record.factors
    if weights is not None:
        # The factors of a response are already in its signals, and only say which lines count.
        weights = weights if record.clock.omega is None else (weights > 0).astype(weights.dtype)
        weights = xp.broadcast_to(weights, record.y.shape).reshape(-1, samples)

    def of_output(row: tuple[Any, ...]) -> Value:
        y, weight, *own = row
        weight = record.weight if weight is None else weight
        return function(record._replace(y=y, weight=weight, factors=None), *own)

    return map_rows(of_output, (record.y.reshape(-1, samples), weights, *others))


def _seen(group: Record) -> Bool[Array, "records ... samples"]:
    """For all outputs alike."""
    return group.seen.reshape(len(group.y), *[1] * (group.y.ndim - 2), -1)


def output_sums(
    stacks: tuple[Float[Array, "records outputs ..."], ...],
) -> Float[Array, " outputs"]:
    """The sum of all that the groups hold for each output."""
    sums = [stack.sum(axis=(0, *range(2, stack.ndim))) for stack in stacks]
    return namespace(sums).stack(sums).sum(axis=0)


def output_counts(groups: tuple[Record, ...]) -> Float[Array, " outputs"]:
    """How many samples of each output were observed."""

    def of_group(group: Record) -> Array:
        counts = (_seen(group) if group.factors is None else group.factors > 0).sum(axis=-1)
        return namespace(group).broadcast_to(counts, group.y.shape[:-1]).astype(group.y.dtype)

    return output_sums(tuple(map(of_group, groups)))
