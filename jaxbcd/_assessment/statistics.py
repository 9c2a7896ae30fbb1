"""One pass over the records for the cost, the covariance, and the sums that diagnose a fit."""

from typing import NamedTuple

from jaxtyping import Array, Bool, Float, Int

from jaxbcd._assessment.noise import Colour, colour_of, gradient_variance
from jaxbcd._assessment.segments import running_sums, with_margins
from jaxbcd._base.arrays import namespace
from jaxbcd._base.control import map_rows, window
from jaxbcd._base.linear import gram, inverse_where
from jaxbcd._objective import Problem, Record, linearised, summed, visible

_GRAM_PIECES = 8


class Sums(NamedTuple):
    """Sums over all records."""

    information: Float[Array, "unknowns unknowns"]  # Σφ̂φ̂ᵀ
    late_information: Float[Array, "unknowns unknowns"]  # the same over second halves
    gradient_variance: Float[Array, "unknowns unknowns"]  # the covariance of Σφ̂v
    descent: Float[Array, " unknowns"]  # Σφ̂e
    column_sums: Float[Array, " unknowns"]  # Σφ̂
    error: Float[Array, ""]  # Σe²
    error_sum: Float[Array, ""]  # Σe


class Residual(NamedTuple):
    """Of one record. The running sums are of φ̂, e, the weight, and the weighted time."""

    error: Float[Array, " samples"]
    colour: Colour
    running_sums: Float[Array, "local+3 segments"]


class Statistics(NamedTuple):
    """The sums, the inverse of their information in the free unknowns, and what follows."""

    sums: Sums
    inverse: Float[Array, "unknowns unknowns"]
    covariance: Float[Array, "unknowns unknowns"]
    noise_variance: Float[Array, ""]
    residuals: tuple[Residual, ...]  # stacked by group


def statistics(
    problem: Problem, x: Float[Array, " unknowns"], free: Bool[Array, " unknowns"]
) -> Statistics:
    """The covariance is the sandwich H⁻¹·var(Σφ̂v)·H⁻¹, which holds for coloured noise."""
    xp = namespace(problem, x)
    by_group, residuals = zip(*problem.each(lambda record: _sums(problem, x, record)), strict=True)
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
    return Statistics(sums, inverse, covariance, variance, residuals)


def _sums(problem: Problem, x: Float[Array, " unknowns"], record: Record) -> tuple[Sums, Residual]:
    jacobian, error = linearised(problem, x, record)
    xp, seen = namespace(error), record.seen.astype(error.dtype)
    by_piece = _gram_by_piece(record, jacobian, error[None])
    products, late = by_piece.sum(0), by_piece[_GRAM_PIECES // 2 :].sum(0)
    information, colour = products[:-1, :-1], colour_of(record, error)
    others = xp.stack([error, seen, seen * record.clock.times(len(error))])
    running = xp.concatenate([running_sums(rows, record) for rows in (jacobian, others)])
    variance = gradient_variance(colour, jacobian, information)
    local = (information, late[:-1, :-1], variance, products[:-1, -1], running[:-3, -1])
    spread = (problem.spread(part, record) for part in local)
    return Sums._make((*spread, products[-1, -1], running[-3, -1])), Residual(
        error, colour, running
    )


def _gram_by_piece(
    record: Record, *signals: Float[Array, "_ samples"]
) -> Float[Array, "pieces rows rows"]:
    """Half the pieces lie on either side of the record's middle. One at a time stays in cache."""
    xp, samples, half = namespace(signals), len(record.y), _GRAM_PIECES // 2
    width = -(-samples // _GRAM_PIECES)
    # Only at run time is it known how far padding has moved the middle.
    margins = (_GRAM_PIECES, _GRAM_PIECES if record.clock.padding is None else half * width)
    padded = [with_margins(rows, *margins) for rows in signals]
    middle = margins[0] + (record.clock.first + samples) // 2

    def of_piece(start: Int[Array, ""]) -> Float[Array, "rows rows"]:
        return gram(xp.concatenate([window(p, start, width) for p in padded]))

    return map_rows(of_piece, middle + width * xp.arange(-half, half, dtype="int32"))
