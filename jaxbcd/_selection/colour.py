"""Whether the noise is white, and how much a smaller residual is worth when it is not."""

import numpy as np
from jaxtyping import Float

from jaxbcd._validation.correlation import correlation, whiteness_p_value

# The usual lags and level of `validate`.
_LAGS, _LEVEL = 20, 0.01


def discounted_fall(
    old: Float[np.ndarray, " samples"], new: Float[np.ndarray, " samples"], floor: float
) -> float:
    """The fall in N log V between two residuals, divided by the colour of the noise where it fell.

    Plain BIC takes the noise for white, and so spends a mode on every slow disturbance. `floor`
    is added to each V, so that rounding does not decide on exact data.
    """
    floor += np.finfo(float).tiny
    fall = len(new) * np.log((np.mean(old**2) + floor) / (np.mean(new**2) + floor))
    return float(fall / _colour(new if fall > 0 else old, old - new))


def is_white(residuals: list[Float[np.ndarray, " samples"]]) -> bool:
    """By Ljung and Box's test, as `validate` makes it by default."""
    autocorrelation = correlation(residuals, residuals, np.arange(1, _LAGS + 1))
    return not whiteness_p_value(autocorrelation, sum(map(len, residuals)), 0) < _LEVEL


def _colour(noise: Float[np.ndarray, " samples"], change: Float[np.ndarray, " samples"]) -> float:
    """How far the noise exceeds its mean power at the frequencies of `change`; at least 1."""
    power, weight = (np.abs(np.fft.fft(signal)) ** 2 for signal in (noise, change))
    # Wide enough to bridge the notch that a fitted mode leaves in the noise.
    reach = int(np.sqrt(len(power)) / 2)
    sums = np.r_[0, np.cumsum(np.r_[power[len(power) - reach :], power, power[:reach]])]
    smooth = (sums[2 * reach + 1 :] - sums[: len(power)]) / (2 * reach + 1)
    whole = weight.sum() * power.mean()
    return max(float(weight @ smooth / whole), 1.0) if whole > 0 else 1.0
