"""The fit itself: start, solve, judge, and differentiate."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
from jax import lax
from jaxtyping import Array

from jaxbcd._assessment import diagnose, is_adequate, statistics, verdict
from jaxbcd._base.arrays import is_traced, namespace, varying_alike
from jaxbcd._base.batching import on_auto_axes, over_batches
from jaxbcd._base.compiling import driver
from jaxbcd._base.control import constant, map_rows
from jaxbcd._fitting.evidence import evidence
from jaxbcd._fitting.implicit import (
    as_tangent_of,
    float_leaves,
    only_by_rule,
    stationary_near,
    tangent_if_converged,
)
from jaxbcd._fitting.noise import with_noise_model
from jaxbcd._fitting.outcome import Solution, as_result
from jaxbcd._fitting.outliers import find_outliers
from jaxbcd._fitting.separable import SharedSolution, near_separable, solve_separable
from jaxbcd._fitting.task import Plan, Task, posed
from jaxbcd._models.structure import Structure
from jaxbcd._objective import Limits, Problem, Units, anticipate_signals, is_separable
from jaxbcd._records.measurements import are_sound
from jaxbcd._results.result import Result
from jaxbcd._results.status import Status
from jaxbcd._solvers.unknown_past import after_warm_up, solve_with_unknown_past, warm_ups_to_try
from jaxbcd._start import Minima, find_minima
from jaxbcd._start.coloured import prefiltered


@driver(0, shards_itself=True)
def estimate(plan: Plan, task: Task) -> Result:
    task = varying_alike(task)
    if is_traced(task) and not plan.unrolled:
        return _solve_implicitly(plan, task)[0]
    return on_auto_axes(lambda task: solve(plan, task)[0], task)


def solve(plan: Plan, task: Task) -> tuple[Result, Any]:
    """With no rule for its derivative."""
    if is_separable(task.start, task.records):
        return solve_separable(plan, task)
    whole, units, x, limits = posed(plan, task)
    xp, unrolled = namespace(x), plan.unrolled and is_traced(x)
    sound = xp.isfinite(x).all() & xp.all(limits.lower <= limits.upper)
    sound &= are_sound(task.records)
    search = _search(plan, task, units, *constant(jax.tree.map(whole.without_noise, (x, limits))))
    unknown_past = task.start._is_delayed and whole.layout.states > 0
    if not is_traced(x):
        shaped = after_warm_up(whole, 0 * x[0] if unknown_past else None)
        anticipate_signals(shaped, x, (plan.searches or unknown_past) and not whole.is_whitened)

    problem, outliers, warm_up = whole, None, None
    if plan.robust:
        best = (lambda part: search(part).x[0]) if plan.searches else None
        x, outliers = find_outliers(*constant((whole, x, limits)), best, unknown_past)
        problem = whole.weighted(outliers.kept)
    # One set of minima, or with an unknown past one for each warm-up.
    sets = jax.tree.map(lambda leaf: leaf[None], Minima.only(problem.without_noise(x)))
    if plan.searches:
        plain = constant(prefiltered(problem) if problem.is_whitened else problem)
        if unknown_past:
            tried = warm_ups_to_try(*constant((problem, limits)))
            sets = map_rows(lambda time: search(after_warm_up(plain, time)), tried)
        else:
            sets = jax.tree.map(lambda leaf: leaf[None], search(plain))
    starts, limits, idle = with_noise_model(plan, problem, sets.x[:, 0], limits)
    if unknown_past:
        run, warm_up, start = solve_with_unknown_past(
            plan.solver, problem, starts, limits, unrolled
        )
    else:
        run, start = plan.solver._run(problem, starts[0], limits, unrolled), 0
    minima = Minima(*(stack[start] for stack in sets))
    if problem.is_whitened:
        # The search ranked them by another cost.
        minima = Minima.only(minima.x[0])

    fitted = after_warm_up(problem, warm_up)
    found = statistics(fitted, run.x, limits.free)
    last = constant((fitted, run, limits, found))
    diagnosis = diagnose(last[0], last[1].x, limits.free, last[3], plan.searches)
    judged = verdict(*last, diagnosis, sound)
    noted = constant(
        evidence(plan, task, problem, units, minima, outliers, last, diagnosis, judged)
    )
    solution = Solution(
        run, warm_up, outliers and outliers.kept, judged.status, judged.held, noted, idle
    )
    return as_result(plan, task, whole, units, limits, solution, found), solution


def _search(
    plan: Plan, task: Task, units: Units, x: Array, limits: Limits
) -> Callable[[Problem], Minima]:
    structure = Structure.of(task.start)
    room, by_slot = plan.room or structure, dict(zip(units.slots, structure.orders, strict=True))
    orders = [by_slot.get(slot) for slot in range(len(room.orders))]
    return lambda problem: find_minima(
        problem, x, limits, orders, room.orders, is_adequate, plan.guesses
    )


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _solve_implicitly(plan: Plan, task: Task) -> tuple[Result, Solution]:
    result, solution = varying_alike(over_batches(partial(solve, plan))(task))
    return result, solution._replace(run=solution.run._replace(x=only_by_rule(solution.run.x)))


@_solve_implicitly.defjvp
def _differentiate(plan: Plan, primals: tuple[Task], tangents: tuple[Task]) -> Any:
    # The values must be those of the plain call, or `vmap` batches the two differently.
    values = _solve_implicitly(plan, primals[0])
    solution = lax.stop_gradient(values[1])
    floats = on_auto_axes(partial(_tangent, plan), solution, primals[0], float_leaves(tangents[0]))
    return values, as_tangent_of(values, floats)


def _tangent(plan: Plan, solution: Any, primal: Task, tangent: list[Array]) -> list[Array]:
    near = near_separable if isinstance(solution, SharedSolution) else _near
    converged = solution.status == Status.CONVERGED.value
    return tangent_if_converged(
        converged,
        lambda task: varying_alike((near(plan, solution, task), solution)),
        primal,
        tangent,
    )


def _near(plan: Plan, solution: Solution, task: Task) -> Result:
    """The result as a smooth function of the task."""
    whole, units, _, limits = posed(plan, task)
    limits = limits if solution.idle is None else limits.fixing(solution.idle, solution.run.x)
    fitted = after_warm_up(whole.weighted(solution.kept), solution.warm_up)
    x = stationary_near(fitted, solution.run.x, limits, solution.held)
    moved = solution._replace(run=solution.run._replace(x=x))
    return as_result(plan, task, whole, units, limits, moved, statistics(fitted, x, limits.free))
