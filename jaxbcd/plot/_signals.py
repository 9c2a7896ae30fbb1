"""Signals against time, however long."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxbcd._records.data import Data
from jaxbcd.plot._canvas import GUIDE, Axes, space_ticks

Signal = Float[np.ndarray, " samples"]

LONGEST_LINE = 3000
_BINS = 600


def joined(signals: Sequence[Any]) -> Signal:
    """End to end, with a gap that breaks the line after each."""
    return np.concatenate([np.append(np.asarray(signal, float), np.nan) for signal in signals])


def timeline(records: Sequence[Data]) -> Signal:
    start, times = 0.0, []
    for data in records:
        times.append(start + np.asarray(data.times, float))
        start = times[-1][-1] + float(data.dt)
    return joined(times)


def mark_records(ax: Axes, t: Signal, label: str | None = None) -> None:
    """Draw a line where each further record begins, and space the ticks for times of any length."""
    for number, end in enumerate(np.flatnonzero(np.isnan(t[:-1]))):
        ax.axvline(t[end + 1], color=GUIDE, linewidth=0.8, label=None if number else label)
    ax.margins(x=0)
    space_ticks(ax)


def draw_signal(ax: Axes, t: Signal, signal: Signal, form: str = "-", **style: Any) -> None:
    """A line; or where that would be a blot, the envelope of the least and greatest values."""
    if len(t) <= LONGEST_LINE:
        ax.plot(t, signal, form, **style)
        return
    starts = np.linspace(0, len(t) - 1, _BINS, endpoint=False).astype(int)
    low, high, first, last = (
        extreme.reduceat(values, starts) for values in (signal, t) for extreme in (np.fmin, np.fmax)
    )
    at, low, high = np.column_stack([first, last]).ravel(), low.repeat(2), high.repeat(2)
    label = style.get("label") and f"{style['label']} (envelope)"
    ax.fill_between(at, low, high, color=style["color"], lw=0.6, alpha=0.6, label=label)
