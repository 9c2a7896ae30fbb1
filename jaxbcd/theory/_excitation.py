"""The order of persistent excitation of an input."""

from typing import Any

import numpy as np
from jaxtyping import Float

from jaxbcd._base.arrays import as_count
from jaxbcd._filters import Hold
from jaxbcd._models.realisation import concrete_period
from jaxbcd._records.timing import require_hold
from jaxbcd.signals._source import BuiltIn, Density
from jaxbcd.theory._inputs import as_sources, concrete_columns

# Components weaker than this share of a signal's standard deviation do not count.
_FAINTEST = 1e-4
_SPARE_COLUMNS = 10


def excitation_order(u: Any, dt: Any = None, *, hold: Hold = "zoh", limit: int = 100) -> int:
    """How many parameters one input can determine: two for each frequency in it.

    A constant or a step has order 1, a sinusoid 2, and noise any order. In an array, rest before
    and after the experiment is ignored, and so are components 80 dB below the whole.

    Args:
        u: A source, or the samples of one input.
        dt: The sampling period, which only multisine sources need.
        hold: `"periodic"` takes an array as whole periods of an endless input.
        limit: Higher orders are reported as this.
    """
    require_hold(hold)
    most = as_count("limit", limit, 1)
    if sources := as_sources(u, 1):
        return source_order(sources, None if dt is None else concrete_period(dt), most)
    columns = np.asarray(concrete_columns(u, 1))
    if columns.shape[1] > 1:
        raise ValueError(f"u has shape {columns.shape}. Pass one input at a time, as u[:, 0].")
    return record_order(columns[:, 0], hold, most)


def source_order(sources: list[BuiltIn], dt: float | None, limit: int) -> int:
    """The order of the sum of the sources."""
    lines = []
    for source in sources:
        spectrum = source._spectrum(dt)
        if not isinstance(spectrum, Density):
            lines.append(spectrum.frequency[spectrum.power > 0])
        elif spectrum.variance:
            return limit
    distinct = np.unique(np.round(np.concatenate([[], *lines]) / np.pi, 12))
    return min(int(np.where(distinct % 1 == 0, 1, 2).sum()), limit)


def record_order(u: Float[np.ndarray, " samples"], hold: Hold, limit: int) -> int:
    """The order of one recorded input."""
    if hold != "periodic":
        changes = np.flatnonzero(u[1:] != u[:-1]) + 1
        if len(changes) < 2:
            return int(u.any())
        # A long record with few changes has a high rank, but only for a moment.
        limit = min(limit, len(changes))
        if not _is_whole_periods(u[:, None]):
            # One sample alone is no rest.
            u = u[changes[0] if changes[0] > 1 else 0 : changes[-1] + (changes[-1] == len(u) - 1)]
    return min(joint_rank(u[:, None], [limit + _SPARE_COLUMNS], hold), limit)


def joint_rank(u: Float[np.ndarray, "samples inputs"], counts: list[int], hold: Hold) -> int:
    """The rank of the inputs side by side, input i through the first `counts[i]` random filters.

    The filters span half the record. Adjacent lags, as in the textbook's test, cannot tell the
    lines of an oversampled multisine apart.
    """
    from scipy.fft import next_fast_len  # Slow to import.

    samples, periodic = len(u), hold == "periodic" or _is_whole_periods(u)
    taps = samples if periodic else (samples + 1) // 2
    length = samples if periodic else next_fast_len(samples, real=True)
    kept = slice(0 if periodic else taps - 1, samples)
    spectra = np.fft.rfft(_in_floors(u), length, axis=0)
    # Adding rows into bins with random signs keeps the rank, and bounds the memory.
    random = np.random.default_rng(0)
    rows = kept.stop - kept.start
    bins, signs = random.permutation(rows) % (20 * sum(counts)), random.choice([-1, 1], rows)
    sketch = []
    for index in range(max(counts)):
        response = np.fft.rfft(random.standard_normal(taps), length)
        for column in np.flatnonzero(index < np.array(counts)):
            filtered = np.fft.irfft(response * spectra[:, column], length)[kept]
            sketch.append(np.bincount(bins, signs * filtered))
    # The singular value of a sinusoid whose amplitude is the floor.
    faintest = np.sqrt(rows * taps * max(counts)) / 2
    return int(np.linalg.matrix_rank(np.array(sketch), tol=faintest))


def _in_floors(u: Float[np.ndarray, "samples inputs"]) -> Float[np.ndarray, "samples inputs"]:
    """Each input in units of the weakest amplitude that counts."""
    rounding = np.finfo(np.result_type(u.dtype, np.float32)).eps * np.abs(u, dtype=float).max(0)
    floor = np.maximum(_FAINTEST * u.std(0, dtype=float), 4 * rounding)
    return u / np.where(floor > 0, floor, 1)


def _is_whole_periods(u: Float[np.ndarray, "samples inputs"]) -> bool:
    """Whether most lines of the spectrum are empty. Repeating such a record resolves the rest."""
    amplitude = 2 * np.abs(np.fft.rfft(_in_floors(u), axis=0, norm="forward"))
    faint = amplitude < 1
    leakage = np.linalg.norm(faint * amplitude, axis=0)
    return bool(((faint.mean(0) > 0.5) & (leakage < 0.5)).all())
