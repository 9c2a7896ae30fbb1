"""What the records cannot tell apart."""

import numpy as np
from jaxtyping import Array, Float

from jaxbcd._assessment.statistics import Sums
from jaxbcd._base.arrays import namespace
from jaxbcd._base.linear import fft_length, gram, inverse_where
from jaxbcd._filters import size_class
from jaxbcd._objective import Problem, Record, Units

# An input repeats where its correlation with itself is back above the first, after it has been
# below the second. The first allows for a noise of a sixth of the input.
_REPEATS, _UNLIKE = 0.97, 0.5


def gain_correlations(
    problem: Problem, units: Units, inverse: Float[Array, "unknowns unknowns"]
) -> Float[Array, "blocks 3"]:
    """The closest correlation of each gain with a gain on another input, a trend, and a state."""
    xp, layout, gains = namespace(inverse), problem.layout, problem.layout.places.b[:, 0]

    def sizes(variances: Array) -> Array:
        return xp.where(variances != 0, xp.sqrt(abs(variances)), np.inf)

    rows = inverse[gains] / sizes(inverse.diagonal()[gains, None])
    correlation, columns = abs(rows) / sizes(inverse.diagonal()), np.array(problem.columns)
    is_b, is_state = (layout.join(False, b, False, not b, False) for b in (True, False))
    with_inputs = correlation * (is_b & (columns[layout.owner] != columns[:, None]))
    with_trends = 0 * correlation
    if layout.trend:
        # As the user has them: the problem's own offset is at an arbitrary level of the input.
        trends = units.trend_slopes.reshape(-1, layout.size) / units.output
        with_trends = abs(gram(rows, trends)) / sizes((gram(trends, inverse) * trends).sum(axis=1))
    kinds = with_inputs, with_trends, correlation * is_state
    return xp.stack([kind.max(axis=1) for kind in kinds], axis=1)


def input_novelty(problem: Problem) -> Float[Array, " inputs"]:
    """The share of each input's variation that the others do not explain; zero if it has none."""
    xp, is_read = namespace(problem), problem.reads.any(axis=1)
    if len(is_read) == 1 or problem.is_spectral:
        return xp.ones(len(is_read), problem.count.dtype)
    products = problem.total(lambda r: gram(r.centred_inputs if problem.trend else r.u))
    inflation = abs(products.diagonal() * inverse_where(is_read, products).diagonal())
    return xp.where(is_read, (inflation > 0) / xp.where(inflation > 0, inflation, 1), 1)


def output_shares(problem: Problem, x: Array, sums: Sums) -> tuple[Array, Float[Array, " blocks"]]:
    """Of the output's variation, what is put down to the initial states, and to each block."""
    xp, layout = namespace(x), problem.layout
    is_b = layout.join(False, True, False, False, False)
    # The state of an integrator never fades, so it is no sign of anything.
    free = layout.join(False, False, False, problem.integrators[:, None] == 0, False)
    parts = x * xp.concatenate([is_b & layout.members, is_b[None], free[None]])
    variations = xp.sum(gram(parts, sums.information) * parts, axis=1)
    if sums.column_sums is not None:
        variations -= xp.sum(parts * sums.column_sums, axis=1) ** 2 / problem.count
    shares = xp.where(problem.variation > 0, variations / problem.variation, 0)
    # A state that only undoes a transient of the forced response explains nothing.
    return xp.minimum(shares[-1], 1 - shares[-2]), shares[:-2]


def input_periods(record: Record) -> Float[Array, " inputs"]:
    """The shortest time after which each input repeats, as it is or inverted; or zero."""
    xp, samples = namespace(record), len(record.y)
    inputs, size = record.centred_inputs, fft_length(size_class(samples) * 4 // 3 + 1)
    lag = np.arange(samples // 3)
    products = xp.fft.irfft(abs(xp.fft.rfft(inputs, size)) ** 2, size)[:, : len(lag)]
    running = xp.cumsum(inputs**2, axis=1)
    early = running[:, samples - 1 - lag]
    late = running[:, -1:] - xp.take(running, record.clock.first + lag - 1, axis=1, mode="clip")
    likeness = products / xp.sqrt(xp.maximum(early * late, np.finfo(inputs.dtype).tiny))
    likeness = xp.where(3 * lag < record.length, likeness, 0)
    has_parted = lag > xp.argmax(likeness < _UNLIKE, axis=1)[:, None]
    repeats = has_parted & (abs(likeness) > _REPEATS)
    begin = xp.argmax(repeats, axis=1)[:, None]
    peak = xp.argmax(xp.where(repeats & (lag < 1.2 * begin), abs(likeness), 0), axis=1)
    return record.clock.dt * peak.astype(inputs.dtype)
