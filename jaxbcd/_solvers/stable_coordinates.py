"""Coordinates in which every point is a stable model, and every direction is equally steep."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, Int

from jaxbcd._objective import Limits, Problem, normal_equations

# Caps how far a unit step moves a parameter that the data hardly determine.
_LEAST_STEEPNESS = 1e-3


def stable_coordinates(
    problem: Problem, x: Float[Array, " unknowns"], limits: Limits
) -> Callable[[Float[Array, " unknowns"]], Float[Array, " unknowns"]]:
    """A map from coordinates to unknowns that takes zero to `x`.

    Denominators are written in the logarithms of their Routh ratios, which are positive exactly
    when the poles are stable. All is then whitened with the information matrix at `x`, so that
    a step of length h changes the output by about the share h. Bounds are left to the caller.
    """
    layout, parts = problem.layout, problem.layout.split(x)
    wholly_free = layout.split(limits.free).a | (np.arange(layout.poles) >= problem.poles[:, None])
    by_ratios = wholly_free.all(axis=1, keepdims=True)
    ratios = _routh_ratios(jnp.where(by_ratios, parts.a, 1), problem.poles * by_ratios[:, 0])

    def unwhitened(change: Array) -> Array:
        change = jnp.where(limits.free, change, 0)
        factors = jnp.exp(layout.split(change).a)
        # Ratios mix the coefficients, so a block with a fixed one scales the others singly.
        a = jnp.where(by_ratios, _from_routh_ratios(ratios * factors), parts.a * factors)
        return layout.join(a, *layout.split(x + change)[1:])

    start = lax.stop_gradient(x)
    chain = lax.stop_gradient(jax.jacfwd(unwhitened)(jnp.zeros_like(x)))
    information = normal_equations(lax.stop_gradient(problem), start).matrix
    size = jnp.where(problem.variation > 0, problem.variation, 1)
    metric = chain.T @ information @ chain / lax.stop_gradient(size)
    steepness = jnp.diag(metric)
    least = jnp.where(layout.linear, _LEAST_STEEPNESS**2 * steepness, _LEAST_STEEPNESS)
    least += 1e3 * jnp.finfo(x.dtype).eps * steepness
    factor = jnp.linalg.cholesky(metric + jnp.diag(jnp.where(least > 0, least, 1)))
    whitening = solve_triangular(factor.T, jnp.eye(len(x), dtype=x.dtype))
    return lambda coordinates: unwhitened(whitening @ coordinates)


def _routh_ratios(
    a: Float[Array, "blocks order"], poles: Int[Array, " blocks"]
) -> Float[Array, "blocks order"]:
    """The ratios of successive pivots in Routh's table; zero beyond a block's own poles."""
    row, ratios = jnp.pad(a, ((0, 0), (1, 0)), constant_values=1), []
    odd = np.arange(row.shape[1]) % 2 == 1
    for index in range(a.shape[1]):
        live = (index < poles)[:, None]
        first, second = (jnp.where(live, row[:, j, None], 1) for j in (0, 1))
        ratios.append(live * second / first)
        padded = jnp.pad(row, ((0, 0), (0, 2)))
        row = padded[:, 1:-1] - odd * first / second * padded[:, 2:]
    return jnp.concatenate(ratios, axis=1)


def _from_routh_ratios(ratios: Float[Array, "blocks order"]) -> Float[Array, "blocks order"]:
    """Run the table backwards, from its last row."""
    row = jnp.zeros_like(ratios, shape=(len(ratios), ratios.shape[1] + 1)).at[:, 0].set(1)
    even = np.arange(row.shape[1]) % 2 == 0
    for ratio in ratios.T[::-1]:
        row = even * row + ratio[:, None] * jnp.pad(row[:, :-1], ((0, 0), (1, 0)))
    return row[:, 1:]
