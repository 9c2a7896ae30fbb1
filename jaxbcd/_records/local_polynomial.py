"""The local polynomial method, for records that are not periodic.

Around each line of the spectrum, the outputs are fitted by all inputs at once, each times a
polynomial in frequency, plus a polynomial for each record: the transient from its two ends.
"""

from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import Complex, Float, Int

from jaxbcd._base.messages import Message
from jaxbcd._records.line_fit import (
    FAINTEST,
    LEAST_FREEDOM,
    Columns,
    LineFit,
    Rows,
    Spectrum,
    below_nyquist,
    fit_lines,
    require_excited,
)
from jaxbcd._records.resampling import Signals

_TERMS = 3
# Enough for a record to tell its own transient from the response to one input.
_NARROWEST = 2 * _TERMS + 1
# The middle of a fitted parabola varies this much more than the mean of the same points.
_PARABOLA_VARIANCE = 9 / 4
_LARGEST_RATIO = 10
_NUMBERS_AT_ONCE = 2**17


def local_polynomial(records: Sequence[Signals], columns: Columns, width: int | None) -> Spectrum:
    """At the lines of the longest record, of which a window holds `width`."""
    lengths = np.array([len(record) for record in records])
    longest, widths = int(lengths.max()), _widths(lengths, columns.drives, width)
    windows = [_Windows(r, int(w), longest) for r, w in zip(records, widths, strict=True)]
    lines = below_nyquist(longest)
    excited = np.any([each.excites(lines, columns) for each in windows], axis=0)
    require_excited(excited)
    lines = lines[excited]

    def fitted(centres: Int[np.ndarray, " lines"]) -> LineFit:
        rows = np.concatenate([each.around(centres, columns) for each in windows], axis=1)
        count = records[0].shape[1]
        fit = fit_lines(rows[..., :count], columns, nuisance=rows[..., count:])
        spent = _TERMS * len(records)
        return fit._replace(
            noise=fit.noise._replace(freedom=fit.noise.freedom - spent),
            power=fit.power * widths.sum() / (widths.sum() - spent),
        )

    size = widths.sum() * (records[0].shape[1] + _TERMS * columns.drives)
    step = max(1, _NUMBERS_AT_ONCE // size)
    parts = [fitted(lines[first : first + step]) for first in range(0, len(lines), step)]
    fit = jax.tree.map(lambda *pieces: np.concatenate(pieces), *parts)
    return Spectrum(lines, longest, widths.max() / _PARABOLA_VARIANCE, fit)


class _Windows:
    """The spectrum of one record, read around lines of the longest."""

    def __init__(self, record: Signals, width: int, longest: int) -> None:
        self.spectrum: Complex[np.ndarray, "lines columns"] = np.fft.rfft(record, None, 0, "ortho")
        self.width, self.ratio, self.last = width, len(record) / longest, (len(record) - 1) // 2
        # Every window spans the same polynomials, so one projection removes all transients.
        polynomials = np.vander(np.linspace(-1, 1, width), _TERMS)
        self.transient: Float[np.ndarray, "width terms"] = np.linalg.qr(polynomials)[0]

    def excites(self, lines: Int[np.ndarray, " lines"], columns: Columns) -> np.ndarray:
        own = np.clip(np.rint(lines * self.ratio).astype(int), 1, self.last)
        return np.abs(self.spectrum[own, columns.drive]).max(1) ** 2 > FAINTEST

    def around(self, lines: Int[np.ndarray, " lines"], columns: Columns) -> Rows:
        """The signals, then the drive times each power of the distance from the line."""
        centres = lines * self.ratio
        first = np.rint(centres).astype(int) - self.width // 2
        near = np.arange(self.width)[:, None] + np.clip(first, 1, self.last + 1 - self.width)
        signals, distance = self.spectrum[near], (near - centres)[..., None] / self.ratio
        slopes = [signals[..., columns.drive] * distance**power for power in range(1, _TERMS)]
        rows = np.concatenate([signals, *slopes], axis=-1)
        flat = rows.reshape(self.width, -1).view(float)
        flat -= self.transient @ (self.transient.T @ flat)
        return rows.swapaxes(0, 1)


def _widths(lengths: Int[np.ndarray, " records"], drives: int, width: int | None) -> np.ndarray:
    """The lines that each record gives to a window, so that all span about the same band."""
    if lengths.max() > _LARGEST_RATIO * lengths.min():
        raise ValueError(
            f"The records have from {lengths.min()} to {lengths.max()} samples, and the shortest "
            f"would blur the others. Keep them within a factor of {_LARGEST_RATIO}: leave out the "
            "short ones, or cut up the long ones."
        )

    def shared(widest: int) -> np.ndarray:
        return np.maximum(widest * lengths // lengths.max(), _NARROWEST)

    least = _NARROWEST
    while shared(least).sum() < _TERMS * (len(lengths) + drives) + LEAST_FREEDOM:
        least += 2
    if width is not None and width < least:
        raise ValueError(f"width is {width}, too few lines for the unknowns. Pass {least} or more.")
    widths = shared(width or least)
    if (short := np.flatnonzero(lengths <= 2 * widths)).size:
        raise ValueError(
            f"A record has {lengths[short[0]]} samples, and a window of {widths[short[0]]} "
            f"lines needs more than {2 * widths[short[0]]}. Use a longer record"
            + Message(f"{', or a smaller width' if width else ''}.", ".")
        )
    return widths
