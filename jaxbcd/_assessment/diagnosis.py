"""What the residuals say is wrong, with the data or with the model."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxbcd._assessment.dependence import (
    Correlations,
    are_beyond_chance,
    correlations,
    may_depend,
    shows_feedback,
)
from jaxbcd._assessment.flaws import find_flaws, may_have_flaws
from jaxbcd._assessment.instability import anticipates, diverges
from jaxbcd._assessment.lines import is_smooth, likeness
from jaxbcd._assessment.noise import Colour, colour_of
from jaxbcd._assessment.segments import SEGMENTS, running_sums, squares_of
from jaxbcd._assessment.statistics import Residual, Statistics
from jaxbcd._assessment.trends import trend_gains
from jaxbcd._base.arrays import namespace
from jaxbcd._base.control import map_rows, when
from jaxbcd._objective import (
    Limits,
    Problem,
    Record,
    leading_residuals,
    principal_components,
    summed,
    with_loops_closed,
)
from jaxbcd._results.evidence import FLAWS, LISTED_RUNS
from jaxbcd._solvers import reweighted

# A fall in Σe² of this many noise variances is beyond what a search through noise finds: χ² in one
# unknown exceeds it less than once in a billion trials.
SIGNIFICANT = 40.0
# Whether a record leads its input is tested if a fit leaves this share of its variation. The best
# stable model of an unstable plant leaves more than half.
_POOR = 0.4


class Diagnosis(NamedTuple):
    """Shares are of an output's Σe². Among several outputs, they are the largest.

    Attributes:
        flaws: As in `Evidence`.
        spoilt_share: What is at flawed samples. The tests below leave those out.
        offset_share: What an offset would remove, and `drift_share` what a trend would.
        transient_share: By how much the start exceeds its due.
        depends: The residual depends on the inputs.
        feedback: The inputs depend on the residual, and the fit has no reference.
        unstable: A record grows without cause, or leads its input.
    """

    flaws: Int[Array, "signals kinds entries"]
    spoilt_share: Float[Array, ""]
    offset_share: Float[Array, ""]
    drift_share: Float[Array, ""]
    transient_share: Float[Array, ""]
    depends: Bool[Array, ""]
    feedback: Bool[Array, ""]
    unstable: Bool[Array, ""]


class _Parts(NamedTuple):
    """Of one output's Σe², or summed over its records."""

    whole: Array
    samples: Array
    spoilt: Array
    offset: Array
    drift: Array
    early_excess: Array
    unstable: Array


def diagnose(
    problem: Problem,
    x: Float[Array, " unknowns"],
    limits: Limits,
    found: Statistics,
    thorough: bool,
) -> Diagnosis:
    """Unless `thorough`, a white residual is tested against the inputs only at short lags."""
    if problem.is_spectral:
        return _of_lines(problem, x, limits, found)
    xp, floor = namespace(found), rounding_level(problem)
    inspect = partial(_inspected, problem, found, floor, problem.domain.lets_all_poles_move(limits))
    listed, errors, parts = zip(*problem.each_output(inspect, found.residuals), strict=True)
    parts = problem.by_output(parts)
    inexact = parts.whole - parts.spoilt > parts.samples * floor**2

    # A slow pole can mimic an offset so well that the test misses it, but then little else fits.
    is_mimicked = found.sums.error > problem.variation / 2
    offset = xp.maximum(parts.offset, is_mimicked * (problem.energy - problem.variation))
    gains = xp.stack([xp.minimum(offset, parts.whole) * (not problem.trend), parts.early_excess])
    clear = gains > SIGNIFICANT * found.noise_variance / found.weights + 1e3 * found.rounding
    # One bad sample is no offset, though the fit is poor enough.
    clear &= parts.spoilt < parts.whole / 2
    # One by one, so that XLA can leave out those that the status does not need.
    spoilt, drift, offset, transient = (
        (size / xp.where(size > 0, parts.whole, 1)).max()
        for size in (parts.spoilt, parts.drift * inexact, *(gains * clear))
    )

    tested = _tested_against_inputs(problem, x, found, errors, thorough)
    depends = are_beyond_chance(tested) & inexact.any()
    feedback = shows_feedback(tested, problem.layout.records) & inexact.any()
    flaws = xp.concatenate(problem.by_record(listed))
    causes = depends, feedback & (not problem.is_instrumented), parts.unstable.sum() > 0
    return Diagnosis(flaws, spoilt, offset, drift, transient, *causes)


