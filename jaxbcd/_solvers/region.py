"""Keeping a step within its limits, and near enough to be trusted."""

import numpy as np
from jaxtyping import Array, Float

from jaxbcd._base.arrays import namespace
from jaxbcd._base.linear import solve_where
from jaxbcd._objective import Limits, Problem
from jaxbcd._solvers.iteration import loop

# Each pass pins at least one more unknown. A step that needs more is simply clipped.
_PINNING_PASSES = 6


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
    if not (has_kinks := problem.domain.has_kinks).any():
        return radius
    turned = has_kinks & (step * after < 0) & (xp.abs(after) > xp.abs(before) / 2)
    radius = xp.where(turned, xp.abs(step) / 4, xp.maximum(radius, 1.5 * xp.abs(step)))
    return xp.where(radius < kink_width(x) / 32, 0, radius)
