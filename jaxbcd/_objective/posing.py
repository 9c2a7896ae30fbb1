"""From a model and its records to a problem without units. It compiles nothing."""

from dataclasses import replace
from typing import Any, get_args

import jax
import numpy as np
from jaxtyping import Array, Int

from jaxbcd._base.arrays import is_traced, namespace
from jaxbcd._base.control import constant
from jaxbcd._filters import Clock, padded, padded_clock, padded_length
from jaxbcd._models.model import Model, require_matching
from jaxbcd._models.order import Order
from jaxbcd._models.physical import Physical, as_physical, require_suited
from jaxbcd._models.structure import Structure
from jaxbcd._objective.layout import InitialState, Layout
from jaxbcd._objective.lines import check_lines, resolving_time, stacked_lines
from jaxbcd._objective.problem import Problem, Record, sums_of_squares
from jaxbcd._objective.units import Units
from jaxbcd._records.data import Data
from jaxbcd._records.measurements import Records, are_responses

# A record is padded to join a group at most this many times longer.
_MOST_PADDING = 5


def check_options(
    model: Any, records: Records, initial_state: InitialState, trend: int = 0
) -> None:
    """Refuse what `pose` cannot make sense of."""
    if initial_state not in get_args(InitialState):
        raise ValueError(f'initial_state is {initial_state!r}. Use "zero", "steady" or "estimate".')
    if isinstance(model := as_physical(model), Physical):
        require_suited(model, records, are_responses(records))
    require_matching(model._shape, records[0])
    if are_responses(records):
        check_lines(records, model._integrates, initial_state, trend)


def pose(
    model: Model,
    records: Records,
    trend: int,
    initial_state: InitialState,
    padding: Int[Array, ""] | None = None,
    capacity: Structure | None = None,
    stable: bool = True,
    noise: tuple[int, int] | None = None,
) -> tuple[Problem, Units]:
    """The problem of fitting the structure of `model`. Numbers that are not finite become zero.

    Records that are not traced are padded to a length that others share. Those that come with
    `padding` have that many zeros in front already. `capacity` sets the layout, if it is larger.
    """
    xp, structure = namespace(records), Structure.of(model)
    capacity = capacity or structure
    slots, used = structure.slots_in(capacity), sorted(set(capacity.inputs))
    layout = Layout(
        blocks=len(capacity.orders),
        poles=max(1, *(order.poles for order in capacity.orders)),
        terms=max(order.zeros for order in capacity.orders) + 1,
        degree=max(1, *(order._degree for order in capacity.orders)),
        delayed=any(order.delay for order in capacity.orders) or model._is_delayed,
        records=len(records) * (len(used) if are_responses(records) else 1),
        trend=trend,
        initial_state=initial_state,
        noise=noise,
    )
    columns = tuple(used.index(column) for column in capacity.inputs)
    counts: Any = np.zeros((2, layout.blocks), np.int32)
    poles, integrators = counts
    for slot, order in zip(slots, structure.orders, strict=True):
        poles[slot], integrators[slot] = order.poles, order.integrators
    groups, members, points, (time, inputs, output) = grouped(records, used, layout, padding)
    if not stable and not are_responses(records):
        groups = with_bounded_clocks(groups)
    if layout.states and layout.delayed:
        # Fits with a warm-up and without then share their programs.
        groups = tuple(group._replace(onset=xp.zeros_like(group.number)) for group in groups)
    count, energy, variation = sums_of_squares(groups)
    sizes = count, energy, variation, duration_of(groups)
    problem = Problem(groups, poles, integrators, *sizes, members, columns, layout, stable)

    powers = layout.join(
        np.arange(1, layout.poles + 1),
        np.arange(layout.terms) - integrators[:, None],
        1,
        np.arange(1, layout.states + 1) - integrators[:, None],
        -np.arange(trend),
    )
    gains = layout.join(1, (output / inputs[np.array(columns)])[:, None], 1, output, output, 1)
    scale = gains * time ** powers.astype(time.dtype)
    baselines = levels = None
    if trend:
        baselines = xp.stack([baseline for _, baseline in points]).astype(time.dtype)
        levels = xp.stack([level for level, _ in points])[:, np.array(columns)] * (integrators == 0)
    places = _places(structure.orders, slots, layout)
    states = max(1, *(order._degree for order in structure.orders))
    return problem, Units(scale, output, baselines, levels, places, slots, states, layout)


def grouped(
    records: Records, used: list[int], layout: Layout, padding: Int[Array, ""] | None
) -> tuple[tuple[Record, ...], tuple[tuple[int, ...], ...], list[Any], tuple[Array, ...]]:
    """The groups, their members, each record's operating point, and the units of `_normalised`."""
    if are_responses(records):
        groups, *units = _normalised([stacked_lines(records, used)])
        return groups, (tuple(range(layout.records)),), [], tuple(units)
    members, points = _alike(records), [_operating_point(data, used, layout) for data in records]
    raw = [_stack(records, points, group, used, layout, padding) for group in members]
    groups, *units = _normalised(raw)
    return groups, members, points, tuple(units)


