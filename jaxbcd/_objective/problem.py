"""Records and block structure, in the form that the objective reads."""

import operator
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxbcd._base.arrays import namespace
from jaxbcd._base.control import map_rows, set_at
from jaxbcd._filters import ChunkedSignals, Clock
from jaxbcd._objective.layout import Layout, Parts

Value = TypeVar("Value")


class Record(NamedTuple):
    """One record. `u` is the input less its `level`, and `y` is zero where `weight` is.

    Its padding is zero too. A stack of records is a `Record` whose leaves have a first axis.
    """

    u: Float[Array, "inputs samples"]
    level: Float[Array, " inputs"] | None
    y: Float[Array, " samples"]
    weight: Float[Array, " samples"] | None
    clock: Clock
    number: Int[Array, ""]
    chunked: ChunkedSignals | None = None

    def observed(self, signals: Float[Array, "... samples"]) -> Float[Array, "... samples"]:
        return signals if self.weight is None else signals * self.weight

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

    @property
    def without_records(self) -> "Problem":
        """For programs on one record at a time, which then serve whatever the others are."""
        return replace(self, groups=(), members=())

    @property
    def is_last_pole(self) -> Bool[Array, "blocks poles"]:
        """Where each block's a_n is."""
        return np.arange(1, self.layout.poles + 1) == self.poles[:, None]

    def each(self, function: Callable[[Record], Value]) -> tuple[Value, ...]:
        """`function` of every record, stacked by group."""
        return tuple(over_group(function, group) for group in self.groups)

    def total(self, function: Callable[[Record], Value]) -> Value:
        """The sum of `function` over the records."""
        return jax.tree.map(
            lambda *stacks: reduce(operator.add, (stack.sum(0) for stack in stacks)),
            *self.each(function),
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
        return parts._replace(transient=parts.transient[number], offset=parts.offset[number])

    def spread(self, local: Float[Array, "..."], record: Record) -> Float[Array, "..."]:
        """Widen each axis from the unknowns of one record to the unknowns of all."""
        layout = self.layout
        if layout.records == 1 or not layout.per_record:
            return local
        own = layout.shared + record.number * layout.per_record + np.arange(layout.per_record)
        xp = namespace(local, own)
        places = xp.concatenate([np.arange(layout.shared), own])
        wide = xp.zeros((layout.size,) * local.ndim, local.dtype)
        return set_at(wide, xp.ix_(*[places] * local.ndim), local)


def over_group(function: Callable[[Record], Value], group: Record) -> Value:
    """`function` of each of a stack of records."""
    if len(group.y) > 1:
        return map_rows(function, group)
    return jax.tree.map(lambda leaf: leaf[None], function(jax.tree.map(lambda x: x[0], group)))
