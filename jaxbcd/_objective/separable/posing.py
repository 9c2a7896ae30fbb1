"""From a modal model, or one with several outputs, to a separable problem; and back."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from jaxbcd._base.arrays import is_traced, namespace
from jaxbcd._base.control import constant, set_at
from jaxbcd._base.linear import geometric_mean
from jaxbcd._filters import padded
from jaxbcd._models.modal_model import AnyModel, ModalModel
from jaxbcd._models.order import Order
from jaxbcd._objective.layout import InitialState, Layout
from jaxbcd._objective.lines import length_of, sorted_lines
from jaxbcd._objective.posing import duration_of, grouped
from jaxbcd._objective.problem import Record
from jaxbcd._objective.separable.sharing import Separable, Sharing, output_counts
from jaxbcd._records.measurements import Records, are_responses, weighs_itself

# Of a record, for the outputs that answer inputs from before it.
LONGEST_WARM_UP = 0.3


class Scales(NamedTuple):
    """The user's value of one unit of time, of each input and of each output.

    `baselines` were taken out of each record's outputs, if they have a trend.
    """

    time: Float[Array, ""]
    inputs: Float[Array, " inputs"]
    outputs: Float[Array, " outputs"]
    baselines: Float[Array, "records outputs"]

    def cost(self, counts: Float[Array, " outputs"]) -> Float[Array, ""]:
        """The user's value of one unit of V: the geometric mean, where outputs' units differ."""
        return geometric_mean(self.outputs, counts) ** 2


def is_separable(model: Any, records: Records) -> bool:
    return isinstance(model, ModalModel) or records[0]._shape[0] > 1


def orders_of(model: AnyModel) -> list[Order]:
    if isinstance(model, ModalModel):
        return model.structure._orders
    return [block.order for block in model.blocks]


def pose_outputs(
    model: AnyModel,
    records: Records,
    trend: int,
    initial_state: InitialState,
    stable: bool = True,
) -> tuple[Separable, Scales]:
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
    layout = Layout(*shape, len(records), 0, "zero", is_projected=True)

    spectral = are_responses(records)
    if spectral:
        groups, scales = _of_responses(records, inputs)
        members: Any = (tuple(range(len(records))),)
    else:
        warm_up = _longest_delay(model) if delayed and initial_state == "estimate" else None
        whole = replace(layout, initial_state=initial_state)
        groups, members, scales = _of_time_records(records, inputs, whole, trend, warm_up)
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
    xp, dtype = namespace(groups), scales.time.dtype
    count = output_counts(groups).sum()
    energy = sum((group.y**2).sum() for group in groups)
    sizes: Any = xp.asarray(count, dtype), energy, energy, duration_of(groups)
    structure: Any = members, columns, layout, stable, wiring.astype(dtype), zeros, poles, sharing
    return Separable(groups, poles, integrators, *sizes, *structure), scales


def _longest_delay(model: AnyModel) -> Any:
    if isinstance(model, ModalModel):
        return np.max(model.structure.delay)
    ends = [block.delay_range[1] if block.delay_range else block.delay for block in model.blocks]
    return constant(namespace(ends).asarray(ends).max())


def _of_time_records(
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


def _of_responses(responses: Records, inputs: int) -> tuple[tuple[Record, ...], Scales]:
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
    for axis in (1, 2):
        factors = factors.take(np.arange(1), axis) if _is_even(factors, axis) else factors
    is_uniform = all(frf._factors is None for frf in responses)
    group = Record(
        typical,
        None,
        y / outputs[:, None, None],
        None,
        clock.in_units_of(time),
        xp.arange(len(responses), dtype=np.int32),
        factors=None if is_uniform else factors,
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


class Conversion:
    """Between a model of one structure, and the vector and coefficients of its problem.

    Attributes:
        places: Where each shared parameter sits in the vector. A frequency has the place of a_2.
        scale: Its value for one unit there, but for frequency and damping.
        own_places: Which regressor each parameter of an output is the coefficient of.
        own_scale: The user's value of one unit of every coefficient, states and trends included.
    """

    def __init__(self, model: AnyModel, problem: Separable, scales: Scales) -> None:
        self.model, self.layout, self.time = model, problem.layout, scales.time
        xp, where, time = namespace(scales), problem.layout.places, scales.time
        forced = problem.places[:, : problem.forced_slots]
        integrators = np.array([order.integrators for order in orders_of(model)])[:, None]
        if isinstance(model, ModalModel):
            modal, inputs, first = model.structure, model._width, 1 + model.structure.rigid
            parts, self.modes = modal._parts * (modal.rank == 1), modal.modes or 0
            rows = [
                (where.a[first:, ::-1].T, 1),
                (where.b[first:, : inputs * parts], xp.repeat(1 / scales.inputs, parts)),
                (where.b[1:first, :inputs], 1 / scales.inputs),
                (where.delay[: int(isinstance(modal.delay, tuple)), :], time),
            ]
            of_mode = xp.ones(parts) if parts else xp.repeat(1 / scales.inputs, modal._parts)
            of_rigid = time ** -integrators[1:first, 0].astype(time.dtype)
            gains = xp.concatenate([1 / scales.inputs, of_rigid, xp.tile(of_mode, self.modes)])
            self.own_places = forced[forced >= 0]
        else:
            self.modes, orders = 0, orders_of(model)
            powers = np.arange(1, problem.layout.poles + 1).astype(time.dtype)
            rows = [
                (a[: o.poles], time ** powers[: o.poles])
                for a, o in zip(where.a, orders, strict=True)
            ]
            rows += [(where.delay[i], time) for i, o in enumerate(orders) if o._delay_range]
            powers = (np.arange(problem.terms) - integrators).astype(time.dtype)
            gains = (time**powers / scales.inputs[np.array(model.inputs), None]).ravel()
            zeros = np.array([order.zeros for order in orders])[:, None]
            self.own_places = forced[np.arange(problem.terms) <= zeros]
        self.places: Int[np.ndarray, " shared"] = np.concatenate([p.ravel() for p, _ in rows])
        self.scale = xp.concatenate([xp.broadcast_to(s, p.shape).ravel() for p, s in rows])
        powers = np.tile(np.arange(1, problem.layout.degree + 1) - integrators, problem.impulses)
        trends = np.tile(-np.arange(problem.sharing.trend), problem.sharing.records)
        others = time ** np.r_[powers.ravel(), trends].astype(time.dtype)
        self.own_scale = scales.outputs[:, None] * xp.concatenate([gains, others])
        self.scale, self.own_scale = (v.astype(time.dtype) for v in (self.scale, self.own_scale))

    def vector(self, model: AnyModel) -> Float[Array, " unknowns"]:
        xp, count, dtype = namespace(model, self.time), self.modes, self.time.dtype
        if isinstance(model, ModalModel):
            delays = np.max(model.structure.delay) * np.eye(self.layout.blocks, 1)
        else:
            delays = xp.stack([block.delay for block in model.blocks])[:, None]
        delays = (delays / self.time)[:, : int(self.layout.delayed)]
        blank = self.layout.join(0, 0, delays, 0, 0).astype(dtype)
        shared = model._params[model._places[0]].astype(dtype) / self.scale
        lag = 1 / (shared[:count] * self.time)
        parts = lag**2, 2 * shared[count : 2 * count] * lag, shared[2 * count :]
        return set_at(blank, self.places, xp.concatenate(parts))

    def shared(self, x: Float[Array, " unknowns"]) -> tuple[Array, Float[Array, "shared unknowns"]]:
        """The parameters that the outputs share, and their slopes."""
        xp, count, values = namespace(x), self.modes, x[self.places] * self.scale
        picks = (self.places[:, None] == np.arange(len(x))).astype(x.dtype) * self.scale[:, None]
        a2, a1 = values[:count, None], values[count : 2 * count, None]
        frequency, damping = a2**-0.5 / self.time, a1 / (2 * a2**0.5)
        by_a2 = -picks[:count] / (2 * a2)
        slopes = frequency * by_a2, damping * by_a2 + picks[count : 2 * count] / (2 * a2**0.5)
        shared = xp.concatenate([frequency[:, 0], damping[:, 0], values[2 * count :]])
        return shared, xp.concatenate([*slopes, picks[2 * count :]])

    def as_params(self, shared: Array, own: Float[Array, "outputs own"]) -> Array:
        """In the order of the model's `params`."""
        order = np.argsort(np.concatenate([places.ravel() for places in self.model._places]))
        return namespace(shared, own).concatenate([shared, own.ravel()])[order]
