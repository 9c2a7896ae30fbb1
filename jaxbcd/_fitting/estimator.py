"""The fit itself: start, solve, judge, and differentiate."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import sequential_vmap

from jaxbcd._assessment import statistics, verdict
from jaxbcd._base.arrays import is_traced, namespace
from jaxbcd._base.compiling import driver
from jaxbcd._base.control import constant
from jaxbcd._fitting.implicit import only_by_rule, stationary_point, tangent_if_converged
from jaxbcd._fitting.outcome import Solution, as_result
from jaxbcd._fitting.task import Plan, Task, posed
from jaxbcd._models.structure import Structure
from jaxbcd._objective import anticipate_signals
from jaxbcd._results.result import Result
from jaxbcd._results.status import Status
from jaxbcd._solvers.unknown_past import after_warm_up, solve_with_unknown_past
from jaxbcd._start import find_start


@driver(0)
def estimate(plan: Plan, task: Task) -> Result:
    return (_solve_implicitly if is_traced(task) and not plan.unrolled else solve)(plan, task)[0]


def solve(plan: Plan, task: Task) -> tuple[Result, Solution]:
    """With no rule for its derivative."""
    problem, units, x, limits = posed(plan, task)
    xp, unrolled = namespace(x), plan.unrolled and is_traced(x)
    sound = xp.isfinite(x).all() & xp.all(limits.lower <= limits.upper)
    sound &= xp.all(xp.stack([data._is_sound() for data in task.records]))
    anticipate_signals(problem, x, plan.searches)
    if plan.searches:
        structure = Structure.of(task.start)
        by_slot = dict(zip(units.slots, structure.orders, strict=True))
        orders = [by_slot.get(slot) for slot in range(problem.layout.blocks)]
        x = find_start(*constant((problem, x, limits)), orders, (plan.room or structure).orders)
    if task.start._is_delayed and problem.layout.states:
        run, warm_up = solve_with_unknown_past(plan.solver, problem, x, limits, unrolled)
    else:
        run, warm_up = plan.solver._run(problem, x, limits, unrolled), None
    fitted = after_warm_up(problem, warm_up)
    found = statistics(fitted, run.x, limits.free)
    solution = Solution(run, warm_up, verdict(*constant((fitted, run, limits, found)), sound))
    return as_result(plan, task, problem, units, limits, solution, found), solution


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _solve_implicitly(plan: Plan, task: Task) -> tuple[Result, Solution]:
    result, solution = _one_at_a_time(partial(solve, plan))(task)
    return result, solution._replace(run=solution.run._replace(x=only_by_rule(solution.run.x)))


@_solve_implicitly.defjvp
def _differentiate(plan: Plan, primals: tuple[Task], tangents: tuple[Task]) -> Any:
    # The values must be those of the plain call, or `vmap` batches the two differently.
    values = _solve_implicitly(plan, primals[0])
    run, warm_up, judged = solution = lax.stop_gradient(values[1])

    def near_solution(task: Task) -> tuple[Result, Solution]:
        problem, units, _, limits = posed(plan, task)
        fitted, moving = after_warm_up(problem, warm_up), limits.free & ~judged.held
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
