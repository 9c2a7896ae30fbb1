"""Keeping a step within bounds, within the stable region, and near enough to be trusted."""

import math

import numpy as np
from jaxtyping import Array, Bool, Float

from jaxbcd._base.arrays import namespace
from jaxbcd._base.linear import solve_where
from jaxbcd._filters import is_invertible, is_stable, mean_time_constant, mirrored
from jaxbcd._objective import Limits, Problem
from jaxbcd._solvers.driver import loop

# Spare poles run off. They are stopped at 1,000 record lengths, and at 1/1,000 of a sample.
_WALL = 1e-3
_MOST_GROWTH = 4.0
_PINNING_PASSES = 6


def movable(problem: Problem, limits: Limits) -> Bool[Array, " blocks"]:
    """Which blocks have a denominator that may change."""
    return problem.layout.split(limits.free).a.any(axis=1)


def stays_stable(problem: Problem, x: Float[Array, " unknowns"], limits: Limits) -> Bool[Array, ""]:
    """The plant, unless it need not; and the inverse of the noise model."""
    xp = namespace(problem, x)
    parts, noise = problem.layout.split(x), problem.layout.noise
    stays = xp.array(True) if noise is None else is_invertible(parts.noise[noise[0] :])
    if not problem.stable:
        return stays
    return stays & xp.all(is_stable(parts.a, problem.poles) | ~movable(problem, limits))


def reflected(problem: Problem, x: Float[Array, " unknowns"], limits: Limits) -> Array:
    """`x` within its limits, with unstable poles mirrored as far as `mirrored` can."""
    xp = namespace(x, limits)
    parts = problem.layout.split(x)
    a = mirrored(parts.a, problem.poles) if problem.stable else parts.a
    return xp.clip(problem.layout.join(a, *parts[1:]), *limits)


def feasible(problem: Problem, x: Float[Array, " unknowns"], limits: Limits) -> Array:
    """A start within the limits. What mirroring leaves unstable gets equal real poles."""
    xp = namespace(problem, x)
    layout = problem.layout
    if not problem.stable:
        return xp.clip(x, *limits)
    parts = layout.split(reflected(problem, xp.clip(x, *limits), limits))
    power = np.arange(1, layout.poles + 1)
    lag = mean_time_constant(parts.a, problem.poles)
    binomials = [[math.comb(n, j) for j in power] for n in range(layout.poles + 1)]
    equal = xp.array(binomials, x.dtype)[problem.poles] * lag[:, None] ** power.astype(x.dtype)
    a = xp.where(is_stable(parts.a, problem.poles)[:, None], parts.a, equal)
    return xp.clip(layout.join(a, *parts[1:]), *limits)


def trusted(problem: Problem, x: Float[Array, " unknowns"], limits: Limits) -> Limits:
    """Limits that also keep each a_j of its present size; if stable, positive and off the walls."""
    xp = namespace(problem, x)
    layout, a = problem.layout, problem.layout.split(x).a
    below = xp.pad(a[:, :-1], ((0, 0), (1, 0)), constant_values=1)
    above = xp.pad(a[:, 1:], ((0, 0), (0, 1)))
    slowest = problem.duration / _WALL
    least = xp.clip(
        xp.where(problem.is_last_pole, below * _WALL, above / slowest), a / _MOST_GROWTH, a
    )
    most = xp.clip(below * slowest, a, a * _MOST_GROWTH)
    if not problem.stable:
        least, most = (a + side * (_MOST_GROWTH - 1) * problem.sizes(a) for side in (-1, 1))
    return Limits(
        xp.clip(layout.join(least, *[-np.inf] * 5), *limits),
        xp.clip(layout.join(most, *[np.inf] * 5), *limits),
    )


def bounded_solve(
    weight: Float[Array, " unknowns"],
    x: Float[Array, " unknowns"],
    limits: Limits,
    radius: Float[Array, " unknowns"],
    unrolled: bool,
    matrix: Float[Array, "unknowns unknowns"],
    descent: Float[Array, " unknowns"],
) -> Float[Array, " unknowns"]:
    """Solve for a step from `x`; pin what oversteps to its limit, and solve for the rest."""
    xp = namespace(x, matrix)
    least, most = xp.maximum(limits.lower - x, -radius), xp.minimum(limits.upper - x, radius)

    def solve(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        step, free, _, passes = state
        pinned = xp.where(free, 0, step)
        right = descent - xp.sum(matrix * pinned, axis=1)
        wanted = pinned + solve_where(free, matrix, right, weight)
        inside = (wanted >= least) & (wanted <= most)
        return xp.clip(wanted, least, most), free & inside, inside.all(), passes + 1

    pushed_out = xp.where(descent > 0, most <= 0, least >= 0)
    start = (xp.zeros_like(x), ~pushed_out, xp.array(False), xp.array(0))
    step = loop(lambda s: ~s[2] & (s[3] < _PINNING_PASSES), solve, start, _PINNING_PASSES, unrolled)
    return xp.where(xp.isfinite(step[0]).all(), step[0], 0)


def snapped(aim: Float[Array, " unknowns"], x: Float[Array, " unknowns"], limits: Limits) -> Array:
    """The end of a step from `x`, exactly on a limit where only rounding keeps it off."""
    xp = namespace(aim)
    slack = 2 * np.finfo(x.dtype).eps * (xp.abs(aim) + xp.abs(x))
    inner = xp.where(aim >= limits.upper - slack, limits.upper, aim)
    return xp.where(aim <= limits.lower + slack, limits.lower, inner)


def kink_width(x: Float[Array, " unknowns"]) -> Float[Array, " unknowns"]:
    """How closely a delay is located when the least cost is at a kink."""
    return 1e-6 + 100 * np.finfo(x.dtype).eps * (1 + abs(x))


def next_radius(
    problem: Problem, radius: Array, x: Array, step: Array, before: Array, after: Array
) -> Float[Array, " unknowns"]:
    """The trust radius of each unknown, given the descent `before` and `after` its last step.

    The cost can have a kink where a delay is a whole number of samples, and Newton steps then
    jump to and fro. So a delay whose slope turns without fading has its radius cut, at last to 0.
    """
    xp = namespace(step, radius)
    if not problem.layout.delayed:
        return radius
    is_delay = problem.layout.join(False, False, True, False, False)
    turned = is_delay & (step * after < 0) & (xp.abs(after) > xp.abs(before) / 2)
    radius = xp.where(turned, xp.abs(step) / 4, xp.maximum(radius, 1.5 * xp.abs(step)))
    return xp.where(radius < kink_width(x) / 32, 0, radius)
