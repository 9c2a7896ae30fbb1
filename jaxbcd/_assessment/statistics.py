"""One pass over the records for the cost, the covariance, and the sums that diagnose a fit."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxbcd._assessment.excitation import Excitation, excitation
from jaxbcd._assessment.instability import anticipates, diverges
from jaxbcd._assessment.noise import gradient_variance
from jaxbcd._base.arrays import namespace
from jaxbcd._base.control import constant, map_rows, window
from jaxbcd._base.linear import gram, inverse_where, matmul
from jaxbcd._objective import Problem, Record, linearised, visible

_SEGMENTS = 32
_PIECE = 32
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
    early_excess: Float[Array, ""]  # the part of Σe² by which the start exceeds its due
    unstable_records: Int[Array, ""]


class Statistics(NamedTuple):
    """The sums, the inverse of their information in the free unknowns, and what follows."""

    sums: Sums
    inverse: Float[Array, "unknowns unknowns"]
    covariance: Float[Array, "unknowns unknowns"]
    noise_variance: Float[Array, ""]
    excitation: Excitation


def statistics(
    problem: Problem, x: Float[Array, " unknowns"], free: Bool[Array, " unknowns"]
) -> Statistics:
    """The covariance is the sandwich H⁻¹·var(Σφ̂v)·H⁻¹, which holds for coloured noise."""
    xp = namespace(problem, x)
    none_frozen = xp.all(problem.layout.split(free).a.any(axis=1) | (problem.poles == 0))
    sums = problem.total(lambda record: _sums(problem, x, record, none_frozen))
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
    return Statistics(sums, inverse, covariance, variance, excitation(problem, free))


def _sums(
    problem: Problem, x: Float[Array, " unknowns"], record: Record, none_frozen: Array
) -> Sums:
    jacobian, error = linearised(problem, x, record)
    xp = namespace(error)
    ones = record.observed(xp.ones_like(error))
    by_piece = _gram_by_piece(record, jacobian, error[None], ones[None])
    products, late = by_piece.sum(0), by_piece[_GRAM_PIECES // 2 :].sum(0)
    information = products[:-2, :-2]
    variance = gradient_variance(record, jacobian, error, information)
    local = (information, late[:-2, :-2], variance, products[:-2, -2], products[:-2, -1])

    error, record, total = constant((error, record, products[-2, -2]))
    energies = _running_energies(error, record)
    elapsed = np.arange(1, _SEGMENTS // 2 + 1, dtype=error.dtype) / _SEGMENTS
    excess = xp.max((energies[0, : len(elapsed)] - elapsed * total) / (1 - elapsed), initial=0)
    # A frozen block is reason enough for a poor fit.
    poor = none_frozen & (total / record.observations > 0.4 * problem.variation / problem.count)
    unstable = diverges(energies, record) | anticipates(error, record, poor)
    spread = (problem.spread(part, record) for part in local)
    return Sums._make((*spread, products[-2, -2], products[-2, -1], excess, unstable.astype(int)))


def _gram_by_piece(
    record: Record, *signals: Float[Array, "_ samples"]
) -> Float[Array, "pieces rows rows"]:
    """Half the pieces lie on either side of the record's middle. One at a time stays in cache."""
    xp, samples, half = namespace(signals), len(record.y), _GRAM_PIECES // 2
    width = -(-samples // _GRAM_PIECES)
    # Only at run time is it known how far padding has moved the middle.
    margins = (_GRAM_PIECES, _GRAM_PIECES if record.clock.padding is None else half * width)
    padded = [_with_margins(rows, *margins) for rows in signals]
    middle = margins[0] + (record.clock.first + samples) // 2

    def of_piece(start: Int[Array, ""]) -> Float[Array, "rows rows"]:
        return gram(xp.concatenate([window(p, start, width) for p in padded]))

    return map_rows(of_piece, middle + width * xp.arange(-half, half, dtype="int32"))


def _with_margins(rows: Float[Array, "rows samples"], before: int, after: int) -> Array:
    xp = namespace(rows)
    zeros = (xp.zeros((len(rows), count), rows.dtype) for count in (before, after))
    return xp.concatenate([next(zeros), rows, next(zeros)], axis=1)


def _running_energies(
    error: Float[Array, " samples"], record: Record
) -> Float[Array, "3 segments"]:
    """Sums of squares of the residual, output and inputs, up to the end of each equal segment."""
    xp, samples, first = namespace(error), len(error), record.clock.first
    squares = xp.stack([error**2, record.y**2, sum(u**2 for u in record.u)])
    pieces = _with_margins(squares, 0, _PIECE - samples % _PIECE).reshape(3, -1, _PIECE)
    share = np.arange(1, _SEGMENTS + 1, dtype=error.dtype) / _SEGMENTS
    whole, rest = divmod(first + xp.round(record.length * share).astype("int32"), _PIECE)
    before = (np.arange(pieces.shape[1]) < whole[:, None]).astype(error.dtype)
    partly = xp.sum(pieces[:, whole] * (np.arange(_PIECE) < rest[:, None]), axis=-1)
    return gram(matmul(pieces, xp.ones(_PIECE, error.dtype)), before) + partly
