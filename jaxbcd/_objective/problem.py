"""Records and block structure, in the form that the objective reads."""

import operator
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any, NamedTuple, Self, TypeVar

import jax
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from jaxbcd._base.arrays import namespace
from jaxbcd._base.control import map_rows, set_at
from jaxbcd._base.linear import root
from jaxbcd._filters import ChunkedSignals, Clock
from jaxbcd._objective.domain import Domain
from jaxbcd._objective.layout import Layout, Parts

Value = TypeVar("Value")


class Loop(NamedTuple):
    """What a controller makes of the references, and of the outputs; see `instruments.py`."""

    drive: Complex[Array, "inputs lines"]
    feedback: Complex[Array, "inputs outputs lines"]


class Record(NamedTuple):
    """One record. `u` is the input less its `level`, and `y` is zero where `weight` is.

    Its padding is zero too. The initial state is that at the sample `onset`, by default the first.
    Several outputs that differ in their weights have `factors`. A stack of records is a `Record`
    whose leaves have a first axis.
    """

    u: Float[Array, "inputs samples"]
    level: Float[Array, " inputs"] | None
    y: Float[Array, "... samples"]
    weight: Float[Array, " samples"] | None
    clock: Clock
    number: Int[Array, ""]
    chunked: ChunkedSignals | None = None
    onset: Int[Array, ""] | None = None
    factors: Float[Array, "... samples"] | None = None
    loop: Loop | None = None
    explained: Float[Array, "inputs samples"] | None = None  # in place of a loop, once it is closed

    @property
    def is_instrumented(self) -> bool:
        return self.loop is not None or self.explained is not None

    def observed(self, signals: Float[Array, "... samples"]) -> Float[Array, "... samples"]:
        return signals if self.weight is None else signals * self.weight

    @property
    def seen(self) -> Bool[Array, " samples"]:
        """Where the output was observed."""
        if self.weight is not None:
            return self.weight > 0
        shape = *self.clock.dt.shape, self.y.shape[-1]
        return namespace(self).broadcast_to(self.clock.present(shape[-1]), shape)

    @property
    def centred_inputs(self) -> Float[Array, "inputs samples"]:
        """Of one record. An input that stays put is a step from zero, and is left as it is."""
        xp, present = namespace(self), self.clock.present(self.y.shape[-1])
        centred = present * (self.u - self.u.sum(axis=1, keepdims=True) / self.length)
        varies = xp.any(present & (self.u != self.u[:, -1:]), axis=1, keepdims=True)
        return xp.where(varies, centred, self.u)

    @property
    def length(self) -> Float[Array, ""]:
        """The number of samples, without the padding."""
        whole = namespace(self).full_like(self.clock.dt, self.y.shape[-1])
        return (whole - self.clock.first).astype(whole.dtype)

    @property
    def observations(self) -> Float[Array, ""]:
        return self.length if self.weight is None else self.weight.sum(axis=-1)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Problem:
    """What to fit. The shortest sampling period is the unit of time.

    Attributes:
        groups: Records that are alike, padded and stacked so that they share one program.
        poles: The number of poles of each block, without its `integrators`.
        members: The numbers of the records in each group.
        columns: The input that each block reads.
        count: The number of observed outputs.
        energy: Their sum of squares.
        variation: The same about each record's mean.
        duration: The length in time of the longest record.
        stable: Whether the poles are confined to the left half-plane.
    """

    groups: tuple[Record, ...]
    poles: Int[Array, " blocks"]
    integrators: Int[Array, " blocks"]
    count: Float[Array, ""]
    energy: Float[Array, ""]
    variation: Float[Array, ""]
    duration: Float[Array, ""]
    members: tuple[tuple[int, ...], ...] = field(metadata={"static": True})
    columns: tuple[int, ...] = field(metadata={"static": True})
    layout: Layout = field(metadata={"static": True})
    stable: bool = field(metadata={"static": True})

    @property
    def is_spectral(self) -> bool:
        """Whether the records are frequency responses; see `lines.py`."""
        return self.groups[0].clock.omega is not None

    @property
    def is_instrumented(self) -> bool:
        return self.groups[0].is_instrumented

    @property
    def is_whitened(self) -> bool:
        """Whether the residual passes through a filter; see `whitening.py`."""
        return self.is_instrumented or self.layout.noise is not None

    @property
    def plain(self) -> Self:
        """The problem of the simulation error. Its vector lacks the noise model."""
        groups = tuple(group._replace(loop=None, explained=None) for group in self.groups)
        return replace(self, groups=groups, layout=replace(self.layout, noise=None))

    def without_noise(self, vector: Any) -> Any:
        layout = self.layout
        return (
            vector[np.r_[: layout.plant, layout.shared : layout.size]] if layout.noise else vector
        )

    @property
    def trend(self) -> int:
        """How many powers of time are estimated in each record."""
        return self.layout.trend

    @property
    def estimates_state(self) -> bool:
        return self.layout.states > 0

    @property
    def reads(self) -> Bool[Array, "inputs blocks"]:
        """Which inputs each block reads."""
        return np.array(self.columns) == np.arange(max(self.columns) + 1)[:, None]

    @property
    def counts(self) -> Float[Array, " outputs"]:
        """`count` for each output."""
        return self.count[None]

    @property
    def variations(self) -> Float[Array, " outputs"]:
        """`variation` for each output."""
        return self.variation[None]

    def fit_percents(
        self, errors: Float[Array, " outputs"]
    ) -> tuple[Float[Array, ""], Float[Array, " outputs"]]:
        """The mean fit of the outputs that vary, and the fit of each, from its Σe²."""
        xp, variations = namespace(self, errors), self.variations
        varies = variations > 0
        percents = xp.where(varies, 100 * (1 - root(errors / xp.where(varies, variations, 1))), 0)
        return percents.sum() / xp.maximum(varies.sum(), 1), percents

    def estimated(self, free: Bool[Array, " unknowns"]) -> Float[Array, ""]:
        """How many numbers a fit estimates."""
        return free.sum().astype(self.count.dtype)

    def of_blocks(self, blocks: Any, columns: tuple[int, ...]) -> Self:
        """The structure of the listed blocks, which then read these columns."""
        poles, integrators = (
            namespace(blocks, v).asarray(v) for v in (self.poles, self.integrators)
        )
        layout = replace(self.layout, blocks=len(blocks))
        counts: Any = {"poles": poles[blocks], "integrators": integrators[blocks]}
        return replace(self, **counts, columns=columns, layout=layout)

    def with_orders(self, poles: Any, zeros: Any, integrators: Any, layout: Layout) -> Self:
        """Here limits set the number of zeros."""
        return replace(self, poles=poles, integrators=integrators, layout=layout)

    @property
    def domain(self) -> Domain:
        return Domain(self.layout, self.poles, self.duration, self.stable)

    @property
    def without_records(self) -> "Problem":
        """For programs on one record at a time, which then serve whatever the others are."""
        return replace(self, groups=(), members=())

    def each(self, function: Callable[..., Value], *others: tuple[Any, ...]) -> tuple[Value, ...]:
        """`function` of every record, and of its part of `others`. All are stacked by group."""
        return tuple(
            over_group(function, *stacks) for stacks in zip(self.groups, *others, strict=True)
        )

    def each_output(
        self, function: Callable[..., Value], *others: tuple[Any, ...]
    ) -> tuple[Value, ...]:
        """As `each`, where a record of several outputs counts as one record for each in turn."""
        return self.each(function, *others)

    def by_output(self, stacks: tuple[Value, ...]) -> Value:
        """What `each_output` returned, added over the records of each output."""
        return jax.tree.map(lambda total: total[None], summed(stacks))

    def total(self, function: Callable[[Record], Value]) -> Value:
        """The sum of `function` over the records."""
        return summed(self.each(function))

    def weighted(self, weights: tuple[Array, ...] | None) -> "Problem":
        """With each sample's residual multiplied by a weight, or left out by a mask.

        The weights are stacked as `each_output` stacks them.
        """
        if weights is None:
            return self

        def of_group(group: Record, weight: Array) -> Record:
            factor = weight.astype(self.count.dtype)
            if not self.is_spectral:
                return group._replace(y=group.y * factor, weight=group.observed(factor))
            # The weights of a response are in its input, and `weight` only says which lines count.
            seen = group.observed((factor > 0).astype(factor.dtype))
            return group._replace(u=group.u * factor[:, None], y=group.y * factor, weight=seen)

        return self.with_records(tuple(map(of_group, self.groups, weights)))

    def with_records(self, groups: tuple[Record, ...]) -> Self:
        count, energy, variation = sums_of_squares(groups)
        return replace(self, groups=groups, count=count, energy=energy, variation=variation)

    def by_record(self, stacks: tuple[Array, ...]) -> list[Float[Array, "signals ..."]]:
        """What `each_output` returned, with a row for each output of each record as given."""
        pairs = zip(self.members, stacks, strict=True)
        return self.in_order(
            tuple(s.reshape(len(numbers), -1, *s.shape[1:]) for numbers, s in pairs)
        )

    def in_order(self, stacks: tuple[Array, ...]) -> list[Array]:
        """What `each` returned, as a list in the order that the records were given."""
        by_number = {
            number: stack[row]
            for numbers, stack in zip(self.members, stacks, strict=True)
            for row, number in enumerate(numbers)
        }
        return [by_number[number] for number in sorted(by_number)]

    def parts(self, x: Float[Array, " unknowns"], record: Record) -> Parts[Array]:
        """The unknowns that bear on one record; the axis of records is gone."""
        parts = self.layout.split(x)
        number = record.number if self.layout.records > 1 else 0
        return parts._replace(transient=parts.transient[number], trend=parts.trend[number])

    def spread(
        self, local: Float[Array, "..."], record: Record, axes: int = 2
    ) -> Float[Array, "..."]:
        """Widen the first `axes` from the unknowns of one record to the unknowns of all."""
        layout = self.layout
        if layout.records == 1 or not layout.per_record:
            return local
        own = layout.shared + record.number * layout.per_record + np.arange(layout.per_record)
        xp = namespace(local, own)
        places = xp.concatenate([np.arange(layout.shared), own])
        axes = min(axes, local.ndim)
        wide = xp.zeros((layout.size,) * axes + local.shape[axes:], local.dtype)
        return set_at(wide, xp.ix_(*[places] * axes), local)


def over_group(function: Callable[..., Value], group: Record, *others: Any) -> Value:
    """`function` of each of a stack of records."""
    if len(group.y) > 1:
        return map_rows(lambda rows: function(*rows), (group, *others))
    only = jax.tree.map(lambda leaf: leaf[0], (group, *others))
    return jax.tree.map(lambda leaf: leaf[None], function(*only))


def summed(stacks: tuple[Value, ...]) -> Value:
    """What `Problem.each` returned, added over all records."""
    return jax.tree.map(lambda *parts: reduce(operator.add, (p.sum(0) for p in parts)), *stacks)


def sums_of_squares(groups: tuple[Record, ...]) -> Float[Array, " 3"]:
    """The count of the outputs, their sum of squares, and that about each time record's mean."""
    xp = namespace(groups)

    def of_group(group: Record) -> Array:
        count = group.observations
        means = group.y.sum(axis=1) / xp.maximum(count, 1) * (group.clock.omega is None)
        deviations = group.y - means[:, None]
        return xp.stack([count.sum(), xp.sum(group.y**2), xp.sum((deviations * group.seen) ** 2)])

    return xp.stack(list(map(of_group, groups))).sum(axis=0)
