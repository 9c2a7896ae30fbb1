"""The problem of a black box with as many states as a physical model, which starts from that model.

Freeing B, D and a feedback of the outputs to the states reaches every nearby system of that order.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxbcd._base.linear import matmul
from jaxbcd._filters.matrices import System, response_at
from jaxbcd._objective.layout import Limits
from jaxbcd._objective.physical.problem import PhysicalProblem, systems_at
from jaxbcd._objective.separable.units import Scales


class Freed(NamedTuple):
    """In the place of a `Plant`. Its `knees` are so large that no step is held back."""

    systems: System
    knees: Float[Array, " parameters"]
    scales: Scales

    @property
    def moves_a_delay(self) -> Any:
        return False

    def system(self, x: Float[Array, " parameters"], record: Any) -> System:
        which = record if len(self.systems.a) > 1 else 0
        a, b, c, d, *rest = jax.tree.map(lambda stack: jnp.asarray(stack)[which], self.systems)
        feedback, by_b, by_d = jnp.split(self.knees * x, [c.size, c.size + b.size])
        a = a + matmul(feedback.reshape(c.T.shape), c)
        return System(a, b + by_b.reshape(b.shape), c, d + by_d.reshape(d.shape), *rest)

    def response(self, x: Array, record: Any, s: Array) -> Complex[Array, "outputs inputs lines"]:
        return jnp.moveaxis(response_at(self.system(x, record), s), 0, -1)


def as_black_box(
    problem: PhysicalProblem, x: Float[Array, " unknowns"], limits: Limits
) -> tuple[PhysicalProblem, Float[Array, " freed"], Limits]:
    """With the vector that gives the same outputs as `x`, and its limits."""
    first = problem.layout.plant
    systems = systems_at(problem.plant, x[:first])
    count = sum(stack[0].size for stack in systems[1:4])
    knees: Any = np.full(count, 1 / np.finfo(x.dtype).eps, x.dtype)
    plant: Any = Freed(systems, knees, problem.plant.scales)

    def widened(vector: Array, own: float) -> Any:
        return np.concatenate([np.full(count, own, x.dtype), vector[first:]])

    freed = replace(problem, plant=plant, layout=replace(problem.layout, poles=count))
    return freed, widened(x, 0), Limits(*map(widened, limits, (-np.inf, np.inf)))
