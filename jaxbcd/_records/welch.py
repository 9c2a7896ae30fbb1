"""The H1 estimate, from segments under a Hann window that overlap by half."""

from collections.abc import Sequence

import numpy as np

from jaxbcd._records.line_fit import LEAST_FREEDOM, Columns, Spectrum, below_nyquist, fit_lines
from jaxbcd._records.resampling import Signals

SHORTEST_SEGMENT = 4
# Neighbouring segments correlate by 1/6, in the drive and in the noise alike.
_SHARED_SAMPLES = 1 + 2 / 6**2
# The sum of the squared correlations between a line and all lines, under a Hann window.
_OVERLAP = 35 / 18


def welch(records: Sequence[Signals], columns: Columns, segment: int | None) -> Spectrum:
    """By default a segment is the largest power of two that gives about 15 for each drive."""
    from scipy import signal

    lengths = [len(record) for record in records]
    if segment is None:
        longest = max(SHORTEST_SEGMENT, min(*lengths, sum(lengths) // (8 * columns.drives)))
        segment = 1 << (longest.bit_length() - 1)
    if segment > min(lengths):
        raise ValueError(
            f"A record has {min(lengths)} samples, less than a segment of {segment}. "
            "Pass a shorter segment, or leave that record out."
        )
    lines = below_nyquist(segment)
    spectra = [
        signal.spectrogram(
            x.T, window="hann", nperseg=segment, noverlap=segment // 2, mode="complex"
        )
        for x in records
    ]
    rows = np.concatenate([found[:, lines].transpose(1, 2, 0) for *_, found in spectra], axis=1)
    count, needed = rows.shape[1], columns.drives + LEAST_FREEDOM
    if count < needed:
        raise ValueError(
            f"The data holds {count} segment(s) of {segment} samples, and {needed} are needed to "
            "tell the noise from the response. Pass a shorter segment, or more data."
        )
    fit = fit_lines(rows, columns)
    # The customary coherence makes no allowance for the degrees of freedom.
    power = fit.power * count / fit.noise.freedom
    fit = fit._replace(spread=fit.spread * _SHARED_SAMPLES, power=power)
    return Spectrum(lines, segment, _OVERLAP, fit)
