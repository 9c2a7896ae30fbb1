"""How the best gains move with the plant, from the conditions of Karush, Kuhn and Tucker."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Complex, Float

from jaxbcd._tuning.loop import Gains, slack
from jaxbcd._tuning.optimum import Optimum


def following(found: Optimum, responses: Complex[Array, "3 3"], distance: float) -> Gains:
    """The same gains, with their derivative in the plants' `responses` at the contacts."""

    def moved(step: Float[Array, " 3"]) -> Gains:
        return found.gains.moved(step, abs(found.gains.response(found.omega[0, 1])))

    def slacks(step: Float[Array, " 3"]) -> Float[Array, " 3"]:
        loops = moved(step).response(found.omega) * responses
        return jnp.where(found.is_used, slack(loops, found.rule, distance), 0)

    def conditions(unknowns: Float[Array, " 6"]) -> Float[Array, " 6"]:
        step, weights = unknowns[:3], unknowns[3:]
        balance = jax.grad(lambda step: step[1] + (weights * slacks(step)).sum())(step)
        touching = jnp.where(found.is_used, slacks(step), weights)
        return jnp.concatenate([jnp.where(found.is_free, balance, step), touching])

    still = jnp.zeros(3, found.omega.dtype)
    slopes = lax.stop_gradient(jax.jacfwd(slacks)(still)) * found.is_free
    weights = jnp.linalg.lstsq(slopes.T, still.at[1].set(-1))[0]
    unknowns = lax.custom_root(
        conditions,
        jnp.concatenate([still, weights]),
        lambda _, solution: solution,
        lambda linear, right: jnp.linalg.solve(jax.jacfwd(linear)(right), right),
    )
    return moved(unknowns[:3])
