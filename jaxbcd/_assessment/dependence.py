"""Whether the residual still depends on the inputs, which a right model's does not.

The residual is whitened. Against an input with a flat spectrum, its correlations at all lags are
then independent, so their squares add up to χ². That finds a broad response. The largest
correlation with the input as it is finds one in a narrow band.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from jaxbcd._assessment.noise import Colour, lagged_products
from jaxbcd._base.arrays import namespace
from jaxbcd._base.control import when
from jaxbcd._base.linear import fft_length, matmul
from jaxbcd._filters import moving_sum, size_class
from jaxbcd._objective import Layout, Record

# The quick look covers this many lags. A sound record has a squared correlation above the first
# limit once in 50, and a mean square above the second once in 500. Then the whole test follows.
_SHORT_LAGS, _HINT_OF_ONE, _HINT_OF_ALL = 64, 13.0, 1.6
# The lags that are summed, in steps of two octaves, so that a response of any length fills one.
_WINDOWS = 4 ** np.arange(1, 8, dtype=np.int32)
# A sound record passes each of these about 997 times in 1,000.
_MOST_DEVIATIONS, _PEAK_MARGIN = 3.5, 9.5
# A controller answers within this many samples. Its sign must exceed their χ² by about twenty
# standard deviations, and be this share of what the residual owes to as many earlier inputs.
_NEXT, _FEEDBACK_MARGIN, _FEEDBACK_SHARE = 8, 80.0, 0.7


class Correlations(NamedTuple):
    """Of one record, or summed over several."""

    squares: Float[Array, "inputs windows"]
    lags: Float[Array, " windows"]
    peaks: Float[Array, ""]  # how many records have a correlation beyond chance
    ahead: Float[Array, "inputs 2"]  # the squares at the present and next inputs, and at the last

    @classmethod
    def none(cls, record: Record) -> "Correlations":
        zeros = namespace(record).zeros((len(record.u), len(_WINDOWS)), np.float32)
        return cls(zeros, zeros[0], zeros[0, 0], zeros[:, :2])


def may_depend(record: Record, error: Array, total: Float[Array, ""]) -> Bool[Array, ""]:
    """A quick look at the short lags of a white residual, which few sound records fail."""
    xp, hints = namespace(error), []
    unit_error = (error * (record.observations / total) ** 0.5).astype(np.float32)
    for u in record.u.astype(np.float32):
        u = (u - u.sum() / record.length.astype(u.dtype)) * record.clock.present(len(u))
        squares = lagged_products(u, unit_error, _SHORT_LAGS) ** 2 / matmul(u, u)
        is_plain = (squares.max() < _HINT_OF_ONE) & (squares.sum() < _HINT_OF_ALL * _SHORT_LAGS)
        hints.append(~is_plain)
    return xp.stack(hints).any()


def correlations(
    record: Record, error: Float[Array, " samples"], colour: Colour, layout: Layout
) -> Correlations:
    """An innovation owes nothing to earlier inputs, but under feedback later ones answer it."""
    record = record if record.explained is None else record._replace(u=record.explained)
    causal_only = layout.noise is not None and record.explained is None
    xp, size = namespace(error), fft_length(size_class(len(error)))
    plain = error, record.centred_inputs, record.seen
    white, inputs, valid = when(colour.order > 0, lambda: _whitened(*plain, colour), plain)
    power = (white**2).sum() / xp.maximum(valid.sum(), 1)
    white = white / xp.sqrt(xp.where(power > 0, power, 1))
    # A test needs few digits, and these transforms are much of a warm fit's time.
    spectra = xp.fft.rfft(xp.concatenate([inputs, white[None]]).astype(np.float32), size)
    magnitude, flat = magnitudes(spectra[:-1])
    level = xp.broadcast_to(xp.sqrt((magnitude**2).mean(axis=1, keepdims=True)), flat.shape)
    crossed = spectra[-1] * spectra[:-1].conj() * (1 / xp.maximum(xp.stack([flat, level]), 1e-15))
    both = xp.fft.irfft(crossed, size)
    broad, narrow = both[..., : size // 4] ** 2
    following = (both[0, :, -_NEXT:] ** 2).sum(axis=1) + broad[:, 0]
    ahead = xp.stack([following, broad[:, 1 : _NEXT + 1].sum(axis=1)], axis=1)

    lag = np.arange(size // 4)
    lags = _WINDOWS * (record.length >= 4 * _WINDOWS) * (not causal_only)
    squares = matmul(broad, xp.asarray(lag[:, None] < lags, np.float32))
    tests = record.length * len(inputs) * layout.records / 4
    counted = (4 * lag < record.length) & (lag >= causal_only)
    peak = xp.where(counted, narrow, 0).max() > 2 * xp.log(tests) + _PEAK_MARGIN
    return Correlations(squares, xp.asarray(lags, np.float32), peak.astype(np.float32), ahead)


def magnitudes(spectra: Complex[Array, "inputs lines"]) -> tuple[Array, Array]:
    """As they are; and with a floor, as a divisor that makes each spectrum flat."""
    magnitude = namespace(spectra).sqrt(spectra.real**2 + spectra.imag**2)
    return magnitude, magnitude + 1e-3 * magnitude.mean(axis=1, keepdims=True)


def are_beyond_chance(summed: Correlations, most: float = _MOST_DEVIATIONS) -> Bool[Array, ""]:
    """By Wilson and Hilferty's normal approximation to χ²."""
    xp = namespace(summed)
    lags = xp.maximum(summed.lags, 1)
    deviations = (xp.cbrt(summed.squares / lags) - 1 + 2 / (9 * lags)) * xp.sqrt(4.5 * lags)
    return (deviations > most).any() | (summed.peaks > 0)


def shows_feedback(summed: Correlations, records: int) -> Bool[Array, ""]:
    """Whether an input follows the residual, beyond chance and about as much as it leads it."""
    following, leading = summed.ahead.T
    by_chance = _NEXT * records + _FEEDBACK_MARGIN * records**0.5
    return ((following > by_chance) & (following > _FEEDBACK_SHARE * leading)).any()


def _whitened(
    error: Array, inputs: Array, seen: Array, colour: Colour
) -> tuple[Array, Array, Array]:
    """Both through the whitening filter, and the samples that had all the past that it needs."""
    xp, lags = namespace(error), np.arange(len(colour.whitener))
    filtered = moving_sum(colour.whitener, xp.concatenate([error[None], inputs]))
    valid = moving_sum(xp.asarray(lags <= colour.order, error.dtype), seen) > colour.order
    return filtered[0] * valid, filtered[1:], valid
