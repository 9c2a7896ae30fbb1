"""From a model and its records to a problem without units, and back."""

from dataclasses import dataclass, field, replace
from typing import Any, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxbcd._models.model import Model
from jaxbcd._objective.layout import InitialState, Layout, Limits
from jaxbcd._objective.problem import Problem, Record
from jaxbcd._records.data import Data

# A record is padded to join a group at most this many times longer.
_MOST_PADDING = 5


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Units:
    """Converts between the user's numbers and the solvers' vector.

    Attributes:
        scale: The user's value of one unit of each unknown.
        output: The user's value of one unit of y.
        places: Where each of `Model.params` sits in the vector.
    """

    scale: Float[Array, " unknowns"]
    output: Float[Array, ""]
    places: tuple[int, ...] = field(metadata={"static": True})
    layout: Layout = field(metadata={"static": True})

    def vector(self, model: Model) -> Float[Array, " unknowns"]:
        """The vector of a model, with no transients and no offsets."""
        delays = jnp.stack([block.delay for block in model.blocks])[:, None]
        blank = self.layout.join(0, 0, delays.astype(self.scale.dtype), 0, 0) / self.scale
        return self.placed(model.params, blank)

    def placed(self, params: Float[Array, " parameters"], rest: Array) -> Float[Array, " unknowns"]:
        places = np.array(self.places)
        return rest.at[places].set(params.astype(rest.dtype) / self.scale[places])

    def params(self, x: Float[Array, " unknowns"]) -> Float[Array, " parameters"]:
        return (x * self.scale)[np.array(self.places)]

    def limits(self, problem: Problem, x: Array, bounds: Limits | None = None) -> Limits:
        """Limits on the vector from `bounds` on the model's parameters, which default to fixed."""
        free = self.layout.join(False, False, False, distinct_transients(problem), True)
        limits = Limits(jnp.where(free, -jnp.inf, x), jnp.where(free, jnp.inf, x))
        return limits if bounds is None else Limits(*map(self.placed, bounds, limits))


def check_options(
    model: Model, records: tuple[Data, ...], offset: Any, initial_state: InitialState
) -> None:
    """Refuse what `pose` cannot make sense of."""
    if not isinstance(offset, bool | np.bool_):
        raise ValueError(
            f"offset is {offset!r}. Pass True to estimate one; subtract a known offset from y."
        )
    if initial_state not in get_args(InitialState):
        raise ValueError(f'initial_state is {initial_state!r}. Use "zero", "steady" or "estimate".')
    model._require_columns(records[0].u.shape)


def pose(
    model: Model,
    records: tuple[Data, ...],
    offset: bool,
    initial_state: InitialState,
    padding: Int[Array, ""] | None = None,
) -> tuple[Problem, Units]:
    """The problem of fitting the structure of `model`. Numbers that are not finite become zero."""
    orders = [block.order for block in model.blocks]
    layout = Layout(
        blocks=len(orders),
        poles=max(1, *(order.poles for order in orders)),
        terms=max(order.zeros for order in orders) + 1,
        degree=max(1, *(order._degree for order in orders)),
        delayed=any(block._delayed for block in model.blocks),
        records=len(records),
        offset=offset,
        initial_state=initial_state,
    )
    used = sorted(set(model.inputs))
    columns = tuple(used.index(column) for column in model.inputs)
    integrators = np.array([order.integrators for order in orders])
    members = _alike(records)
    raw = [_stack(records, group, used, initial_state != "zero") for group in members]
    if padding is not None:
        raw = [group._replace(padding=group.padding + padding) for group in raw]
    groups, time, inputs, output = _normalised(raw)
    blank = jnp.zeros_like(time)
    poles = jnp.array([order.poles for order in orders])
    problem = Problem(
        groups,
        poles,
        jnp.asarray(integrators),
        blank,
        blank,
        blank,
        blank,
        members,
        columns,
        layout,
    )
    count, energy, variation = problem.total(_sums_of_squares)
    duration = jnp.concatenate([group.clock.dt * group.length for group in groups]).max()
    problem = replace(problem, count=count, energy=energy, variation=variation, duration=duration)

    powers = layout.join(
        np.arange(1, layout.poles + 1),
        np.arange(layout.terms) - integrators[:, None],
        1,
        np.arange(1, layout.states + 1) - integrators[:, None],
        0,
    )
    gains = layout.join(1, (output / inputs[np.array(columns)])[:, None], 1, output, output)
    scale = gains * time ** powers.astype(time.dtype)
    return problem, Units(scale, output, _places(model, layout), layout)