def _inspected(
    problem: Problem,
    found: Statistics,
    floor: Array,
    all_poles_move: Array,
    record: Record,
    residual: Residual,
) -> tuple[Int[Array, "kinds entries"], Float[Array, " samples"], _Parts]:
    """The flaws of one output, its residual without them, and the parts of its Σe²."""
    xp, energies = namespace(residual), residual.energies
    assert energies is not None

    def without_flaws() -> tuple[Array, Array, Array]:
        flaws = find_flaws(record, residual.error, floor)
        sound = record.seen & ~(flaws.spikes | flaws.frozen)
        error = residual.error * sound
        squares = squares_of(record, error, sound, problem.trend > 0)
        return _listed(xp.stack(flaws), record), error, running_sums(squares, record)

    flawless = xp.zeros((len(FLAWS), 2 + 2 * LISTED_RUNS), "int32"), residual.error, energies
    whole = energies[0, -1]
    suspect = may_have_flaws(record, residual.error, whole)
    listed, error, energies = when(suspect, without_flaws, flawless)
    total, elapsed = energies[0, -1], np.arange(1, SEGMENTS // 2 + 1, dtype=error.dtype) / SEGMENTS
    excess = xp.max((energies[0, : len(elapsed)] - elapsed * total) / (1 - elapsed), initial=0)
    # A transient is there from the first segment on. A misfit that begins with a step is not.
    excess *= energies[0, 0] > total / SEGMENTS
    # A frozen block is reason enough for a poor fit.
    poor = all_poles_move & (
        total / record.observations > _POOR * problem.variation / problem.count
    )
    unstable = (diverges(energies, record) | anticipates(error, record, poor)) & problem.stable
    trends = (
        (0 * total,) * 2 if problem.trend > 1 else trend_gains(problem, record, residual, found)
    )
    parts = _Parts(whole, record.observations, whole - total, *trends, excess, unstable.astype(int))
    return listed, error, parts


def _tested_against_inputs(
    problem: Problem, x: Array, found: Statistics, errors: tuple[Array, ...], thorough: bool
) -> Correlations:
    """The residual; or with several outputs, its first principal component."""

    def of_record(record: Record, rows: Array, colour: Colour | None) -> Correlations:
        error = rows[0, 0]
        colour = colour_of(record, error) if colour is None else colour
        test = partial(correlations, record, error, colour, problem.layout)
        if thorough or problem.is_whitened:
            return test()
        hint = (colour.order > 0) | may_depend(record, error, (error**2).sum())
        return when(hint, test, Correlations.none(record))

    colours = tuple(r.colour if problem.layout.outputs == 1 else None for r in found.residuals)
    leading = principal_components(problem, errors, found.weights)
    return summed(with_loops_closed(problem, x).each(of_record, leading, colours))


def _of_lines(problem: Problem, x: Array, limits: Limits, found: Statistics) -> Diagnosis:
    xp, error = namespace(found), found.sums.error
    leading = principal_components(problem, (found.residuals[0].error,), found.weights)
    depends, no, zero = depends_on_inputs(problem, leading), xp.array(False), xp.zeros_like(error)

    def is_better_unstable() -> Bool[Array, ""]:
        free_x, least = reweighted(problem, x, limits.free)
        return (least < error / 2) & ~problem.domain.contains(free_x, limits)

    # The linear fit that ignores stability needs the numerators among the unknowns.
    is_tested = problem.stable and not problem.layout.is_projected
    unstable = when(depends, is_better_unstable, no) if is_tested else no
    flaws = xp.zeros((1, len(FLAWS), 2 + 2 * LISTED_RUNS), "int32")
    return Diagnosis(flaws, zero, zero, zero, zero, depends, no, unstable)


def is_adequate(problem: Problem, x: Float[Array, " unknowns"]) -> Bool[Array, ""]:
    """Whether the inputs explain none of the residual, so that no other model could do better."""
    return ~depends_on_inputs(problem, leading_residuals(problem, x))


def depends_on_inputs(problem: Problem, residuals: tuple[Array, ...]) -> Bool[Array, ""]:
    """By the first of `leading_residuals`, unless that is rounding."""

    def of_record(record: Record, rows: Array) -> tuple[Any, Array]:
        error = rows[0, 0]
        if problem.is_spectral:
            return likeness(rows[0]), (rows[0] ** 2).sum()
        colour = colour_of(record, error)
        return correlations(record, error, colour, problem.layout), (error**2).sum()

    tested, error = summed(problem.each(of_record, residuals))
    depends = is_smooth(tested) if problem.is_spectral else are_beyond_chance(tested)
    return depends & (error > problem.count * rounding_level(problem) ** 2)


def rounding_level(problem: Problem) -> Float[Array, ""]:
    """The size of residual that the precision of a fit and of its output accounts for."""
    eps, count = np.finfo(problem.count.dtype).eps, namespace(problem).maximum(problem.count, 1)
    return (
        eps**0.45 * (problem.variation / count) ** 0.5 + 4 * eps * (problem.energy / count) ** 0.5
    )


def _listed(flaws: Bool[Array, "kinds samples"], record: Record) -> Int[Array, "kinds entries"]:
    """For each kind: its samples, its runs, and the first sample and the end of its first runs."""
    xp, samples = namespace(flaws), flaws.shape[1]
    edge = xp.zeros_like(flaws[:, :1])
    switches = xp.concatenate([edge, flaws], axis=1) != xp.concatenate([flaws, edge], axis=1)
    passed = xp.cumsum(switches, axis=1, dtype="int32")
    edges = np.arange(2 * LISTED_RUNS, dtype=np.int32)[:, None]
    # XLA writes the comparisons out, and for all kinds at once they would double a fit's memory.
    places = map_rows(lambda row: (row <= edges).sum(axis=1, dtype="int32"), passed)
    places = xp.where(places > samples, 0, places - record.clock.first)
    counts = flaws.sum(axis=1, keepdims=True), passed[:, -1:] // 2
    return xp.concatenate([*counts, places], axis=1).astype("int32")
