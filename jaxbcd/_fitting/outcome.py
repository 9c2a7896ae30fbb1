"""From a solution back to a result in the user's units."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxbcd._assessment import Statistics
from jaxbcd._base.arrays import namespace
from jaxbcd._base.control import constant
from jaxbcd._base.linear import matmul, root
from jaxbcd._fitting.noise import noise_model, simulation_error
from jaxbcd._fitting.outliers import Masks
from jaxbcd._fitting.task import Plan, Task
from jaxbcd._objective import Limits, Problem, Units, WarmUp
from jaxbcd._results.evidence import Evidence
from jaxbcd._results.result import Result
from jaxbcd._results.status import Status
from jaxbcd._solvers import Run
from jaxbcd._solvers.unknown_past import after_warm_up, warm_up_errors


class Solution(NamedTuple):
    """Where the solver ended, on which outputs, and how that was judged."""

    run: Run
    warm_up: Float[Array, ""] | None
    kept: Masks | None
    status: Int[Array, ""]
    held: Bool[Array, " unknowns"]
    evidence: Evidence
    idle: Bool[Array, " unknowns"] | None  # the terms that a choice of noise model left out


def as_result(
    plan: Plan,
    task: Task,
    whole: Problem,
    units: Units,
    limits: Limits,
    solution: Solution,
    found: Statistics,
) -> Result:
    run, problem, layout = solution.run, whole.weighted(solution.kept), whole.layout
    xp, places, slots = namespace(run), np.array(units.places), np.array(units.slots)
    # What the data cannot see at all has no finite variance.
    unseen = limits.free & (found.inverse.diagonal() == 0)
    covariance = found.covariance + xp.diag(xp.where(unseen, np.inf, 0).astype(run.x.dtype))
    std, scale = root(covariance.diagonal()) * units.scale, units.scale[places]
    trend, trend_std = _trends(units, run.x, found.covariance, unseen)
    if not plan.several or whole.is_spectral:
        trend, trend_std = trend[0], trend_std[0]

    error = xp.where(solution.status == Status.NOT_FINITE.value, np.nan, found.sums.error)
    per_sample = units.output**2 / problem.count
    plain, plain_x, history = problem.plain, problem.without_noise(run.x), history_of(run, error)
    noise = None
    if problem.is_whitened:
        fitted = after_warm_up(problem, solution.warm_up)
        noise = noise_model(fitted, run.x, std, units.output * root(found.noise_variance))
        error = error * 0 + simulation_error(
            fitted.plain, plain_x, problem.without_noise(limits.free)
        )
    varies = problem.variation > 0
    miss = root(error / xp.where(varies, problem.variation, 1))
    states = max(1, *(block.order._degree for block in task.start.blocks))

    def unpadded(signals: list[Array]) -> tuple[Array, ...]:
        return tuple(s[-len(data) :] for s, data in zip(signals, task.records, strict=True))

    early = outliers = None
    if solution.warm_up is not None:
        errors, onsets = warm_up_errors(plain, plain_x, solution.warm_up)
        early = WarmUp(unpadded([units.output * error for error in errors]), onsets)
    if solution.kept is not None:
        pairs = zip(whole.groups, solution.kept, strict=True)
        outliers = unpadded(whole.in_order(tuple(group.seen & ~kept for group, kept in pairs)))
    result = Result._of(
        model=task.start._with_params(task.constraints.enforced(task.start, units.params(run.x))),
        cost=error * per_sample,
        std=std[places],
        _covariance=scale[:, None] * covariance[np.ix_(places, places)] * scale,
        fit_percent=xp.where(varies, 100 * (1 - miss), 0),
        offset=trend[..., 0],
        offset_std=trend_std[..., 0],
        drift=trend[..., 1],
        drift_std=trend_std[..., 1],
        iterations=run.steps,
        initial_state=plan.initial_state,
        _status=solution.status,
        _history=history * constant(per_sample),
        _transients=layout.split(run.x * units.scale).transient[:, slots, :states],
        _warm_up=early,
        _outliers=outliers,
        _evidence=solution.evidence,
        _noise=noise,
        _trend=layout.trend,
        _stable=plan.stable,
        _spectral=whole.is_spectral,
    )
    return in_precision_of(run.x, result)


def history_of(run: Run, error: Float[Array, ""]) -> Float[Array, " most+1"]:
    """Σe² before each step, and then the last."""
    xp = namespace(run, error)
    history = xp.append(run.history, error)
    return constant(xp.where(np.arange(len(history)) < run.steps, history, error))


def in_precision_of(x: Array, result: Result) -> Result:
    """NumPy widens float32 wherever it meets an array of integers."""
    return jax.tree.map(lambda v: v.astype(x.dtype) if v.dtype.kind == "f" else v, result)


def _trends(
    units: Units, x: Array, covariance: Array, unseen: Array
) -> tuple[Float[Array, "records 2"], Float[Array, "records 2"]]:
    """Each record's offset and drift, zero if not estimated, and their standard errors."""
    xp, layout = namespace(x), units.layout
    absent = xp.zeros((layout.records, 2 - layout.trend), x.dtype)
    if not layout.trend:
        return absent, absent
    # In the unit of the output, so that squares cannot overflow.
    slopes = units.trend_slopes / units.output
    std = units.output * root((matmul(slopes, covariance) * slopes).sum(axis=-1))
    std = xp.where(((slopes != 0) & unseen).any(axis=-1), np.inf, std)
    return xp.concatenate([units.trends(x), absent], 1), xp.concatenate([std, absent], 1)