def with_bounded_clocks(groups: tuple[Record, ...]) -> tuple[Record, ...]:
    """On which unstable modes run backwards."""
    return tuple(group._replace(clock=replace(group.clock, is_bounded=True)) for group in groups)


def duration_of(groups: tuple[Record, ...]) -> Array:
    if groups[0].clock.omega is not None:
        return constant(resolving_time(groups[0].clock))
    return namespace(groups).concatenate([g.clock.dt * g.length for g in groups]).max()


def _operating_point(data: Data, used: list[int], layout: Layout) -> tuple[Array, Any]:
    """What is taken out of the inputs and of the output, before it can cost any digits."""
    xp = namespace(data)
    if data.hold == "periodic":
        level = data.u.mean(axis=0) * bool(layout.trend)
    else:
        level = data.u[0] * (layout.initial_state != "zero")
    level = xp.where(xp.isfinite(level), level, 0)[np.array(used)]
    if not layout.trend:
        return level, 0
    seen = data._usable
    y = constant(xp.where(seen, data.y, 0))
    # An output itself, since one wild value would carry off the mean.
    distance = abs(y - y.sum() / xp.maximum(seen.sum(), 1))
    return level, y[xp.argmin(xp.where(seen, distance, np.inf))]


def _places(orders: tuple[Order, ...], slots: tuple[int, ...], layout: Layout) -> tuple[int, ...]:
    places, thetas, delays = layout.places, [], []
    for slot, order in zip(slots, orders, strict=True):
        thetas += [*places.a[slot, : order.poles], *places.b[slot, : order.zeros + 1]]
        delays += [*places.delay[slot]] if order._delay_range else []
    return tuple(map(int, thetas + delays))


def _normalised(raw: list[Record]) -> tuple[tuple[Record, ...], Array, Array, Array]:
    """The groups of records, and the units of time, of each input and of the output."""
    xp = namespace(raw)

    def largest(peaks: list[Array]) -> Array:
        peak = constant(xp.stack(peaks).max(0))
        return xp.where(peak > 0, peak, 1)

    def peak_of(signals: Array) -> Array:
        # XLA is several times faster along one axis than along several.
        return xp.abs(signals.ravel()).max()

    time = constant(xp.concatenate([group.clock.dt for group in raw]).min())
    inputs = largest([xp.stack([peak_of(u) for u in g.u.swapaxes(0, 1)]) for g in raw])
    output = largest([peak_of(group.y) for group in raw])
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
    """The numbers of the records in each group. The group of the longest comes first."""
    groups: list[list[int]] = []
    for number in sorted(range(len(records)), key=lambda number: -len(records[number])):
        data = records[number]
        longest = len(data) * (1 if data.hold == "periodic" else _MOST_PADDING)
        for group in groups:
            first = records[group[0]]
            if (first.hold, first.t is None) == (data.hold, data.t is None) and len(
                first
            ) <= longest:
                group.append(number)
                break
        else:
            groups.append([number])
    return tuple(tuple(sorted(group)) for group in groups)


def _stack(
    records: tuple[Data, ...],
    points: list[tuple[Array, Any]],
    members: tuple[int, ...],
    used: list[int],
    layout: Layout,
    padding: Int[Array, ""] | None,
) -> Record:
    xp, dtype = namespace(records), np.result_type(*(data.y.dtype for data in records))
    lengths, hold = [len(records[number]) for number in members], records[members[0]].hold
    length = max(lengths) if is_traced(records) else padded_length(max(lengths), hold)
    # A record that is exactly on a rung must look like those that were padded to it.
    pads = length > min(lengths) or not (is_traced(records) or hold == "periodic")
    levelled = layout.initial_state != "zero"
    # From rest, and with no offset, the response to the padding is as silent as the padding.
    silent = not (layout.trend or levelled or hold == "periodic")
    weighted = (pads and not silent) or any(records[n].mask is not None for n in members)

    def as_record(number: int) -> Record:
        data, (level, baseline) = records[number], points[number]
        u = xp.stack([data.u[:, column] for column in used]).astype(dtype)
        u, y = xp.where(xp.isfinite(u), u, 0), xp.where(xp.isfinite(data.y), data.y, 0)
        level, starts_level = level.astype(dtype), levelled and hold != "periodic"
        observed = xp.ones(len(data), bool) if data.mask is None else data.mask
        times = None if data.t is None else data.t.astype(dtype)
        clock = Clock(data.dt.astype(dtype), times, hold, padding)
        return Record(
            padded(u - level[:, None] if levelled or layout.trend else u, length),
            level if starts_level else None,
            padded(xp.where(observed, y - baseline, 0).astype(dtype), length),
            padded(observed.astype(dtype), length) if weighted else None,
            padded_clock(clock, len(data), length) if pads else clock,
            xp.asarray(number, np.int32),
        )

    return jax.tree.map(lambda *leaves: xp.stack(leaves), *map(as_record, members))
