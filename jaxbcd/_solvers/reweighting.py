"""Sanathanan and Koerner's iteration on a frequency response.

Each step is the linear least-squares fit of (A H − B) / A_last. It needs no good start and ignores
stability, but noise biases it. So it starts fits and tests them, and never ends one.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxbcd._base.arrays import varying_alike
from jaxbcd._base.compiling import compiled
from jaxbcd._base.linear import solve_where
from jaxbcd._objective import Problem, signal_products

_MOST_STEPS = 20
# The iteration has settled when a step promises less than this share of Σe².
_SETTLED = 1e-2


@compiled(to_host=True)
def reweighted(
    problem: Problem, x: Float[Array, " unknowns"], free: Bool[Array, " unknowns"]
) -> tuple[Float[Array, " unknowns"], Float[Array, ""]]:
    """The best iterate, and its Σe². Delays stay as they are."""
    free &= problem.layout.join(True, True, False, False, False)
    # On exact data these undamped steps find the last digits, which damped ones would not.
    rounding = jnp.finfo(x.dtype).eps ** 2 * problem.energy

    def step(state: tuple) -> tuple:
        turn, x, best, least, _ = state
        products = problem.total(lambda record: signal_products(problem, x, record, True))
        matrix, error = products[:-1, :-1], products[-1, -1]
        change = solve_where(free, matrix, products[:-1, -1], matrix.diagonal())
        done = ~(jnp.sum(change * products[:-1, -1]) > _SETTLED * error + rounding) & (turn > 1)
        best, least = jnp.where(error < least, x, best), jnp.fmin(error, least)
        return turn + 1, x + change, best, least, done

    endless = jnp.array(np.inf, x.dtype)
    first = varying_alike((0, x, x, endless, jnp.array(False)), problem)
    return lax.while_loop(lambda s: (s[0] < _MOST_STEPS) & ~s[4], step, first)[2:4]
