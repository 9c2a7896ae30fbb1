"""Gathering what a result's notices are made of, in the user's units and the model's order."""

import numpy as np
from jaxtyping import Array, Float

from jaxbcd._assessment import Diagnosis, Statistics, Verdict
from jaxbcd._assessment.confounding import gain_correlations, input_novelty, input_periods
from jaxbcd._base.arrays import namespace
from jaxbcd._fitting.outliers import Outliers
from jaxbcd._fitting.task import Plan, Task
from jaxbcd._objective import Limits, Problem, Units
from jaxbcd._records.measurements import time_scales, within_stated_noise
from jaxbcd._results.evidence import Evidence
from jaxbcd._solvers import Run
from jaxbcd._start import Minima


def evidence(
    plan: Plan,
    task: Task,
    problem: Problem,
    units: Units,
    minima: Minima,
    outliers: Outliers | None,
    last: tuple[Problem, Run, Limits, Statistics],
    diagnosis: Diagnosis,
    judged: Verdict,
) -> Evidence:
    """`last` is the problem without its warm-up, and where and how the fit of that ended."""
    fitted, run, limits, found = last
    xp, x, places, slots = namespace(run), run.x, np.array(units.places), np.array(units.slots)
    columns, per_sample = np.array(problem.columns)[slots], units.output**2 / problem.count
    period, duration = time_scales(task.records)
    white = found.noise_variance * found.inverse.diagonal()
    colour = xp.where(white > 0, found.covariance.diagonal() / white, 1)[places].max()
    return Evidence(
        samples=problem.count,
        unknowns=limits.free.sum().astype(x.dtype) + problem.count - fitted.count,
        period=period,
        duration=duration,
        at_bound=(limits.free & ((x <= limits.lower) | (x >= limits.upper)))[places],
        offset_share=judged.offset_share,
        transient_share=judged.transient_share,
        state_share=judged.state_share,
        block_shares=judged.block_shares[slots],
        drift_share=xp.where(diagnosis.drift > 0, diagnosis.drift / found.sums.error, 0),
        depends=diagnosis.depends
        & ~within_stated_noise(task.records, found.sums.error * per_sample),
        feedback=diagnosis.feedback,
        flaws=diagnosis.flaws,
        smooth_outliers=xp.zeros_like(period) if outliers is None else outliers.smooth,
        gain_correlations=gain_correlations(fitted, units, found.inverse)[slots],
        input_novelty=input_novelty(fitted)[columns],
        input_periods=period * _periods(plan, task, fitted)[columns],
        runners_up=(minima.x[1:] * problem.without_noise(units.scale))[:, places],
        runner_up_excess=(minima.error[1:] - minima.error[0]) * per_sample,
        noise_at_input=(found.noise_variance * xp.maximum(colour, 1) + judged.rounding)
        * units.output**2,
    )


def _periods(plan: Plan, task: Task, problem: Problem) -> Float[Array, " inputs"]:
    """Those on which all records agree, where a delay is sought and no onset could show it."""
    xp = namespace(problem)
    in_mid_run = not problem.is_spectral and (
        plan.initial_state == "estimate" or task.records[0].hold == "periodic"
    )
    if not in_mid_run or not any(block.delay_range for block in task.start.blocks):
        return xp.zeros(max(problem.columns) + 1, problem.count.dtype)
    periods = xp.concatenate(problem.each(input_periods))
    return xp.where(periods.max(axis=0) < 1.05 * periods.min(axis=0), periods.min(axis=0), 0)
