"""A physical model and its records, in the form that solvers and the assessment read."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from jaxbcd._base.arrays import namespace
from jaxbcd._base.compiling import compiled
from jaxbcd._base.control import constant
from jaxbcd._filters.matrices import System
from jaxbcd._objective.domain import Denominators, Domain, Vector
from jaxbcd._objective.layout import Layout, Limits
from jaxbcd._objective.outputs import WithOutputs
from jaxbcd._objective.separable.units import Scales

# In one step a parameter changes by a factor of at most e², about 7.
LONGEST_STEP = 2.0


class Plant(NamedTuple):
    """A model as a function of its unknowns, in the units of a problem.

    A parameter is knee · sinh(x). So x is its logarithm well beyond the knee, and can still pass
    through zero. Which of the two matters is a number, and compiles nothing.
    """

    model: Any
    knees: Float[Array, " parameters"]
    scales: Scales

    @property
    def moves_a_delay(self) -> Any:
        return self.model._moves_a_delay

    def params(self, x: Float[Array, "... parameters"]) -> Float[Array, "... parameters"]:
        return self.knees * namespace(self.knees, x).sinh(x)

    def unknowns(self, params: Float[Array, " parameters"]) -> Float[Array, " parameters"]:
        return namespace(self.knees, params).arcsinh(params / self.knees).astype(self.knees.dtype)

    def system(self, x: Float[Array, " parameters"], record: Any) -> System:
        system = self.model._with_params(self.params(x))._system_of(record)
        return system.in_units_of(*self.scales[:3])

    def response(
        self, x: Float[Array, " parameters"], record: Any, s: Complex[Array, " lines"]
    ) -> Complex[Array, "outputs inputs lines"]:
        time, inputs, outputs, _ = self.scales
        gains = self.model._with_params(self.params(x))._response_of(record, s / time)
        return jnp.moveaxis(gains * inputs / outputs[:, None], 0, -1)


@compiled(to_host=True)
def systems_at(plant: Plant, x: Float[Array, " parameters"]) -> System:
    """Under each of the model's conditions, stacked."""
    return jax.vmap(lambda record: plant.system(x, record))(np.arange(len(plant.model._conditions)))


class PhysicalLayout(Layout):
    """One block, whose `a` are the parameters and whose transient is the state.

    The `trend` of a record holds the terms of each output in turn.
    """

    @property
    def linear(self) -> np.ndarray:
        """The slopes in the parameters change with the state, so a solver may not move it alone."""
        return np.zeros(self.size, bool)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class PhysicalProblem(WithOutputs):
    """All slopes come from autodiff; see `slopes.py`."""

    plant: Plant
    weighs_itself: bool = field(metadata={"static": True})

    @property
    def trend(self) -> int:
        return self.layout.trend // self.layout.outputs

    @property
    def reads(self) -> Bool[Array, "inputs 1"]:
        return np.ones((len(self.plant.scales.inputs), 1), bool)  # type: ignore[return-value]

    @property
    def domain(self) -> Domain:
        # Steps are not confined to stable models: the ranges say where the truth may be.
        return PhysicalDomain(self.layout, self.poles, self.duration, False, self.plant)

    @property
    def is_parameter(self) -> Bool[np.ndarray, " unknowns"]:
        return np.arange(self.layout.size) < self.layout.plant


@dataclass(frozen=True)
class PhysicalDomain(Domain):
    plant: Plant

    def sizes_of(self, a: Denominators) -> Denominators:
        return namespace(a).ones_like(a)

    @property
    def has_kinks(self) -> Bool[np.ndarray, " unknowns"]:
        return self.layout.join(self.plant.moves_a_delay, False, False, False, False)

    def trust_region(self, x: Vector, limits: Limits) -> Limits:
        reach = self.layout.join(LONGEST_STEP, *[np.inf] * 5).astype(x.dtype)
        return Limits(*(namespace(x, limits).clip(x + side * reach, *limits) for side in (-1, 1)))

    def run_off(self, x: Vector, moving: Array) -> tuple[Bool[Array, ""], Bool[Array, ""]]:
        return (namespace(x).array(False),) * 2

    def objections(self, x: Vector, unseen: Array) -> tuple[Bool[Array, ""], Bool[Array, ""]]:
        """A mode is unstable if it grows by more than an e-fold over the longest record."""
        xp, undetermined = namespace(x, self.plant), unseen[: self.layout.plant].any()
        if not self.plant.model._is_rational:
            return xp.array(False), undetermined
        rates = systems_at(*constant((self.plant, x[: self.layout.plant]))).a
        poles = xp.linalg.eigvals(xp.where(xp.isfinite(rates), rates, 0))
        # Rounding moves a double pole by the root of the precision.
        rounding = np.finfo(x.dtype).eps ** 0.5 * abs(poles).max()
        return poles.real.max() > 1 / self.duration + rounding, undetermined
