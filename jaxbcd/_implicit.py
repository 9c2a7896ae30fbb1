"""Derivatives of a stationary point, from the condition that makes it one."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxbcd._linear import solve_where
from jaxbcd._objective import Problem, hessian, steepest_descent


@jax.custom_jvp
def stationary_point(
    x: Float[Array, " unknowns"],
    problem: Problem,
    moving: Bool[Array, " unknowns"],
    converged: Bool[Array, ""],
) -> Float[Array, " unknowns"]:
    """`x` itself, with the derivatives that keep ∇V = 0 in its `moving` unknowns.

    Without convergence they are NaN. A zero still gives a zero, so such a fit can be left out
    of a loss with `jnp.where` and does not spoil what it shares with the rest of a batch.
    """
    return x


@stationary_point.defjvp
def _tangent(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    _, problem, moving, converged = primals
    # Calling itself makes the rule right at every order.
    x = stationary_point(*primals)
    frozen = jnp.where(moving, 0, tangents[0])
    _, drift = jax.jvp(steepest_descent, (problem, x), (tangents[1], frozen))
    curvature = hessian(problem, x)
    fixed = lax.stop_gradient(curvature)

    def solve(_: object, right: Array) -> Array:
        answer = solve_where(moving, fixed, right, jnp.abs(jnp.diag(fixed)))
        return jnp.where(converged, answer, jnp.where(moving & jnp.any(right != 0), jnp.nan, 0))

    def apply(vector: Array) -> Array:
        return jnp.where(moving, jnp.sum(curvature * jnp.where(moving, vector, 0), axis=1), 0)

    change = lax.custom_linear_solve(apply, jnp.where(moving, drift, 0), solve, symmetric=True)
    return x, frozen + change
