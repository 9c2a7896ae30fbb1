"""Coordinates in which every point is a stable model, and every direction is equally steep."""

import math
from dataclasses import dataclass, field, replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float, Int

from jaxbcd._base.linear import gram
from jaxbcd._filters import is_stable
from jaxbcd._objective.layout import Layout, Limits
from jaxbcd._objective.normal import normal_equations
from jaxbcd._objective.problem import Problem

# Caps how far a unit step moves a parameter that the data hardly determine.
_LEAST_STEEPNESS = 1e-3
# No ratio changes by more than this many e-folds, so wild coordinates cannot overflow.
_WIDEST = 12.0
_SHARES = 0.5 ** np.arange(8)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class StableCoordinates:
    """A map from coordinates to unknowns, which takes zero to `origin`.

    Denominators are written in the logarithms of their Routh ratios, which are positive exactly
    when the poles are stable. Ratios mix the coefficients, so a block with a fixed one scales
    the others singly. Where poles may be unstable, each a_j moves in proportion to its size in
    `sizes`. Bounds are left to the caller.
    """

    origin: Float[Array, " unknowns"]
    free: Bool[Array, " unknowns"]
    poles: Int[Array, " blocks"]
    by_ratios: Bool[Array, "blocks 1"]
    ratios: Float[Array, "blocks poles"]
    sizes: Float[Array, "blocks poles"] | None
    whitening: Float[Array, "unknowns unknowns"]
    layout: Layout = field(metadata={"static": True})

    def unknowns(self, coordinates: Float[Array, " unknowns"]) -> Float[Array, " unknowns"]:
        change = jnp.where(self.free, jnp.sum(self.whitening * coordinates, axis=1), 0)
        a, *others = self.layout.split(change)
        logarithms = jnp.clip(a, -_WIDEST, _WIDEST)
        if self.layout.poles > 2 and self.sizes is None:
            logarithms *= self._safe_share(lax.stop_gradient(logarithms))
        return self._moved(self.layout.join(logarithms, *others))

    def _moved(self, change: Float[Array, " unknowns"]) -> Float[Array, " unknowns"]:
        split = self.layout.split
        return self.layout.join(
            self._denominators(split(change).a), *split(self.origin + change)[1:]
        )

    def _denominators(self, logarithms: Float[Array, "blocks poles"]) -> Array:
        if self.sizes is not None:
            return self.layout.split(self.origin).a + self.sizes * jnp.sinh(logarithms)
        factors = jnp.exp(logarithms)
        singly = self.layout.split(self.origin).a * factors
        return jnp.where(self.by_ratios, _from_routh_ratios(self.ratios * factors), singly)

    def _safe_share(self, logarithms: Float[Array, "blocks poles"]) -> Float[Array, "blocks 1"]:
        """The largest share of a change that leaves each block stable, in spite of rounding.

        Far out, ratios give damping so light that coefficients cannot hold it. By Kharitonov's
        theorem, four polynomials vouch for all whose coefficients are a few roundings away.
        """
        dtype, power = logarithms.dtype, np.arange(1, self.layout.poles + 1)
        shares = jnp.asarray(_SHARES, dtype)[:, None, None]
        a, first = (
            jax.vmap(self._denominators)(shares * logarithms),
            self.layout.split(self.origin).a,
        )
        signs = np.where((power + np.arange(4)[:, None, None, None]) % 4 < 2, 1, -1)
        corners = a * (1 + 8 * np.finfo(dtype).eps * signs).astype(dtype)
        most = math.exp(2 * _WIDEST)
        in_range = jnp.all((a <= first * most) & (a >= first / most), axis=-1)
        safe = is_stable(corners, self.poles).all(axis=0) & in_range
        return jnp.max(shares * safe[..., None], axis=0)


def stable_coordinates(
    problem: Problem, x: Float[Array, " unknowns"], limits: Limits
) -> StableCoordinates:
    """Whitened with the information at `x`: a step of length h moves the output by the share h."""
    layout, identity = problem.layout, jnp.eye(len(x), dtype=x.dtype)
    padding = np.arange(layout.poles) >= problem.poles[:, None]
    by_ratios = jnp.all(layout.split(limits.free).a | padding, axis=1, keepdims=True)
    ratios = _routh_ratios(
        layout.split(x).a, problem.poles * by_ratios[:, 0] * problem.domain.stable
    )
    sizes = None if problem.domain.stable else problem.domain.sizes_of(layout.split(x).a)
    plain = StableCoordinates(
        x, limits.free, problem.poles, by_ratios, ratios, sizes, identity, layout
    )

    chain = jax.jacfwd(plain._moved)(jnp.zeros_like(x)) * limits.free
    size = jnp.where(problem.variation > 0, problem.variation, 1)
    metric = gram(gram(chain.T, normal_equations(problem, x).information), chain.T) / size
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
