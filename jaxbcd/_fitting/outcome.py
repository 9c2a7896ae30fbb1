"""From a solution back to a result in the user's units."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxbcd._assessment import Statistics, Verdict
from jaxbcd._base.linear import root
from jaxbcd._fitting.task import Plan, Task
from jaxbcd._objective import Limits, Problem, Units
from jaxbcd._results.notices import Evidence
from jaxbcd._results.result import Result
from jaxbcd._results.status import Status
from jaxbcd._solvers import Run
from jaxbcd._solvers.unknown_past import lead_errors, without_lead


class Solution(NamedTuple):
    """Where the solver ended, the lead that it left out, and the verdict."""

    run: Run
    lead: Float[Array, ""] | None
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
    (run, lead, judged), layout, places = solution, problem.layout, np.array(units.places)
    # What the data cannot see at all has no finite variance.
    unseen = limits.free & (jnp.diag(found.inverse) == 0)
    covariance = found.covariance + jnp.diag(jnp.where(unseen, jnp.inf, 0).astype(run.x.dtype))
    std, scale = root(jnp.diag(covariance)) * units.scale, units.scale[places]
    values = layout.split(run.x * units.scale)
    offsets = (part.offset.sum(axis=1) for part in (values, layout.split(std)))
    offset, offset_std = (part if plan.several else part[0] for part in offsets)

    error = jnp.where(judged.status == Status.NOT_FINITE.value, jnp.nan, found.sums.error)
    per_sample = units.output**2 / problem.count
    history = jnp.append(run.history, 0)
    history = jnp.where(np.arange(len(history)) < run.steps, history, error) * per_sample
    varies = problem.variation > 0
    miss = root(error / jnp.where(varies, problem.variation, 1))
    leads = None
    if lead is not None:
        pairs = zip(lead_errors(problem, run.x, lead), task.records, strict=True)
        leads = tuple(units.output * errors[: len(data)] for errors, data in pairs)
    return Result._of(
        model=task.start.with_params(_params(task, units, run.x)),
        cost=error * per_sample,
        std=std[places],
        covariance=scale[:, None] * covariance[np.ix_(places, places)] * scale,
        fit_percent=jnp.where(varies, 100 * (1 - miss), 0),
        offset=offset,
        offset_std=offset_std,
        iterations=run.steps,
        initial_state=plan.initial_state,
        _status=judged.status,
        _history=lax.stop_gradient(history),
        _transients=values.transient,
        _leads=leads,
        _evidence=lax.stop_gradient(_evidence(task, problem, limits, solution, places)),
        _has_offset=plan.offset,
    )


def _params(task: Task, units: Units, x: Float[Array, " unknowns"]) -> Float[Array, " parameters"]:
    """Rounding in the units must neither change a fixed value nor break a bound."""
    lower, upper = (side.astype(x.dtype) for side in task.constraints.on(task.start))
    params = units.params(x)
    params += lax.stop_gradient(jnp.clip(params, lower, upper) - params)
    return jnp.where(lower == upper, lower, params)


def _evidence(
    task: Task, problem: Problem, limits: Limits, solution: Solution, places: np.ndarray
) -> Evidence:
    x, in_lead = solution.run.x, problem.count - without_lead(problem, solution.lead).count
    return Evidence(
        samples=problem.count,
        unknowns=limits.free.sum() + in_lead,
        period=jnp.stack([data.dt for data in task.records]).min(),
        duration=jnp.stack([data.dt * len(data) for data in task.records]).max(),
        at_bound=(limits.free & ((x <= limits.lower) | (x >= limits.upper)))[places],
        offset_share=solution.verdict.offset_share,
        transient_share=solution.verdict.transient_share,
        state_share=solution.verdict.state_share,
        block_shares=solution.verdict.block_shares,
    )
