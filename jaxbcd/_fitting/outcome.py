"""From a solution back to a result in the user's units."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxbcd._assessment import Statistics, Verdict
from jaxbcd._base.arrays import namespace
from jaxbcd._base.control import constant
from jaxbcd._base.linear import root
from jaxbcd._fitting.task import Plan, Task
from jaxbcd._objective import Limits, Problem, Units
from jaxbcd._results.notices import Evidence
from jaxbcd._results.result import Result
from jaxbcd._results.status import Status
from jaxbcd._solvers import Run
from jaxbcd._solvers.unknown_past import after_warm_up, warm_up_errors


class Solution(NamedTuple):
    """Where the solver ended, the warm-up that it left out, and the verdict."""

    run: Run
    warm_up: Float[Array, ""] | None
    verdict: Verdict


def as_result(
    plan: Plan,
    task: Task,
    problem: Problem,
    units: Units,
    limits: Limits,
    solution: Solution,
    found: Statistics,
) -> Result:
    (run, warm_up, judged), layout, places = solution, problem.layout, np.array(units.places)
    xp, slots = namespace(run), np.array(units.slots)
    # What the data cannot see at all has no finite variance.
    unseen = limits.free & (xp.diag(found.inverse) == 0)
    covariance = found.covariance + xp.diag(xp.where(unseen, xp.inf, 0).astype(run.x.dtype))
    std, scale = root(xp.diag(covariance)) * units.scale, units.scale[places]
    values = layout.split(run.x * units.scale)
    offsets = (part.offset.sum(axis=1) for part in (values, layout.split(std)))
    offset, offset_std = (part if plan.several else part[0] for part in offsets)

    error = xp.where(judged.status == Status.NOT_FINITE.value, xp.nan, found.sums.error)
    per_sample = units.output**2 / problem.count
    history = xp.append(run.history, error)
    history = xp.where(np.arange(len(history)) < run.steps, history, error) * per_sample
    varies = problem.variation > 0
    miss = root(error / xp.where(varies, problem.variation, 1))
    states = max(1, *(block.order._degree for block in task.start.blocks))
    leads = None
    if warm_up is not None:
        pairs = zip(warm_up_errors(problem, run.x, warm_up), task.records, strict=True)
        leads = tuple(units.output * errors[-len(data) :] for errors, data in pairs)
    result = Result._of(
        model=task.start._with_params(_params(task, units, run.x)),
        cost=error * per_sample,
        std=std[places],
        covariance=scale[:, None] * covariance[np.ix_(places, places)] * scale,
        fit_percent=xp.where(varies, 100 * (1 - miss), 0),
        offset=offset,
        offset_std=offset_std,
        iterations=run.steps,
        initial_state=plan.initial_state,
        _status=judged.status,
        _history=constant(history),
        _transients=values.transient[:, slots, :states],
        _leads=leads,
        _evidence=constant(_evidence(task, problem, limits, solution, units)),
        _has_offset=plan.offset,
    )
    # NumPy widens float32 wherever it meets an array of integers.
    return jax.tree.map(lambda v: v.astype(run.x.dtype) if v.dtype.kind == "f" else v, result)


def _params(task: Task, units: Units, x: Float[Array, " unknowns"]) -> Float[Array, " parameters"]:
    """Rounding in the units must neither change a fixed value nor break a bound."""
    lower, upper = (side.astype(x.dtype) for side in task.constraints.on(task.start))
    xp, params = namespace(x), units.params(x)
    params = params + constant(xp.clip(params, lower, upper) - params)
    return xp.where(lower == upper, lower, params)


def _evidence(
    task: Task, problem: Problem, limits: Limits, solution: Solution, units: Units
) -> Evidence:
    xp, places = namespace(solution), np.array(units.places)
    x, left_out = solution.run.x, problem.count - after_warm_up(problem, solution.warm_up).count
    return Evidence(
        samples=problem.count,
        unknowns=limits.free.sum().astype(x.dtype) + left_out,
        period=xp.stack([data.dt for data in task.records]).min(),
        duration=xp.stack([data.dt * len(data) for data in task.records]).max(),
        at_bound=(limits.free & ((x <= limits.lower) | (x >= limits.upper)))[places],
        offset_share=solution.verdict.offset_share,
        transient_share=solution.verdict.transient_share,
        state_share=solution.verdict.state_share,
        block_shares=solution.verdict.block_shares[np.array(units.slots)],
    )
