"""The search among all controllers, on a coarse grid of their integral and derivative times.

With those times held, L is proportional to ki. Each frequency then forbids an interval of ki, which
a quadratic gives. The loop is either stable or unstable throughout each gap between the intervals.
"""

import numpy as np
from jaxtyping import Complex, Float

from jaxbcd._tuning.loop import Gains, Rule, are_stable
from jaxbcd._tuning.problem import Problem

# The integral and the derivative times that are tried in a decade.
_FOR_PI, _FOR_PID = (12, 0), (5, 2.5)
_FREQUENCIES = 500
# Of the local maxima on that grid, this many are refined if they reach this share of the best.
_MOST_STARTS, _PROMISING = 3, 0.7


def starts(
    problem: Problem, has_derivative: bool, uncertainty: Float[np.ndarray, " frequencies"]
) -> list[Gains]:
    """The best first. They keep the rules even if the plant is off by the share `uncertainty`."""
    grid, densities = problem.grid, _FOR_PID if has_derivative else _FOR_PI
    # No loop is much faster than its delay, whatever poles lie beyond.
    fastest = min(grid.corners[1], 30 / grid.delay if grid.delay else np.inf)
    positive = _spaced(0.01 / fastest, 1000 / grid.corners[0], densities[0])
    # A resonance can call for a proportional gain of the other sign.
    ti, td = np.r_[-positive[positive * grid.corners[0] < 10][::-1], positive], np.zeros(1)
    if has_derivative:
        td = _spaced(0.1 / fastest, 10 / grid.corners[0], densities[1])

    kept = slice(None, None, max(len(grid.omega) // (_FREQUENCIES + 100 * grid.resonances), 1))
    ceiling = np.full(len(grid.omega), np.inf)
    for rule, radius in (Rule.ROLLED_OFF, 1), (Rule.ANY_PHASE, 1 - problem.distance):
        ceiling[problem.points[problem.rules == rule]] = radius
    ki = np.zeros((len(ti), len(td)))
    for column, time in enumerate(td):
        loops = Gains(ti[:, None], 1.0, time).response(grid.omega[kept]) * problem.plants[0, kept]
        row, top = _tops_of_gaps(loops, problem.distance, ceiling[kept], uncertainty[kept])
        is_stable = are_stable(top[:, None] * loops[row], problem.first_phase)
        np.maximum.at(ki[:, column], row[is_stable], top[is_stable])

    best = ki.max(axis=1)
    is_peak = (best >= np.r_[0, best[:-1]]) & (best > np.r_[best[1:], 0])
    rows = sorted(
        np.flatnonzero(is_peak & (best > _PROMISING * best.max())), key=lambda r: -best[r]
    )
    return [Gains(best[r] * ti[r], best[r], td[ki[r].argmax()]) for r in rows[:_MOST_STARTS]]


def _spaced(low: float, high: float, per_decade: float) -> Float[np.ndarray, " times"]:
    return np.geomspace(low, high, int(per_decade * np.log10(high / low)) + 1)


def _tops_of_gaps(
    loops: Complex[np.ndarray, "loops frequencies"],
    distance: float,
    ceiling: Float[np.ndarray, " frequencies"],
    uncertainty: Float[np.ndarray, " frequencies"],
) -> tuple[np.ndarray, np.ndarray]:
    """The highest gain k of each range in which |1 + kL| ≥ distance + uncertainty·k|L|, by loop."""
    size = abs(loops)
    with np.errstate(all="ignore"):
        linear = distance * uncertainty - loops.real / size
        root = linear + np.sqrt(linear**2 - (1 - uncertainty**2) * (1 - distance**2))
        low = np.where(root > 0, (1 - distance**2) / (root * size), np.inf)
        high = np.where(root > 0, root / (np.maximum(1 - uncertainty**2, 0) * size), 0)
        most = (ceiling / ((1 + uncertainty) * size)).min(axis=1, keepdims=True)
    # Between two frequencies, the interval moves from one's to the other's.
    low, high = np.minimum(low[:, 1:], low[:, :-1]), np.maximum(high[:, 1:], high[:, :-1])
    # The loop gain must start far above 1, for Nyquist's criterion, and keep below the ceiling.
    low = np.hstack([0 * most, low, most])
    high = np.hstack([100 / size[:, :1], high, np.inf * most])
    # With starts and ends sorted apart, a gap is where the next start comes after as many ends.
    low, high = np.sort(low), np.sort(np.where(low < np.inf, high, np.inf))
    row, place = np.nonzero(low[:, 1:] > high[:, :-1])
    return row, low[row, place + 1]
