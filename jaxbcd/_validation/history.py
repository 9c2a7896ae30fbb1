"""The past of a signal as regressors, and the part of a residual that its past does not predict."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.fft import irfft, next_fast_len, rfft

# Rows are taken this many at a time, so that memory does not grow with lags times samples.
_ROWS = 8192
_PRIOR_SAMPLES = 5


class History:
    """Means of signals over spans of lags. Outside the record a signal is zero."""

    def __init__(self, signals: Float[np.ndarray, "samples signals"]) -> None:
        self._sums = np.pad(np.cumsum(signals, axis=0), ((1, 0), (0, 0)))

    def at(
        self, rows: Int[np.ndarray, " rows"], edges: Int[np.ndarray, " edges"]
    ) -> Float[np.ndarray, "rows columns"]:
        """A column for each signal and each span of lags from one edge up to the next."""
        sums = self._sums[np.clip(rows[:, None] + 1 - edges, 0, len(self._sums) - 1)]
        means = -np.diff(sums, axis=1) / np.diff(edges)[:, None]
        return means.reshape(len(rows), means.shape[1] * means.shape[2])


def spans(first: int, lags: int, longest: int) -> Int[np.ndarray, " edges"]:
    """Single lags up to `lags`, then octaves up to `longest`, which reach slow dynamics cheaply."""
    edges = list(range(first, lags + 2))
    while 2 * edges[-1] <= longest:
        edges.append(2 * edges[-1])
    return np.array(edges)


def reduced(
    columns: Callable[[Int[np.ndarray, " rows"]], np.ndarray], rows: Int[np.ndarray, " rows"]
) -> Float[np.ndarray, "few columns"]:
    """A short matrix whose columns have the inner products of `columns(rows)`."""
    triangle = columns(rows[:0])
    for part in _in_parts(rows):
        triangle = np.asarray(np.linalg.qr(np.vstack([triangle, columns(part)]), mode="r"))
    return triangle


def _in_parts(rows: Int[np.ndarray, " rows"]) -> Iterator[Int[np.ndarray, " part"]]:
    return (rows[first : first + _ROWS] for first in range(0, len(rows), _ROWS))


class Series(NamedTuple):
    """The observed residuals of one record, as a sequence with its gaps closed.

    Attributes:
        places: The sample of each.
        rows: Those that have enough before them to be predicted.
        kinds: A number for the length of the gap before each; 0 is the shortest.
    """

    values: Float[np.ndarray, " observed"]
    places: Int[np.ndarray, " observed"]
    rows: Int[np.ndarray, " rows"]
    kinds: Int[np.ndarray, " observed"]


def as_series(residual: Float[np.ndarray, " samples"], times: np.ndarray, lags: int) -> Series:
    places = np.flatnonzero(np.isfinite(residual))
    rows, kinds = np.arange(lags, len(places)), np.zeros(len(places), int)
    if len(rows):
        gaps = np.diff(times[places], prepend=np.nan)[rows]
        kinds[rows] = np.clip(np.round(1.5 * np.log2(gaps / np.quantile(gaps, 0.1))), 0, 6)
    return Series(residual[places], places, rows, kinds)


class Whitener:
    """One autoregression for all records, and a variance for each record and length of gap."""

    def __init__(self, series: list[Series], edges: Int[np.ndarray, " edges"]) -> None:
        self.edges = edges
        with_present = np.r_[0, edges]
        stacked = np.vstack([_lagged(one, with_present) for one in series])
        weights = np.linalg.lstsq(stacked[:, 1:], stacked[:, 0], rcond=1e-10)[0]
        self._taps = np.r_[1, -np.repeat(weights / np.diff(edges), np.diff(edges))]
        self.innovations = [self.apply(one.values[:, None])[:, 0] for one in series]
        pairs = list(zip(series, self.innovations, strict=True))
        self.std = float(np.sqrt(np.mean(np.concatenate([w[s.rows] for s, w in pairs]) ** 2)))
        self.scales = [self._scale(*pair) for pair in pairs]

    def apply(self, signals: Float[np.ndarray, "samples signals"]) -> np.ndarray:
        """Each column, less what the autoregression predicts from its past."""
        # By the FFT, since the taps reach far back and a modal model has many columns.
        size = next_fast_len(len(signals) + len(self._taps), real=True)
        lines = rfft(signals.T, size) * rfft(self._taps, size)
        return irfft(lines, size)[:, : len(signals)].T

    def _scale(self, series: Series, innovation: np.ndarray) -> Float[np.ndarray, " observed"]:
        kinds, squares = series.kinds[series.rows], innovation[series.rows] ** 2
        counts, sums = np.bincount(kinds, minlength=1), np.bincount(kinds, squares, minlength=1)
        # Few samples give a poor variance, so each is drawn towards that of all.
        variances = (sums + _PRIOR_SAMPLES * self.std**2) / (counts + _PRIOR_SAMPLES)
        return np.sqrt(variances)[series.kinds]


def _lagged(series: Series, edges: Int[np.ndarray, " edges"]) -> np.ndarray:
    past = History(series.values[:, None])
    return reduced(lambda rows: past.at(rows, edges), series.rows)
