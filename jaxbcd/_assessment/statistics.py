"""One pass over the records for the cost, the covariance, and the sums that diagnose a fit."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxbcd._assessment.noise import gradient_variance
from jaxbcd._linear import combination, gram, inverse_where
from jaxbcd._objective import Problem, Record, linearised, visible

_SEGMENTS = 32


class Sums(NamedTuple):
    """Over all records: products of the signals [φ̂, e, 1], of φ̂ in the second half, and the
    variance of Σφ̂v."""

    products: Float[Array, "unknowns unknowns"]
    late_products: Float[Array, "unknowns unknowns"]
    gradient_variance: Float[Array, "unknowns unknowns"]
    descent: Float[Array, " unknowns"]
    column_sums: Float[Array, " unknowns"]
    error: Float[Array, ""]
    error_sum: Float[Array, ""]


class Statistics(NamedTuple):
    """Attributes:
    inverse: The inverse of Σφ̂φ̂ᵀ in the free unknowns.
    variance: The variance of the residual, corrected for the number of unknowns.
    error_energy: For each record, Σe² up to the end of each of its equal segments.
    input_energy: The same for the inputs.
    """

    sums: Sums
    inverse: Float[Array, "unknowns unknowns"]
    covariance: Float[Array, "unknowns unknowns"]
    variance: Float[Array, ""]
    error_energy: Float[Array, "records segments"]
    input_energy: Float[Array, "records segments"]


def statistics(
    problem: Problem, x: Float[Array, " unknowns"], free: Bool[Array, " unknowns"]
) -> Statistics:
    """The covariance is the sandwich H⁻¹·var(Σφ̂v)·H⁻¹, which holds for coloured noise."""

    def of_record(record: Record) -> tuple[Sums, Array, Array]:
        jacobian, error = linearised(problem, x, record)
        ones = record.observed(jnp.ones_like(error))
        signals, half = jnp.concatenate([jacobian, error[None], ones[None]]), len(error) // 2
        late = gram(signals[:, half:])
        products = gram(signals[:, :half]) + late
        information = products[:-2, :-2]
        variance = gradient_variance(record, jacobian, error, information)
        local = (information, late[:-2, :-2], variance, products[:-2, -2], products[:-2, -1])
        spread = (problem.spread(part, record) for part in local)
        sums = Sums._make((*spread, products[-2, -2], products[-2, -1]))
        return sums, _accumulated(error[None], record), _accumulated(record.u, record)

    groups = problem.each(of_record)
    sums = Sums._make(sum(group[0][i].sum(0) for group in groups) for i in range(len(Sums._fields)))
    inverse = inverse_where(free & visible(problem, x, jnp.diag(sums.products)), sums.products)
    spare = jnp.maximum(problem.count - free.sum(), 1)
    # The white part is taken apart: for singular equations the sandwich would cancel it away.
    white = sums.error / jnp.maximum(problem.count, 1)
    colour = sums.gradient_variance - white * sums.products
    covariance = white * inverse + gram(gram(inverse, colour), inverse)
    covariance = (covariance + covariance.T) * (problem.count / spare / 2)
    sound = jnp.all((jnp.diag(covariance) > 0) | (jnp.diag(inverse) == 0))
    return Statistics(
        sums,
        inverse,
        jnp.where(sound, covariance, sums.error / spare * inverse),
        sums.error / spare,
        jnp.concatenate([group[1] for group in groups]),
        jnp.concatenate([group[2] for group in groups]),
    )


def _accumulated(
    signals: Float[Array, "rows samples"], record: Record
) -> Float[Array, " segments"]:
    samples = signals.shape[1]
    width = -(-samples // (4 * _SEGMENTS))
    squares = combination(jnp.ones_like(signals[:, 0]), signals**2)
    energy = jnp.pad(squares, (0, -samples % width)).reshape(-1, width) @ jnp.ones(
        width, squares.dtype
    )
    ends = record.length * (np.arange(1, _SEGMENTS + 1, dtype=energy.dtype) / _SEGMENTS)
    starts = width * np.arange(len(energy), dtype=energy.dtype)
    lengths = jnp.clip(record.length - starts, 1, width)
    return jnp.sum(jnp.clip((ends[:, None] - starts) / lengths, 0, 1) * energy, axis=1)
