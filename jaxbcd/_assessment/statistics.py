"""One pass over the records for the cost, the covariance, and the sums that diagnose a fit."""

from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from jaxbcd._assessment.lines import noise_levels
from jaxbcd._assessment.noise import Colour, colour_of, gradient_variance
from jaxbcd._assessment.segments import products_and_late, running_sums, squares_of
from jaxbcd._base.arrays import namespace
from jaxbcd._base.linear import gram, inverse_where, matmul
from jaxbcd._objective import Problem, Record, linearised, summed, visible, whitened_signals
from jaxbcd._objective.autoregression import usable_lags
from jaxbcd._objective.instruments import LAGS


class Sums(NamedTuple):
    """Sums over all records."""

    information: Float[Array, "unknowns unknowns"]  # Σφ̂φ̂ᵀ
    late_information: Float[Array, "unknowns unknowns"]  # the same over second halves
    gradient_variance: Float[Array, "unknowns unknowns"]  # the covariance of Σφ̂v
    descent: Float[Array, " unknowns"]  # Σφ̂e
    column_sums: Float[Array, " unknowns"]  # Σφ̂
    error: Float[Array, ""]  # Σe²
    error_sum: Float[Array, ""]  # Σe
    # With a reference, φ̂ above is the instrument ζ. These are Σζφ̂ᵀ and Σφ̂φ̂ᵀ of the slopes.
    with_slopes: tuple[Float[Array, "unknowns unknowns"], ...] = ()


class Residual(NamedTuple):
    """Of one record. A frequency response has no segments.

    Attributes:
        sums: Of φ̂, e, 1 and the time, over the observed samples up to the end of each segment.
        energies: Likewise, of the squares of e, the output and the inputs.
    """

    error: Float[Array, " samples"]
    colour: Colour
    sums: Float[Array, "local+3 segments"]
    energies: Float[Array, "3 segments"]


class Statistics(NamedTuple):
    """The sums, the inverse of their information in the free unknowns, and what follows.

    `strength` is how many times better than chance a reference explains the worst of the slopes.
    """

    sums: Sums
    inverse: Float[Array, "unknowns unknowns"]
    covariance: Float[Array, "unknowns unknowns"]
    noise_variance: Float[Array, ""]
    residuals: tuple[Residual, ...]  # stacked by group
    strength: Float[Array, ""] | None = None


def statistics(
    problem: Problem, x: Float[Array, " unknowns"], free: Bool[Array, " unknowns"]
) -> Statistics:
    """The covariance is the sandwich H⁻¹·var(Σφ̂v)·H⁻¹, which holds for coloured noise."""
    xp = namespace(problem, x)
    of_record = partial(_sums_of_lines, free) if problem.is_spectral else _sums
    by_group, residuals = zip(*problem.each(partial(of_record, problem, x)), strict=True)
    sums = summed(by_group)
    seen = free & visible(problem, x, xp.diag(sums.information))
    inverse = inverse_where(seen, sums.information)
    spare = xp.maximum(problem.count - free.sum(), 1)
    # The white part is taken apart: for singular equations the sandwich would cancel it away.
    white = sums.error / xp.maximum(problem.count, 1)
    colour = sums.gradient_variance - white * sums.information
    covariance = white * inverse + gram(gram(inverse, colour), inverse)
    covariance = (covariance + covariance.T) * (problem.count / spare / 2)
    positive = xp.all((xp.diag(covariance) > 0) | ~seen)
    variance = sums.error / spare
    covariance = xp.where(positive, covariance, variance * inverse)
    if not problem.is_instrumented:
        return Statistics(sums, inverse, covariance, variance, residuals)
    correction, strength = _of_instruments(problem, seen, sums)
    covariance = gram(gram(correction, covariance), correction)
    return Statistics(sums, inverse, covariance, variance, residuals, strength)


def _of_instruments(
    problem: Problem, seen: Array, sums: Sums
) -> tuple[Float[Array, "unknowns unknowns"], Float[Array, ""]]:
    """(Σζφ̂ᵀ)⁻¹ Σζζᵀ, which is 1 for perfect instruments; and their `strength`."""
    xp, information, (crossed, direct) = namespace(sums), sums.information, sums.with_slopes
    bread = inverse_where(seen, crossed, information.diagonal())
    variances = (matmul(bread, information) * bread).sum(axis=1)
    shares = inverse_where(seen, direct).diagonal() / xp.where(variances > 0, variances, np.inf)
    share = xp.where(seen & (np.arange(len(seen)) < problem.layout.plant), shares, 1).min()
    by_chance = usable_lags(problem.count, LAGS).sum() / problem.count
    return matmul(bread, information), share / xp.maximum(1 - share, 1e-6) / by_chance


def _sums(problem: Problem, x: Float[Array, " unknowns"], record: Record) -> tuple[Sums, Residual]:
    with_slopes: tuple[Array, ...] = ()
    if record.is_instrumented:
        jacobian, error, slopes = whitened_signals(problem, x, record)
        assert slopes is not None
        with_slopes = tuple(problem.spread(gram(r, slopes), record) for r in (jacobian, slopes))
    else:
        jacobian, error = linearised(problem, x, record)
    seen = record.seen.astype(error.dtype)
    squares = squares_of(record, error, seen, problem.layout.trend > 0)
    sums = running_sums(
        [jacobian, error, seen, seen * record.clock.times(len(error)), *squares], record
    )
    products, late = products_and_late([jacobian, error[None]], record)
    colour, totals = colour_of(record, error), sums[: len(products), -1]
    information = products[:-1, :-1]
    variance = gradient_variance(colour, jacobian, information)
    local = (information, late[:-1, :-1], variance, products[:-1, -1], totals[:-1])
    spread = (problem.spread(part, record) for part in local)
    residual = Residual(error, colour, sums[:-3], sums[-3:])
    return Sums._make((*spread, products[-1, -1], totals[-1], with_slopes)), residual


def _sums_of_lines(
    free: Bool[Array, " unknowns"], problem: Problem, x: Float[Array, " unknowns"], record: Record
) -> tuple[Sums, Residual]:
    """The noise may differ from line to line, and be alike at neighbouring ones."""
    jacobian, error = linearised(problem, x, record)
    xp, products = namespace(error), gram(namespace(error).concatenate([jacobian, error[None]]))
    information, descent, total = products[:-1, :-1], products[:-1, -1], products[-1, -1]
    levels = noise_levels(record, jacobian, information, free, error)
    colour, scaled = colour_of(record, error / levels), jacobian * levels
    variance, none = gradient_variance(colour, scaled, gram(scaled)), xp.zeros((0, 0), x.dtype)
    sums = Sums(information, information, variance, descent, 0 * descent, total, 0 * total)
    return sums, Residual(error, colour, none, none)
