"""Time stamps that were rounded or written twice."""

import numpy as np
from jaxtyping import Float

from jaxbcd._files.table import FEWEST_FOR_A_CLOCK, Samples
from jaxbcd._records.timing import even_period

# Up to this share of the stamps may repeat by accident. More show a clock that is too coarse.
_FEW = 0.05
# Rounding moves the moment at which a stamp changes by less than one period. Ties add a little.
_WIDEST_STRAY = 1.5
# In a shorter record, one lost row could pass for rounding.
_FEWEST_FOR_A_PATTERN = 30
# The coarsest rounding, in periods, that a lost row cannot be taken for. Dates are rounded to
# milliseconds whatever the rate, so they get the benefit of the doubt.
_COARSEST_FOR_NUMBERS, _COARSEST_FOR_DATES = 0.5, 0.9


def with_mended_stamps(
    samples: Samples, outputs: slice, are_dates: bool, notices: list[str]
) -> Samples:
    """Stamps that fall, or that repeat beyond mending, are left to be refused."""
    if samples.time is None or len(samples.time) < FEWEST_FOR_A_CLOCK:
        return samples
    stamps = (samples.time - samples.time[0]).astype(float)
    steps = np.diff(stamps)
    if not np.isfinite(stamps).all() or steps.min() < 0 or not steps.any():
        return samples
    if steps.all():
        coarsest = _COARSEST_FOR_DATES if are_dates else _COARSEST_FOR_NUMBERS
        if len(stamps) < _FEWEST_FOR_A_PATTERN or even_period(samples.time, stamps):
            return samples
        period = even_period(samples.time, stamps, coarsest)
        return _spread(samples, period, "are rounded", notices) if period else samples

    repeats = np.flatnonzero(steps == 0)
    first = samples.place(repeats[0] + 1)
    are_few = len(repeats) <= max(1, _FEW * len(stamps))
    # Loggers and simulators write a row before and a row after an input changes.
    is_one_instant = all(
        np.array_equal(values[repeats], values[repeats + 1], equal_nan=True)
        for values in samples.signals[outputs]
    )
    if not (are_few and is_one_instant) and (period := _period_behind(stamps)):
        fault = f"repeat {len(repeats)} time(s), first on {first}"
        return _spread(samples, period, fault, notices)
    if is_one_instant:
        kept = np.r_[steps > 0, True]
        if not kept[0] and any(values[0] != values[1] for values in samples.signals):
            # Without this row, a step at the very start would be a constant.
            kept[0], stamps[0] = True, -np.median(steps[steps > 0])
            remedy = "Moved the first row one period back, and kept the last of any other rows"
        else:
            remedy = "Kept the last of the rows"
        notices.append(f"The time repeats on {first}. {remedy} that share a stamp.")
        return samples._replace(time=samples.time[0] + stamps).rows(kept)
    if not are_few:
        return samples
    # One more stamp, a period after the last, serves a repeat at the end.
    own = np.flatnonzero(np.r_[True, steps > 0, True])
    known = np.r_[stamps, stamps[-1] + np.median(steps)][own]
    notices.append(
        f"The time repeats {len(repeats)} time(s), first on {first}. Put each such row between "
        "the stamps before and after it."
    )
    return samples._replace(time=samples.time[0] + np.interp(np.arange(len(stamps)), own, known))


def _period_behind(stamps: Float[np.ndarray, " rows"]) -> float | None:
    """That of the even clock which these stamps are the rounding of, if there is one."""
    changes = np.flatnonzero(np.diff(stamps))
    if len(changes) < 3:
        return None
    # Where a stamp changes, the true time passes halfway between the two.
    halfway = (stamps[changes] + stamps[changes + 1]) / 2
    period, start = np.polyfit(changes, halfway, 1)
    longest_hold = np.diff(changes).max() + 1
    has_stalled = max(changes[0] + 1, len(stamps) - 1 - changes[-1]) > longest_hold
    is_even = np.ptp(halfway - start - period * changes) <= _WIDEST_STRAY * period
    return float(period) if is_even and not has_stalled else None


def _spread(samples: Samples, period: float, fault: str, notices: list[str]) -> Samples:
    assert samples.time is not None
    notices.append(
        f"The time stamps {fault}, but fit an even clock. Took its period, {period:.6g}."
    )
    return samples._replace(time=float(samples.time[0]) + period * np.arange(len(samples.time)))
