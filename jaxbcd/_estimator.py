"""The compiled fit: start, solve, judge, and differentiate."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import sequential_vmap
from jaxtyping import Array, Float, Int

from jaxbcd._assessment import Statistics, Verdict, statistics, verdict
from jaxbcd._compiling import compiled
from jaxbcd._constraints import Constraints
from jaxbcd._data import Data
from jaxbcd._implicit import stationary_point, tangent_if_converged
from jaxbcd._model import Model
from jaxbcd._notices import Evidence
from jaxbcd._objective import InitialState, Limits, Problem, Units, pose
from jaxbcd._result import Result
from jaxbcd._solvers import Run, Solver, feasible
from jaxbcd._start import find_start
from jaxbcd._status import Status
from jaxbcd._unknown_past import lead_errors, solve_with_unknown_past, without_lead


@dataclass(frozen=True)
class Plan:
    """The choices that shape the program. Each new plan compiles once for each shape of data."""

    solver: Solver
    offset: bool
    initial_state: InitialState
    searches: bool
    unrolled: bool
    several: bool


class Task(NamedTuple):
    """The numbers that a fit is a function of.

    `padding` counts zeros in front of a record at rest. They let it share the program of a
    longer one, and are not samples.
    """

    start: Model
    records: tuple[Data, ...]
    constraints: Constraints
    padding: Int[Array, ""] | None = None


class _Solution(NamedTuple):
    run: Run
    lead: Float[Array, ""] | None
    verdict: Verdict


@compiled(0)
def estimate(plan: Plan, task: Task) -> Result:
    return (_solve if plan.unrolled else _solve_implicitly)(plan, task)[0]


def _solve(plan: Plan, task: Task) -> tuple[Result, _Solution]:
    problem, units, x, limits = posed(plan, task)
    sound = jnp.isfinite(x).all() & jnp.all(limits.lower <= limits.upper)
    sound &= jnp.all(jnp.stack([data._is_sound() for data in task.records]))
    if plan.searches:
        orders = tuple(block.order for block in task.start.blocks)
        x = find_start(*lax.stop_gradient((problem, x, limits)), orders)
    x, lead = feasible(problem, x, limits), None
    if problem.layout.delayed and problem.layout.states:
        run, lead = solve_with_unknown_past(plan.solver, problem, x, limits, plan.unrolled)
    else:
        run = plan.solver._run(problem, x, limits, plan.unrolled)
    fitted = without_lead(problem, lead)
    found = statistics(fitted, run.x, limits.free)
    judged = verdict(*lax.stop_gradient((fitted, run, limits, found)), sound)
    solution = _Solution(run, lead, judged)
    return _as_result(plan, task, problem, units, limits, solution, found), solution


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _solve_implicitly(plan: Plan, task: Task) -> tuple[Result, _Solution]:
    return _one_at_a_time(partial(_solve, plan))(task)


@_solve_implicitly.defjvp
def _differentiate(plan: Plan, primals: tuple[Task], tangents: tuple[Task]) -> Any:
    # The values must be those of the plain call, or `vmap` batches the two differently.
    values = _solve_implicitly(plan, primals[0])
    run, lead, judged = solution = lax.stop_gradient(values[1])

    def near_solution(task: Task) -> tuple[Result, _Solution]:
        problem, units, _, limits = posed(plan, task)
        fitted, moving = without_lead(problem, lead), limits.free & ~judged.held
        # Fixed unknowns, and those at a bound, follow their limit.
        limit = jnp.where(run.x <= limits.lower, limits.lower, limits.upper)
        at_limit = ~moving & ((run.x <= limits.lower) | (run.x >= limits.upper))
        x = jnp.where(at_limit, limit, run.x)
        if problem.layout.delayed:
            # A kink lies at a whole number of samples, so it moves with the period.
            period = problem.groups[0].clock.dt[0]
            x = jnp.where(judged.held & ~at_limit, x * (period / lax.stop_gradient(period)), x)
        x = stationary_point(x, fitted, moving)
        moved = solution._replace(run=run._replace(x=x))
        found = statistics(fitted, x, limits.free)
        return _as_result(plan, task, problem, units, limits, moved, found), solution

    converged = judged.status == Status.CONVERGED.value
    return values, tangent_if_converged(converged, near_solution, primals[0], tangents[0])


def _one_at_a_time(function: Callable[[Task], Any]) -> Callable[[Task], Any]:
    """Make `vmap` a loop on a CPU: each fit stays in cache, and none waits for the slowest."""
    return sequential_vmap(function) if jax.default_backend() == "cpu" else function


def posed(plan: Plan, task: Task) -> tuple[Problem, Units, Float[Array, " unknowns"], Limits]:
    problem, units = pose(task.start, task.records, plan.offset, plan.initial_state, task.padding)
    x = units.vector(task.start)
    return problem, units, x, units.limits(problem, x, task.constraints.on(task.start))


def _as_result(
    plan: Plan,
    task: Task,
    problem: Problem,
    units: Units,
    limits: Limits,
    solution: _Solution,
    found: Statistics,
) -> Result:
    """The outcome in the user's units."""
    (run, lead, judged), layout, places = solution, problem.layout, np.array(units.places)
    # What the data cannot see at all has no finite variance.
    unseen = jnp.where(limits.free & (jnp.diag(found.inverse) == 0), jnp.inf, 0).astype(run.x.dtype)
    covariance = found.covariance + jnp.diag(unseen)
    variances = jnp.diag(covariance)
    std = jnp.where(variances > 0, jnp.sqrt(jnp.where(variances > 0, variances, 1)), 0)
    std, scale, values = std * units.scale, units.scale[places], layout.split(run.x * units.scale)

    # Fixed values are returned as given, without a round trip through the units.
    bounds = task.constraints.on(task.start)
    lower, upper = (side.astype(scale.dtype) for side in bounds)
    params = units.params(run.x)
    params = jnp.where(
        lower == upper, lower, params + lax.stop_gradient(jnp.clip(params, lower, upper) - params)
    )

    failed = judged.status == Status.NOT_FINITE.value
    error = jnp.where(failed, jnp.nan, found.sums.error)
    per_sample = units.output**2 / problem.count
    history = jnp.append(run.history, 0)
    history = jnp.where(np.arange(len(history)) < run.steps, history, error) * per_sample
    unexplained = error / jnp.where(problem.variation > 0, problem.variation, 1)
    exact = unexplained == 0
    miss = jnp.where(exact, 0, jnp.sqrt(jnp.where(exact, 1, unexplained)))
    offsets = (part.offset.sum(1) for part in (values, layout.split(std)))
    offset, offset_std = (part if plan.several else part[0] for part in offsets)
    evidence = Evidence(
        samples=problem.count,
        unknowns=limits.free.sum() + (problem.count - without_lead(problem, lead).count),
        period=jnp.stack([data.dt for data in task.records]).min(),
        duration=jnp.stack([data.dt * len(data) for data in task.records]).max(),
        at_bound=(limits.free & ((run.x <= limits.lower) | (run.x >= limits.upper)))[places],
        offset_share=judged.offset_share,
        transient_share=judged.transient_share,
    )
    leads = None
    if lead is not None:
        errors = lead_errors(problem, run.x, lead)
        leads = tuple(units.output * e[: len(d)] for e, d in zip(errors, task.records, strict=True))
    return Result._of(
        model=task.start.with_params(params),
        cost=error * per_sample,
        std=std[places],
        covariance=scale[:, None] * covariance[np.ix_(places, places)] * scale,
        fit_percent=jnp.where(problem.variation > 0, 100 * (1 - miss), 0),
        offset=offset,
        offset_std=offset_std,
        iterations=run.steps,
        initial_state=plan.initial_state,
        _status=judged.status,
        _history=lax.stop_gradient(history),
        _transients=values.transient,
        _leads=leads,
        _evidence=lax.stop_gradient(evidence),
        _has_offset=plan.offset,
    )
