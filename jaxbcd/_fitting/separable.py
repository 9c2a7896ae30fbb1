"""The fit of a modal model, or of one with several outputs."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxbcd._assessment import is_adequate
from jaxbcd._assessment.outputs import noise_levels, significance
from jaxbcd._assessment.verdict_outputs import judge
from jaxbcd._base.arrays import is_traced, namespace
from jaxbcd._base.control import constant, set_at
from jaxbcd._base.linear import inverse_where, root
from jaxbcd._fitting.implicit import stationary_near
from jaxbcd._fitting.modal_start import modal_start, slowest_first
from jaxbcd._fitting.outcome import history_of, in_precision_of
from jaxbcd._fitting.task import Plan, Task
from jaxbcd._models.modal_model import ModalModel
from jaxbcd._objective import (
    Conversion,
    Limits,
    Projection,
    Scales,
    Separable,
    confined,
    pose_outputs,
    project,
    projected,
)
from jaxbcd._objective.separable.posing import orders_of
from jaxbcd._objective.separable.sharing import fit_percents
from jaxbcd._records.measurements import are_responses, are_sound, within_stated_noise
from jaxbcd._results.covariance import Factors
from jaxbcd._results.evidence import SharedEvidence
from jaxbcd._results.result import Result
from jaxbcd._results.status import Status
from jaxbcd._solvers import Run
from jaxbcd._start import find_minima


class SharedSolution(NamedTuple):
    """Where the solver ended, within which limits, and how that was judged."""

    run: Run
    limits: Limits
    status: Int[Array, ""]
    held: Bool[Array, " unknowns"]
    evidence: SharedEvidence


class _Posed(NamedTuple):
    problem: Separable
    scales: Scales
    conversion: Conversion


def solve_separable(plan: Plan, task: Task) -> tuple[Result, SharedSolution]:
    posed = problem, scales, conversion = _posed(plan, task)
    x = conversion.vector(task.start)
    xp, unrolled = namespace(x, problem), plan.unrolled and is_traced(x)
    sound = xp.isfinite(x).all() & are_sound(task.records)
    if not is_traced(x, problem):
        project.anticipate(problem, x, problem.present)
    if isinstance(task.start, ModalModel):
        if plan.searches:
            x = modal_start(plan, constant(task), constant(problem))
        x, limits = confined(problem, x, scales)
    else:
        limits, orders = _limits(task, conversion, x), orders_of(task.start)
        if plan.searches:
            x = find_minima(*constant((problem, x, limits)), orders, orders, is_adequate).x[0]
    run = plan.solver._run(problem, x, limits, unrolled)
    if isinstance(task.start, ModalModel):
        order = slowest_first(problem, run.x)
        run, limits = run._replace(x=run.x[order]), Limits(*(side[order] for side in limits))
    found = projected(problem, run.x)
    levels = noise_levels(problem, run.x, found)
    last = constant((problem, run, limits, found))
    worth = significance(last[0], last[1].x, last[3], constant(levels))
    status, held, evidence = judge(*last, worth, sound)
    cost = last[3].normal.error * constant(scales).cost(last[3].counts) / problem.count
    evidence = evidence._replace(
        depends=evidence.depends & ~within_stated_noise(task.records, cost)
    )
    solution = SharedSolution(run, constant(limits), status, held, evidence)
    return _as_result(plan, task, posed, solution, found, levels), solution


def near_separable(plan: Plan, solution: SharedSolution, task: Task) -> Result:
    """The result as a smooth function of the task."""
    posed = problem, _, conversion = _posed(plan, task)
    limits, x = solution.limits, solution.run.x
    if not isinstance(task.start, ModalModel):
        limits = _limits(task, conversion, conversion.vector(task.start))
    x = stationary_near(problem, x, limits, solution.held)
    found = projected(problem, x)
    moved = solution._replace(run=solution.run._replace(x=x))
    return _as_result(plan, task, posed, moved, found, noise_levels(problem, x, found))


def _posed(plan: Plan, task: Task) -> _Posed:
    options = plan.trend, plan.initial_state, plan.stable
    problem, scales = pose_outputs(task.start, task.records, *options)
    return _Posed(problem, scales, Conversion(task.start, problem, scales))


def _limits(task: Task, conversion: Conversion, x: Float[Array, " unknowns"]) -> Limits:
    sides = (side[task.start._places[0]] for side in task.constraints.on(task.start))
    scaled = ((side / conversion.scale).astype(x.dtype) for side in sides)
    return Limits(*(set_at(x, conversion.places, side) for side in scaled))


def _as_result(
    plan: Plan, task: Task, posed: _Posed, solution: SharedSolution, found: Projection, levels: Any
) -> Result:
    (problem, scales, conversion), x = posed, solution.run.x
    xp, sharing, own = namespace(x, found), problem.sharing, conversion.own_places
    free, outputs = solution.limits.free, len(scales.outputs)
    shared, by_shared = conversion.shared(x)
    coefficients = found.coefficients * conversion.own_scale

    seen = free & (found.normal.weight > 0)
    variance = found.normal.error / xp.maximum(problem.count - solution.evidence.unknowns, 1)
    felt = xp.sqrt(variance * levels.of_blocks)[problem.layout.owner]
    factors = Factors(
        felt[:, None] * inverse_where(seen, found.normal.information) * felt,
        by_shared,
        found.coupling * conversion.own_scale[..., None],
        found.inverse,
        root(variance * levels.of_outputs[:, problem.owners] / found.weights[:, None])
        * conversion.own_scale,
    )
    of_shared, of_own = map(root, factors.variances)
    # What the data cannot see at all has no finite variance.
    of_shared = xp.where(((by_shared != 0) & free & ~seen).any(axis=1), np.inf, of_shared)
    of_own = xp.where(problem.present & (found.inflation == 0), np.inf, of_own)

    def trends(values: Array) -> Float[Array, "2 records outputs"]:
        last = values[:, values.shape[1] - sharing.records * sharing.trend :]
        both = xp.pad(last.reshape(outputs, sharing.records, -1), ((0, 0), (0, 0), (0, 2)))
        return both[..., :2].T

    def as_given(values: Float[Array, "records outputs"]) -> Array:
        values = values if outputs > 1 else values[:, 0]
        return values if plan.several and not problem.is_spectral else values[0]

    (offset, drift), (offset_std, drift_std) = trends(coefficients), trends(of_own)
    states = coefficients[:, problem.places[:, problem.forced_slots :]]
    is_finite = solution.status != Status.NOT_FINITE.value
    mean_percent, percents = fit_percents(problem, xp.where(is_finite, found.errors, np.nan))
    per_sample = scales.cost(found.counts) / problem.count
    error = xp.where(is_finite, found.normal.error, np.nan)
    params = conversion.as_params(shared, coefficients[:, own])
    if task.constraints is not None:
        params = task.constraints.enforced(task.start, params)
    result = Result._of(
        model=task.start._with_params(params),
        cost=error * per_sample,
        std=conversion.as_params(of_shared, of_own[:, own]),
        fit_percent=mean_percent,
        offset=as_given(offset + scales.baselines),
        offset_std=as_given(offset_std),
        drift=as_given(drift),
        drift_std=as_given(drift_std),
        iterations=solution.run.steps,
        initial_state=plan.initial_state,
        _covariance=factors._replace(
            by_own=factors.by_own[:, own],
            inverse=factors.inverse[:, own[:, None], own],
            spread=factors.spread[:, own],
        ),
        _status=solution.status,
        _history=history_of(solution.run, error) * constant(per_sample),
        _transients=xp.moveaxis(states.reshape(*states.shape[:2], sharing.records, -1), 2, 0),
        # The rest of the evidence has no derivative.
        _evidence=solution.evidence._replace(percents=percents),
        _trend=plan.trend,
        _stable=plan.stable,
        _spectral=are_responses(task.records),
    )
    return in_precision_of(x, result)
