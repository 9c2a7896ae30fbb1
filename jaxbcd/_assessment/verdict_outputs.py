"""The status of a fit whose outputs share their regressors, and what its notices need."""

from dataclasses import replace

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxbcd._assessment.confounding import novelty_of
from jaxbcd._assessment.diagnosis import depends_on_inputs
from jaxbcd._assessment.verdict import (
    first_that_applies,
    held_and_gain,
    is_singular,
    run_off,
    stationary_gain,
)
from jaxbcd._base.arrays import namespace
from jaxbcd._base.linear import gram, inverse_where, ridge
from jaxbcd._objective import Limits, Projection, Separable, leading_residuals
from jaxbcd._objective.sharing import by_output
from jaxbcd._results.evidence import SharedEvidence
from jaxbcd._results.status import Status
from jaxbcd._solvers import Run

# A bound that holds back this share of Σe² stands where the data call for an unstable pole.
_PUSHING = 0.2


def judge(
    problem: Separable,
    run: Run,
    limits: Limits,
    found: Projection,
    significance: Float[Array, " blocks"],
    sound: Bool[Array, ""],
) -> tuple[Int[Array, ""], Bool[Array, " unknowns"], SharedEvidence]:
    """The status, the unknowns that a bound holds, and the evidence."""
    xp, x, sums, layout = namespace(run, found), run.x, found.normal, problem.layout
    unknowns = limits.free.sum() + problem.present.sum() * len(found.weights)
    variance = sums.error / xp.maximum(problem.count - unknowns, 1)
    energy = (found.weights * by_output(tuple(group.y**2 for group in problem.groups))).sum()
    allowed, _ = stationary_gain(replace(problem, energy=energy, variation=energy), variance)
    held, gain = held_and_gain(problem, x, limits, sums, allowed)
    stationary, moving = gain <= allowed, limits.free & ~held

    inverse = inverse_where(moving & (sums.weight > 0), sums.information)
    forced = problem.places[:, : problem.forced_slots].max() + 1
    is_told_apart = (found.inflation > 0) & (found.inflation < 0.02 / ridge(x.dtype))
    confounded = (problem.present & ~is_told_apart)[:forced].any()
    singular = is_singular(moving, sums.information, inverse) | confounded
    novelty = _input_novelty(problem)
    too_slow, too_fast = run_off(problem, x, moving)
    undamped = layout.split(held & (x <= limits.lower)).a[:, 0] & bool(problem.sharing.modal)
    withheld = layout.split(sums.descent**2 / xp.where(sums.weight > 0, sums.weight, np.inf)).a
    pushes = (too_slow | run.aimed_unstable) & ~stationary & (gain > _PUSHING * sums.error)
    pushes |= xp.any(undamped & (withheld[:, 0] > _PUSHING * sums.error))
    status = first_that_applies(
        {
            Status.NOT_FINITE: ~(sound & xp.isfinite(sums.error + sums.weight.sum() + x.sum())),
            Status.NOT_EXCITED: singular & (novelty.min() < np.finfo(x.dtype).eps ** 0.5),
            Status.UNSTABLE: pushes & problem.stable,
            Status.UNIDENTIFIABLE: singular | (~stationary & (too_slow | too_fast)),
            Status.CONVERGED: stationary,
            Status.MAX_ITERATIONS: run.exhausted,
        }
    )
    at_bound = layout.split(limits.free & ((x <= limits.lower) | (x >= limits.upper)))
    means = by_output(found.residuals) ** 2 / xp.maximum(found.counts, 1)
    is_level = (means > xp.maximum(0.1 * found.errors, 1e-8 * found.counts)).any()
    evidence = SharedEvidence(
        samples=problem.count,
        unknowns=unknowns.astype(x.dtype),
        percents=found.errors,
        significance=significance,
        poles_at_bound=at_bound.a.any(axis=1),
        delay_at_bound=at_bound.delay.any(),
        input_novelty=novelty,
        has_level=is_level & (not problem.is_spectral),
        depends=depends_on_inputs(problem, leading_residuals(problem, x, found)),
    )
    return status, held, evidence


def _input_novelty(problem: Separable) -> Float[Array, " inputs"]:
    """Zero for an input that is read and never moves."""
    xp, is_read = namespace(problem), problem.wiring.any(axis=(0, 1))
    if problem.is_spectral:
        return xp.ones(len(is_read), problem.count.dtype)
    products = problem.total(lambda r: gram(r.centred_inputs if problem.has_offset else r.u))
    novelty = novelty_of(is_read, products) * (products.diagonal() > 0)
    return xp.where(is_read, novelty, 1)
