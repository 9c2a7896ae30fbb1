"""The compiled fit: start, solve, judge, and differentiate."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import sequential_vmap

from jaxbcd._assessment import statistics, verdict
from jaxbcd._base.compiling import compiled
from jaxbcd._fitting.implicit import only_by_rule, stationary_point, tangent_if_converged
from jaxbcd._fitting.outcome import Solution, as_result
from jaxbcd._fitting.task import Plan, Task, posed
from jaxbcd._results.result import Result
from jaxbcd._results.status import Status
from jaxbcd._solvers import feasible
from jaxbcd._solvers.unknown_past import solve_with_unknown_past, without_lead
from jaxbcd._start import find_start


@compiled(0)
def estimate(plan: Plan, task: Task) -> Result:
    return (solve if plan.unrolled else _solve_implicitly)(plan, task)[0]


def solve(plan: Plan, task: Task) -> tuple[Result, Solution]:
    """The fit itself, not compiled and with no rule for its derivative."""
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
    solution = Solution(run, lead, judged)
    return as_result(plan, task, problem, units, limits, solution, found), solution


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _solve_implicitly(plan: Plan, task: Task) -> tuple[Result, Solution]:
    result, solution = _one_at_a_time(partial(solve, plan))(task)
    return result, solution._replace(run=solution.run._replace(x=only_by_rule(solution.run.x)))


@_solve_implicitly.defjvp
def _differentiate(plan: Plan, primals: tuple[Task], tangents: tuple[Task]) -> Any:
    # The values must be those of the plain call, or `vmap` batches the two differently.
    values = _solve_implicitly(plan, primals[0])
    run, lead, judged = solution = lax.stop_gradient(values[1])

    def near_solution(task: Task) -> tuple[Result, Solution]:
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
        return as_result(plan, task, problem, units, limits, moved, found), solution

    converged = judged.status == Status.CONVERGED.value
    return values, tangent_if_converged(converged, near_solution, primals[0], tangents[0])


def _one_at_a_time(function: Callable[[Task], Any]) -> Callable[[Task], Any]:
    """Make `vmap` a loop on a CPU: each fit stays in cache, and none waits for the slowest."""
    return sequential_vmap(function) if jax.default_backend() == "cpu" else function
