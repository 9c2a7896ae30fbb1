"""From a start to the largest integral gain near it, and the choice among the starts."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxbcd._tuning.loop import Gains, Rule, are_stable, parabola, slack
from jaxbcd._tuning.problem import Problem
from jaxbcd._tuning.starts import starts

_MOST_ROUNDS = 30
# A round changes each gain by about this share at most. It heeds the checks that L is within this
# share of a radius from breaking. Any others that it breaks join the next round.
_REACH, _NEAR = 0.4, 0.7
# A round that breaks a check by more than this is taken back, and tried with half the reach.
_OVERSTEPPED = 0.2
# Slack below this counts as none, and a step below that as arrival.
_TOUCHING, _ARRIVED = 1e-6, 1e-4
# A dip this many half cells from the middle is one at the edge, which rounding has put outside.
_AT_EDGE = 1.5
# A derivative term must raise the integral gain by this factor to be worth having.
_WORTHWHILE = 1.001
# The starts allow for the error that this share of the plants stay within, at each frequency.
_COVERED = 0.9


class Optimum(NamedTuple):
    """The gains, and the checks that stop them from rising: at most one for each gain.

    Attributes:
        plant: For each such check, whose loop it is; `rule` and `omega` say which it is.
        is_used: Which of the three places hold a check.
        is_free: Which gains are not held, as td is in a PI controller.
    """

    gains: Gains
    plant: Int[np.ndarray, " 3"]
    rule: Int[np.ndarray, " 3"]
    omega: Float[np.ndarray, "3 3"]
    is_used: Bool[np.ndarray, " 3"]
    is_free: Bool[np.ndarray, " 3"]

    @classmethod
    def blank(cls, dtype: Any) -> "Optimum":
        zero, places, flags = np.zeros((), dtype), np.zeros(3, np.int32), np.zeros(3, bool)
        return cls(Gains(zero, zero, zero), places, places, np.zeros((3, 3), dtype), flags, flags)


def optimum(problem: Problem, has_derivative: bool) -> Optimum | None:
    """The best controller, or None if none keeps the rules. PI is among the PID controllers."""
    nominal, some = problem.plants[0], problem.plants[:200]
    errors = np.quantile(abs(some - nominal), _COVERED, axis=0)
    uncertainty, best = errors / np.where(errors > 0, abs(nominal), 1), None
    for with_derivative in [False, True][: 1 + has_derivative]:
        begun = starts(problem, with_derivative, uncertainty)
        if not begun and uncertainty.any():
            begun = starts(problem, with_derivative, 0 * uncertainty)
        for found in filter(None, (_refined(problem, start) for start in begun)):
            if best is None or found.gains.ki > _WORTHWHILE * best.gains.ki:
                best = found
    if best is None:
        return None
    kp, ki, td = best.gains
    return best._replace(gains=Gains(problem.sign * kp, problem.sign * ki, td))


def _refined(problem: Problem, gains: Gains) -> Optimum | None:
    """Each round spares the plants that now do worst, and holds the gains to all the others."""

    def are_unstable(gains: Gains, count: int | None = None) -> Bool[np.ndarray, " plants"]:
        loops = problem.plants[:count] * gains.response(problem.grid.omega)
        return ~are_stable(loops, problem.first_phase)

    unstable, reach, step, best = are_unstable(gains), _REACH, np.inf, None
    heeded, last, lowest = np.zeros((2, 0), int), gains, -np.inf
    for _ in range(_MOST_ROUNDS):
        checks, slacks = _near_checks(problem, gains)
        least = np.where(unstable, -np.inf, slacks.min(axis=1, initial=np.inf))
        kept = np.r_[0, 1 + np.argsort(least[1:])[problem.spared :]]
        # Pairs of a plant and a check: those of earlier rounds, and now the worst for each check.
        worst = np.stack([kept[slacks[kept].argmin(axis=0)], checks])
        heeded = np.unique(np.hstack([heeded[:, np.isin(heeded[0], kept)], worst]), axis=1)
        if unstable[kept].any():
            return None
        if least[kept].min() < min(lowest, -_OVERSTEPPED) or are_unstable(gains, 1).any():
            gains, reach = last, reach / 2
        else:
            last, lowest = gains, least[kept].min()
            if lowest > -_TOUCHING and (best is None or gains.ki > best[0].ki * (1 - _ARRIVED)):
                best = gains, heeded, kept
            if step < _ARRIVED:
                break
        gains, step = _climbed(problem, gains, heeded, reach)
    if best is None or are_unstable(best[0])[best[2]].any():
        return None
    return _with_contacts(problem, *best[:2])


def _near_checks(
    problem: Problem, gains: Gains
) -> tuple[Int[np.ndarray, " near"], Float[np.ndarray, "plants near"]]:
    """The checks that some plant may come close to breaking, and the slack of each plant there."""
    controller, points = gains.response(problem.grid.omega), problem.points
    nominal = slack((controller * problem.plants[0])[points], problem.rules, problem.distance)
    radius = np.array([problem.distance, 1 - problem.distance, 1])[problem.rules]
    sign = np.where(problem.rules == Rule.SENSITIVITY, 1, -1)
    # How far the model is from the rule's circle, less how far any plant is from the model.
    room = sign * radius * (np.sqrt(abs(1 + sign * nominal)) - 1)
    room -= (abs(controller) * problem.deviation)[points].max(axis=1)
    near = np.flatnonzero(room < _NEAR * min(problem.distance, 1 - problem.distance))
    loops = problem.plants[:, points[near]] * controller[points[near]]
    return near, slack(loops, problem.rules[near], problem.distance)


def _loops(problem: Problem, gains: Gains, pairs: Int[np.ndarray, "2 pairs"]) -> np.ndarray:
    points = problem.points[pairs[1]]
    return problem.plants[pairs[0][:, None], points] * gains.response(problem.grid.omega[points])


def _slacks(problem: Problem, gains: Gains, pairs: Int[np.ndarray, "2 pairs"]) -> np.ndarray:
    return slack(_loops(problem, gains, pairs), problem.rules[pairs[1]], problem.distance)


def _climbed(
    problem: Problem, gains: Gains, pairs: Int[np.ndarray, "2 pairs"], reach: float
) -> tuple[Gains, float]:
    """The best gains within reach that keep these checks, and the size of the step."""
    from scipy.optimize import minimize  # Slow to import.

    unit, count = _unit_of_kp(problem, gains), 3 if gains.td else 2
    bounds = [(-reach, reach)] * 2
    if gains.td:
        bounds.append(
            tuple(np.log(np.array(problem.derivative_times) / gains.td).clip(-reach, reach))
        )

    def moved(step: np.ndarray) -> Gains:
        return gains.moved(np.r_[step, 0][:3], unit)

    step = minimize(
        lambda step: -step[1],
        np.zeros(count),
        jac=lambda step: -np.eye(count)[1],
        bounds=bounds,
        constraints={"type": "ineq", "fun": lambda step: _slacks(problem, moved(step), pairs)},
        method="SLSQP",
        options={"ftol": 1e-11, "maxiter": 30},
    ).x
    return moved(step), abs(step).max()


def _unit_of_kp(problem: Problem, gains: Gains) -> float:
    """The change of kp that takes L as far as it is from −1, where it has most effect."""
    omega, plant = problem.grid.omega, problem.plants[0]
    effect = Gains(1, 0, gains.td).response(omega) * plant / (1 + gains.response(omega) * plant)
    return 1 / abs(effect).max()


def _with_contacts(problem: Problem, gains: Gains, pairs: Int[np.ndarray, "2 pairs"]) -> Optimum:
    """Of the checks that have no slack, find those whose slopes balance that of ki."""
    from scipy.optimize import nnls  # Slow to import.

    slacks = _slacks(problem, gains, pairs)
    # A loop that lies along its circle for several cells touches it in the one with least slack.
    follows = (np.diff(pairs, prepend=-2) == [[0], [1]]).all(axis=0)
    before = np.where(follows, np.roll(slacks, 1), np.inf)
    after = np.roll(np.where(follows, slacks, np.inf), -1)
    touches = (slacks < 10 * _TOUCHING) & (slacks < before) & (slacks <= after)
    pairs, (shortest, longest) = pairs[:, touches], problem.derivative_times
    is_td_free = shortest * (1 + _ARRIVED) < gains.td < longest * (1 - _ARRIVED)
    is_free = np.array([True, True, is_td_free])
    if pairs.size:
        unit = _unit_of_kp(problem, gains)
        nudged = (gains.moved(_TOUCHING * step, unit) for step in np.eye(3)[is_free])
        slopes = [(_slacks(problem, g, pairs) - slacks[touches]) / _TOUCHING for g in nudged]
        pairs = pairs[:, nnls(np.array(slopes), -np.eye(len(slopes))[1])[0] > 0][:, :3]
    is_used, pairs = np.arange(3) < pairs.shape[1], np.stack([np.resize(row, 3) for row in pairs])
    rule, omega = problem.rules[pairs[1]], problem.grid.omega[problem.points[pairs[1]]]
    # The derivative needs the curvature at the contact itself, so the cell is centred on it.
    _, slope, curvature = parabola(_loops(problem, gains, pairs), rule, problem.distance)
    shift = np.divide(-slope, curvature, np.zeros(3), where=abs(slope) < _AT_EDGE * curvature)
    omega = omega * (omega[:, 2:] / omega[:, :1]) ** (shift[:, None] / 2)
    return Optimum(gains, pairs[0], rule, omega, is_used, is_free)
