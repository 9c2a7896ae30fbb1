"""Finding the outputs that a robust fit leaves out.

Once they are found, the fit is plain least squares on the rest. So its standard errors and its
derivatives need no theory of their own.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxbcd._assessment.diagnosis import rounding_level
from jaxbcd._assessment.flaws import abrupt, centre_and_std, changes_of, find_flaws, median
from jaxbcd._base.arrays import namespace
from jaxbcd._base.control import constant, set_at, when, while_loop
from jaxbcd._filters import as_lines
from jaxbcd._fitting.implausible import Masks, plausible, running_median
from jaxbcd._fitting.starting import search
from jaxbcd._fitting.task import Plan, Posed, Task
from jaxbcd._objective import Problem, Record, output_errors
from jaxbcd._records.measurements import has_reference
from jaxbcd._solvers import Stopping, minimise
from jaxbcd._solvers.unknown_past import has_unknown_past

# Weights first fall smoothly with the residual, which cannot lock in a wrong choice. The hard
# rounds that follow mostly settle in two.
_SOFT_ROUNDS, _MOST_ROUNDS = 5, 14
# The noise of a response may vary along its band, so it is also judged from this many neighbours.
_NEIGHBOURING_LINES = 31
# Gaussian noise is taken for an outlier about once in this many records, whatever their length.
_RECORDS_A_FALSE_ALARM = 200


class Outliers(NamedTuple):
    """Which samples are kept, stacked as by `each_output`; and how many others looked sound."""

    kept: Masks
    smooth: Float[Array, ""]


class _Judgement(NamedTuple):
    """Of one output: smooth weights and hard ones for the next round, and its `Outliers`."""

    soft: Float[Array, " samples"]
    hard: Bool[Array, " samples"]
    kept: Bool[Array, " samples"]
    smooth: Any


class _Round(NamedTuple):
    index: Any
    x: Float[Array, " unknowns"]
    weights: tuple[Float[Array, "signals samples"], ...]
    outliers: Outliers
    is_settled: Bool[Array, ""]


def find_outliers(plan: Plan, task: Task, posed: Posed) -> tuple[Array, Outliers]:
    """Reweight and refit until the outliers stay the same; and a start for the fit of the rest.

    These fits are of the output error. Feedback biases those, but none leaves a smaller residual.
    """
    problem, units, xp = constant(posed.problem.plain), posed.units, namespace(posed.x)
    x, limits = constant(jax.tree.map(posed.problem.without_noise, (posed.x, posed.limits)))
    is_coloured = plan.noise is not None or has_reference(task.records)

    def advance(last: _Round) -> _Round:
        weighted, x = problem.weighted(last.weights), last.x
        if plan.searches:
            # The outliers that were left may have misled the first search.
            is_due = (last.index == 0) | (last.index == _SOFT_ROUNDS)
            x = when(is_due, lambda: search(plan, task, posed, weighted).x[0], x)
        x, region = constant(units.confined(weighted, x, limits))
        x = minimise(weighted, x, region, Stopping(50, 1e-6)).run.x
        warm_up = (
            problem.layout.split(x).delay.max() + 1
            if has_unknown_past(task.start, problem)
            else None
        )
        judge = partial(_of_lines if problem.is_spectral else _of_samples, rounding_level(weighted))
        judge = judge if problem.is_spectral else partial(judge, warm_up, is_coloured)
        judged = problem.each_output(judge, output_errors(problem, x, weighted), likely)
        is_soft = last.index < _SOFT_ROUNDS - 1
        weights = tuple(xp.where(is_soft, j.soft, j.hard).astype(x.dtype) for j in judged)
        same = xp.stack([(a == b).all() for a, b in zip(weights, last.weights, strict=True)]).all()
        smooth = xp.concatenate([j.smooth for j in judged]).sum().astype(x.dtype)
        outliers = Outliers(tuple(j.kept for j in judged), smooth)
        return _Round(last.index + 1, x, weights, outliers, same & (last.index >= _SOFT_ROUNDS))

    likely = plausible(problem)
    weights, none = tuple(mask.astype(x.dtype) for mask in likely), xp.zeros_like(x[0])
    first = _Round(xp.asarray(0), x, weights, Outliers(likely, none), xp.array(False))
    last = while_loop(lambda r: ~r.is_settled & (r.index < _MOST_ROUNDS), advance, first)
    return posed.x if is_coloured else last.x, last.outliers


def _of_samples(
    floor: Array,
    warm_up: Array | None,
    is_coloured: bool,
    record: Record,
    error: Float[Array, " samples"],
    likely: Array,
) -> _Judgement:
    xp = namespace(error)
    flaws, changes = find_flaws(record, error, floor), changes_of(record, floor)
    usable = record.seen & ~(flaws.clipped | flaws.frozen | flaws.stale)
    # Misfit during a warm-up is the unknown past's, which the fit itself deals with.
    judged = usable if warm_up is None else usable & (record.clock.times(len(error)) >= warm_up)
    centre, std = centre_and_std(
        error, judged & (~changes.repeats | (2 * changes.repeats.sum() > record.observations))
    )
    deviations = (error - centre) / xp.maximum(std, changes.quantum / 2)
    # From the Gaussian tail, whose further factor at this distance is about a sixth.
    limit = xp.sqrt(2 * xp.log(record.length * _RECORDS_A_FALSE_ALARM / 6))
    far = judged & (abs(deviations) > limit)
    smooth = far & ~abrupt(far, error - centre, changes)
    if is_coloured:
        # A disturbance wanders far, and hides spikes that are large beside its steps.
        _, step = centre_and_std(xp.diff(error), (changes.paired & ~changes.repeats)[1:])
        jumps = abs(error - running_median(error, usable)) > limit * xp.maximum(
            step, changes.quantum
        )
        far, smooth = (far & ~smooth) | (judged & jumps), smooth & False
    soft = judged / xp.sqrt(1 + (deviations / 2) ** 2)
    return _Judgement(soft, judged & ~far, xp.where(judged, ~far, usable & likely), smooth.sum())


def _of_lines(
    floor: Array, record: Record, error: Float[Array, " samples"], likely: Array
) -> _Judgement:
    """The squared size of complex Gaussian noise is exponential, with a median of ln 2."""
    xp, seen, squares = namespace(error), record.seen[::2], abs(as_lines(error)) ** 2
    typical = xp.maximum(median(squares, seen), running_median(squares, seen, _NEIGHBOURING_LINES))
    deviations = squares / xp.maximum(typical / np.log(2), floor**2)
    far = seen & (deviations > xp.log(record.length / 2 * _RECORDS_A_FALSE_ALARM))
    # What a model misses spans several lines, and a tone does not.
    smooth = far[1:-1] & far[:-2] & far[2:]
    soft, kept = (xp.repeat(part, 2) for part in (seen / xp.sqrt(1 + deviations / 2), seen & ~far))
    return _Judgement(soft, kept, kept, 2 * smooth.sum())


def as_given(problem: Problem, task: Task, kept: Masks) -> tuple[Bool[Array, "..."], ...]:
    """For each record, where the outliers are in its `y`; or in the `response` of each."""
    xp, records = namespace(kept), task.records
    left_out = problem.each_output(lambda record, kept: record.seen & ~kept, kept)
    if not problem.is_spectral:
        pairs = zip(problem.by_record(left_out), records, strict=True)
        return tuple(rows[:, -len(data) :].T.reshape(data.y.shape) for rows, data in pairs)
    outputs, inputs = records[0]._shape
    read = (
        np.arange(len(problem.reads))
        if problem.layout.is_projected
        else np.unique(task.start.inputs)
    )
    by_input = left_out[0][:, ::2].reshape(len(records), outputs, -1, left_out[0].shape[1] // 2)

    def of_response(rows: Array, frf: Any) -> Array:
        lines = xp.moveaxis(rows[..., -len(frf) :], -1, 0)[
            xp.argsort(xp.argsort(frf.omega, stable=True))
        ]
        every = xp.zeros((len(frf), outputs, inputs), bool)
        return set_at(every, (..., read), lines).reshape(frf.response.shape)

    return tuple(map(of_response, by_input, records))
