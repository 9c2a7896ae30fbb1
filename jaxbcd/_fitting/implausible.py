"""Outputs that stand out from their neighbours, which takes no model to see."""

from typing import Any

import numpy as np
from jaxtyping import Array, Bool, Float

from jaxbcd._assessment.flaws import SPIKE, centre_and_std, median
from jaxbcd._base.arrays import namespace
from jaxbcd._base.control import constant
from jaxbcd._objective import Problem, Record
from jaxbcd._records.data import Data

# A median of this many neighbours withstands three bad ones in a row.
_WINDOW = 7
# Overload codes such as 9.9e37 are cut to this many spans of the output, to save its digits.
_WILDEST = 1e3

Masks = tuple[Bool[Array, "signals samples"], ...]


def tamed(data: Any) -> Any:
    """A time record with its wild outputs, which will be left out anyway, brought nearer."""
    if not isinstance(data, Data):
        return data
    xp, y, seen = namespace(data), constant(data.y), data._usable
    smooth = running_median(y, seen)
    low, high = (
        xp.where(seen, smooth, np.inf).min(axis=0),
        xp.where(seen, smooth, -np.inf).max(axis=0),
    )
    margin = xp.where(high > low, _WILDEST * (high - low), np.inf)
    wild = seen & ((y < low - margin) | (y > high + margin))
    return data._replace(y=xp.where(wild, xp.clip(y, low - margin, high + margin), data.y))


def plausible(problem: Problem) -> Masks:
    """Hampel's test: near the median of the neighbouring samples, or lines, of an output."""

    def of_output(record: Record) -> Bool[Array, " samples"]:
        # The real and the imaginary parts of a response are each smooth.
        xp, columns = namespace(record), 1 + problem.is_spectral
        y, seen = (signal.reshape(-1, columns) for signal in (record.y, record.seen))
        deviation = y - running_median(y, seen)
        _, std = centre_and_std(deviation, seen & (deviation != 0))
        _, spread = centre_and_std(y, seen)
        is_far = (abs(deviation) > xp.maximum(SPIKE * std, spread)).any(axis=1, keepdims=True)
        return (seen & ~is_far).ravel()

    return problem.each_output(of_output)


def running_median(
    values: Float[Array, "samples ..."], seen: Array, window: int = _WINDOW
) -> Float[Array, "samples ..."]:
    places = np.arange(len(values)) + np.arange(window)[:, None] - window // 2
    xp, inside = namespace(values, seen), (places >= 0) & (places < len(values))
    near, among = (xp.take(rows, places, axis=0, mode="clip") for rows in (values, seen))
    return xp.where(
        seen, median(near, among & inside.reshape(*places.shape, *[1] * (seen.ndim - 1))), 0
    )
