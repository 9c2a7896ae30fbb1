"""Checking a sampling period or time stamps, and telling even stamps from uneven ones."""

from typing import Any, get_args

import jax.numpy as jnp
import numpy as np

from jaxbcd._base.arrays import Numbers, as_numbers, is_traced, require_finite, to_device
from jaxbcd._base.messages import Message, setting
from jaxbcd._filters import Clock, Hold

# Stamps printed more coarsely than this share of a period are taken at their word.
_COARSEST_ROUNDING = 0.05
# Below this share, stamps need not show that they were float32 for its rounding to explain them.
_SLIGHTEST_JITTER = 1e-3
# Below this share it is the rounding of a spreadsheet or the like, whatever the size of the stamps.
_NO_JITTER = 1e-7


def make_clock(samples: int, dt: Any, t: Any, hold: Hold, dtype: Any) -> Clock:
    """The clock of a record, from the arguments that users give."""
    require_hold(hold)
    if (dt is None) == (t is None):
        raise ValueError(
            "Give exactly one of dt and t: the sampling period as dt=, or the time stamps as t=."
        )
    period, elapsed = (as_period(dt), None) if t is None else _from_stamps(t, samples)
    if elapsed is not None and hold == "periodic":
        raise ValueError(
            Message(
                f"{setting('hold', 'periodic')} needs even sampling. Give "
                f"{setting('dt')}, or use {setting('hold', 'foh')}."
            )
        )
    return Clock(
        to_device(period, dtype), None if elapsed is None else to_device(elapsed, dtype), hold
    )


def require_hold(hold: Hold) -> None:
    if hold not in get_args(Hold):
        raise ValueError(f'hold is {hold!r}. Use "zoh", "foh" or "periodic".')


def as_period(dt: Any) -> Numbers:
    """A positive sampling period; a duration counts in seconds."""
    if isinstance(dt, np.timedelta64):
        dt = dt / np.timedelta64(1, "s")
    period = as_numbers("dt", dt.total_seconds() if hasattr(dt, "total_seconds") else dt)
    if period.size != 1:
        raise ValueError(
            f"dt has shape {period.shape}, but it is one number. Pass time stamps as t=."
        )
    period = period.reshape(())
    if not is_traced(period) and not 0 < period < np.inf:
        raise ValueError(f"dt is {period}. Pass the time between samples, positive and finite.")
    return period


def _from_stamps(t: Any, samples: int) -> tuple[Numbers, Numbers | None]:
    """The mean period, and the time since the first sample unless the stamps are even."""
    stamps = as_numbers("t", t if is_traced(t) else _dates_as_seconds(t))
    if stamps.shape not in ((samples,), (samples, 1)) or samples < 2:
        raise ValueError(
            f"t has shape {stamps.shape}, but the record has {samples} samples. "
            "Give one time stamp for each sample, and two or more."
        )
    stamps = stamps.reshape(samples)
    if not isinstance(stamps, np.ndarray):
        since_first = jnp.asarray(stamps - stamps[0])
        return since_first[-1] / (samples - 1), since_first
    require_finite("t", stamps, "Drop that sample, or mend its time stamp.")
    if (backwards := np.flatnonzero(stamps[1:] <= stamps[:-1])).size:
        index = backwards[0] + 1
        fault = "repeats" if stamps[index] == stamps[index - 1] else "goes backwards"
        raise ValueError(
            f"t {fault} at index {index} ({stamps[index - 1]} then {stamps[index]}). "
            "Time stamps must increase: sort the samples and drop duplicates."
        )
    # Subtract before any cast, or Unix times lose their fractions.
    wide = stamps if stamps.dtype.kind in "iu" else stamps.astype(float)
    elapsed = (wide - wide[0]).astype(float)
    period = even_period(stamps, elapsed)
    if period is None:
        return np.asarray(elapsed[-1] / (samples - 1)), elapsed
    return np.asarray(period), None


def _dates_as_seconds(t: Any) -> Any:
    stamps = np.asarray(t)
    if stamps.size and stamps.dtype.kind in "mM":
        return (stamps - stamps.flat[0]) / np.timedelta64(1, "s")
    if stamps.size and hasattr(stamps.flat[0], "isoformat"):
        return [(stamp - stamps.flat[0]).total_seconds() for stamp in stamps.flat]
    return t


def even_period(
    stamps: np.ndarray, elapsed: np.ndarray, coarsest: float = _COARSEST_ROUNDING
) -> float | None:
    """The period, if binary or decimal rounding explains all unevenness.

    `coarsest` is the largest decimal place that they may have been rounded to, in periods.
    """
    index = np.arange(len(elapsed))
    period = elapsed[-1] / index[-1]
    spacing = np.spacing(np.abs(stamps).max()) if stamps.dtype.kind == "f" else 0.0
    # The second term is the drift of stamps made by adding up periods.
    rounding = 2 * float(spacing) + len(index) * np.spacing(elapsed[-1])
    if np.abs(elapsed - period * index).max() <= min(rounding, _COARSEST_ROUNDING * period):
        return period
    slope, intercept = np.polyfit(index, elapsed, 1)
    stray = np.ptp(elapsed - slope * index - intercept)
    if stray <= max(_single_rounding(stamps, period), _NO_JITTER * period):
        return slope
    # The finest decimal place that could explain it, if the stamps do end there.
    place = 10.0 ** np.ceil(np.log10(max(stray, 1e-300) / 1.2))
    ends_there = np.abs(elapsed - place * np.round(elapsed / place)).max() <= rounding
    ends_there = ends_there or _have_equal_digits(stamps, place)
    return slope if ends_there and place <= coarsest * period else None


def _have_equal_digits(stamps: np.ndarray, place: float) -> bool:
    """Whether the largest stamps end at this decimal place, and the rest after as many digits."""
    sizes = np.abs(stamps[stamps != 0]).astype(float)
    decades = np.floor(np.log10(sizes))
    digits = sizes / place * 10 ** (decades.max() - decades)
    return bool(digits.max() < 1e11 and np.abs(digits - np.round(digits)).max() < 1e-3)


def _single_rounding(stamps: np.ndarray, period: float) -> float:
    """The unevenness that is explained if an instrument held these stamps as float32."""
    largest = float(np.abs(stamps).max())
    spacing = 2.0 ** (np.frexp(largest)[1] - 24)
    could_be_single = largest < 1e30 and spacing <= _COARSEST_ROUNDING * period
    if stamps.dtype != np.float64 or not could_be_single or not (stamps % 1).any():
        return 0.0
    were_single = np.abs(stamps - stamps.astype(np.float32)).max() <= 0.1 * spacing
    return min(3 * spacing, (_COARSEST_ROUNDING if were_single else _SLIGHTEST_JITTER) * period)
