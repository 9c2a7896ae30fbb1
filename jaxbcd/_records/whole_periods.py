"""The response from whole periods in steady state, which has no leakage and so is exact."""

from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import Float

from jaxbcd._base.messages import Message
from jaxbcd._records.line_fit import (
    LEAST_FREEDOM,
    Columns,
    LineFit,
    Noise,
    Rows,
    Spectrum,
    below_nyquist,
    energy,
    fit_lines,
    nearest,
    noise_in,
    pooled,
    require_excited,
    with_surplus,
)
from jaxbcd._records.local_polynomial import local_polynomial
from jaxbcd._records.periods import common_period, excited_lines
from jaxbcd._records.resampling import Signals

# A drive does not repeat if this share of its variance differs between the periods.
_LARGEST_SCATTER = 0.5


def whole_periods(records: Sequence[Signals], columns: Columns, period: int | None) -> Spectrum:
    """Each record is one experiment. What precedes its last whole periods is left out."""
    period = period or common_period([record[:, columns.drive] for record in records])
    means, scatter = _means_and_scatter(records, period)
    periods, lines = scatter.shape[1], below_nyquist(period)
    repeats = periods - len(records)
    power, stray = energy(means[..., columns.drive]), energy(scatter[..., columns.drive])
    if repeats and stray.sum() / repeats > _LARGEST_SCATTER * (power + stray).sum() / periods:
        raise ValueError(
            f"The {'input' if columns.drive == columns.u else 'reference'} does not repeat "
            f"every {period} samples. "
            + Message("Pass its period in samples, or leave period out.", "Drop --hold periodic.")
        )
    floor = None
    if repeats:
        floor = pooled(stray, repeats) / pooled(np.full((len(lines), 1), repeats), repeats)
    active = excited_lines(power / len(records), floor)
    require_excited(active)
    excited = active.sum(1) > 0
    rows = means[excited]
    # A drive that is only noise at a line would count as one more unknown there.
    rows[..., columns.drive] *= active[excited, None]
    fit = fit_lines(rows, columns)

    quiet = means * ~excited[:, None, None]
    residual, freedom = (scatter, repeats) if repeats else (quiet, len(records) * ~excited)
    response = fit.response[nearest(lines[excited], lines)]
    noise = noise_in(residual, response, columns, (np.zeros(len(lines)) + freedom)[:, None])
    noise = jax.tree.map(lambda x: pooled(x, repeats or len(records) / 2)[excited], noise)
    noise = with_surplus(noise, fit.noise, excited)
    if np.isfinite(fit.spread).any():
        noise = _or_from_smoothness(noise, records, columns, lines[excited] / period)
    total = energy(means[..., columns.y]) + energy(scatter[..., columns.y])
    fit = LineFit(fit.response, fit.spread, noise, total[excited] / periods)
    return Spectrum(lines[excited], period, 1, fit)


def _means_and_scatter(records: Sequence[Signals], period: int) -> tuple[Rows, Rows]:
    """A row for each record, scaled to the noise of one period; and a row for each period."""
    means, scatter = [], []
    for record in records:
        count, rest = divmod(len(record), period)
        if not count:
            raise ValueError(
                f"A record has {len(record)} samples, less than the period of {period}. "
                "Pass the period in samples, or leave that record out."
            )
        periods = record[rest:].reshape(count, period, -1).swapaxes(0, 1)
        spectra = np.fft.rfft(periods, axis=0, norm="ortho")[below_nyquist(period)]
        mean = spectra.mean(1, keepdims=True)
        means.append(mean * np.sqrt(count))
        scatter.append(spectra - mean)
    return np.concatenate(means, axis=1), np.concatenate(scatter, axis=1)


def _or_from_smoothness(
    noise: Noise, records: Sequence[Signals], columns: Columns, cycles: Float[np.ndarray, " lines"]
) -> Noise:
    """One period that excites every line shows its noise only as roughness of the response."""
    lacking = noise.freedom < LEAST_FREEDOM - 0.5
    if not lacking.any():
        return noise
    smooth = local_polynomial(records, columns, None)
    # The windows on either side, so that a line's own error does not set its std.
    away = np.ceil(smooth.overlap) + 1
    below, above = (nearest(smooth.lines, cycles * smooth.length + side) for side in (-away, away))
    return jax.tree.map(
        lambda own, its: np.where(lacking, its[below] + its[above], own), noise, smooth.fit.noise
    )
