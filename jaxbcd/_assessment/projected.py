"""The sums behind the covariance, for a problem whose outputs' own coefficients are projected out.

They come from products of the base signals, so the slopes of no output are formed.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxbcd._assessment.lines import colour_of_lines
from jaxbcd._assessment.noise import Colour, gradient_variance, power_of, transformed
from jaxbcd._assessment.outputs import Common, common_noise, common_residuals
from jaxbcd._assessment.statistics import Evaluation, Residual, Sums, evaluation, residual_in_time
from jaxbcd._base.arrays import namespace
from jaxbcd._base.control import map_rows
from jaxbcd._base.linear import gram, matmul, root
from jaxbcd._objective import Projection, Record, Separable, projected, summed, with_loops_closed
from jaxbcd._objective.separable.base_signals import Signals, combined, over_whole_base
from jaxbcd._objective.separable.innovations import filtered_base, unfiltered_base
from jaxbcd._objective.separable.sharing import output_sums, over_outputs


class OwnErrors(NamedTuple):
    """The part of the coefficients' errors that does not follow from those of the unknowns.

    Attributes:
        in_model: Which coefficients are parameters of the model, and were solved for.
        common: The `common_residuals` of the outputs.
        covariance: What it would be if each output had that residual's noise.
        with_gradient: Its covariance with Σφ̂v, likewise.
        spread: The factor on each coefficient's error for the noise that its output has.
    """

    projection: Projection
    in_model: Bool[Array, " regressors"]
    common: tuple[Common, ...]
    covariance: Float[Array, "#outputs regressors regressors"]
    with_gradient: Float[Array, "outputs regressors unknowns"]
    spread: Float[Array, "outputs regressors"]


@evaluation.register
def _evaluation(problem: Separable, x: Array, free: Bool[Array, " unknowns"]) -> Evaluation:
    found = projected(problem, x)
    xp, normal, slopes, count = namespace(found), found.normal, found.slopes, found.counts.sum()
    leverage = problem.estimated(free) / count
    common = common_residuals(problem, found)
    noise = common_noise(problem, common, leverage)
    variance = _base_variance(problem, x, found, noise)
    with_slopes: Any = () if found.direct is None else (normal.instrumental, found.direct)
    of_gradient = slopes.products(problem, slopes.novel(variance), found.weights)
    sums = Sums(normal.information, of_gradient, normal.descent, normal.error, count, with_slopes)

    def residual(record: Record, error: Array) -> Residual:
        if problem.is_spectral:
            return Residual(error, colour_of_lines(record, error, leverage))
        return residual_in_time(problem, record, error)

    errors = tuple(stack.reshape(-1, stack.shape[-1]) for stack in found.residuals)
    residuals = problem.each_output(residual, errors)

    # Each coefficient is this combination of the sums of the base signals with its output.
    influence = matmul(found.inverse, slopes.regressors)
    with_base = matmul(influence, variance)
    with_regressors = matmul(with_base, slopes.regressors.T)
    covariance = matmul(with_regressors, found.inverse.mT)
    # For regressors that cannot be told apart, those products are rounding.
    white = normal.error / count * abs(found.inverse.diagonal(axis1=1, axis2=2))
    lacking = xp.where(covariance.diagonal(axis1=1, axis2=2) > 0, 0, white)
    covariance = covariance + lacking[:, None] * np.eye(white.shape[1], dtype=bool)
    with_gradient = slopes.along(problem, with_base - matmul(with_regressors, slopes.imitation))
    levels = _own_levels(problem, influence.mean(axis=0), found.signals, residuals, noise)
    is_forced = np.arange(len(white.T)) <= problem.places[:, : problem.forced_slots].max()
    own = OwnErrors(
        found, is_forced & found.solved.any(axis=0), common, covariance, with_gradient, root(levels)
    )
    energy = (found.weights * output_sums(tuple(group.y**2 for group in problem.groups))).sum()
    return Evaluation(sums, normal.weight > 0, residuals, found.weights, (energy, energy), own)


def _base_variance(
    problem: Separable, x: Array, found: Projection, noise: tuple[Colour, ...]
) -> Float[Array, "#outputs base base"]:
    """The covariance of the sums of the base signals with the noise, for all outputs or each."""
    xp = namespace(found)

    def of_shared(record: Record, rows: Signals, colours: Colour) -> Array:
        inputs = len(colours.variance)
        factors = np.ones((1, 1, 1), rows.dtype) if record.factors is None else record.factors
        factors = factors.reshape(len(factors), -1, factors.shape[-1])
        factors = xp.broadcast_to(factors, (len(factors), inputs, factors.shape[-1]))

        def of_output(factors: Array) -> Array:
            return map_rows(
                lambda row: gradient_variance(row[0], rows * row[1]), (colours, factors)
            )

        local = map_rows(of_output, factors)
        return over_whole_base(problem, record, local if problem.is_spectral else local[:, 0])

    def of_filtered(record: Record, colours: Colour) -> Array:
        stacks, colour = unfiltered_base(problem, x, record), jax.tree.map(lambda c: c[0], colours)

        def of_output(output: Record, amounts: Array, noise: Array) -> Array:
            rows = filtered_base(problem, output, stacks, amounts, noise).instruments
            return gradient_variance(colour, rows)

        amounts = matmul(found.coefficients, found.slopes.regressors)
        return over_outputs(of_output, record, amounts, problem.layout.noise_by_output(x))

    if problem.is_whitened:
        return summed(with_loops_closed(problem, x).each(of_filtered, noise))
    return summed(problem.each(of_shared, found.signals, noise))


def _own_levels(
    problem: Separable,
    influence: Float[Array, "regressors base"],
    signals: tuple[Signals, ...],
    residuals: tuple[Residual, ...],
    noise: tuple[Colour, ...],
) -> Float[Array, "outputs regressors"]:
    """Each output's noise power over the common one, at the frequencies of each coefficient."""
    outputs, base = problem.layout.outputs, influence.shape[1] - sum(problem.layout.noise or ())

    def of_record(record: Record, rows: Signals, own: Colour, common: Colour) -> tuple[Array, ...]:
        shares = combined(problem, record, rows, influence[:, :base])
        if not problem.is_spectral:
            shares = transformed(shares)
        elif record.factors is not None:
            shares = shares * root((record.factors**2).mean(axis=0))
        shares = (shares.real**2 + shares.imag**2).reshape(len(shares), -1)
        power = partial(map_rows, partial(power_of, samples=rows.shape[-1]))
        return gram(power(own).reshape(outputs, -1), shares), gram(power(common).ravel(), shares)

    colours = problem.apart(tuple(residual.colour for residual in residuals))
    own, common = summed(problem.each(of_record, signals, colours, noise))
    return own / namespace(common).where(common > 0, common, 1)
