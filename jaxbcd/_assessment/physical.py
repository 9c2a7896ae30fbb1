"""The sums behind the covariance of a physical fit, and which of its unknowns are redundant."""

from functools import partial
from typing import Any

import numpy as np
from jaxtyping import Array, Bool, Float

from jaxbcd._assessment.lines import colour_of_lines
from jaxbcd._assessment.noise import colour_of, gradient_variance
from jaxbcd._assessment.statistics import (
    Evaluation,
    Residual,
    Statistics,
    Sums,
    evaluation,
    scored_part,
    sums_by_segment,
)
from jaxbcd._base.arrays import namespace
from jaxbcd._base.control import constant, for_loop
from jaxbcd._base.linear import equilibrated, gram, inverse_where, matmul, ridge, root
from jaxbcd._objective import Record, summed
from jaxbcd._objective.outputs import output_sums, over_outputs
from jaxbcd._objective.physical.problem import PhysicalProblem
from jaxbcd._objective.physical.slopes import Signals, balance, products, signals_of, visible

# An unknown is redundant if the others imitate it to within this many ridges. It is where the
# verdict calls equations singular.
_REDUNDANT = 50.0


@evaluation.register
def _evaluation(problem: PhysicalProblem, x: Array, free: Bool[Array, " unknowns"]) -> Evaluation:
    """Redundant unknowns count as unseen, so that the others have the errors of a regular fit."""
    xp, signals = namespace(problem, x), problem.each(partial(signals_of, problem, x))
    counts = problem.by_output(problem.each_output(lambda r: scored_part(problem, r).observations))
    error, weights, _ = balance(problem, tuple(s.errors for s in signals), problem.counts)

    def sums_of(record: Record, own: Signals) -> tuple[Array, ...]:
        rows, errors, slopes = own
        pairs = [(rows, rows)] + ([] if slopes is None else [(rows, slopes), (slopes, slopes)])
        sums = [products(weights, rows, errors[:, None])[:, 0]]
        sums += [products(weights, *pair) for pair in pairs]
        return tuple(problem.spread(part, record) for part in sums)

    descent, information, *with_slopes = summed(problem.each(sums_of, signals))
    seen = _independent(problem, free & visible(problem, information.diagonal()), information)
    inverse = inverse_where(seen, information) if problem.is_spectral else None
    noises = problem.each(partial(_noise, problem, weights, inverse), signals)
    variance, by_record = zip(*noises, strict=True)
    residuals = tuple(map(problem.as_signals, by_record))
    sums = Sums(information, summed(variance), descent, error, counts.sum(), tuple(with_slopes))
    energy = (weights * output_sums(tuple(group.y**2 for group in problem.groups))).sum()
    return Evaluation(sums, xp.asarray(seen), residuals, weights, (energy, energy))


def _noise(
    problem: PhysicalProblem, weights: Array, inverse: Array | None, record: Record, own: Signals
) -> tuple[Float[Array, "unknowns unknowns"], Residual]:
    """The covariance of Σφ̂v over one record, and the residual of each of its signals."""
    xp, (rows, errors, _) = namespace(own), own
    by_signal = weights.repeat(len(errors) // len(weights))

    def of_lines(alone: Record, rows: Array, error: Array, weight: Array) -> tuple[Array, Residual]:
        colour = colour_of_lines(alone, error, weight * (matmul(inverse, rows) * rows).sum(axis=0))
        return gradient_variance(colour, weight * rows), Residual(error, colour)

    def in_time(
        alone: Record, rows: Array, error: Array, *unmixed: Array
    ) -> tuple[Array, Residual]:
        colour = colour_of(scored_part(problem, alone), unmixed[1])
        residual = Residual(error, colour, *sums_by_segment(problem, alone, error, rows))
        return gradient_variance(colour, unmixed[0]), residual

    if problem.is_spectral:
        variances, residuals = over_outputs(of_lines, record, rows, errors, by_signal)
    else:
        unmixed: Any = by_signal[:, None, None] * rows, errors
        if len(errors) > 1 and record.factors is None:
            # A disturbance reaches several outputs. With e = L ε, Σφ̂e is a sum over independent ε.
            shared = gram(errors)
            sizes = root(shared.diagonal())
            sizes = xp.where(sizes > 0, sizes, 1)
            floor = np.finfo(errors.dtype).eps ** 0.5 * np.eye(len(errors), dtype=errors.dtype)
            alike = xp.where(xp.isfinite(shared).all(), shared / sizes / sizes[:, None], 0)
            mixing = sizes[:, None] * xp.linalg.cholesky(alike + floor)
            mixed = matmul(mixing.T, unmixed[0].reshape(len(rows), -1)).reshape(rows.shape)
            unmixed = mixed, matmul(xp.linalg.inv(mixing), errors)
        variances, residuals = over_outputs(in_time, record, rows, errors, *unmixed)
    return problem.spread(variances.sum(axis=0), record), residuals


def _independent(problem: PhysicalProblem, free: Array, information: Array) -> Array:
    """A largest set of unknowns of which none imitates the others, by Cholesky's pivots.

    States and trends are taken first, so that a parameter which they imitate is the one left out.
    """
    xp, places = namespace(free, information), np.arange(len(free))
    left = constant(equilibrated(free, information, information.diagonal())[0])

    def take(_: Any, state: tuple[Array, Array]) -> tuple[Array, Array]:
        left, taken = state
        is_new = free & ~taken & (left.diagonal() > _REDUNDANT * ridge(left.dtype))
        pivot = xp.argmax(xp.where(is_new, left.diagonal() + ~problem.is_parameter, 0))
        row = xp.where(is_new[pivot], left[pivot] / abs(left[pivot, pivot]) ** 0.5, 0)
        return left - xp.outer(row, row), taken | (is_new & (places == pivot))

    return for_loop(0, len(free), take, (left, free & False))[1]


def null_directions(
    problem: PhysicalProblem, free: Array, found: Statistics
) -> Float[Array, "unknowns unknowns"]:
    """A row for each redundant unknown: a change of it and others that leaves the fit as it is."""
    xp, (information, inverse) = namespace(found), constant((found.sums.information, found.inverse))
    redundant, sizes = free & (inverse.diagonal() == 0), root(information.diagonal())
    imitations = matmul(information, inverse) * visible(problem, information.diagonal())[:, None]
    # Half the digits of the normal equations are lost to their condition.
    takes_part = abs(imitations) * sizes > np.finfo(inverse.dtype).eps ** 0.3 * sizes[:, None]
    directions = np.eye(len(free), dtype=inverse.dtype) - xp.where(takes_part, imitations, 0)
    return xp.where(redundant[:, None], directions, 0)
