"""The dots of the Bode plot: the estimate from a record, as far as it is worth drawing."""

import warnings
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float
from scipy.ndimage import median_filter

from jaxbcd._base.arrays import on_host
from jaxbcd._filters import Hold
from jaxbcd._models.model import Model
from jaxbcd._models.realisation import concrete_blocks, sampled_response
from jaxbcd._models.response import Frequencies, Response
from jaxbcd._records.aliases import hold_response
from jaxbcd._records.data import Data
from jaxbcd._records.estimate import Estimate, estimate_response
from jaxbcd._records.frequency import FrequencyData

_BANDS = 1200
# Nearer the Nyquist frequency, the aliases of the model would count for as much as the data.
_HIGHEST = 0.9
# Points are left out where the standard error is typically more than this share of the response.
_LARGEST_ERROR = 0.25
_NEIGHBOURS = 21


class Points(NamedTuple):
    """A measured response, by rising frequency. It is NaN where it is unknown.

    Attributes:
        std: The level of noise, if a `FrequencyData` states it.
        is_certain: Where a point is worth drawing by itself.
    """

    omega: Float[np.ndarray, "lines inputs"]
    response: Complex[np.ndarray, "lines outputs inputs"]
    std: Float[np.ndarray, "lines outputs inputs"] | None
    is_certain: Bool[np.ndarray, "lines outputs inputs"]


def measured_points(data: Data | FrequencyData, model: Model | None) -> Points:
    """The model serves only to take the effect of sampling out of a time record's estimate."""
    if isinstance(data, FrequencyData):
        return _stated(on_host(data))
    found, period = _estimate(data, as_sampled=model is not None), float(data.dt)
    if found is None:
        none = np.zeros((0, *data._shape))
        return Points(none[:, 0], none + 0j, None, none > 0)
    omega, response, errors = _thinned(found)
    if model is not None and data.hold != "periodic":
        for column, at in enumerate(omega.T):
            held = hold_response(at * period, data.hold)[:, None]
            response[..., column] -= _aliases(model, column, at, period, data.hold)
            response[..., column] /= held
            errors[..., column] /= np.abs(held)
    is_certain = np.zeros(response.shape, bool)
    for channel in np.ndindex(data._shape):
        known = np.flatnonzero(np.isfinite(errors[:, *channel])), *channel
        is_certain[known] = _is_certain(response[known], errors[known])
    kept = (omega.max(axis=1) <= _HIGHEST * np.pi / period) | (data.hold == "periodic")
    return Points(omega[kept], response[kept], None, is_certain[kept])


def _stated(frf: FrequencyData) -> Points:
    lines = np.argsort(frf.omega, kind="stable")[np.sum(frf.omega == 0) :]
    counts = np.ones(frf._matrix.shape, bool) if frf._factors is None else frf._factors > 0
    response = np.where(counts, frf._matrix, np.nan).astype(complex)[lines]
    std = None if frf.std is None else np.asarray(frf.std, float).reshape(counts.shape)[lines]
    omega = np.repeat(np.asarray(frf.omega, float)[lines, None], frf._shape[1], axis=1)
    return Points(omega, response, std, np.asarray(counts)[lines])


def _estimate(data: Data, as_sampled: bool) -> Estimate | None:
    """A record that tells nothing still gets its picture of the model."""
    with suppress(ValueError), warnings.catch_warnings():
        # Its warnings advise on arguments that a picture does not have.
        warnings.simplefilter("ignore", UserWarning)
        return estimate_response(data, as_sampled=as_sampled)
    # In one periodic record, only smoothness tells apart inputs that share their lines.
    if data.hold == "periodic":
        with suppress(ValueError):
            return estimate_response(data, "local")
    return None


def _thinned(found: Estimate) -> tuple[np.ndarray, ...]:
    """The weighted mean of the lines in each narrow band of a log axis, and its standard error."""
    omega, known = found.omega, np.isfinite(found.std)
    edges = np.geomspace(omega[0], omega[-1], _BANDS, endpoint=False)
    starts = np.unique(np.searchsorted(omega[:-1], edges))
    std = np.where(known, found.std, 0)

    def mean(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return np.add.reduceat(weights * values, starts) / np.add.reduceat(weights, starts)

    with np.errstate(all="ignore"):
        # The outputs share their weights, so that their points lie at the same frequencies.
        weights = np.nan_to_num(found.std.min(axis=0) / found.std).mean(axis=1, keepdims=True) ** 2
        centres = mean(omega[:, None], weights[:, 0])
        means = mean(np.where(known, found.response, 0), weights)
        overlap = np.minimum(np.add.reduceat(known, starts, dtype=int), found.overlap)
        variances = overlap * mean(weights * std**2, weights) / np.add.reduceat(weights, starts)
    return np.where(np.isnan(centres), omega[starts, None], centres), means, np.sqrt(variances)


def _is_certain(response: Response, errors: Float[np.ndarray, " frequencies"]) -> np.ndarray:
    # Judged by its own size, a point would be kept where the noise had raised it.
    shares = median_filter(errors / np.maximum(np.abs(response), 1e-150), _NEIGHBOURS)
    typical = median_filter(np.abs(response), _NEIGHBOURS)
    return (shares <= _LARGEST_ERROR) & (errors <= 2 * _LARGEST_ERROR * typical)


def _aliases(
    model: Model, column: int, omega: Frequencies, period: float, hold: Hold
) -> Complex[np.ndarray, "frequencies outputs"]:
    """What the images of a held input, beyond the Nyquist frequency, add to the samples."""
    total = np.zeros((len(omega), model._shape[0]), complex)
    # A fit that failed has no finite model, and the data are then drawn as they are.
    with suppress(ValueError, np.linalg.LinAlgError):
        for block in (b for b in concrete_blocks(model, True) if b.column == column):
            system, lag = block.realised, block.lag(period)
            sampled = sampled_response(system, omega * period, period, lag, hold)
            in_band = sampled_response(system, omega * period, period, lag, "periodic")
            total += sampled - in_band * hold_response(omega * period, hold)[:, None]
    return total
