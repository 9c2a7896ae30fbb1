"""The status of a fit, from the data at its last point."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxbcd._assessment.diagnosis import Diagnosis
from jaxbcd._assessment.excitation import has_too_few_lines, movement
from jaxbcd._assessment.statistics import Statistics, Sums
from jaxbcd._base.arrays import namespace
from jaxbcd._base.control import map_rows, when
from jaxbcd._base.linear import gram, inverse_where, ridge, solve_where
from jaxbcd._filters import is_stable
from jaxbcd._objective import Limits, Normal, Problem, steepest_descent
from jaxbcd._results.status import Status
from jaxbcd._solvers import Run, kink_width

# A fall in Σe² of this many noise variances is beyond what a search through noise finds.
_SIGNIFICANT = 40.0
# Poles this many times slower than the record, or faster than a sample, have run off.
_RUN_OFF = 100.0
# A transient alone excites a model if it gives standard errors below this share.
_WELL_DETERMINED = 0.1
# A reference must explain this many times what its model would by chance.
_STRONG = 5.0


class Verdict(NamedTuple):
    status: Int[Array, ""]
    held: Bool[Array, " unknowns"]  # free, but held in place by a bound or a kink of the cost
    offset_share: Float[Array, ""]  # of Σe², that an offset would remove
    transient_share: Float[Array, ""]  # of Σe², by which the start exceeds its due
    state_share: Float[Array, ""]  # of the output's variation, put down to the initial states
    block_shares: Float[Array, " blocks"]  # of the output's variation, put down to each block
    rounding: Float[Array, ""]  # in V


def verdict(
    problem: Problem,
    run: Run,
    limits: Limits,
    found: Statistics,
    diagnosis: Diagnosis,
    sound: Bool[Array, ""],
) -> Verdict:
    """`sound` says that the data and the start were finite."""
    xp, x, sums = namespace(run), run.x, found.sums
    allowed, rounding = stationary_gain(problem, found.noise_variance)
    held, gain = held_and_gain(problem, x, limits, sums, allowed)
    stationary = gain <= allowed

    in_model = limits.free & (np.arange(len(x)) < problem.layout.plant)
    singular = is_singular(in_model, sums.information, found.inverse)
    singular |= _has_idle_poles(problem, x, limits.free, sums, rounding)
    # Under too few sinusoids only the transient from rest tells models apart, and it fades.
    late = inverse_where(in_model, sums.late_information)
    fades = is_singular(in_model, sums.late_information, late)

    def is_the_inputs_fault() -> Bool[Array, ""]:
        inputs = movement(problem, limits.free)
        # A ramp has nothing but its transient to offer, and is judged by what that gives.
        suffices = inputs.none_turns & _is_well_determined(problem, x, found)
        return xp.where(singular, inputs.some_constant, inputs.all_keep_moving & ~suffices)

    not_excited = xp.array(False)
    if not problem.is_spectral:
        not_excited = when(singular | fades, is_the_inputs_fault, not_excited)
    too_slow, too_fast = run_off(problem, x, limits.free & ~held)
    pushes = ~stationary & (gain > _SIGNIFICANT * found.noise_variance)
    # A few bad samples can pull a pole anywhere.
    pushes &= (diagnosis.spoilt < sums.error / 4) & problem.stable
    unstable = ((too_slow | run.aimed_unstable) & pushes) | diagnosis.unstable
    finite = sound & xp.isfinite(sums.error + xp.trace(sums.information)) & xp.isfinite(x).all()

    is_weak = xp.array(False)
    if found.strength is not None:
        is_weak = ~(found.strength > _STRONG) | xp.any(
            in_model & (sums.information.diagonal() == 0)
        )
    causes = {
        Status.NOT_FINITE: ~finite,
        Status.WEAK_REFERENCE: is_weak,
        Status.NOT_EXCITED: not_excited | has_too_few_lines(problem, limits.free),
        Status.UNSTABLE: unstable,
        Status.UNIDENTIFIABLE: singular | (~stationary & (too_slow | too_fast)),
        Status.CONVERGED: stationary,
        Status.MAX_ITERATIONS: run.exhausted,
    }
    status = first_that_applies(causes)

    gains = xp.stack([_offset_gain(problem, found), diagnosis.early_excess])
    clear = gains > _SIGNIFICANT * found.noise_variance + 1e3 * rounding
    # One bad sample is no offset, though the fit is poor enough.
    clear &= diagnosis.spoilt < sums.error / 2
    offset_share, transient_share = xp.where(clear, gains / sums.error, 0)
    shares = _shares_of_output(problem, x, sums)
    # A state that only undoes a transient of the forced response explains nothing.
    state_share = xp.minimum(shares[-1], 1 - shares[-2])
    return Verdict(
        status,
        held,
        offset_share,
        transient_share,
        state_share,
        shares[:-2],
        rounding / problem.count,
    )


def stationary_gain(problem: Problem, noise_variance: Array) -> tuple[Array, Array]:
    """The gain of a Newton step of a thousandth of a standard error; and its part of rounding."""
    eps = np.finfo(problem.count.dtype).eps
    rounding = eps**1.15 * problem.variation + (16 * eps) ** 2 * problem.energy
    return eps**0.4 * noise_variance + rounding, rounding


def first_that_applies(causes: dict[Status, Bool[Array, ""]]) -> Int[Array, ""]:
    xp = namespace(list(causes.values()))
    status = xp.array(Status.STALLED.value, np.int32)
    for cause, applies in reversed(causes.items()):
        status = xp.where(applies, cause.value, status)
    return status


def held_and_gain(
    problem: Problem, x: Array, limits: Limits, sums: Sums | Normal, allowed: Array
) -> tuple[Bool[Array, " unknowns"], Float[Array, ""]]:
    """The unknowns that cannot move downhill, and what a Newton step in the others would gain."""

    def gain(held: Array) -> Float[Array, ""]:
        matrix = sums.information
        step = solve_where(limits.free & ~held, matrix, sums.descent, matrix.diagonal())
        return abs((step * sums.descent).sum())

    held = limits.free & namespace(x).where(sums.descent > 0, x >= limits.upper, x <= limits.lower)
    if problem.layout.delayed and not problem.is_spectral:
        held |= limits.free & when(gain(held) > allowed, lambda: _at_kinks(problem, x), held)
    return held, gain(held)


def _at_kinks(problem: Problem, x: Float[Array, " unknowns"]) -> Bool[Array, " unknowns"]:
    """The delays on either side of which the cost rises."""
    nudge = kink_width(x) * problem.layout.join(False, False, True, False, False)
    sides = namespace(x).stack([x - nudge, x + nudge])
    before, after = map_rows(lambda side: steepest_descent(problem, side), sides)
    return (before > 0) & (after < 0) & (nudge > 0)


def is_singular(which: Array, matrix: Array, inverse: Array) -> Bool[Array, ""]:
    """Whether any of `which` is unseen, or has a variance that only the ridge keeps finite."""
    inflation = abs(matrix.diagonal() * inverse.diagonal())
    return namespace(inflation).any(
        which & ~((inflation > 0) & (inflation < 0.02 / ridge(matrix.dtype)))
    )


def _has_idle_poles(
    problem: Problem, x: Array, free: Array, sums: Sums, rounding: Array
) -> Bool[Array, ""]:
    """Whether a block is so faint that rounding would hide a doubling of any of its a_j."""
    split = problem.layout.split
    effects = split(sums.information.diagonal()).a * problem.sizes(split(x).a) ** 2
    return (split(free).a.any(axis=1) & (effects.max(axis=1) < rounding)).any()


def _is_well_determined(problem: Problem, x: Array, found: Statistics) -> Bool[Array, ""]:
    """Each a_j, and each numerator as a whole, since a term of that may well be zero.

    The noise counts as white, so that a status never waits for the transforms behind its colour.
    """
    split, variance = problem.layout.split, found.noise_variance * found.inverse.diagonal()
    weight, most = found.sums.information.diagonal(), _WELL_DETERMINED**2 * x**2
    numerators = split(weight * (variance - most)).b.sum(axis=1) <= 0
    return split(variance <= most).a.all() & numerators.all()


def run_off(problem: Problem, x: Array, moving: Array) -> tuple[Bool[Array, ""], Bool[Array, ""]]:
    """Whether a pole that may move has all but reached the imaginary axis, and infinity."""
    xp, layout = namespace(x), problem.layout
    a, may_move = layout.split(x).a, layout.split(moving).a.any(axis=1)
    a, slowest = problem.sizes(a), _RUN_OFF * problem.duration
    decays = is_stable(a, problem.poles, 1 / slowest) if problem.stable else a[:, 0] < slowest
    # The sum of the poles is −a_(n−1)/a_n.
    below = xp.concatenate([xp.ones_like(a[:, :1]), a[:, :-1]], axis=1)
    fast = xp.any(problem.is_last_pole & (a * _RUN_OFF < below), axis=1)
    return xp.any(may_move & ~decays), xp.any(may_move & fast)


def _offset_gain(problem: Problem, found: Statistics) -> Float[Array, ""]:
    """The score test for an offset: the fall in Σe² when a constant joins the regressors."""
    xp, sums = namespace(found), found.sums
    if problem.layout.trend or problem.is_spectral:
        return xp.zeros_like(sums.error)
    imitation = xp.sum(found.inverse * sums.column_sums, axis=1)
    novelty = problem.count - xp.sum(imitation * sums.column_sums)
    gain = (sums.error_sum - xp.sum(imitation * sums.descent)) ** 2 / novelty
    gain = xp.where(novelty > 1e-6 * problem.count, gain, 0)
    # A slow pole can mimic the offset so well that the test misses it, but then little else fits.
    mimicked = xp.where(sums.error > problem.variation / 2, problem.energy - problem.variation, 0)
    return xp.minimum(xp.maximum(gain, mimicked), sums.error)


def _shares_of_output(problem: Problem, x: Array, sums: Sums) -> Float[Array, " blocks+2"]:
    """The variation of each forced response, their sum and the free ones, over the output's."""
    xp, layout = namespace(x), problem.layout
    is_b = layout.join(False, True, False, False, False)
    forced = is_b & (layout.owner == np.arange(layout.blocks)[:, None])
    # The state of an integrator never fades, so it is no sign of anything.
    free = layout.join(False, False, False, problem.integrators[:, None] == 0, False)
    parts = x * xp.concatenate([forced, is_b[None], free[None]])
    energies = xp.sum(gram(parts, sums.information) * parts, axis=1)
    variations = energies - xp.sum(parts * sums.column_sums, axis=1) ** 2 / problem.count
    return xp.where(problem.variation > 0, variations / problem.variation, 0)
