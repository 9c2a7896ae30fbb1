"""Derivatives of a stationary point, from the condition that makes it one."""

from collections.abc import Callable
from functools import partial
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jax.custom_derivatives import zero_from_primal
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float

from jaxbcd._base.linear import solve_where
from jaxbcd._objective import Limits, Problem, hessian, steepest_descent


def stationary_near(
    problem: Problem, x: Float[Array, " unknowns"], limits: Limits, held: Bool[Array, " unknowns"]
) -> Float[Array, " unknowns"]:
    """`x`, as a function of the problem and of the limits that hold it."""
    moving = limits.free & ~held
    # Fixed unknowns, and those at a bound, follow their limit.
    limit = jnp.where(x <= limits.lower, limits.lower, limits.upper)
    at_limit = ~moving & ((x <= limits.lower) | (x >= limits.upper))
    x = jnp.where(at_limit, limit, x)
    if problem.layout.delayed:
        # A kink lies at a whole number of samples, so it moves with the period.
        period = problem.groups[0].clock.dt[0]
        x = jnp.where(held & ~at_limit, x * (period / lax.stop_gradient(period)), x)
    return stationary_point(x, problem, moving)


@jax.custom_jvp
def stationary_point(
    x: Float[Array, " unknowns"], problem: Problem, moving: Bool[Array, " unknowns"]
) -> Float[Array, " unknowns"]:
    """`x` itself, with the derivatives that keep ∇V = 0 in its `moving` unknowns."""
    return x


@stationary_point.defjvp
def _tangent(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    _, problem, moving = primals
    # Calling itself makes the rule right at every order.
    x = stationary_point(*primals)
    frozen = jnp.where(moving, 0, tangents[0])
    _, drift = jax.jvp(steepest_descent, (problem, x), (tangents[1], frozen))
    curvature = hessian(problem, x)
    fixed = lax.stop_gradient(curvature)

    def solve(matrix: Array, _: object, right: Array) -> Array:
        return solve_where(moving, matrix, right, jnp.abs(jnp.diag(matrix)))

    def apply(vector: Array) -> Array:
        return jnp.where(moving, jnp.sum(curvature * jnp.where(moving, vector, 0), axis=1), 0)

    solvers = partial(solve, fixed), partial(solve, fixed.T)
    return x, frozen + lax.custom_linear_solve(apply, jnp.where(moving, drift, 0), *solvers)


def tangent_if_converged(
    converged: Bool[Array, ""], function: Callable[[Any], Any], primal: Any, tangent: list[Array]
) -> list[Array]:
    """The tangent of `function`, which without convergence is NaN at every order.

    Both tangents are lists, with an entry for each of `float_leaves`.
    A zero still gives a zero, whatever overflows inside `function`. So a failed fit can be left
    out of a loss with `jnp.where`, and does not spoil what it shares with the rest of a batch.
    """

    def select(good: Any, failed: Any) -> Any:
        return jax.tree.map(
            lambda a, b: jnp.where(converged, a, b) if _is_float(a) else a, good, failed
        )

    def guarded(inputs: Any) -> Any:
        return select(inputs, lax.stop_gradient(inputs))

    along = as_tangent_of(primal, tangent)
    _, sound = jax.jvp(lambda inputs: float_leaves(function(guarded(inputs))), (primal,), (along,))
    incoming, (outgoing, unravel) = _real_vector(tangent), ravel_pytree(sound)
    padded = jnp.pad(incoming.astype(outgoing.dtype), (0, len(outgoing)))
    spoilt = _nan_unless_zero(padded, ~converged, _real_vector(float_leaves(primal)))
    return select(sound, unravel(spoilt[: len(outgoing)]))


def _real_vector(leaves: list[Array]) -> Float[Array, " numbers"]:
    parts = [(leaf.real, leaf.imag) if jnp.iscomplexobj(leaf) else leaf for leaf in leaves]
    return ravel_pytree(parts)[0]


def float_leaves(tree: Any) -> list[Array]:
    return [leaf for leaf in jax.tree.leaves(tree) if _is_float(leaf)]


def as_tangent_of(tree: Any, floats: list[Array]) -> Any:
    """The inverse of `float_leaves`, for tangents: other leaves have none."""
    given = iter(floats)
    return jax.tree.map(
        lambda leaf: next(given) if _is_float(leaf) else zero_from_primal(leaf), tree
    )


@custom_vmap
def only_by_rule(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """`x`, but an error to differentiate. It marks the body of a function with a custom rule.

    After one derivative of a `scan`, JAX 0.10 forgets the custom rules inside, and a second one
    would be silently wrong. It does not look into a `custom_vmap`, so this rule is kept.
    """
    return _refusing(x)


@only_by_rule.def_vmap
def _of_batch(_: int, batched: list[bool], x: Array) -> tuple[Array, bool]:
    return only_by_rule(x), batched[0]


@jax.custom_jvp
def _refusing(x: Array) -> Array:
    return x


@_refusing.defjvp
def _refuse(primals: tuple, tangents: tuple) -> NoReturn:
    raise ValueError(
        "This JAX cannot take second derivatives of a fit in lax.scan, lax.map or fori_loop. "
        "Use jax.vmap or a Python loop, or take the derivatives inside the loop."
    )


def _nan_unless_zero(
    vector: Float[Array, " n"], failed: Bool[Array, ""], inputs: Float[Array, " m"]
) -> Float[Array, " n"]:
    """Posed as a linear solve, the one way to have JAX transpose what is not quite linear.

    Its matrix depends on `inputs` only so that higher derivatives in them are NaN too.
    """
    matrix = jnp.sum(inputs, where=jnp.isfinite(inputs)).astype(vector.dtype)

    def solve(_: object, right: Array) -> Array:
        return jnp.where(failed & (jnp.abs(right).sum() != 0), jnp.nan, jnp.zeros_like(right))

    def apply(vector: Array) -> Array:
        return matrix * vector

    return lax.custom_linear_solve(apply, vector, solve, symmetric=True)


def _is_float(leaf: Any) -> bool:
    return jnp.issubdtype(leaf.dtype, jnp.inexact)
