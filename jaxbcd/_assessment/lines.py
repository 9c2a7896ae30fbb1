"""The residual of a frequency response: its size at each line, and whether it is noise."""

import numpy as np
from jaxtyping import Array, Bool, Float

from jaxbcd._assessment.noise import Colour, colour_of
from jaxbcd._base.arrays import namespace
from jaxbcd._base.control import constant
from jaxbcd._filters import as_lines
from jaxbcd._objective import Record

# A local level of noise is judged from three bands of this many samples.
_BAND = 16
# Lines are compared with these neighbours. What a model misses spans at least a few lines.
_LAGS = (1, 2, 3)
# Pure noise exceeds this about once in 2,000 responses.
_MOST_DEVIATIONS = 3.3


def colour_of_lines(
    record: Record, error: Float[Array, " samples"], leverage: Float[Array, " #samples"]
) -> Colour:
    """The noise may differ from line to line, and be alike at neighbouring ones.

    `leverage` is the share of each sample's noise that the fit has absorbed.
    """
    levels = _noise_levels(record, error, leverage)
    return colour_of(record, error / levels)._replace(levels=levels)


def _noise_levels(record: Record, error: Array, leverage: Array) -> Float[Array, " samples"]:
    """The standard deviation of the noise at each sample, whatever the weights assumed.

    It is constant or in proportion to the response, over the whole band or locally: whichever
    of these four is the likeliest, at a price for each local level.
    """
    xp, tiny = namespace(error), np.finfo(error.dtype).tiny ** 0.5
    left = record.seen * xp.clip(1 - leverage, 1e-3, 1)
    fitted = as_lines(record.y - error)
    size = xp.repeat(fitted.real**2 + fitted.imag**2, 2)
    shapes = xp.stack([xp.ones_like(size), size + 1e-14 * size.max() + tiny])
    squares, counts = error**2 / shapes, _nearby(left[None])
    overall = xp.broadcast_to(
        squares.sum(axis=1, keepdims=True) / (left.sum() + tiny), shapes.shape
    )
    variances = (
        xp.concatenate([overall * shapes, _nearby(squares) / (counts + tiny) * shapes]) + tiny
    )
    misfit = (left * xp.log(variances) + error**2 / variances).sum(axis=1)
    price = np.array([0, 0, 1, 1], error.dtype) * (4 + left.sum() / _BAND)
    return xp.sqrt(variances[xp.argmin(constant(misfit + price))])


def _nearby(rows: Float[Array, "rows samples"]) -> Float[Array, "rows samples"]:
    """The sum over each sample's band and the two beside it. Bands count from the last line."""
    xp, samples = namespace(rows), rows.shape[1]
    bands = xp.pad(rows, ((0, 0), (-samples % _BAND + _BAND, _BAND)))
    sums = bands.reshape(len(rows), -1, _BAND).sum(axis=2)
    return xp.repeat(sums[:, :-2] + sums[:, 1:-1] + sums[:, 2:], _BAND, axis=1)[:, -samples:]


def likeness(error: Float[Array, "... samples"]) -> Float[Array, " 2"]:
    """How far neighbouring lines of a residual point the same way, and its variance for noise.

    What a model misses is smooth in frequency. Only the phase counts, so the level is free.
    """
    xp, lines = namespace(error), as_lines(error)
    unit = lines / xp.where(lines == 0, 1, abs(lines))
    cosines = xp.concatenate([(unit[..., k:] * unit[..., :-k].conj()).real for k in _LAGS], -1)
    return xp.stack([cosines.sum(), (cosines != 0).sum().astype(error.dtype) / 2])


def is_smooth(summed: Float[Array, " 2"]) -> Bool[Array, ""]:
    """From the sum of `likeness` over the records."""
    return summed[0] > _MOST_DEVIATIONS * summed[1] ** 0.5
