"""Gathering what a result's notices are made of, in the user's units and the model's order."""

from functools import partial, singledispatch
from typing import Any

import numpy as np
from jaxtyping import Array, Float

from jaxbcd._assessment import Diagnosis, Statistics
from jaxbcd._assessment.confounding import (
    gain_correlations,
    input_novelty,
    input_periods,
    output_shares,
)
from jaxbcd._assessment.diagnosis import rounding_level
from jaxbcd._assessment.direction import Direction, direction, may_run_backwards
from jaxbcd._assessment.mode_evidence import significance
from jaxbcd._assessment.recheck import rechecked
from jaxbcd._assessment.stand_ins import outside_band
from jaxbcd._assessment.wander import wanders
from jaxbcd._base.arrays import namespace
from jaxbcd._base.control import when
from jaxbcd._fitting.outliers import Outliers
from jaxbcd._fitting.physical import black_box_share, physical_evidence
from jaxbcd._fitting.task import Plan, Posed, Task
from jaxbcd._models.modal_model import ModalModel
from jaxbcd._models.model import Model
from jaxbcd._objective import Limits, Problem, Separable, SharedUnits, Units, summed
from jaxbcd._objective.physical.posing import PhysicalUnits
from jaxbcd._records.measurements import time_scales, within_stated_noise
from jaxbcd._results.evidence import Evidence
from jaxbcd._solvers import Run
from jaxbcd._start import Minima

# A fit of 50 % leaves this share of the variation.
_POOR = 0.25


def evidence(
    plan: Plan,
    task: Task,
    posed: Posed,
    fitted: Problem,
    run: Run,
    limits: Limits,
    found: Statistics,
    diagnosis: Diagnosis,
    minima: Minima,
    outliers: Outliers | None,
) -> Evidence:
    """`fitted` is the problem that was `posed`, without its warm-up."""
    xp, problem, (period, duration) = namespace(run), posed.problem, time_scales(task.records)
    cost = found.sums.error * posed.units.cost(problem)
    if problem.is_spectral:
        is_noise = within_stated_noise(task.records, cost)
        structured = xp.broadcast_to(~xp.asarray(is_noise), found.weights.shape)
        of_residual = {"depends": diagnosis.depends & ~is_noise, "structured": structured}
        of_residual["feedback"] = diagnosis.feedback
    else:
        of_residual = _of_time_records(task, fitted, run.x, limits, found, diagnosis)
    return Evidence(
        samples=problem.count,
        unknowns=fitted.estimated(limits.free) + problem.count - fitted.count,
        period=period,
        duration=duration,
        offset_share=diagnosis.offset_share,
        transient_share=diagnosis.transient_share,
        drift_share=diagnosis.drift_share,
        black_box_share=black_box_share(fitted, run.x, limits, found, of_residual["depends"]),
        flaws=diagnosis.flaws,
        spoilt_share=diagnosis.spoilt_share,
        smooth_outliers=xp.zeros_like(period) if outliers is None else outliers.smooth,
        conjugate_percent=xp.zeros_like(period) if problem.is_spectral else None,
        disagreement=xp.zeros(3, period.dtype) if problem.is_spectral else None,
        **of_residual,
        **_of_terms(posed.units, plan, task, posed, fitted, run.x, limits, found, minima),
    )


def _of_time_records(
    task: Task, problem: Problem, x: Array, limits: Limits, found: Statistics, diagnosis: Diagnosis
) -> dict[str, Any]:
    """The dearer tests wait behind conditions that a clean fit does not meet."""
    xp, depends, follows = namespace(x), diagnosis.depends, diagnosis.feedback
    no = xp.array(False)
    is_poor = found.sums.error > _POOR * problem.variation
    is_suspect = depends | follows | is_poor
    wandering, structured = no, xp.zeros(problem.layout.outputs, bool)
    if not problem.is_whitened:
        recheck = partial(rechecked, problem, x, limits.free, found)
        still_depends, follows = when(depends | follows, recheck, (no, no))
        depends &= still_depends
        is_inexact = found.sums.error > problem.count * rounding_level(problem) ** 2
        each = problem.each_output(partial(wanders, problem, found), found.residuals)
        wandering = is_inexact & (summed(each) > 0)
        structured = problem.by_output(tuple(r.colour.order for r in found.residuals)) > 0
    way = Direction(no, no, no, no)
    if not problem.is_instrumented:
        # Several outputs cannot be swapped with an input, so only feedback is in question.
        is_suspect = (
            follows if problem.layout.outputs > 1 else is_suspect | may_run_backwards(problem)
        )
        way = when(is_suspect, partial(direction, problem, depends | is_poor), way)
    is_direct = _has_direct_term(task.start) and not problem.is_whitened
    answers = way.answers if is_direct else way.answers_at_once
    levels = [[(abs(u - u[-1]).max() == 0) & (u[-1] != 0) for u in d.u.T] for d in task.records]
    return {
        "depends": depends,
        "feedback": follows & answers,
        "reversed": way.reversed,
        "controlled": way.controlled,
        "constant_inputs": xp.array(levels).all(axis=0),
        "wanders": wandering,
        "structured": structured,
    }


