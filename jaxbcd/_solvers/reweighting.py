"""Sanathanan and Koerner's iteration on a frequency response.

Each step is the linear least-squares fit of (A H − B) / A_last. It needs no good start and ignores
stability, but noise biases it. So it starts fits and tests them, and never ends one.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxbcd._base.compiling import compiled
from jaxbcd._base.linear import solve_where
from jaxbcd._objective import Problem, signal_products
from jaxbcd._solvers.iteration import Run, Step, iterate

# The iteration usually settles in under ten steps, or not at all.
_MOST_STEPS = 20
# It has settled when a step promises less than this share of Σe². `Joint` does the rest.
_SETTLED = 1e-2


@compiled(to_host=True)
def reweighted(
    problem: Problem, x: Float[Array, " unknowns"], free: Bool[Array, " unknowns"]
) -> tuple[Float[Array, " unknowns"], Float[Array, ""]]:
    """The best iterate, and its Σe². Delays stay as they are."""
    free &= ~problem.domain.has_kinks
    # On exact data these undamped steps find the last digits, which damped ones would not.
    rounding = jnp.finfo(x.dtype).eps ** 2 * problem.energy

    def step(best: Array, state: tuple[Array, Array, Array]) -> Step:
        turn, x, least = state
        products = problem.total(lambda record: signal_products(problem, x, record, True))
        matrix, error = products[:-1, :-1], products[-1, -1]
        change = solve_where(free, matrix, products[:-1, -1], matrix.diagonal())
        done = ~(jnp.sum(change * products[:-1, -1]) > _SETTLED * error + rounding) & (turn > 1)
        best, least = jnp.where(error < least, x, best), jnp.fmin(error, least)
        return Step(best, (turn + 1, x + change, least), least, done)

    first = jnp.array(0), x, jnp.full_like(problem.energy, np.inf)
    run, (_, _, least) = iterate(step, Run.at(x, 1), first, _MOST_STEPS, unrolled=False)
    return run.x, least
