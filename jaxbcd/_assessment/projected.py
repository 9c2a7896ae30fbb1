"""The sums behind the covariance, for a problem whose outputs' own coefficients are projected out.

They come from products of the base signals, so the slopes of no output are formed.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from jaxbcd._assessment.lines import colour_of_lines
from jaxbcd._assessment.noise import (
    LAGS,
    Colour,
    autocorrelation,
    colour_from,
    gradient_variance,
    lagged_products,
    line_shares,
    power_of,
    transformed,
)
from jaxbcd._assessment.outputs import Common, common_residuals
from jaxbcd._assessment.statistics import (
    Evaluation,
    Residual,
    Sums,
    evaluation,
    scored_part,
    sums_by_segment,
)
from jaxbcd._base.arrays import namespace
from jaxbcd._base.control import map_rows
from jaxbcd._base.linear import gram, matmul, root
from jaxbcd._filters import as_parts
from jaxbcd._objective import Projection, Record, Separable, projected, summed, with_loops_closed
from jaxbcd._objective.outputs import output_sums, over_outputs
from jaxbcd._objective.separable.base_signals import Signals, combined, over_whole_base, whole_base
from jaxbcd._objective.separable.innovations import filtered_base, unfiltered_base
from jaxbcd._objective.separable.projection import observed_signals

# NumPy takes this many lines of a spectrum at a time, so that a piece stays in the cache.
_LINES_A_PIECE = 512


class OwnErrors(NamedTuple):
    """The part of the coefficients' errors that does not follow from those of the unknowns.

    Attributes:
        in_model: Which coefficients are parameters of the model, and were solved for.
        common: The `common_residuals` of the outputs.
        covariance: What it would be if each output had the noise that disturbs the unknowns.
        with_gradient: Its covariance with Σφ̂v, likewise.
        spread: The factor on each coefficient's error for the noise that its output has.
    """

    projection: Projection
    in_model: Bool[Array, " regressors"]
    common: tuple[Common, ...]
    covariance: Float[Array, "#outputs regressors regressors"]
    with_gradient: Float[Array, "outputs regressors unknowns"]
    spread: Float[Array, "outputs regressors"]


class _Variances(NamedTuple):
    """Of one record, or summed.

    Attributes:
        joint: The covariance of the noise's sums with what the regressors leave of each base
            signal, and then of the errors that the noise gives the coefficients.
        assumed: The variance of each coefficient for the noise that `joint` assumes, and `actual`
            for that of each output. Only their ratio is used.
    """

    joint: Float[Array, "#outputs base+regressors base+regressors"]
    assumed: Float[Array, " regressors"]
    actual: Float[Array, "outputs regressors"]


@evaluation.register
def _evaluation(problem: Separable, x: Array, free: Bool[Array, " unknowns"]) -> Evaluation:
    found = projected(problem, x)
    xp, normal, slopes, count = namespace(found), found.normal, found.slopes, found.counts.sum()
    leverage, common = problem.estimated(free) / count, common_residuals(problem, found)

    residuals = _residuals(problem, found, leverage)
    colours = problem.apart(tuple(residual.colour for residual in residuals))
    of_record = partial(_of_lines, leverage) if problem.is_spectral else partial(_in_time, x)
    each = with_loops_closed(problem, x).each
    stacks = observed_signals(problem, x, found), found.residuals, common, colours
    joint, assumed, actual = summed(each(partial(of_record, problem, found), *stacks))

    base = slopes.regressors.shape[1]
    of_gradient = slopes.products(problem, joint[:, :base, :base], found.weights)
    with_slopes: Any = () if found.direct is None else (normal.instrumental, found.direct)
    sums = Sums(normal.information, of_gradient, normal.descent, normal.error, count, with_slopes)

    # For regressors that cannot be told apart, rounding can leave no variance at all.
    covariance, white = joint[:, base:, base:], abs(found.inverse.diagonal(axis1=1, axis2=2))
    lacking = xp.where(covariance.diagonal(axis1=1, axis2=2) > 0, 0, normal.error / count * white)
    covariance = covariance + lacking[:, None] * np.eye(len(assumed), dtype=bool)
    is_forced = np.arange(len(assumed)) <= problem.places[:, : problem.forced_slots].max()
    own = OwnErrors(
        found,
        is_forced & found.solved.any(axis=0),
        common,
        covariance,
        slopes.along(problem, joint[:, base:, :base]),
        root(actual / xp.where(assumed > 0, assumed, 1)),
    )
    energy = (found.weights * output_sums(tuple(group.y**2 for group in problem.groups))).sum()
    return Evaluation(sums, normal.weight > 0, residuals, found.weights, (energy, energy), own)


def _residuals(problem: Separable, found: Projection, leverage: Array) -> tuple[Residual, ...]:
    errors = tuple(stack.reshape(-1, stack.shape[-1]) for stack in found.residuals)
    if problem.is_spectral:
        colours = problem.each_output(partial(colour_of_lines, leverage=leverage), errors)
        return tuple(map(Residual, errors, colours))

    def of_output(record: Record, error: Array) -> tuple[Array, ...]:
        scored = scored_part(problem, record)
        correlation = autocorrelation(scored, lagged_products(error))
        return correlation, scored.observations, *sums_by_segment(problem, record, error)

    by_group = zip(errors, problem.each_output(of_output, errors), strict=True)
    return tuple(Residual(error, colour_from(*sums[:2]), *sums[2:]) for error, sums in by_group)


def _in_time(
    x: Array,
    problem: Separable,
    found: Projection,
    record: Record,
    signals: Signals,
    residual: Float[Array, "outputs samples"],
    common: Common,
    colours: Colour,
) -> _Variances:
    """A block's estimates are disturbed only by the noise along its shape, so each has that colour.

    This is right for sensors with noises of their own, and for a disturbance that they share.
    """
    xp, slopes, samples = namespace(found), found.slopes, signals.shape[1]
    shapes = _along_shapes(problem, found, record._replace(weight=common.seen[0]), residual)
    power = power_of(shapes, samples)
    blocks, own = len(power), slopes.by_unknown.shape[3]
    # Trends and the slopes of noise models count with the first block.
    owners = np.pad(np.arange(blocks).repeat(own), (0, slopes.regressors.shape[1] - blocks * own))
    owners = np.r_[owners, problem.owners]
    gains = root(power * line_shares(samples, power.dtype))
    step = _LINES_A_PIECE if xp is np else power.shape[1]

    def joint(rows: Signals, inverse: Array, imitation: Array) -> tuple[Array, Array]:
        spectra, total, shares = transformed(rows), xp.zeros((), rows.dtype), []
        for first in range(0, power.shape[1], step):
            lines = slice(first, first + step)
            parts = as_parts(spectra[:, lines])
            regressors = matmul(slopes.regressors, parts)
            novel, influences = parts - matmul(imitation.T, regressors), matmul(inverse, regressors)
            filters = gains[:, lines].repeat(2, axis=1)[owners]
            total = total + gram(xp.concatenate([novel, influences]) * filters)
            shares.append(influences[:, ::2] ** 2 + influences[:, 1::2] ** 2)
        return total, xp.concatenate(shares, axis=1)

    def of_output(output: Record, amounts: Array, noise: Array, *maps: Array) -> tuple:
        if problem.is_whitened:
            return joint(filtered_base(problem, output, stacks, amounts, noise).instruments, *maps)
        return joint(output.observed(stacks[0]), *maps)

    stacks = [whole_base(problem, record, signals)]
    if len(found.inverse) == 1 and record.factors is None and not problem.is_whitened:
        variance, shares = (
            part[None] for part in joint(stacks[0], found.inverse[0], slopes.imitation[0])
        )
    else:
        stacks = unfiltered_base(problem, x, record) if problem.is_whitened else stacks
        amounts = matmul(found.coefficients, slopes.regressors)
        maps = (
            xp.broadcast_to(m, (len(amounts), *m.shape[1:]))
            for m in (found.inverse, slopes.imitation)
        )
        variance, shares = over_outputs(
            of_output, record, amounts, problem.layout.noise_by_output(x), *maps
        )
    shares = shares.mean(axis=0)
    assumed = (power[problem.owners] * shares).sum(axis=1)
    return _Variances(variance, assumed, gram(power_of(colours, samples), shares))


def _along_shapes(problem: Separable, found: Projection, record: Record, residual: Array) -> Colour:
    """For each block, the colour of the weighted residual in the direction of its coefficients."""
    xp, places, roots = (
        namespace(found),
        problem.places[:, : problem.forced_slots],
        found.weights**0.5,
    )
    # A coefficient counts by the size of the response that it gives.
    variances = abs(found.inverse.diagonal(axis1=1, axis2=2)).mean(axis=0)
    sizes = found.coefficients * root(found.inflation / xp.where(variances > 0, variances, 1))
    shapes = (sizes[:, places] * (places >= 0)).T * roots
    lengths = root((shapes**2).sum(axis=(0, 2), keepdims=True))
    shapes = xp.where(
        lengths > 0, shapes / xp.where(lengths > 0, lengths, 1), shapes[:, 0].size ** -0.5
    )
    along = matmul(shapes * roots, residual).reshape(-1, residual.shape[1])
    # A force that nobody measured rings in every mode, and each peak takes a few lags to show.
    lags = max(LAGS, 2 * problem.layout.blocks * problem.layout.poles)
    products = map_rows(partial(lagged_products, lags=lags), along)
    products = products.reshape(*shapes.shape[:2], -1).sum(axis=0)
    return colour_from(autocorrelation(record, products), record.observations)


def _of_lines(
    leverage: Array,
    problem: Separable,
    found: Projection,
    record: Record,
    signals: Signals,
    residual: Array,
    common: Common,
    colours: Colour,
) -> _Variances:
    """At each line, the noise is that of the `common` residual."""
    xp, slopes, samples = namespace(found), found.slopes, signals.shape[1]

    def of_input(row: Common) -> Colour:
        assert row.fitted is not None
        alone = record._replace(y=row.fitted + row.error, weight=row.seen)
        return colour_of_lines(alone, row.error, leverage)

    noise = map_rows(of_input, common)
    factors = np.ones((1, 1, 1), signals.dtype) if record.factors is None else record.factors
    factors = xp.broadcast_to(factors, (len(factors), len(common.error), factors.shape[-1]))

    def of_output(factors: Array) -> Array:
        return map_rows(lambda row: gradient_variance(row[0], signals * row[1]), (noise, factors))

    variance = over_whole_base(problem, record, map_rows(of_output, factors))
    influence = matmul(found.inverse, slopes.regressors)
    leaving = np.eye(variance.shape[-1], dtype=variance.dtype) - matmul(
        slopes.imitation.mT, slopes.regressors
    )
    maps = xp.concatenate([leaving, influence], axis=1)
    shares = combined(problem, record, signals, influence.mean(axis=0)) ** 2 * (factors**2).mean(
        axis=0
    )
    shares, actual = shares.reshape(len(shares), -1), power_of(colours, samples)
    return _Variances(
        matmul(matmul(maps, variance), maps.mT),
        matmul(shares, power_of(noise, samples).ravel()),
        gram(actual.reshape(problem.layout.outputs, -1), shares),
    )
