"""The free decay at the end of a hit: its noise, its final level, and how it would go on."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from jaxbcd._records.line_fit import STANDS_OUT, below_nyquist
from jaxbcd._records.rational import Lines, fit_rational

Samples = Float[np.ndarray, " samples"]

# The noise at a line is the mean over its neighbours. A Hann window halves their freedom.
_NEIGHBOURS, FREEDOM = 31, 16
# Ringing that keeps more of its amplitude over the stretch fitted cannot be told from hum or drift.
_SLOWEST_DECAY = 0.98


class Ringing(NamedTuple):
    """level + Re Σ amplitude pole^n, with n counted from the first sample after the stretch.

    Attributes:
        noise: The variance that is left, at each line of the stretch.
        lasting: The RMS value of what does not decay, and so is not continued.
    """

    poles: Complex[np.ndarray, " poles"]
    amplitudes: Complex[np.ndarray, " poles"]
    level: float
    noise: Float[np.ndarray, " lines"]
    lasting: float

    def continued(self, samples: int, period: float = np.inf) -> Samples:
        """The next samples, less the level. With a `period`, all later ones are folded in."""
        folded = self.amplitudes / (1 - (self.poles**period if period < np.inf else 0))
        return (self.poles ** np.arange(samples)[:, None] @ folded).real


def ringing_in(decay: Samples) -> Ringing:
    """The spectrum of a free decay is rational, with the poles of the modes that still ring."""
    from scipy.ndimage import median_filter, uniform_filter1d

    count, lines, power = len(decay), below_nyquist(len(decay)), _periodogram(decay)
    # The median of an exponential distribution is ln 2 times its mean.
    floor = median_filter(power, _NEIGHBOURS) / np.log(2) + np.finfo(float).eps ** 2
    poles = np.zeros(0, complex)
    if np.any(power > STANDS_OUT * floor):
        spectrum = np.fft.rfft(decay, norm="ortho")[lines]
        found = fit_rational(Lines(2 * np.pi * lines / count, spectrum, floor**0.5, 1).thinned())
        poles = 1 + found.poles
    growth = count * np.log(np.maximum(np.abs(poles), 1e-300))
    # Each wave is 1 where it is largest, so that none overflows.
    waves = poles ** (np.arange(count)[:, None] - np.where(growth > 0, count, 0))
    design = np.column_stack([np.ones(count), waves.real, -waves.imag])
    fitted = np.linalg.lstsq(design, decay, rcond=None)[0]
    amplitudes = fitted[1 : len(poles) + 1] + 1j * fitted[len(poles) + 1 :]
    decays = growth < np.log(_SLOWEST_DECAY)
    rest = decay - (waves[:, decays] @ amplitudes[decays]).real
    return Ringing(
        poles[decays],
        amplitudes[decays] * poles[decays] ** count,
        float(rest.mean()),
        np.maximum(uniform_filter1d(_periodogram(rest), _NEIGHBOURS), 0),
        float(np.std((waves[:, ~decays] @ amplitudes[~decays]).real)),
    )


def _periodogram(samples: Samples) -> Float[np.ndarray, " lines"]:
    window = np.hanning(len(samples))
    spectrum = np.fft.rfft(window * (samples - samples.mean()))[below_nyquist(len(samples))]
    return np.abs(spectrum) ** 2 / np.sum(window**2)
