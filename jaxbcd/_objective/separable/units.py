"""Between a model of one structure, and the vector and coefficients of its separable problem."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int

from jaxbcd._base.arrays import namespace
from jaxbcd._base.control import constant, set_at
from jaxbcd._base.linear import geometric_mean
from jaxbcd._models.modal_model import AnyModel, ModalModel
from jaxbcd._models.order import Order
from jaxbcd._objective.isolation import unknowns_of
from jaxbcd._objective.layout import Limits
from jaxbcd._objective.problem import Problem
from jaxbcd._objective.separable.mode_limits import mode_limits
from jaxbcd._objective.separable.sharing import Separable


class Scales(NamedTuple):
    """The user's value of one unit of time, of each input and of each output.

    `baselines` were taken out of each record's outputs, if they have a trend.
    """

    time: Float[Array, ""]
    inputs: Float[Array, " inputs"]
    outputs: Float[Array, " outputs"]
    baselines: Float[Array, "records outputs"]


def orders_of(model: AnyModel) -> list[Order]:
    if isinstance(model, ModalModel):
        return model.structure._orders
    return [block.order for block in model.blocks]


class SharedUnits:
    """As `Units`, for a problem in which each output also has coefficients of its own.

    Attributes:
        places: Where each shared parameter sits in the vector. A frequency has the place of a_2.
        scale: Its value for one unit there. For a frequency, that is the unit of ω.
        own_places: Which regressor each parameter of an output is the coefficient of.
        own_scale: The user's value of one unit of every coefficient, states and trends included.
        rescales: Whether a fit may rescale participations and sort the modes. That would change
            what the user's constraints refer to.
    """

    def __init__(self, model: AnyModel, problem: Separable, scales: Scales) -> None:
        self.model, self.layout, self.scales, self.rescales = model, problem.layout, scales, True
        xp, where, time = namespace(scales), problem.layout.places, scales.time
        forced = problem.places[:, : problem.forced_slots]
        integrators = np.array([order.integrators for order in orders_of(model)])[:, None]
        self.slots, self.output = tuple(range(len(forced))), scales.outputs
        if isinstance(model, ModalModel):
            modal, inputs, first = model.structure, model._width, 1 + model.structure.rigid
            parts, self.modes = modal._parts * (modal.rank == 1), modal.modes or 0
            rows = [
                (where.a[first:, 1], 1 / time),
                (where.a[first:, 0], 1),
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
        trends = np.tile(-np.arange(problem.trend), problem.sharing.records)
        others = time ** np.r_[powers.ravel(), trends].astype(time.dtype)
        self.own_scale = scales.outputs[:, None] * xp.concatenate([gains, others])
        self.scale, self.own_scale = (v.astype(time.dtype) for v in (self.scale, self.own_scale))

    def cost(self, problem: Problem) -> Float[Array, ""]:
        """The user's value of one unit of Σe², as V, with the geometric mean of the outputs'."""
        return geometric_mean(self.output, problem.counts) ** 2 / problem.count

    def vector(self, model: AnyModel) -> Float[Array, " unknowns"]:
        xp, time = namespace(model, self.scales), self.scales.time
        if isinstance(model, ModalModel):
            delays = np.max(model.structure.delay) * np.eye(self.layout.blocks, 1)
        else:
            delays = xp.stack([block.delay for block in model.blocks])[:, None]
        delays = (delays / time)[:, : int(self.layout.delayed)]
        return self._placed(model._params, self.layout.join(0, 0, delays, 0, 0).astype(time.dtype))

    def shared(self, x: Float[Array, " unknowns"]) -> tuple[Array, Float[Array, "shared unknowns"]]:
        """The parameters that the outputs share, and their slopes."""
        xp, values = namespace(x), x[self.places]
        frequency, rest = values[: self.modes] ** -0.5, values[self.modes :]
        slopes = xp.concatenate([-(frequency**3) / 2, xp.ones_like(rest)]) * self.scale
        is_at = self.places[:, None] == np.arange(len(x))
        return xp.concatenate([frequency, rest]) * self.scale, is_at * slopes[:, None]

    def as_params(self, shared: Array, own: Float[Array, "outputs own"]) -> Array:
        """In the order of the model's `params`."""
        order = np.argsort(np.concatenate([places.ravel() for places in self.model._places]))
        return namespace(shared, own).concatenate([shared, own.ravel()])[order]

    def limits(self, problem: Problem, x: Array, bounds: Limits | None = None) -> Limits:
        """Limits on the vector from `bounds` on the parameters. A modal model needs none."""
        if bounds is None:
            assert isinstance(self.model, ModalModel)
            bounds = Limits(*self.model._ranges)
        xp, is_noise = (
            namespace(x, bounds),
            self.layout.join(False, False, False, False, False, True),
        )
        rests = xp.where(is_noise, -np.inf, x), xp.where(is_noise, np.inf, x)
        low, high = map(self._placed, bounds, rests)
        # A higher frequency is a lower a_2.
        is_a2 = np.isin(np.arange(len(x)), self.places[: self.modes])
        return Limits(xp.where(is_a2, high, low), xp.where(is_a2, low, high))

    def own_limits(self, problem: Separable, bounds: Limits) -> Limits:
        """Likewise on the coefficients of each output, for each slot of each block."""
        xp, forced = namespace(bounds, self.scales), problem.places[:, : problem.forced_slots]

        def of_side(side: Array, none: float) -> Array:
            own = side[self.model._places[1]] / self.own_scale[:, self.own_places]
            every = xp.full((len(own), self.own_scale.shape[1] + 1), none, self.scale.dtype)
            return set_at(every, (slice(None), self.own_places), own.astype(every.dtype))[:, forced]

        return Limits(*map(of_side, bounds, (-np.inf, np.inf)))

    def confined(self, problem: Problem, x: Array, limits: Limits) -> tuple[Array, Limits]:
        """The start of a solver, and its limits. Modes add their own, within the user's."""
        if not self.modes:
            return x, limits
        assert isinstance(problem, Separable)
        x, own = mode_limits(problem, x, self.scales.inputs, self.rescales)
        xp = namespace(x, limits)
        limits = Limits(*(xp.clip(side, *limits) for side in own))
        return xp.clip(x, *limits), limits

    def in_order(self, problem: Separable, x: Array, limits: Limits) -> tuple[Array, Limits]:
        """As the result lists them."""
        if not (self.modes and self.rescales):
            return x, limits
        order = self.slowest_first(problem, x)
        return x[order], Limits(*(side[order] for side in limits))

    def slowest_first(self, problem: Separable, x: Array) -> Int[Array, " unknowns"]:
        """The order of the vector that sorts its modes, and puts those that are not placed last."""
        xp = namespace(x, problem)
        rank = xp.where(problem.poles > 0, -constant(problem.layout.split(x).a[:, 1]), np.inf)
        rows = xp.argsort(xp.where(problem.wanted > 0, rank, -np.inf), stable=True)
        return unknowns_of(problem.layout, rows)

    def _placed(self, params: Float[Array, " parameters"], rest: Array) -> Array:
        """`rest`, with the shared ones of these parameters in their places."""
        xp = namespace(params, self.scales)
        shared = params[self.model._places[0]].astype(rest.dtype) / self.scale
        frequency = shared[: self.modes]
        # Bounds of zero and infinity change places, with no slope that could turn into NaN.
        is_end = (frequency == 0) | xp.isinf(frequency)
        ends = xp.where(frequency == 0, np.inf, 0).astype(rest.dtype)
        a2 = xp.where(is_end, ends, xp.where(is_end, 1, frequency) ** -2)
        return set_at(rest, self.places, xp.concatenate([a2, shared[self.modes :]]))
