"""The status of a fit, from the data at its last point."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxbcd._assessment.confounding import input_novelty
from jaxbcd._assessment.diagnosis import SIGNIFICANT, Diagnosis
from jaxbcd._assessment.excitation import has_too_few_lines, movement
from jaxbcd._assessment.statistics import Statistics, Sums
from jaxbcd._base.arrays import namespace
from jaxbcd._base.control import map_rows, when
from jaxbcd._base.linear import diagonal, inverse_where, ridge, solve_where
from jaxbcd._objective import Limits, Problem, steepest_descent
from jaxbcd._results.status import Status
from jaxbcd._solvers import Run, kink_width

# A transient alone excites a model if it gives standard errors below this share of each parameter.
# Their first-order formula is then good.
_WELL_DETERMINED = 0.1
# A reference must explain this many times what its model would by chance. The bias of instruments
# is then at most about a fifth of that of least squares.
_STRONG = 5.0
# A limit on damping stands where the data call for an unstable pole if it holds back this share
# of Σe². A spare mode at that limit holds back far less, even in a model that misses something.
_HELD_BACK = 0.2
# A variance is finite only through the ridge when it reaches this share of what the ridge allows.
_AT_RIDGE = 0.02


class Verdict(NamedTuple):
    status: Int[Array, ""]
    held: Bool[Array, " unknowns"]  # free, but held in place by a bound or a kink of the cost


def verdict(
    problem: Problem,
    run: Run,
    limits: Limits,
    found: Statistics,
    diagnosis: Diagnosis,
    sound: Bool[Array, ""],
) -> Verdict:
    """`sound` says that the data and the start were finite."""
    xp, x, sums, domain = namespace(run), run.x, found.sums, problem.domain
    # The gain of a Newton step of a thousandth of a standard error.
    allowed = np.finfo(x.dtype).eps ** 0.4 * found.noise_variance + found.rounding
    held, gain = _held_and_gain(problem, x, limits, sums, allowed)
    stationary, moving = gain <= allowed, limits.free & ~held
    in_model = limits.free & (np.arange(len(x)) < problem.layout.plant)
    singular = _is_undetermined(problem, x, limits.free, held, found)

    too_slow, too_fast = domain.run_off(x, moving)
    pushes = (too_slow | run.aimed_unstable) & ~stationary
    pushes &= gain > SIGNIFICANT * found.noise_variance
    withheld = sums.descent**2 > _HELD_BACK * sums.error * diagonal(sums.information)
    pushes |= (held & domain.held_stable(x, limits) & withheld).any()
    # A few bad samples can pull a pole anywhere.
    pushes &= (diagnosis.spoilt_share < 1 / 4) & problem.stable

    grows, is_redundant = domain.objections(x, limits.free & (diagonal(found.inverse) == 0))
    pushes, singular = pushes | (grows & problem.stable), singular | is_redundant

    is_weak = xp.array(False)
    if found.strength is not None:
        is_unexplained = in_model & (diagonal(sums.information) == 0)
        is_weak = ~(found.strength > _STRONG) | is_unexplained.any()
    finite = sound & xp.isfinite(sums.error + xp.trace(sums.information)) & xp.isfinite(x).all()
    causes = {
        Status.NOT_FINITE: ~finite,
        Status.WEAK_REFERENCE: is_weak,
        Status.NOT_EXCITED: _is_not_excited(problem, x, limits.free, found, singular),
        Status.UNSTABLE: pushes | diagnosis.unstable,
        Status.UNIDENTIFIABLE: singular | (~stationary & (too_slow | too_fast)),
        Status.CONVERGED: stationary,
        Status.MAX_ITERATIONS: run.exhausted,
    }
    status = xp.array(Status.STALLED.value, np.int32)
    for cause, applies in reversed(causes.items()):
        status = xp.where(applies, cause.value, status)
    return Verdict(status, held)


def _held_and_gain(
    problem: Problem, x: Array, limits: Limits, sums: Sums, allowed: Array
) -> tuple[Bool[Array, " unknowns"], Float[Array, ""]]:
    """The unknowns that cannot move downhill, and what a Newton step in the others would gain."""

    def gain(held: Array) -> Float[Array, ""]:
        matrix = sums.information
        step = solve_where(limits.free & ~held, matrix, sums.descent, diagonal(matrix))
        return abs((step * sums.descent).sum())

    held = limits.free & namespace(x).where(sums.descent > 0, x >= limits.upper, x <= limits.lower)
    if problem.domain.has_kinks.any() and not problem.is_spectral:
        held |= limits.free & when(gain(held) > allowed, lambda: _at_kinks(problem, x), held)
    return held, gain(held)


def _at_kinks(problem: Problem, x: Float[Array, " unknowns"]) -> Bool[Array, " unknowns"]:
    """The delays on either side of which the cost rises."""
    nudge = kink_width(x) * problem.domain.has_kinks
    sides = namespace(x).stack([x - nudge, x + nudge])
    before, after = map_rows(lambda side: steepest_descent(problem, side), sides)
    return (before > 0) & (after < 0) & (nudge > 0)


def _is_undetermined(
    problem: Problem, x: Array, free: Array, held: Array, found: Statistics
) -> Bool[Array, ""]:
    """Whether the equations are singular in what no bound holds, or a block is next to nothing."""
    information, moving = found.sums.information, free & ~held
    in_model = np.arange(len(x)) < problem.layout.plant
    singular = _is_singular(free & in_model, information, found.inverse)

    def without_held() -> Bool[Array, ""]:
        seen = moving & (diagonal(found.inverse) != 0)
        return _is_singular(moving & in_model, information, inverse_where(seen, information))

    singular = when(singular & held.any(), without_held, singular)
    if found.own is not None:
        singular |= (found.own.in_model & ~_is_told_apart(found.own.projection.inflation)).any()
    # Rounding would hide a doubling of any of the unknowns that set such a block's poles.
    sizes = problem.domain.sizes(x)
    sets_poles = problem.layout.members & (sizes != 0)
    has_effect = (sets_poles & ~(diagonal(information) * sizes**2 < found.rounding)).any(axis=1)
    return singular | ((sets_poles & moving).any(axis=1) & ~has_effect).any()


def _is_singular(which: Array, matrix: Array, inverse: Array) -> Bool[Array, ""]:
    return (which & ~_is_told_apart(abs(diagonal(matrix) * diagonal(inverse)))).any()


def _is_told_apart(inflation: Float[Array, " n"]) -> Bool[Array, " n"]:
    """From each variance over what it would be alone, which is zero for an unseen unknown."""
    return (inflation > 0) & (inflation < _AT_RIDGE / ridge(inflation.dtype))


def _is_not_excited(
    problem: Problem, x: Array, free: Array, found: Statistics, singular: Array
) -> Bool[Array, ""]:
    xp, too_few = namespace(x), has_too_few_lines(problem, free)
    if problem.is_spectral:
        return too_few
    # Under too few sinusoids only the transient from rest tells models apart, and it fades.
    fades, in_model = xp.array(False), free & (np.arange(len(x)) < problem.layout.plant)
    if (late := found.sums.late_information) is not None:
        fades = _is_singular(in_model, late, inverse_where(in_model, late))

    def is_the_inputs_fault() -> Bool[Array, ""]:
        inputs = movement(problem, free)
        are_alike = input_novelty(problem).min() < np.finfo(x.dtype).eps ** 0.5
        # A ramp has nothing but its transient to offer, and is judged by what that gives.
        suffices = inputs.none_turns & _is_well_determined(problem, x, found)
        lacking = inputs.some_constant | are_alike
        return xp.where(singular, lacking, inputs.all_keep_moving & ~suffices)

    return too_few | when(singular | fades, is_the_inputs_fault, xp.array(False))


def _is_well_determined(problem: Problem, x: Array, found: Statistics) -> Bool[Array, ""]:
    """The unknowns of poles singly; and a block's gains together, since one may well be zero.

    The noise counts as white, so that a status never waits for the transforms behind its colour.
    """
    excess = found.noise_variance * diagonal(found.inverse) - _WELL_DETERMINED**2 * x**2
    is_gain = problem.layout.linear & (np.arange(len(x)) < problem.layout.plant)
    of_gains = (problem.layout.members * is_gain * diagonal(found.sums.information) * excess).sum(
        axis=1
    )
    return ((excess <= 0) | (problem.domain.sizes(x) == 0)).all() & (of_gains <= 0).all()