def distinct_transients(problem: Problem) -> Array:
    """Which transients to estimate, by block and state.

    The free response of an integrator is a constant, and that of two has a ramp too. Only the
    offset, or else the first block that has it, keeps each of these.
    """
    state = np.arange(problem.layout.states)
    integrators = problem.integrators[:, None]
    power_of_time = integrators - 1 - state
    earlier = lax.cummax(jnp.append(int(problem.layout.offset), problem.integrators[:-1]))
    repeated = (power_of_time >= 0) & (power_of_time < earlier[:, None])
    return (problem.poles[:, None] + integrators > state) & ~repeated


def _places(model: Model, layout: Layout) -> tuple[int, ...]:
    places, thetas, delays = layout.places, [], []
    for index, block in enumerate(model.blocks):
        thetas += [*places.a[index, : block.order.poles], *places.b[index, : block.order.zeros + 1]]
        delays += [*places.delay[index]] if block.delay_range else []
    return tuple(map(int, thetas + delays))


def _sums_of_squares(record: Record) -> tuple[Array, Array, Array]:
    mean = record.y.sum() / jnp.maximum(record.observations, 1)
    variation = jnp.sum(record.observed(record.y - mean) ** 2) - record.padding * mean**2
    return record.observations, jnp.sum(record.y**2), variation


def _normalised(raw: list[Record]) -> tuple[tuple[Record, ...], Array, Array, Array]:
    """The groups of records, and the units of time, of each input and of the output."""

    def largest(peaks: list[Array]) -> Array:
        peak = lax.stop_gradient(jnp.stack(peaks).max(0))
        return jnp.where(peak > 0, peak, 1)

    time = lax.stop_gradient(jnp.concatenate([group.clock.dt for group in raw]).min())
    inputs = largest([jnp.abs(group.u).max((0, 2)) for group in raw])
    output = largest([jnp.abs(group.y).max() for group in raw])
    groups = tuple(
        group._replace(
            u=group.u / inputs[:, None],
            level=None if group.level is None else group.level / inputs,
            y=group.y / output,
            clock=group.clock.in_units_of(time),
        )
        for group in raw
    )
    return groups, time, inputs, output


def _alike(records: tuple[Data, ...]) -> tuple[tuple[int, ...], ...]:
    """The numbers of the records in each group, longest first."""
    groups: list[list[int]] = []
    for number in sorted(range(len(records)), key=lambda number: -len(records[number])):
        data = records[number]
        room = len(data) * (1 if data.hold == "periodic" else _MOST_PADDING)
        for group in groups:
            first = records[group[0]]
            if (first.hold, first.t is None) == (data.hold, data.t is None) and len(first) <= room:
                group.append(number)
                break
        else:
            groups.append([number])
    return tuple(map(tuple, groups))


def _stack(
    records: tuple[Data, ...], members: tuple[int, ...], used: list[int], levelled: bool
) -> Record:
    dtype = jnp.result_type(*(data.y for data in records))
    samples = len(records[members[0]])
    weighted = any(len(records[n]) < samples or records[n].mask is not None for n in members)

    def padded(signals: Array) -> Array:
        tail = [(0, 0)] * (signals.ndim - 1) + [(0, samples - signals.shape[-1])]
        return jnp.pad(signals.astype(dtype), tail)

    def as_record(number: int) -> Record:
        data = records[number]
        observed = jnp.ones(len(data), bool) if data.mask is None else data.mask
        u = jnp.stack([data.u[:, column] for column in used]).astype(dtype)
        u, y = jnp.where(jnp.isfinite(u), u, 0), jnp.where(jnp.isfinite(data.y), data.y, 0)
        level = u[:, 0] if levelled and data.hold != "periodic" else None
        clock = jax.tree.map(lambda leaf: leaf.astype(dtype), data._clock)
        if clock.t is not None:
            beyond = clock.t[-1] + clock.dt * jnp.arange(1, samples - len(data) + 1, dtype=dtype)
            clock = replace(clock, t=jnp.append(clock.t, beyond))
        return Record(
            padded(u if level is None else u - level[:, None]),
            level,
            padded(jnp.where(observed, y, 0)),
            padded(observed) if weighted else None,
            clock,
            jnp.asarray(len(data)),
            jnp.asarray(number),
            jnp.asarray(0),
        )

    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *map(as_record, members))