def _has_direct_term(model: Any) -> bool:
    if isinstance(model, Model):
        return any(block.order.zeros == block.order._degree for block in model.blocks)
    return isinstance(model, ModalModel)


@singledispatch
def _of_terms(units: Any, *_: Any) -> dict[str, Any]:
    """The fields that are about the parameters and the blocks."""
    raise TypeError(f"No evidence is registered for {type(units).__name__}.")


_of_terms.register(PhysicalUnits, physical_evidence)


@_of_terms.register
def _of_blocks(
    units: Units,
    plan: Plan,
    task: Task,
    posed: Posed,
    fitted: Problem,
    x: Array,
    limits: Limits,
    found: Statistics,
    minima: Minima,
) -> dict[str, Any]:
    xp, problem, places, slots = (
        namespace(x),
        posed.problem,
        np.array(units.places),
        np.array(units.slots),
    )
    columns, white = (
        np.array(problem.columns)[slots],
        found.noise_variance * found.inverse.diagonal(),
    )
    colour = xp.where(white > 0, found.covariance.diagonal() / white, 1)[places].max()
    noise = found.noise_variance * xp.maximum(colour, 1) + found.rounding / fitted.count
    state_share, block_shares = output_shares(fitted, x, found.sums)
    return {
        "at_bound": _at_limits(x, limits)[places],
        "input_novelty": input_novelty(fitted)[columns],
        "state_share": state_share,
        "block_shares": block_shares[slots],
        "gain_correlations": gain_correlations(fitted, units, found.inverse)[slots],
        "input_periods": time_scales(task.records)[0] * _periods(plan, task, fitted)[columns],
        "runners_up": (minima.x[1:] * problem.without_noise(units.scale))[:, places],
        "runner_up_excess": (minima.error[1:] - minima.error[0]) * units.cost(problem),
        "noise_at_input": noise * units.output**2,
    }


@_of_terms.register
def _of_projection(
    units: SharedUnits,
    plan: Plan,
    task: Task,
    posed: Posed,
    fitted: Separable,
    x: Array,
    limits: Limits,
    found: Statistics,
    minima: Minima,
) -> dict[str, Any]:
    xp, projection, at_bound = namespace(x), found.own.projection, _at_limits(x, posed.limits)
    is_held = xp.broadcast_to(~projection.solved, projection.coefficients.shape)[
        :, units.own_places
    ]
    if task.constraints is not None:
        is_held &= task.constraints.on(task.start).free[task.start._places[1]]
    stand_ins = fitted.layout.split(_at_limits(x, limits) & ~at_bound).a.any(axis=1)
    # A block whose gains are all given cannot be spare.
    has_gains = projection.solved.any(axis=0)[fitted.places[:, 0]]
    return {
        "at_bound": units.as_params(at_bound[units.places], is_held),
        "input_novelty": input_novelty(fitted),
        "significance": xp.where(
            has_gains, significance(fitted, x, projection, found.own.common), np.inf
        ),
        "stand_ins": stand_ins | outside_band(fitted, x),
    }


def _at_limits(x: Array, limits: Limits) -> Array:
    return limits.free & ((x <= limits.lower) | (x >= limits.upper))


def _periods(plan: Plan, task: Task, problem: Problem) -> Float[Array, " inputs"]:
    """Those on which all records agree, where a delay is sought and no onset could show it."""
    xp = namespace(problem)
    in_mid_run = not problem.is_spectral and (
        plan.initial_state == "estimate" or task.records[0].hold == "periodic"
    )
    if not in_mid_run or not any(block.delay_range for block in task.start.blocks):
        return xp.zeros(max(problem.columns) + 1, problem.count.dtype)
    periods = xp.concatenate(problem.each(input_periods))
    return xp.where(periods.max(axis=0) < 1.05 * periods.min(axis=0), periods.min(axis=0), 0)
