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
from jaxbcd._assessment.drift import drift_gain
from jaxbcd._assessment.flaws import find_flaws, may_have_flaws
from jaxbcd._assessment.instability import anticipates, diverges
from jaxbcd._assessment.lines import is_smooth, likeness
from jaxbcd._assessment.noise import colour_of
from jaxbcd._assessment.segments import SEGMENTS, running_sums, squares_of
from jaxbcd._assessment.statistics import Residual, Statistics
from jaxbcd._base.arrays import namespace
from jaxbcd._base.control import map_rows, when
from jaxbcd._filters import is_stable
from jaxbcd._objective import Problem, Record, leading_residuals, summed, with_loop_closed
from jaxbcd._results.evidence import FLAWS, LISTED_RUNS
from jaxbcd._solvers import reweighted


class Diagnosis(NamedTuple):
    """Sums of squares are of the residual.

    Attributes:
        flaws: As in `Evidence`.
        spoilt: The part at flawed samples. The tests below leave those out.
        early_excess: The part by which the start exceeds its due.
        drift: The part that a trend would remove.
        depends: The residual depends on the inputs.
        feedback: The inputs depend on the residual, and the fit does not allow for that.
        unstable: A record grows without cause, or leads its input.
    """

    flaws: Int[Array, "records kinds entries"]
    spoilt: Float[Array, ""]
    early_excess: Float[Array, ""]
    drift: Float[Array, ""]
    depends: Bool[Array, ""]
    feedback: Bool[Array, ""]
    unstable: Bool[Array, ""]


def diagnose(
    problem: Problem,
    x: Float[Array, " unknowns"],
    free: Bool[Array, " unknowns"],
    found: Statistics,
    thorough: bool,
) -> Diagnosis:
    """Unless `thorough`, a white residual is tested against the inputs only at short lags."""
    if problem.is_spectral:
        return _of_lines(problem, x, free, found)
    xp, floor = namespace(found), rounding_level(problem)
    # A frozen block is reason enough for a poor fit.
    none_frozen = xp.all(problem.layout.split(free).a.any(axis=1) | (problem.poles == 0))

    def of_record(record: Record, residual: Residual) -> tuple[Array, tuple, Correlations]:
        def inspect() -> tuple[Array, Array, Array]:
            flaws = find_flaws(record, residual.error, floor)
            sound = record.seen & ~(flaws.spikes | flaws.frozen)
            error = residual.error * sound
            squares = squares_of(record, error, sound, problem.layout.trend > 0)
            return _listed(xp.stack(flaws), record), error, running_sums(squares, record)

        flawless = (
            xp.zeros((len(FLAWS), 2 + 2 * LISTED_RUNS), "int32"),
            residual.error,
            residual.energies,
        )
        suspect = may_have_flaws(record, residual.error, residual.energies[0, -1])
        listed, error, energies = when(suspect, inspect, flawless)
        total, elapsed = (
            energies[0, -1],
            np.arange(1, SEGMENTS // 2 + 1, dtype=error.dtype) / SEGMENTS,
        )
        excess = xp.max((energies[0, : len(elapsed)] - elapsed * total) / (1 - elapsed), initial=0)
        poor = none_frozen & (total / record.observations > 0.4 * problem.variation / problem.count)
        unstable = diverges(energies, record) | anticipates(error, record, poor)
        spoilt = residual.energies[0, -1] - total
        drift = (
            0 * total if problem.layout.trend > 1 else drift_gain(problem, record, residual, found)
        )
        test = partial(
            correlations,
            with_loop_closed(problem, x, record),
            error,
            residual.colour,
            problem.layout,
        )
        if thorough or problem.is_whitened:
            tested = test()
        else:
            hint = (residual.colour.order > 0) | may_depend(record, error, total)
            tested = when(hint, test, Correlations.none(record))
        return listed, (spoilt, excess, drift, (unstable & problem.stable).astype(int)), tested

    listed, *stacks = zip(*problem.each(of_record, found.residuals), strict=True)
    (spoilt, excess, drift, unstable), tested = map(summed, stacks)
    inexact = found.sums.error - spoilt > problem.count * floor**2
    flaws, depends = xp.stack(problem.in_order(listed)), are_beyond_chance(tested) & inexact
    feedback = shows_feedback(tested, problem.layout.records) & inexact & (not problem.is_whitened)
    return Diagnosis(flaws, spoilt, excess, drift * inexact, depends, feedback, unstable > 0)


def _of_lines(problem: Problem, x: Array, free: Array, found: Statistics) -> Diagnosis:
    xp, error = namespace(found), found.sums.error
    depends = depends_on_inputs(problem, (found.residuals[0].error[:, None, None],))

    def is_better_unstable() -> Bool[Array, ""]:
        free_x, least = reweighted(problem, x, free)
        return (least < error / 2) & ~is_stable(problem.layout.split(free_x).a, problem.poles).all()

    no, zero = xp.array(False), xp.zeros_like(error)
    unstable = when(depends, is_better_unstable, no) if problem.stable else no
    flaws = xp.zeros((1, len(FLAWS), 2 + 2 * LISTED_RUNS), "int32")
    return Diagnosis(flaws, zero, zero, zero, depends, no, unstable)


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
