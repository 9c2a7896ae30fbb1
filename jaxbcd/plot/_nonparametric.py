"""A frequency response straight from a record, by the local polynomial method.

Around each line of the spectrum, the output is fitted by all inputs at once, each times a
polynomial in frequency, plus one more polynomial for the leakage from the ends of the record.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float
from scipy.ndimage import median_filter

from jaxbcd._models.model import Model
from jaxbcd._records.data import Data
from jaxbcd.plot._response import Frequencies, Response, block_response, blocks_on, polynomials

_TERMS = 3
_LINES = 1200
_ALIASES = 30
# Points are left out where the standard error is typically more than this share of the response.
_LARGEST_ERROR = 0.25
_NEIGHBOURS = 21


class Estimate(NamedTuple):
    """The response of the continuous system to each input; NaN where the record does not tell."""

    omega: Frequencies
    response: Complex[np.ndarray, "frequencies inputs"]


def estimate(data: Data, model: Model) -> Estimate:
    """The model serves only to take out the effect of sampling."""
    u, y, usable = _evenly_sampled(data)
    lines, sampled = _local_fits(u, y, usable, data.hold == "periodic")
    period = float(data.dt)
    omega = 2 * np.pi * lines / (len(y) * period)
    if data.hold != "periodic":
        for column in range(u.shape[1]):
            sampled[:, column] -= _aliases(model, column, omega, period, data.hold)
        sampled /= _hold_response(omega, period, data.hold)[:, None]
    return Estimate(omega, sampled)


def _evenly_sampled(data: Data) -> tuple[np.ndarray, np.ndarray, float]:
    """The signals without gaps, and the share of the band that filling them leaves intact."""
    t, u, y = (np.asarray(signal, float) for signal in (data.times, data.u, data.y))
    seen, period = data._observed, float(data.dt)
    if seen.sum() < 2:
        return u, np.zeros_like(y), 0.0
    grid, stamps = period * np.arange(len(t)), t[seen]
    if data.t is not None and data.hold == "zoh":
        edges, areas = np.append(t, t[-1] + period), np.diff(t, append=t[-1] + period)[:, None] * u
        integrals = np.pad(np.cumsum(areas, axis=0), ((1, 0), (0, 0))).T
        ends = np.append(grid, grid[-1] + period)
        u = np.column_stack([np.diff(np.interp(ends, edges, part)) / period for part in integrals])
    elif data.t is not None:
        u = np.column_stack([np.interp(grid, t, part) for part in u.T])
    inside = (grid > stamps[0] - period / 2) & (grid < stamps[-1] + period / 2)
    inside |= data.hold == "periodic"
    grid = grid[inside]
    # Interpolating at a and b from two samples errs by ω²ab/2; keep the mean within 5 %.
    after = np.clip(np.searchsorted(stamps, grid), 1, len(stamps) - 1)
    reach = np.mean(np.abs((stamps[after] - grid) * (grid - stamps[after - 1]))) / period**2
    usable = min(1.0, np.sqrt(0.1 / max(reach, 1e-12)) / np.pi)
    return u[inside], np.interp(grid, stamps, y[seen]), usable


def _local_fits(
    u: Float[np.ndarray, "samples inputs"],
    y: Float[np.ndarray, " samples"],
    usable: float,
    periodic: bool,
) -> tuple[np.ndarray, Complex[np.ndarray, "lines inputs"]]:
    scales = np.where(np.ptp(u, axis=0) > 0, u.std(0), np.inf)
    inputs, output = np.fft.rfft((u - u.mean(0)) / scales, axis=0), np.fft.rfft(y - y.mean())
    count, last = u.shape[1], (len(y) - 1) // 2
    narrowest, highest = _TERMS * (count + 1) + 4, int(0.9 * usable * last)
    if last < narrowest or highest < 2:
        return np.zeros(0, int), np.zeros((0, count), complex)
    # The strongest line of each band, so that a multisine is read where it has power.
    bands = np.unique(np.geomspace(1, highest + 1, _LINES).round().astype(int))
    power = np.sum(np.abs(inputs) ** 2, axis=1)
    lines = np.array([a + power[a:b].argmax() for a, b in zip(bands, bands[1:], strict=False)])
    responses = np.zeros((len(lines), count), complex)
    errors = np.full(responses.shape, np.inf)
    for row, line in enumerate(lines):
        width = min(max(narrowest, line // 100), last)
        near = np.arange(width) + np.clip(line - width // 2, 1, last + 1 - width)
        if power[line] > max(1e-2 * power[near].max(), 1e-16 * power.max()):
            basis = np.vander((near - line) / width, _TERMS, increasing=True)
            responses[row], errors[row] = _local_fit(basis, inputs[near], output[near], periodic)
    excited = np.isfinite(errors).any(axis=1)
    lines, responses, errors = lines[excited], responses[excited], errors[excited]
    # Judged by its own size, a point would be kept where the noise had raised it.
    shares = median_filter(errors / np.maximum(np.abs(responses), 1e-150), (_NEIGHBOURS, 1))
    typical = median_filter(np.abs(responses), (_NEIGHBOURS, 1))
    responses[(shares > _LARGEST_ERROR) | (errors > 2 * _LARGEST_ERROR * typical)] = np.nan
    return lines, responses / np.where(np.isfinite(scales), scales, 1)


def _local_fit(
    basis: np.ndarray, inputs: np.ndarray, output: np.ndarray, periodic: bool
) -> tuple[Complex[np.ndarray, " inputs"], Float[np.ndarray, " inputs"]]:
    """The response to each input at the middle of a window, and its standard error."""
    count, size = inputs.shape[1], np.abs(inputs).max()
    driven = (basis[:, :, None] * inputs[:, None] / size).reshape(len(basis), -1)
    design = driven if periodic else np.hstack([driven, basis])
    # The ridge gives what the inputs cannot tell apart a huge variance, instead of none.
    inverse = np.linalg.inv(design.conj().T @ design + 1e-12 * np.eye(design.shape[1]))
    solution = inverse @ (design.conj().T @ output)
    noise = np.sum(np.abs(output - design @ solution) ** 2) / (len(design) - design.shape[1])
    inflation = np.abs(np.diag(inverse)[:count])
    errors = np.where(inflation < 1e6, np.sqrt(noise * inflation), np.inf)
    return solution[:count] / size, errors / size


def _hold_response(omega: np.ndarray, period: float, hold: str) -> np.ndarray:
    sinc = np.sinc(omega * period / (2 * np.pi))
    return sinc**2 if hold == "foh" else sinc * np.exp(-0.5j * omega * period)


def _aliases(model: Model, column: int, omega: Frequencies, period: float, hold: str) -> Response:
    """What the images of a held input, beyond the Nyquist frequency, add to the samples."""
    shifts = np.r_[-_ALIASES:0, 1 : _ALIASES + 1][:, None]
    images, total = omega + 2 * np.pi * shifts / period, np.zeros(len(omega), complex)
    for block in blocks_on(model, column).values():
        (num, den), delay = polynomials(block), float(block.delay)
        direct = num[0] / den[0] if len(num) == len(den) and den[0] else 0.0
        smooth = block_response(block, images) - direct * np.exp(-1j * images * delay)
        total += np.sum(smooth * _hold_response(images, period, hold), axis=0)
        # The images of a direct term fade too slowly to sum, but its samples are known.
        whole, back = np.ceil(delay / period - 1e-9), np.exp(-1j * omega * period)
        later = (whole - delay / period) * (hold == "foh")
        sampled = back**whole * (1 - later + later / back)
        in_band = np.exp(-1j * omega * delay) * _hold_response(omega, period, hold)
        total += direct * (sampled - in_band)
    return total
