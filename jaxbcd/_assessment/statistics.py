"""One pass over the records for the cost, the covariance, and the sums that diagnose a fit."""

from functools import partial, singledispatch
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxbcd._assessment.lines import colour_of_lines
from jaxbcd._assessment.noise import Colour, colour_of, coloured_products, gradient_variance
from jaxbcd._assessment.segments import (
    products_and_late,
    running_sums,
    second_half,
    segment_ends,
    squares_of,
)
from jaxbcd._base.arrays import namespace
from jaxbcd._base.control import when
from jaxbcd._base.linear import diagonal, gram, inverse_where, matmul
from jaxbcd._objective import Problem, Record, linearised, summed, visible, whitened_signals
from jaxbcd._objective.autoregression import usable_lags
from jaxbcd._objective.instruments import LAGS
from jaxbcd._objective.sensitivity import factored_slopes, has_factored_slopes
from jaxbcd._objective.whitening import with_innovations

Matrix = Float[Array, "unknowns unknowns"]

# Factored sums are used while they keep nine digits of each variance. That also leaves them a
# thousand times short of what the verdict calls singular.
_MOST_AMPLIFICATION = 1e7


class Sums(NamedTuple):
    """Sums over all records."""

    information: Matrix  # Σφ̂φ̂ᵀ
    gradient_variance: Matrix  # the covariance of Σφ̂v
    descent: Float[Array, " unknowns"]  # Σφ̂e
    error: Float[Array, ""]  # Σe²
    samples: Float[Array, ""]  # how many residuals that is over
    # With a reference, φ̂ above is the instrument ζ. These are Σζφ̂ᵀ and Σφ̂φ̂ᵀ of the slopes.
    with_slopes: tuple[Matrix, ...] = ()
    # Where the slopes are formed in time: Σφ̂φ̂ᵀ over the second halves of the records, and Σφ̂.
    late_information: Matrix | None = None
    column_sums: Float[Array, " unknowns"] | None = None


class Residual(NamedTuple):
    """Of one output of one record. A frequency response has no segments.

    Attributes:
        sums: Of φ̂ if it was formed, and of e, 1 and the time, over the observed samples up to the
            end of each segment.
        energies: Likewise, of the squares of e, the output and the inputs.
    """

    error: Float[Array, " samples"]
    colour: Colour
    sums: Float[Array, "local+3 segments"] | None = None
    energies: Float[Array, "3 segments"] | None = None


class Evaluation(NamedTuple):
    """What a problem gives at one point.

    Attributes:
        visible: Which unknowns move the outputs by more than rounding does.
        residuals: Stacked as by `Problem.each_output`.
        weights: Of each output in the `sums`.
        sizes: The weighted outputs' sum of squares, and that about their means.
        own: What is known of the unknowns that were projected out, if any were.
    """

    sums: Sums
    visible: Bool[Array, " unknowns"]
    residuals: tuple[Residual, ...]
    weights: Float[Array, " outputs"]
    sizes: tuple[Float[Array, ""], Float[Array, ""]]
    own: Any = None


class Statistics(NamedTuple):
    """The fields of an `Evaluation`, and what follows from them.

    Attributes:
        inverse: Of the information in the free unknowns.
        response: How the unknowns follow Σφ̂v. With no reference, it is `inverse`.
        rounding: Changes of Σe² below this may be rounding.
        strength: How many times better than chance a reference explains the worst of the slopes.
    """

    sums: Sums
    residuals: tuple[Residual, ...]
    weights: Float[Array, " outputs"]
    own: Any
    inverse: Matrix
    response: Matrix
    covariance: Matrix
    noise_variance: Float[Array, ""]
    rounding: Float[Array, ""]
    strength: Float[Array, ""] | None


def statistics(
    problem: Problem, x: Float[Array, " unknowns"], free: Bool[Array, " unknowns"]
) -> Statistics:
    """The covariance is the sandwich H⁻¹·var(Σφ̂v)·H⁻¹, which holds for coloured noise."""
    xp = namespace(problem, x)
    sums, is_visible, residuals, weights, (energy, variation), own = evaluation(problem, x, free)
    seen = free & is_visible
    inverse = response = inverse_where(seen, sums.information)
    spare = xp.maximum(sums.samples - problem.estimated(free), 1)
    variance, white = sums.error / spare, sums.error / xp.maximum(sums.samples, 1)
    covariance = sandwich(inverse, sums.information, sums.gradient_variance, white)
    covariance, strength = covariance * (sums.samples / spare), None
    if problem.is_instrumented:
        response, strength = _of_instruments(problem, seen, sums)
        correction = matmul(response, sums.information)
        covariance = gram(gram(correction, covariance), correction)
    eps = np.finfo(x.dtype).eps
    rounding = eps**1.15 * variation + (16 * eps) ** 2 * energy
    estimates = inverse, response, covariance, variance, rounding, strength
    return Statistics(sums, residuals, weights, own, *estimates)


def sandwich(inverse: Array, information: Array, variance: Array, white: Array) -> Array:
    """inverse · variance · inverse; or, if rounding spoils that, the same for `white` noise."""
    xp = namespace(inverse, variance)
    # The white part is taken apart: for singular equations the product would cancel it away.
    covariance = white * inverse + gram(gram(inverse, variance - white * information), inverse)
    is_positive = xp.all((diagonal(covariance) > 0) | (diagonal(inverse) == 0))
    return xp.where(is_positive, (covariance + covariance.T) / 2, white * inverse)


