"""The fit itself, for every kind of model and record; and its derivative."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxbcd._assessment import diagnose, statistics
from jaxbcd._assessment.stand_ins import verdict_within_band
from jaxbcd._base.arrays import is_traced, namespace, varying_alike
from jaxbcd._base.batching import on_auto_axes, over_batches
from jaxbcd._base.compiling import compiled, driver
from jaxbcd._base.control import constant
from jaxbcd._base.cores import in_turn, merged, on_every_core
from jaxbcd._fitting.evidence import evidence
from jaxbcd._fitting.implicit import (
    as_tangent_of,
    float_leaves,
    only_by_rule,
    stationary_near,
    tangent_if_converged,
)
from jaxbcd._fitting.noise_weights import settle_weights, weights_near, with_weights
from jaxbcd._fitting.outcome import Solution, as_result
from jaxbcd._fitting.outliers import find_outliers
from jaxbcd._fitting.paths import by_output
from jaxbcd._fitting.starting import Starts, find_starts
from jaxbcd._fitting.task import Plan, Posed, Task, posed
from jaxbcd._objective import Limits, Problem, anticipate
from jaxbcd._records.measurements import are_sound, has_auto_weight
from jaxbcd._results.result import Result
from jaxbcd._results.status import Status
from jaxbcd._solvers import Run
from jaxbcd._solvers.unknown_past import after_warm_up, has_unknown_past, solve_with_unknown_past
from jaxbcd._start import Minima


def estimate(plan: Plan, task: Task) -> Result:
    return on_every_core(partial(_estimate, plan), partial(_estimates_in_turn, plan), task)


@driver(0, shards_itself=True)
def _estimate(plan: Plan, task: Task) -> Result:
    return by_output(_differentiable, plan, varying_alike(task))


@compiled(0, on_one_core=True)
def _estimates_in_turn(plan: Plan, count: Int[Array, ""], rows: Task, shared: Task) -> Result:
    return in_turn(lambda own: _estimate(plan, merged(own, shared)), count, rows)


def _differentiable(plan: Plan, task: Task) -> Result:
    if is_traced(task) and not plan.unrolled:
        return _solve_implicitly(plan, task)[0]
    return on_auto_axes(lambda task: solve(plan, task)[0], task)


def solve(plan: Plan, task: Task) -> tuple[Result, Solution]:
    """Pose, start, step, covariance, status, result. It has no rule for its derivative."""
    whole = posed(plan, task)
    x, outliers = find_outliers(plan, task, whole) if plan.robust else (whole.x, None)
    masks, log_weights, levels = outliers and outliers.kept, None, None
    kept = whole._replace(x=x).on_kept(task, masks)
    _compile_ahead(plan, task, kept)

    starts = find_starts(plan, task, kept)
    if has_auto_weight(task.records):
        starts, (log_weights, levels) = settle_weights(plan, whole, masks, starts)
        whole = whole._replace(problem=with_weights(whole.problem, log_weights))
        kept = whole.on_kept(task, masks)
    run, limits, warm_up, minima = _steps(plan, task, kept, starts)

    fitted = after_warm_up(kept.problem, warm_up)
    found = statistics(fitted, run.x, limits.free)

    last = constant((fitted, run, limits, found))
    diagnosis = diagnose(last[0], last[1].x, *last[2:], thorough=plan.searches)
    status, held = verdict_within_band(*last, diagnosis, _is_sound(task, whole))
    noted = constant(evidence(plan, task, kept, *last, diagnosis, minima, outliers))
    noted = noted._replace(noise_levels=levels)

    solution = Solution(run, last[2], warm_up, masks, status, held, noted, log_weights)
    return as_result(plan, task, whole, fitted, solution, found), solution


def _steps(
    plan: Plan, task: Task, posed: Posed, starts: Starts
) -> tuple[Run, Limits, Float[Array, ""] | None, Minima]:
    """The solver's run, its limits, its warm-up if it has one, and the minima of its start."""
    problem, limits, unrolled = posed.problem, starts.limits, plan.unrolled and is_traced(posed.x)
    if has_unknown_past(task.start, problem):
        run, warm_up, start = solve_with_unknown_past(
            plan.solver, problem, starts.x, limits, unrolled
        )
    else:
        run, warm_up, start = plan.solver._run(problem, starts.x[0], limits, unrolled), None, 0
    x, limits = posed.units.in_order(problem, run.x, limits)
    return run._replace(x=x), limits, warm_up, Minima(*(stack[start] for stack in starts.minima))


def _compile_ahead(plan: Plan, task: Task, posed: Posed) -> None:
    """Let the programs of the assessment compile while the solver does."""
    if not is_traced(posed.x, posed.problem):
        unknown_past = has_unknown_past(task.start, posed.problem)
        problem = after_warm_up(posed.problem, 0 * posed.x[0] if unknown_past else None)
        anticipate(problem, posed.x, (plan.searches or unknown_past) and not problem.is_whitened)


def _is_sound(task: Task, posed: Posed) -> Bool[Array, ""]:
    """The checks on values that could not be made while they were traced."""
    xp, (lower, upper) = namespace(posed.x), posed.limits
    return xp.isfinite(posed.x).all() & xp.all(lower <= upper) & are_sound(task.records)


_traced_solve = jax.jit(solve, static_argnums=0)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _solve_implicitly(plan: Plan, task: Task) -> tuple[Result, Solution]:
    result, solution = varying_alike(over_batches(partial(_traced_solve, plan), task))
    return result, solution._replace(run=solution.run._replace(x=only_by_rule(solution.run.x)))


@_solve_implicitly.defjvp
def _differentiate(plan: Plan, primals: tuple[Task], tangents: tuple[Task]) -> Any:
    # The values must be those of the plain call, or `vmap` batches the two differently.
    values = _solve_implicitly(plan, primals[0])
    solution = lax.stop_gradient(values[1])
    floats = on_auto_axes(partial(_tangent, plan), solution, primals[0], float_leaves(tangents[0]))
    return values, as_tangent_of(values, floats)


def _tangent(plan: Plan, solution: Solution, primal: Task, tangent: list[Array]) -> list[Array]:
    return tangent_if_converged(
        solution.status == Status.CONVERGED.value,
        lambda task: varying_alike((_near(plan, solution, task), solution)),
        primal,
        tangent,
    )


def _near(plan: Plan, solution: Solution, task: Task) -> Result:
    """The result as a smooth function of the task."""
    whole = posed(plan, task)
    limits = Limits(*map(_following, solution.limits, whole.limits))

    def minimum(problem: Problem) -> Array:
        return stationary_near(problem, solution.run.x, limits, solution.held)

    if solution.log_weights is not None:
        logs = weights_near(whole.problem, solution.kept, solution.log_weights, minimum)
        whole = whole._replace(problem=with_weights(whole.problem, logs))
    fitted = after_warm_up(whole.on_kept(task, solution.kept).problem, solution.warm_up)
    x = minimum(fitted)
    moved = solution._replace(run=solution.run._replace(x=x))
    return as_result(plan, task, whole, fitted, moved, statistics(fitted, x, limits.free))


def _following(used: Array, given: Array) -> Array:
    """The limits that the solver `used`, which move with those of the user where they are those."""
    is_given = jnp.isfinite(given) & jnp.isclose(used, given, atol=0)
    moving = jnp.where(is_given, given, 0)
    return used + (moving - lax.stop_gradient(moving))
