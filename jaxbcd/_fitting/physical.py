"""What `solve` asks of a physical model: its checks, its start, its estimates and its evidence."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxbcd._assessment import Statistics, is_adequate
from jaxbcd._assessment.confounding import input_novelty
from jaxbcd._assessment.diagnosis import rounding_level
from jaxbcd._assessment.physical import null_directions
from jaxbcd._base.arrays import is_traced, namespace
from jaxbcd._base.control import constant, map_rows, set_at
from jaxbcd._base.linear import root
from jaxbcd._fitting.noise import with_noise_model
from jaxbcd._fitting.task import Plan, Posed, Task
from jaxbcd._models.physical import Physical
from jaxbcd._objective import Limits, Problem, output_errors
from jaxbcd._objective.constraints import Constraints
from jaxbcd._objective.physical.black_box import as_black_box
from jaxbcd._objective.physical.posing import PhysicalUnits
from jaxbcd._objective.physical.problem import PhysicalProblem
from jaxbcd._objective.physical.slopes import with_best_states
from jaxbcd._solvers import Stopping, minimise
from jaxbcd._solvers.unknown_past import slow_noise
from jaxbcd._start import Minima
from jaxbcd._start.coloured import prefiltered
from jaxbcd._start.ranges import no_minima, polished, search_ranges

# A black box is fitted only to see whether it is clearly better, which few steps show. With more
# coefficients than this it would take longer than the fit.
_ROUGH, _MOST_COEFFICIENTS = Stopping(30, 1e-6, 1e-4), 150
# Ringing noise can flatter a black box. So unless the input explains some of the residual, it must
# also leave less than this share.
_FAR_BETTER = 0.5


def with_longest_delay(model: Physical, constraints: Constraints) -> Physical:
    """At the ends of the ranges. A guess with no bound is taken to be within a factor of two."""
    xp, limits = namespace(model, constraints), constraints.on(model)
    ends = (
        xp.where(xp.isfinite(side), side, k * model._params)
        for side, k in zip(limits, (0.5, 2), strict=True)
    )
    delays = [
        model._with_params(end.astype(model._params.dtype))._of_record(record)._system.delay
        for end in ends
        for record in range(len(model._conditions))
    ]
    return model._replace(_longest_delay=constant(namespace(delays).concatenate(delays).max()))


def physical_search(posed: Posed, plain: Any, unfiltered: Any = None) -> Minima:
    x, limits = constant(jax.tree.map(posed.problem.without_noise, (posed.x, posed.limits)))
    return search_ranges(plain, unfiltered or plain, x, limits, is_adequate)


def physical_start(plan: Plan, posed: Posed) -> tuple[Float[Array, " unknowns"], Limits, Minima]:
    """From a search. A noise model changes which minimum is best, so all are fitted with it."""
    problem = constant(posed.problem)
    is_in_a_loop = problem.is_instrumented or not (problem.stable or problem.is_spectral)
    minima = physical_search(
        posed, prefiltered(problem) if is_in_a_loop else problem.plain, problem.plain
    )
    starts, limits = with_noise_model(plan, posed, minima.x[:1])
    if problem.is_instrumented:
        return starts[0], limits, Minima.only(minima.x[0])
    if not problem.is_whitened:
        return starts[0], limits, minima
    first, count, region = constant(starts[0]), problem.layout.plant, constant(limits)
    points = map_rows(lambda x: set_at(first, slice(count), x[:count]), minima.x)
    best = polished(
        problem, points, namespace(first).isfinite(minima.error), region, no_minima(first)
    )
    return best.x[0], limits, best._replace(x=map_rows(problem.without_noise, best.x))


def physical_estimates(
    units: PhysicalUnits, problem: PhysicalProblem, x: Array, free: Array, found: Statistics
) -> tuple[Array, ...]:
    """The fields of `Estimates`. The covariance is that with the redundant unknowns held."""
    xp, layout, slopes = namespace(x, found), problem.layout, units.slopes(x)
    undetermined = (null_directions(problem, free, found) != 0).any(axis=0)
    std = xp.where(undetermined, np.inf, root(found.covariance.diagonal()))
    covariance = slopes[:, None] * found.covariance[: layout.plant, : layout.plant] * slopes

    def trends(vector: Array, baselines: Any) -> Float[Array, "records *outputs 2"]:
        both = xp.pad(
            units.trends(layout.split(vector).trend), ((0, 0), (0, 0), (0, 2 - problem.trend))
        )
        both = both + baselines * np.array([1, 0], x.dtype)
        return both if layout.outputs > 1 else both[:, 0]

    plain, plain_x, errors = (
        problem.plain,
        problem.without_noise(x),
        [r.error for r in found.residuals],
    )
    if problem.is_whitened:
        if not plain.stable:
            # As `Result.simulate` does, find the states of an unstable model anew.
            plain_x = with_best_states(
                plain, plain_x, plain.layout.join(False, False, False, True, False)
            )
        errors = list(output_errors(plain, plain_x, plain))
    return (
        units.params(x),
        xp.where(undetermined[: layout.plant], np.inf, root(covariance.diagonal())),
        covariance,
        trends(x, units.plant.scales.baselines[..., None]),
        trends(std, 0),
        layout.split(x).transient,
        problem.by_output(tuple((error**2).sum(axis=1) for error in errors)),
    )


def physical_evidence(
    units: PhysicalUnits,
    plan: Plan,
    task: Task,
    posed: Posed,
    fitted: PhysicalProblem,
    x: Array,
    limits: Limits,
    found: Statistics,
    minima: Minima,
) -> dict[str, Any]:
    xp, count, unit = namespace(x), fitted.layout.plant, units.cost(posed.problem)
    white = found.noise_variance * found.inverse.diagonal()
    colour = xp.where(white > 0, found.covariance.diagonal() / white, 1)[:count].max()
    noise = found.noise_variance * xp.maximum(colour, 1) + found.rounding / fitted.count
    lines = None if task.start._is_rational else xp.concatenate([f.omega for f in task.records])
    return {
        "at_bound": (limits.free & ((x <= limits.lower) | (x >= limits.upper)))[:count],
        "input_novelty": input_novelty(fitted),
        "runners_up": units.params(minima.x[1:]),
        "runner_up_excess": (minima.error[1:] - minima.error[0]) * unit,
        "noise_at_input": noise * unit * posed.problem.count,
        "null_directions": null_directions(fitted, limits.free, found)[:count, :count]
        * units.slopes(x),
        "lines": lines,
    }


def black_box_share(
    problem: Problem, x: Array, limits: Limits, found: Statistics, depends: Array
) -> Any:
    """The share of Σe² that a black box of the same order leaves, if that is clearly less; or 1.

    It is a second fit, so it is made only outside transforms, for a residual that is not white.
    """
    if not isinstance(problem, PhysicalProblem):
        return None
    error, one = found.sums.error, namespace(x).ones_like(x[0])
    if is_traced(problem, x) or problem.is_instrumented or not problem.plant.model._is_rational:
        return one
    is_inexact = problem.count * rounding_level(problem) ** 2 < error < np.inf
    if not (is_inexact and (depends or any(r.colour.order.any() for r in found.residuals))):
        return one
    freed, start, region = as_black_box(problem, x, limits)
    if freed.layout.plant > _MOST_COEFFICIENTS:
        return one
    run, least, *_ = minimise(freed, start, region, _ROUGH)
    colour = 1 if problem.is_spectral else slow_noise(output_errors(freed, run.x, freed))
    # By BIC, with every coefficient of the black box counted as a further one.
    gain = problem.count * np.log(error / least) / colour
    is_clear = gain > freed.layout.plant * np.log(problem.count)
    return least / error if is_clear and (depends or least < _FAR_BETTER * error) else one
