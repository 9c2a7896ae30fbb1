"""Correlations lag by lag, over the pairs of samples that were both observed."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.special import chdtrc


class Correlation(NamedTuple):
    """Of two signals at unit power.

    Attributes:
        lags: How many samples the second signal is earlier than the first.
        std: The standard deviation of each value, if the first signal is white and independent.
    """

    lags: Int[np.ndarray, " lags"]
    values: Float[np.ndarray, " lags"]
    std: Float[np.ndarray, " lags"]


def correlation(
    first: list[np.ndarray], second: list[np.ndarray], lags: Int[np.ndarray, " lags"]
) -> Correlation:
    """Of two signals, given record by record with NaN in their gaps. Records weigh alike."""
    products, pairs = np.zeros(len(lags)), np.zeros(len(lags))
    for signals in zip(first, second, strict=True):
        (x, has_x), (z, has_z) = map(_normalised, signals)
        products += [_lagged_product(x, z, lag) for lag in lags]
        pairs += [_lagged_product(has_x, has_z, lag) for lag in lags]
    pairs = np.where(pairs > 0, pairs, np.nan)
    return Correlation(lags, products / pairs, pairs**-0.5)


def whiteness_p_value(autocorrelation: Correlation, samples: int, fitted: int) -> float:
    """Ljung and Box's test, after `fitted` parameters of the noise. NaN if no lag is left."""
    scores = autocorrelation.values / autocorrelation.std
    count = max(np.isfinite(scores).sum() - fitted, 0)
    return float(chdtrc(count, np.nansum(scores**2) * (1 + 2 / samples))) if count else np.nan


def _normalised(signal: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The signal at unit power and zero in its gaps, and one where it counts."""
    present = np.isfinite(signal)
    filled = np.where(present, signal, 0)
    if not filled.any():
        return filled, filled
    return filled / np.sqrt(np.mean(filled[present] ** 2)), present.astype(float)


def _lagged_product(x: np.ndarray, z: np.ndarray, lag: int) -> float:
    if lag < 0:
        return _lagged_product(z, x, -lag)
    return float(x[lag:] @ z[: max(len(z) - lag, 0)])
