"""From a solution back to a result in the user's units."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxbcd._assessment import Statistics
from jaxbcd._base.arrays import namespace
from jaxbcd._base.control import constant
from jaxbcd._base.linear import geometric_mean, root
from jaxbcd._fitting.estimates import estimates
from jaxbcd._fitting.implausible import Masks
from jaxbcd._fitting.noise import noise_model
from jaxbcd._fitting.outliers import as_given
from jaxbcd._fitting.task import Plan, Posed, Task
from jaxbcd._objective import Limits, Problem, Record, WarmUp, residual
from jaxbcd._objective.following import followed_error, integrators_by_output
from jaxbcd._records.measurements import weighs_itself
from jaxbcd._results.evidence import Evidence
from jaxbcd._results.result import Result
from jaxbcd._results.status import Status
from jaxbcd._solvers import Run
from jaxbcd._solvers.unknown_past import warm_up_errors


class Solution(NamedTuple):
    """Where the solver ended, within which limits, on which samples, and how that was judged."""

    run: Run
    limits: Limits
    warm_up: Float[Array, ""] | None
    kept: Masks | None
    status: Int[Array, ""]
    held: Bool[Array, " unknowns"]
    evidence: Evidence
    log_weights: Float[Array, "..."] | None = None  # of the lines, if they were estimated


def as_result(
    plan: Plan, task: Task, whole: Posed, fitted: Problem, solution: Solution, found: Statistics
) -> Result:
    """`fitted` is the `whole` problem without its outliers and its warm-up."""
    run, units, problem = solution.run, whole.units, whole.problem.weighted(solution.kept)
    xp, unit_cost = namespace(run), units.cost(problem)
    values = estimates(units, fitted, run.x, solution.limits.free, found)
    is_finite = solution.status != Status.NOT_FINITE.value
    least, errors = (xp.where(is_finite, e, np.nan) for e in (found.sums.error, values.errors))
    error, stretch = least, xp.ones_like(least)
    if fitted.is_whitened:
        # The first samples, and those after a gap, have no innovation.
        error, stretch = _total(task, problem, errors), fitted.count / found.sums.samples
        if plan.stable and any(counts := integrators_by_output(task.start)):
            errors = xp.where(is_finite, _followed(fitted, run.x, counts[0]), np.nan)[None]
    mean_percent, percents = problem.fit_percents(errors)
    trends, trend_std = (
        v if plan.several and not problem.is_spectral else v[0] for v in values[3:5]
    )
    innovations = units.output * root(found.noise_variance / found.weights)
    early = None
    if solution.warm_up is not None:
        added, onsets = warm_up_errors(
            problem.plain, problem.without_noise(run.x), solution.warm_up
        )
        pairs = zip(added, task.records, strict=True)
        early = WarmUp(tuple(units.output * signal[-len(data) :] for signal, data in pairs), onsets)
    params = (
        task.constraints.enforced(task.start, values.params) if task.constraints else values.params
    )
    result = Result._of(
        model=task.start._with_params(params),
        cost=error * unit_cost,
        std=values.std,
        fit_percent=mean_percent,
        offset=trends[..., 0],
        offset_std=trend_std[..., 0],
        drift=trends[..., 1],
        drift_std=trend_std[..., 1],
        iterations=run.steps,
        initial_state=plan.initial_state,
        _covariance=values.covariance,
        _percents=percents,
        _status=solution.status,
        _history=constant(_history(run, least) * (stretch * unit_cost)),
        _transients=values.transients,
        _warm_up=early,
        _outliers=solution.kept and as_given(whole.problem, task, solution.kept),
        _evidence=solution.evidence,
        _noise=noise_model(fitted, run.x, root(found.covariance.diagonal()), innovations),
        _trend=plan.trend,
        _stable=plan.stable,
        _spectral=problem.is_spectral,
    )
    # NumPy widens float32 wherever it meets an array of integers.
    return jax.tree.map(lambda v: v.astype(run.x.dtype) if v.dtype.kind == "f" else v, result)


def _followed(fitted: Problem, x: Array, integrators: int) -> Float[Array, ""]:
    plain, plain_x = fitted.plain, fitted.without_noise(x)

    def of_record(record: Record) -> Array:
        error = residual(plain, plain_x, record)
        return (followed_error(record.y, error, record.seen, integrators) ** 2).sum()

    return plain.total(of_record)


def _total(task: Task, problem: Problem, errors: Float[Array, " outputs"]) -> Float[Array, ""]:
    if not weighs_itself(task.records):
        return errors.sum()
    variances = errors / namespace(errors).maximum(problem.counts, 1) + np.finfo(errors.dtype).tiny
    return problem.count * geometric_mean(variances, problem.counts)


def _history(run: Run, last: Float[Array, ""]) -> Float[Array, " most+1"]:
    """Σe² before each step, and then the `last`."""
    xp = namespace(run, last)
    history = xp.append(run.history, last)
    return xp.where(np.arange(len(history)) < run.steps, history, last)
