"""One pass over the records for the cost, the covariance, and the sums that diagnose a fit."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxbcd._assessment.instability import anticipates, diverges
from jaxbcd._assessment.noise import gradient_variance
from jaxbcd._base.linear import gram, inverse_where
from jaxbcd._objective import Problem, Record, linearised, visible

_SEGMENTS = 32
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


def statistics(
    problem: Problem, x: Float[Array, " unknowns"], free: Bool[Array, " unknowns"]
) -> Statistics:
    """The covariance is the sandwich H⁻¹·var(Σφ̂v)·H⁻¹, which holds for coloured noise."""
    none_frozen = jnp.all(problem.layout.split(free).a.any(axis=1) | (problem.poles == 0))
    sums = problem.total(lambda record: _sums(problem, x, record, none_frozen))
    seen = free & visible(problem, x, jnp.diag(sums.information))
    inverse = inverse_where(seen, sums.information)
    spare = jnp.maximum(problem.count - free.sum(), 1)
    # The white part is taken apart: for singular equations the sandwich would cancel it away.
    white = sums.error / jnp.maximum(problem.count, 1)
    colour = sums.gradient_variance - white * sums.information
    covariance = white * inverse + gram(gram(inverse, colour), inverse)
    covariance = (covariance + covariance.T) * (problem.count / spare / 2)
    positive = jnp.all((jnp.diag(covariance) > 0) | ~seen)
    variance = sums.error / spare
    return Statistics(sums, inverse, jnp.where(positive, covariance, variance * inverse), variance)


def _sums(
    problem: Problem, x: Float[Array, " unknowns"], record: Record, none_frozen: Array
) -> Sums:
    jacobian, error = linearised(problem, x, record)
    ones = record.observed(jnp.ones_like(error))
    by_piece, starts = _gram_by_piece(jacobian, error[None], ones[None])
    is_late = starts >= jnp.minimum((record.padding + record.length) // 2, starts[-1])
    products, late = by_piece.sum(0), jnp.sum(is_late[:, None, None] * by_piece, axis=0)
    information = products[:-2, :-2]
    variance = gradient_variance(record, jacobian, error, information)
    local = (information, late[:-2, :-2], variance, products[:-2, -2], products[:-2, -1])

    error, record, total = lax.stop_gradient((error, record, products[-2, -2]))
    energies = _running_energies(error, record)
    elapsed = np.arange(1, _SEGMENTS // 2 + 1, dtype=error.dtype) / _SEGMENTS
    excess = jnp.max((energies[0, : len(elapsed)] - elapsed * total) / (1 - elapsed), initial=0)
    # A frozen block is reason enough for a poor fit.
    poor = none_frozen & (total / record.observations > 0.4 * problem.variation / problem.count)
    unstable = diverges(energies, record) | anticipates(error, record, poor)
    spread = (problem.spread(part, record) for part in local)
    return Sums._make((*spread, products[-2, -2], products[-2, -1], excess, unstable.astype(int)))


def _gram_by_piece(
    *signals: Float[Array, "_ samples"],
) -> tuple[Float[Array, "pieces rows rows"], np.ndarray]:
    """And the first sample of each piece. A piece at a time stays in cache."""
    padded, width, starts = _in_whole_pieces(signals, _GRAM_PIECES)

    def of_piece(start: Int[Array, ""]) -> Float[Array, "rows rows"]:
        return gram(jnp.concatenate([lax.dynamic_slice_in_dim(p, start, width, 1) for p in padded]))

    return lax.map(of_piece, starts), starts


def _running_energies(
    error: Float[Array, " samples"], record: Record
) -> Float[Array, "3 segments"]:
    """Sums of squares of the residual, output and inputs, up to the end of each equal segment."""
    padded, width, starts = _in_whole_pieces((error[None], record.y[None], record.u), 4 * _SEGMENTS)
    cuts = [rows.reshape(len(rows), -1, width) for rows in padded]
    # Behind the barrier XLA sums the squares in one pass.
    squares = [jnp.sum(lax.optimization_barrier(pieces) ** 2, axis=-1) for pieces in cuts]
    energies = jnp.stack([by_row.sum(0) for by_row in squares])
    share = np.arange(1, _SEGMENTS + 1, dtype=error.dtype) / _SEGMENTS
    ends = record.padding + (record.length - record.padding) * share
    covered = (ends[:, None] - starts) / jnp.clip(record.length - starts, 1, width)
    return gram(energies, jnp.clip(covered, 0, 1).astype(error.dtype))


def _in_whole_pieces(
    signals: tuple[Float[Array, "_ samples"], ...], count: int
) -> tuple[list[Float[Array, "_ pieces*width"]], int, np.ndarray]:
    """The signals filled out with zeros, the width of a piece, and the first sample of each.

    The pieces are fixed, because only at run time is the record's padding known.
    """
    samples = signals[0].shape[1]
    width = -(-samples // count)
    padded = [jnp.pad(rows, ((0, 0), (0, -samples % width))) for rows in signals]
    return padded, width, np.arange(0, samples, width, dtype=np.int32)