def _of_instruments(problem: Problem, seen: Array, sums: Sums) -> tuple[Matrix, Float[Array, ""]]:
    """(Σζφ̂ᵀ)⁻¹, and the `strength` of the instruments."""
    xp, information, (crossed, direct) = namespace(sums), sums.information, sums.with_slopes
    response = inverse_where(seen, crossed, diagonal(information))
    variances = (matmul(response, information) * response).sum(axis=1)
    shares = diagonal(inverse_where(seen, direct)) / xp.where(variances > 0, variances, np.inf)
    share = xp.where(seen & (np.arange(len(seen)) < problem.layout.plant), shares, 1).min()
    samples = problem.count / problem.layout.outputs
    by_chance = usable_lags(samples, LAGS).sum() / samples
    return response, share / xp.maximum(1 - share, 1e-6) / by_chance


@singledispatch
def evaluation(
    problem: Problem, x: Float[Array, " unknowns"], free: Bool[Array, " unknowns"]
) -> Evaluation:
    """From the slopes at every sample. `projected.py` has the quick way for several outputs."""

    def of_record(record: Record) -> tuple[Sums, Residual]:
        if problem.is_spectral:
            return _sums_of_lines(free, problem, x, record)
        if has_factored_slopes(problem, x, record):
            return _factored_sums(problem, x, record, free)
        return _sums(problem, x, record)

    by_group, residuals = zip(*problem.each(of_record), strict=True)
    sums = summed(by_group)
    is_visible, one = (
        visible(problem, x, diagonal(sums.information)),
        namespace(x).ones(1, x.dtype),
    )
    return Evaluation(sums, is_visible, residuals, one, (problem.energy, problem.variation))


def sums_by_segment(
    problem: Problem, record: Record, error: Float[Array, " samples"], *slopes: Array
) -> tuple[Array, Array]:
    """The `sums` and `energies` of a `Residual`."""
    seen = record.seen.astype(error.dtype)
    squares = squares_of(record, error, seen, problem.trend > 0)
    signals = [*slopes, error, seen, seen * record.clock.times(len(error))]
    # Apart, so that XLA can leave out the first when only the status is wanted.
    return running_sums(signals, record), running_sums(squares, record)


def scored_part(problem: Problem, record: Record) -> Record:
    """With only the samples that have a residual counted as observed."""
    return with_innovations(problem.layout, record) if problem.is_whitened else record


def _sums(problem: Problem, x: Float[Array, " unknowns"], record: Record) -> tuple[Sums, Residual]:
    with_slopes: tuple[Array, ...] = ()
    if record.is_instrumented:
        jacobian, error, slopes = whitened_signals(problem, x, record)
        assert slopes is not None
        with_slopes = tuple(problem.spread(gram(r, slopes), record) for r in (jacobian, slopes))
    else:
        jacobian, error = linearised(problem, x, record)
    scored = scored_part(problem, record)
    sums, energies = sums_by_segment(problem, record, error, jacobian)
    residual = Residual(error, colour_of(scored, error), sums, energies)
    products, late = products_and_late([jacobian, error[None]], record)
    information, spread = products[:-1, :-1], partial(problem.spread, record=record)
    variance = gradient_variance(residual.colour, jacobian, information)
    return Sums(
        spread(information),
        spread(variance),
        spread(products[:-1, -1]),
        products[-1, -1],
        scored.observations,
        with_slopes,
        spread(late[:-1, :-1]),
        spread(sums[:-3, -1]),
    ), residual


@jax.custom_jvp
def _factored_sums(
    problem: Problem, x: Float[Array, " unknowns"], record: Record, free: Bool[Array, " unknowns"]
) -> tuple[Sums, Residual]:
    """As `_sums`. Only coloured noise, or doubt about the digits, has the slopes formed."""
    slopes, error = factored_slopes(problem, x, record)
    information, sizes = slopes.products()
    # Some samples tell no more than all do. So if they determine the model, so does the record.
    late = slopes.sampled_products(second_half(record))
    amplification = sizes * diagonal(inverse_where(free, late))
    is_safe = jnp.all(~free | ((amplification > 0) & (amplification < _MOST_AMPLIFICATION)))

    def from_signals() -> tuple[Matrix, Matrix, Array]:
        products, late = products_and_late([slopes.signals(), error[None]], record)
        return products[:-1, :-1], late[:-1, :-1], products[:-1, -1]

    quick = information, late, slopes.products_with(error)
    information, late, descent = when(~is_safe, from_signals, quick)
    colour = colour_of(record, error)
    shaped = when(
        colour.order > 0, lambda: coloured_products(slopes.signals(), colour.whitener), information
    )
    of_slopes = slopes.sums_before(segment_ends(record))
    others, energies = sums_by_segment(problem, record, error)
    totals = descent, matmul(error, error), record.observations
    sums = Sums(information, colour.variance * shaped, *totals, (), late, of_slopes[:, -1])
    return sums, Residual(error, colour, jnp.concatenate([of_slopes, others]), energies)


@_factored_sums.defjvp
def _factored_sums_tangent(primals: tuple, tangents: tuple) -> Any:
    # JAX cannot transpose the `vmap` of a `cond` of tangents.
    return jax.jvp(_sums, primals[:3], tangents[:3])


def _sums_of_lines(
    free: Bool[Array, " unknowns"], problem: Problem, x: Float[Array, " unknowns"], record: Record
) -> tuple[Sums, Residual]:
    jacobian, error = linearised(problem, x, record)
    products = gram(namespace(error).concatenate([jacobian, error[None]]))
    information, descent, total = products[:-1, :-1], products[:-1, -1], products[-1, -1]
    leverage = (matmul(inverse_where(free, information), jacobian) * jacobian).sum(axis=0)
    colour = colour_of_lines(record, error, leverage)
    variance = gradient_variance(colour, jacobian)
    return Sums(information, variance, descent, total, record.observations), Residual(error, colour)
