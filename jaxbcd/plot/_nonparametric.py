"""The dots of the Bode plot: the estimate from a record, as far as it is worth drawing."""

from contextlib import suppress

import numpy as np
from jaxtyping import Float
from scipy.ndimage import median_filter

from jaxbcd._filters import Hold
from jaxbcd._models.model import Model
from jaxbcd._records.data import Data
from jaxbcd._records.estimate import Estimate, estimate_response, hold_response
from jaxbcd.plot._response import Frequencies, Response, block_response, blocks_on, polynomials

_BANDS = 1200
_ALIASES = 30
# Nearer the Nyquist frequency, the aliases of the model would count for as much as the data.
_HIGHEST = 0.9
# Points are left out where the standard error is typically more than this share of the response.
_LARGEST_ERROR = 0.25
_NEIGHBOURS = 21

Points = tuple[Frequencies, Response]


def measured_points(data: Data, model: Model) -> list[Points]:
    """The response to each input. The model serves only to take out the effect of sampling."""
    (outputs, inputs), period = data._shape, float(data.dt)
    if outputs > 1:
        raise ValueError(f"data has {outputs} outputs, and the plot draws one. Pass one at a time.")
    found = _estimate(data)
    if found is None:
        return [(np.zeros(0), np.zeros(0, complex))] * inputs
    points = []
    for column in range(inputs):
        omega, response, errors = _thinned(found, column)
        shown = np.ones(len(omega), bool)
        if data.hold != "periodic":
            aliases = _aliases(model, column, omega, period, data.hold)
            response = response - aliases / hold_response(omega, period, data.hold)
            shown = omega <= _HIGHEST * np.pi / period
        shown &= _is_certain(response, errors)
        points.append((omega[shown], response[shown]))
    return points


def _estimate(data: Data) -> Estimate | None:
    """A record that tells nothing still gets its picture of the model."""
    # In one periodic record, only smoothness tells apart inputs that share their lines.
    if data.hold == "periodic":
        with suppress(ValueError):
            return estimate_response(data, "periodic")
    with suppress(ValueError):
        return estimate_response(data, "local")
    return None


def _thinned(found: Estimate, column: int) -> tuple[Frequencies, Response, np.ndarray]:
    """The weighted mean of the lines in each narrow band of a log axis, and its standard error."""
    known = np.isfinite(found.std[:, 0, column])
    omega, response, std = (
        x[known] for x in (found.omega, found.response[:, 0, column], found.std[:, 0, column])
    )
    if not known.any():
        return omega, response, std
    edges = np.geomspace(omega[0], omega[-1], _BANDS, endpoint=False)
    starts, weights = np.unique(np.searchsorted(omega[:-1], edges)), (std.min() / std) ** 2
    counts, total = np.diff(starts, append=len(omega)), np.add.reduceat(weights, starts)
    centres, means = (np.add.reduceat(weights * x, starts) / total for x in (omega, response))
    return centres, means, std.min() * np.sqrt(np.minimum(counts, found.overlap) / total)


def _is_certain(response: Response, errors: Float[np.ndarray, " frequencies"]) -> np.ndarray:
    # Judged by its own size, a point would be kept where the noise had raised it.
    shares = median_filter(errors / np.maximum(np.abs(response), 1e-150), _NEIGHBOURS)
    typical = median_filter(np.abs(response), _NEIGHBOURS)
    return (shares <= _LARGEST_ERROR) & (errors <= 2 * _LARGEST_ERROR * typical)


def _aliases(model: Model, column: int, omega: Frequencies, period: float, hold: Hold) -> Response:
    """What the images of a held input, beyond the Nyquist frequency, add to the samples."""
    shifts = np.r_[-_ALIASES:0, 1 : _ALIASES + 1][:, None]
    images, total = omega + 2 * np.pi * shifts / period, np.zeros(len(omega), complex)
    for block in blocks_on(model, column).values():
        (num, den), delay = polynomials(block), float(block.delay)
        direct = num[0] / den[0] if len(num) == len(den) and den[0] else 0.0
        smooth = block_response(block, images) - direct * np.exp(-1j * images * delay)
        total += np.sum(smooth * hold_response(images, period, hold), axis=0)
        # The images of a direct term fade too slowly to sum, but its samples are known.
        whole, back = np.ceil(delay / period - 1e-9), np.exp(-1j * omega * period)
        later = (whole - delay / period) * (hold == "foh")
        sampled = back**whole * (1 - later + later / back)
        in_band = np.exp(-1j * omega * delay) * hold_response(omega, period, hold)
        total += direct * (sampled - in_band)
    return total
