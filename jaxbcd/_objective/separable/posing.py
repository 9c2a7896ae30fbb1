"""From a modal model, or one with several outputs, to a separable problem."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxbcd._base.arrays import is_traced, namespace
from jaxbcd._base.control import constant
from jaxbcd._filters import padded
from jaxbcd._models.modal_model import AnyModel, ModalModel, has_paths
from jaxbcd._models.model import Model
from jaxbcd._objective.layout import InitialState, Layout
from jaxbcd._objective.lines import length_of, sorted_lines
from jaxbcd._objective.posing import duration_of, grouped, with_bounded_clocks
from jaxbcd._objective.problem import Record
from jaxbcd._objective.separable.sharing import Separable, Sharing
from jaxbcd._objective.separable.units import Scales, SharedUnits, orders_of
from jaxbcd._records.measurements import Records, are_responses, weighs_itself

# Of a record, for the outputs that answer inputs from before it.
LONGEST_WARM_UP = 0.3


def is_separable(model: Any, records: Records) -> bool:
    """Whether outputs, or inputs, share the poles of the model."""
    has_rows = isinstance(model, Model) and records[0]._shape[0] > 1 and not has_paths(model)
    return isinstance(model, ModalModel) or has_rows


def pose_outputs(
    model: AnyModel,
    records: Records,
    trend: int,
    initial_state: InitialState,
    stable: bool = True,
    noise: tuple[int, int] | None = None,
) -> tuple[Separable, SharedUnits]:
    """As `pose`. All inputs stay in the problem, read or not."""
    orders, inputs = orders_of(model), records[0]._shape[1]
    modal = model.structure if isinstance(model, ModalModel) else None
    counts: Any = np.array([(o.poles, o.zeros, o.integrators) for o in orders], np.int32).T
    poles, zeros, integrators = counts
    if isinstance(model, ModalModel):
        inputs, delayed = model._width, bool(model.structure.delay)
        columns, wiring = (0,) * len(orders), np.tile(np.eye(inputs), (len(orders), 1, 1))
        terms = inputs * model.structure._parts
    else:
        columns, delayed, terms = model.inputs, model._is_delayed, 1
        wiring = np.eye(inputs)[list(columns), None]
    degree = max(1, *(poles + integrators).tolist())
    shape = len(orders), max(1, int(poles.max())), terms, degree, delayed
    outputs = records[0]._shape[0]
    layout = Layout(
        *shape, len(records), 0, "zero", is_projected=True, noise=noise, outputs=outputs
    )

    spectral = are_responses(records)
    if spectral:
        groups, scales = response_groups(records, inputs)
        members: Any = (tuple(range(len(records))),)
    else:
        warm_up = _longest_delay(model) if delayed and initial_state == "estimate" else None
        whole = replace(layout, initial_state=initial_state)
        groups, members, scales = time_groups(records, inputs, whole, trend, warm_up)
        groups = groups if stable else with_bounded_clocks(groups)
    is_biproper = zeros == poles + integrators
    has_rate = zeros == degree if spectral else is_biproper & any(d.hold != "zoh" for d in records)
    sharing = Sharing(
        modal,
        has_direct=delayed or bool(np.any(is_biproper & (poles + integrators > 0))),
        has_rate=delayed and bool(has_rate.any()),
        records=len(records),
        trend=trend,
        has_states=initial_state == "estimate",
        weighs_itself=weighs_itself(records),
    )
    # `with_records` gives the three sums.
    sizes: Any = None, None, None, duration_of(groups)
    wiring = wiring.astype(scales.time.dtype)
    structure: Any = members, columns, layout, stable, wiring, zeros, poles, sharing
    problem = Separable(groups, poles, integrators, *sizes, *structure).with_records(groups)
    return problem, SharedUnits(model, problem, scales)


def _longest_delay(model: AnyModel) -> Any:
    if isinstance(model, ModalModel):
        return np.max(model.structure.delay)
    ends = [block.delay_range[1] if block.delay_range else block.delay for block in model.blocks]
    return constant(namespace(ends).asarray(ends).max())


def time_groups(
    records: Records, inputs: int, layout: Layout, trend: int, warm_up: Any
) -> tuple[tuple[Record, ...], Any, Scales]:
    xp = namespace(records)

    def observed(data: Any) -> tuple[Array, Array, Array]:
        y = data.y.reshape(len(data), -1)
        seen = data._usable.reshape(y.shape)
        if warm_up is not None and data.hold != "periodic":
            times = data._clock.times(len(data))
            seen &= (times >= xp.minimum(warm_up, LONGEST_WARM_UP * times[-1]))[:, None]
        y = xp.where(seen, y, 0)
        mean = constant(y.sum(axis=0) / xp.maximum(seen.sum(axis=0), 1)).astype(y.dtype)
        # A slow mode could imitate a dead sensor's level exactly, and so win all the weight.
        is_alive = xp.where(seen, y, -np.inf).max(0) > xp.where(seen, y, np.inf).min(0)
        return ((y - mean * bool(trend)) * (seen & is_alive)).T, seen.T, mean * bool(trend)

    ys, seens, baselines = zip(*map(observed, records), strict=True)
    pairs = zip(records, seens, strict=True)
    alone = tuple(d._replace(y=d.u[:, 0], mask=s.any(axis=0), reference=None) for d, s in pairs)
    groups, members, _, (time, peaks, _) = grouped(alone, list(range(inputs)), layout, None)
    counts = sum(seen.sum(axis=1) for seen in seens)
    outputs = _root_mean_square(xp.concatenate(ys, axis=1), counts).astype(time.dtype)
    differ = any(data.mask is not None and not _is_even(data.mask.T, 0) for data in records)

    def filled(group: Record, numbers: tuple[int, ...]) -> Record:
        def stacked(signals: Any) -> Array:
            rows = [padded(signals[number], group.y.shape[1]) for number in numbers]
            return xp.stack(rows).astype(time.dtype)

        factors = stacked(seens) if differ else None
        return group._replace(y=stacked(ys) / outputs[:, None], factors=factors)

    scales = Scales(time, peaks, outputs, xp.stack(baselines).astype(time.dtype))
    return tuple(map(filled, groups, members)), members, scales


def response_groups(responses: Records, inputs: int) -> tuple[tuple[Record, ...], Scales]:
    xp, length = namespace(responses), length_of(responses)
    parts = [sorted_lines(frf, length) for frf in responses]
    clock, y, factors = jax.tree.map(lambda *leaves: xp.stack(leaves), *parts)
    y, factors, time = y[:, :, :inputs], factors[:, :, :inputs], constant(clock.dt.min())
    by_output = xp.moveaxis(y, 1, 0).reshape(y.shape[1] if weighs_itself(responses) else 1, -1)
    counts = (factors > 0).sum() / len(by_output)
    outputs = xp.broadcast_to(_root_mean_square(by_output, counts), y.shape[1]).astype(y.dtype)
    peak = constant(factors.max())
    factors = factors / peak
    # The search proposes modes as if all outputs had this weight.
    typical = constant((factors**2).mean(axis=1) ** 0.5) * (np.arange(length) % 2 == 0)
    is_uniform = all(frf._factors is None for frf in responses)
    is_complete = not is_traced(responses) and all(frf._measured.all() for frf in responses)
    for axis in (1, 2):
        factors = (
            factors.take(np.arange(1), axis) if is_uniform or _is_even(factors, axis) else factors
        )
    group = Record(
        typical,
        None,
        y / outputs[:, None, None],
        None,
        clock.in_units_of(time),
        xp.arange(len(responses), dtype=np.int32),
        factors=None if is_uniform and is_complete else factors,
    )
    return (group,), Scales(time, xp.full(inputs, peak), outputs, 0 * outputs[None])


def _root_mean_square(rows: Float[Array, "rows samples"], counts: Any) -> Float[Array, " rows"]:
    """One for a row of zeros. The peak goes first, so that squares cannot overflow."""
    xp, rows = namespace(rows), constant(rows)
    peak = abs(rows).max(axis=1)
    squares = ((rows / xp.where(peak > 0, peak, 1)[:, None]) ** 2).sum(axis=1)
    return xp.where(peak > 0, peak * xp.sqrt(squares / xp.maximum(counts, 1)), 1)


def _is_even(values: Any, axis: int) -> bool:
    """Whether they are known to be the same along an axis, which saves a Gram matrix for each."""
    return values.ndim < 2 or not (is_traced(values) or np.diff(values, axis=axis).any())
