"""Whether the residual wanders so slowly that the standard errors are too small.

They rest on an autoregression of the residual, which cannot show a drift that is as slow as the
record is long. The means of the record's segments can.
"""

from itertools import product

import numpy as np
from jaxtyping import Array, Bool, Float

from jaxbcd._assessment.noise import gradient_variance
from jaxbcd._assessment.segments import SEGMENTS, running_sums
from jaxbcd._assessment.statistics import Residual, Statistics
from jaxbcd._base.arrays import namespace
from jaxbcd._base.control import when
from jaxbcd._base.linear import gram, matmul
from jaxbcd._objective import Problem, Record

_ANGLES = np.pi * np.arange(1, SEGMENTS) / SEGMENTS
# The cosine transform, in which both white noise and a random walk have independent terms.
_COSINES = np.sqrt(2 / SEGMENTS) * np.cos(np.outer(_ANGLES, np.arange(SEGMENTS) + 0.5))
# Spectra of white noise plus a slow one of any size, from a random walk to a lag of one segment.
_SPECTRA = np.array(
    [
        1 + size / (4 * np.sin(_ANGLES / 2) ** 2 + corner**2)
        for size, corner in product(4.0 ** np.arange(-3, 4), (0, 0.25, 0.5, 1))
    ]
)
# The power of so many slowest terms over that of the rest, which F exceeds 3 times in 1,000. A
# faint drift shows only in the first few, and a fit can absorb just those.
_BY_CHANCE = {3: 5.9, 8: 4.2}
# With this many times the stated variance, one 95 % interval in seven misses.
_TOO_SMALL = 1.8


def wanders(
    problem: Problem, found: Statistics, record: Record, residual: Residual
) -> Bool[Array, ""]:
    """Of one output. The variance that is judged is that of its gain."""
    xp, dtype, sums = namespace(residual), residual.error.dtype, residual.sums
    assert sums is not None
    errors, counts = _by_segment(sums[-3:-1])
    cosines = _COSINES.astype(dtype)
    power = matmul(cosines, errors / xp.maximum(counts, 1)) ** 2
    signals = problem.layout.records * problem.layout.outputs
    # The tail of F falls about as the fourth power there.
    is_slow = xp.stack(
        [
            power[:n].mean() > most * signals**0.25 * power[n:].mean()
            for n, most in _BY_CHANCE.items()
        ]
    ).any()

    def exceeds_the_stated_variance() -> Bool[Array, ""]:
        slope = _without_trend(problem, record, record.y - residual.error)
        stated = gradient_variance(residual.colour, slope[None])[0, 0]
        weights = matmul(cosines, _by_segment(running_sums([slope], record))[0]) ** 2
        kept = _kept_by_the_fit(problem, found, record, sums[:-3])
        return matmul(weights, _likely_spectrum(power, kept)) > _TOO_SMALL * stated

    return when(is_slow & (counts > 0).all(), exceeds_the_stated_variance, xp.array(False))


def _kept_by_the_fit(
    problem: Problem, found: Statistics, record: Record, slopes: Float[Array, "local segments"]
) -> Float[Array, " terms"]:
    """The share of each term's power that stays in the residual, where the slopes were formed."""
    xp = namespace(found, slopes)
    if not len(slopes):
        return xp.ones(len(_COSINES), slopes.dtype)
    terms = problem.spread(gram(_by_segment(slopes), _COSINES.astype(slopes.dtype)), record, axes=1)
    leverage = (matmul(found.inverse, terms) * terms).sum(axis=0) * SEGMENTS / record.observations
    return xp.clip(1 - leverage, 0, 1) ** 2


def _likely_spectrum(power: Float[Array, " terms"], kept: Array) -> Float[Array, " terms"]:
    """The mean of the `_SPECTRA`, each at its best level and weighted by its likelihood."""
    xp, spectra = namespace(power, kept), _SPECTRA.astype(power.dtype)
    levels = (power / spectra).sum(axis=1) / kept.sum()
    deviance = kept.sum() * xp.log(levels) + (np.log(spectra) * kept).sum(axis=1)
    likelihood = xp.exp((deviance.min() - deviance) / 2)
    return matmul(likelihood * levels, spectra) / likelihood.sum()


def _without_trend(problem: Problem, record: Record, signal: Array) -> Float[Array, " samples"]:
    def centred(values: Array) -> Array:
        return (values - (values * record.seen).sum() / record.observations) * record.seen

    signal, time = centred(signal), centred(record.clock.times(len(signal)))
    return signal - (problem.trend > 1) * time * matmul(time, signal) / matmul(time, time)


def _by_segment(running: Float[Array, "rows segments"]) -> Float[Array, "rows segments"]:
    return running - namespace(running).concatenate([0 * running[:, :1], running[:, :-1]], axis=1)
