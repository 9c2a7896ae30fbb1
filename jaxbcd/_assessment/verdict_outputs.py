"""The status of a fit whose outputs share their regressors, and what its notices need."""

from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxbcd._assessment.confounding import novelty_of
from jaxbcd._assessment.diagnosis import depends_on_inputs
from jaxbcd._assessment.outputs import significance, weighted_shapes
from jaxbcd._assessment.verdict import (
    first_that_applies,
    held_and_gain,
    is_singular,
    run_off,
    stationary_gain,
)
from jaxbcd._base.arrays import namespace
from jaxbcd._base.control import when
from jaxbcd._base.linear import gram, inverse_where, ridge
from jaxbcd._objective import Limits, Projection, Separable, leading_residuals
from jaxbcd._objective.separable.sharing import by_output, fit_percents
from jaxbcd._results.evidence import SharedEvidence
from jaxbcd._results.status import Status
from jaxbcd._solvers import Run

# A bound that holds back this share of Σe² stands where the data call for an unstable pole.
_PUSHING = 0.2
# Σe² of a close fit over Σy²; then the significance of a mode that counts, or its share of Σe².
_CLOSE, _FAR_OUT, _LARGE_SHARE = 0.02, 50.0, 0.2
_ALIKE = 0.8


def judge(
    problem: Separable,
    run: Run,
    limits: Limits,
    found: Projection,
    worth: Float[Array, " blocks"],
    sound: Bool[Array, ""],
) -> tuple[Int[Array, ""], Bool[Array, " unknowns"], SharedEvidence]:
    """The status, the unknowns that a bound holds, and the evidence."""
    xp, x, sums, layout = namespace(run, found), run.x, found.normal, problem.layout
    unknowns = limits.free.sum() + problem.present.sum() * len(found.weights)
    variance = sums.error / xp.maximum(problem.count - unknowns, 1)
    energy = _energy(problem, found)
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
    errors = xp.where(status == Status.NOT_FINITE.value, np.nan, found.errors)
    means = by_output(found.residuals) ** 2 / xp.maximum(found.counts, 1)
    is_level = (means > xp.maximum(0.1 * found.errors, 1e-8 * found.counts)).any()
    evidence = SharedEvidence(
        samples=problem.count,
        unknowns=unknowns.astype(x.dtype),
        percents=fit_percents(problem, errors)[1],
        significance=worth,
        poles_at_bound=at_bound.a.any(axis=1),
        delay_at_bound=at_bound.delay.any(),
        input_novelty=novelty,
        has_level=is_level & (not problem.is_spectral),
        depends=_depends(problem, x, found),
    )
    return status, held, evidence


def standing(problem: Separable, x: Array, found: Projection) -> Float[Array, " blocks"]:
    """Above 1, a mode counts. This runs outside a transform only.

    What a close fit of a real structure leaves is mostly non-linearity and drift, and further
    modes would mop that up without end. There a mode must stand far out.
    """
    worth: Any = significance(problem, x, found)
    if _is_close(problem, found) and _depends(problem, x, found):
        clear = np.maximum(worth / _FAR_OUT, found.losses / (_LARGE_SHARE * found.normal.error))
        worth = np.minimum(worth, clear)
    return worth / (1 + worth * _shadows(problem, x, found))


def _shadows(problem: Separable, x: Array, found: Projection) -> Bool[Array, " blocks"]:
    """Which modes have a stronger one within a line of the spectrum, with a like shape."""
    a1, a2 = np.asarray(problem.layout.split(x).a).T
    poles = np.where(problem.poles > 0, (np.sqrt(a1**2 - 4 * a2 + 0j) - a1) / (2 * a2), np.nan)
    shapes = weighted_shapes(problem, found)
    overlap = (np.einsum("qbo,sco->bcqs", shapes, shapes) ** 2).sum(axis=(2, 3))
    is_alike = overlap > _ALIKE * np.sqrt(np.outer(overlap.diagonal(), overlap.diagonal()))
    is_near = abs(poles[:, None] - poles) < 2 * np.pi / problem.duration
    return (is_near & is_alike & (found.losses[:, None] < found.losses)).any(axis=1)


def is_poor(problem: Separable, x: Array, found: Projection) -> Bool[Array, ""]:
    """Whether a fit leaves much, and not only noise."""
    is_loose = ~_is_close(problem, found)
    return when(is_loose, lambda: _depends(problem, x, found), is_loose)


def _is_close(problem: Separable, found: Projection) -> Bool[Array, ""]:
    return found.normal.error < _CLOSE * _energy(problem, found)


def _depends(problem: Separable, x: Array, found: Projection) -> Bool[Array, ""]:
    return depends_on_inputs(problem, leading_residuals(problem, x, found))


def _energy(problem: Separable, found: Projection) -> Float[Array, ""]:
    return (found.weights * by_output(tuple(group.y**2 for group in problem.groups))).sum()


def _input_novelty(problem: Separable) -> Float[Array, " inputs"]:
    """Zero for an input that is read and never moves."""
    xp, is_read = namespace(problem), problem.wiring.any(axis=(0, 1))
    if problem.is_spectral:
        return xp.ones(len(is_read), problem.count.dtype)
    products = problem.total(lambda r: gram(r.centred_inputs if problem.has_offset else r.u))
    novelty = novelty_of(is_read, products) * (products.diagonal() > 0)
    return xp.where(is_read, novelty, 1)
