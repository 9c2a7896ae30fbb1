"""Coordinates in which every point is a stable model, and every direction is equally steep."""

from dataclasses import dataclass, field, replace

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float, Int

from jaxbcd._linear import gram
from jaxbcd._objective import Layout, Limits, Problem, normal_equations

# Caps how far a unit step moves a parameter that the data hardly determine.
_LEAST_STEEPNESS = 1e-3
# No ratio changes by more than this many e-folds, so wild coordinates cannot overflow.
_WIDEST = 12.0


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class StableCoordinates:
    """A map from coordinates to unknowns, which takes zero to `origin`.

    Denominators are written in the logarithms of their Routh ratios, which are positive exactly
    when the poles are stable. Ratios mix the coefficients, so a block with a fixed one scales
    the others singly. Bounds are left to the caller.
    """

    origin: Float[Array, " unknowns"]
    free: Bool[Array, " unknowns"]
    by_ratios: Bool[Array, "blocks 1"]
    ratios: Float[Array, "blocks poles"]
    whitening: Float[Array, "unknowns unknowns"]
    layout: Layout = field(metadata={"static": True})

    def unknowns(self, coordinates: Float[Array, " unknowns"]) -> Float[Array, " unknowns"]:
        change = jnp.where(self.free, jnp.sum(self.whitening * coordinates, axis=1), 0)
        split = self.layout.split
        factors = jnp.exp(jnp.clip(split(change).a, -_WIDEST, _WIDEST))
        a = jnp.where(
            self.by_ratios,
            _from_routh_ratios(self.ratios * factors),
            split(self.origin).a * factors,
        )
        return self.layout.join(a, *split(self.origin + change)[1:])


def stable_coordinates(
    problem: Problem, x: Float[Array, " unknowns"], limits: Limits
) -> StableCoordinates:
    """Whitened with the information at `x`: a step of length h moves the output by the share h."""
    layout, identity = problem.layout, jnp.eye(len(x), dtype=x.dtype)
    padding = np.arange(layout.poles) >= problem.poles[:, None]
    by_ratios = jnp.all(layout.split(limits.free).a | padding, axis=1, keepdims=True)
    ratios = _routh_ratios(layout.split(x).a, problem.poles * by_ratios[:, 0])
    plain = StableCoordinates(x, limits.free, by_ratios, ratios, identity, layout)

    chain = jax.jacfwd(plain.unknowns)(jnp.zeros_like(x))
    size = jnp.where(problem.variation > 0, problem.variation, 1)
    metric = gram(gram(chain.T, normal_equations(problem, x).matrix), chain.T) / size
    steepness = jnp.diag(metric)
    least = jnp.where(layout.linear, _LEAST_STEEPNESS**2 * steepness, _LEAST_STEEPNESS)
    least += 1e3 * jnp.finfo(x.dtype).eps * steepness
    factor = jnp.linalg.cholesky(metric + jnp.diag(jnp.where(least > 0, least, 1)))
    return replace(plain, whitening=solve_triangular(factor.T, identity))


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
