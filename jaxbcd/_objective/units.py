"""Between the user's numbers and the vector that solvers work on."""

from dataclasses import dataclass, field

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxbcd._base.arrays import namespace
from jaxbcd._base.linear import matmul
from jaxbcd._models.model import Model
from jaxbcd._objective.layout import Layout, Limits
from jaxbcd._objective.problem import Problem


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Units:
    """Converts both ways.

    Attributes:
        scale: The user's value of one unit of each unknown.
        output: The user's value of one unit of y.
        baselines: What was taken out of each record's output, if it has a trend.
        levels: Likewise, out of the input of each block that has a static gain.
        places: Where each of `Model.params` sits in the vector.
        slots: Which row of the layout each block of the model has.
        states: The most that one of those blocks has, or 1.
    """

    scale: Float[Array, " unknowns"]
    output: Float[Array, ""]
    baselines: Float[Array, " records"] | None
    levels: Float[Array, "records blocks"] | None
    places: tuple[int, ...] = field(metadata={"static": True})
    slots: tuple[int, ...] = field(metadata={"static": True})
    states: int = field(metadata={"static": True})
    layout: Layout = field(metadata={"static": True})

    def vector(self, model: Model) -> Float[Array, " unknowns"]:
        """The vector of a model, with no transients and no trends."""
        xp = namespace(self, model)
        blank = xp.zeros_like(self.scale)
        if self.layout.delayed:
            delays = xp.stack([block.delay for block in model.blocks])
            blank = self._placed(delays, self.layout.places.delay[self.slots, 0], blank)
        return self._placed(model._params, np.array(self.places), blank)

    def cost(self, problem: Problem) -> Float[Array, ""]:
        """The user's value of one unit of Σe², as V."""
        return self.output**2 / problem.count

    def params(self, x: Float[Array, " unknowns"]) -> Float[Array, " parameters"]:
        return (x * self.scale)[np.array(self.places)]

    def trends(self, x: Float[Array, " unknowns"]) -> Float[Array, "records trend"]:
        """Each record's offset, with the operating point put back, and its drift."""
        assert self.baselines is not None
        is_offset = np.arange(self.layout.trend) == 0
        return matmul(self.trend_slopes, x) + self.baselines[:, None] * is_offset

    @property
    def trend_slopes(self) -> Float[Array, "records trend unknowns"]:
        """The derivative of `trends`. The static response to a level counts as an offset."""
        assert self.levels is not None
        places, index = self.layout.places, np.arange(self.layout.size)
        gains = (places.b[:, :1] == index).astype(self.scale.dtype)
        static = matmul(self.levels.astype(gains.dtype), gains)[:, None]
        is_offset = (np.arange(self.layout.trend) == 0)[:, None]
        return ((places.trend[..., None] == index) - is_offset * static) * self.scale

    def limits(self, problem: Problem, x: Array, bounds: Limits | None = None) -> Limits:
        """Limits on the vector from `bounds` on the model's parameters, which default to fixed."""
        xp = namespace(problem, x)
        free = self.layout.join(False, False, False, distinct_transients(problem), True, True)
        limits = Limits(xp.where(free, -np.inf, x), xp.where(free, np.inf, x))
        if bounds is None:
            return limits
        pairs = zip(bounds, limits, strict=True)
        return Limits(*(self._placed(side, np.array(self.places), rest) for side, rest in pairs))

    def confined(self, problem: Problem, x: Array, limits: Limits) -> tuple[Array, Limits]:
        """The start of a solver, and its limits. Blocks add none to the user's."""
        return x, limits

    def in_order(self, problem: Problem, x: Array, limits: Limits) -> tuple[Array, Limits]:
        """As the result lists them. Blocks keep the order that the user gave."""
        return x, limits

    def _placed(self, values: Array, places: np.ndarray, rest: Array) -> Float[Array, " unknowns"]:
        source = np.arange(len(rest))
        source[places] = len(rest) + np.arange(len(places))
        scaled = values.astype(rest.dtype) / self.scale[places]
        return namespace(rest, scaled).concatenate([rest, scaled])[source]


def distinct_transients(problem: Problem) -> Bool[Array, "blocks states"]:
    """Which transients to estimate.

    The free response of an integrator is a constant, and that of two has a ramp too. Only the
    trend, or else the first block that has it, keeps each of these.
    """
    xp, layout = namespace(problem.integrators), problem.layout
    state, integrators = np.arange(layout.states), problem.integrators[:, None]
    power_of_time = integrators - 1 - state
    before = np.tri(layout.blocks, k=-1, dtype=int) * problem.integrators
    earlier = xp.maximum(before.max(axis=1, keepdims=True), layout.trend)
    repeated = (power_of_time >= 0) & (power_of_time < earlier)
    return (problem.poles[:, None] + integrators > state) & ~repeated
