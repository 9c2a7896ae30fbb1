"""The tests of one output's residual across frequency."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float
from scipy.special import chdtrc, ndtr

from jaxbcd._base.arrays import on_host
from jaxbcd._validation.comparison import Comparison
from jaxbcd._validation.correlation import correlation
from jaxbcd._validation.findings import Findings
from jaxbcd._validation.outputs import Output
from jaxbcd._validation.regression import basis_of

_NEIGHBOURS = 3
_FEWEST_LINES = 8
# An estimate's `std` is itself uncertain, which raises the mean of |error / std|² by up to this.
_ESTIMATED_EXCESS = 1.25
_WIDEST_SHARING = 64


class Channel(NamedTuple):
    """The lines that count of one response to one input, by rising frequency.

    Attributes:
        weight: 1/std if all responses have it, and otherwise √w.
    """

    record: int
    column: int
    omega: Float[np.ndarray, " lines"]
    error: Complex[np.ndarray, " lines"]
    weight: Float[np.ndarray, " lines"]


def has_std(found: Comparison) -> bool:
    return found.is_spectral and all(frf.std is not None for frf in found.records)


def channels_of(found: Comparison) -> list[Channel]:
    """Of the comparison of one output."""
    channels = []
    pairs = zip(on_host(found.records), found.simulated, strict=True)
    for record, (frf, simulated) in enumerate(pairs):
        order, shape = np.argsort(frf.omega, kind="stable"), (len(frf), -1)
        errors = np.reshape(frf.response - simulated, shape)
        factors = np.ones(errors.shape) if frf._factors is None else frf._factors.reshape(shape)
        weights = 1 / frf.std.reshape(shape).astype(float) if has_std(found) else factors
        for column in range(errors.shape[1]):
            at = order[factors[order, column] > 0]
            omega = frf.omega[at].astype(float)
            channels.append(Channel(record, column, omega, errors[at, column], weights[at, column]))
    return [channel for channel in channels if len(channel.omega)]


def of_lines(output: Output, found: Comparison, lags: int) -> Findings:
    if not (channels := channels_of(found)):
        return Findings()
    errors, squares, freedom = _beyond_estimation(output, found, channels)
    is_estimate = has_std(found) and all(frf.coherence is not None for frf in found.records)
    level = excess = np.nan
    if has_std(found) and freedom > 0:
        sharing, allowed = (_sharing(errors), _ESTIMATED_EXCESS) if is_estimate else (1, 1)
        level = float(chdtrc(freedom / sharing, squares / (sharing * allowed)))
        excess = (squares / freedom) ** 0.5
    if max(map(len, errors)) < _FEWEST_LINES or freedom < _FEWEST_LINES:
        return Findings(noise_level=level, excess=excess)
    # Only the phase counts, so the level of the noise may vary in any way.
    units = [error / np.where(error == 0, 1, np.abs(error)) for error in errors]
    parts = [part for unit in units for part in (unit.real, unit.imag)]
    likeness = correlation(parts, parts, np.arange(1, max(lags, _NEIGHBOURS) + 1))
    scores = (likeness.values / likeness.std)[:_NEIGHBOURS]
    smooth = float(ndtr(-scores.sum() / len(scores) ** 0.5))
    # In an estimate, noise is smooth too: there a residual must also be too large to count.
    is_shared = is_estimate and level > smooth
    rough = level if is_shared else smooth
    return Findings(rough, np.nan, np.nan, level, likeness, (), excess, is_shared)


def _beyond_estimation(
    output: Output, found: Comparison, channels: list[Channel]
) -> tuple[list[Complex[np.ndarray, " lines"]], float, float]:
    """The weighted errors less what the parameters' errors explain; χ²; its degrees of freedom."""
    errors = 2**0.5 * np.concatenate([one.weight * one.error for one in channels]).astype(complex)
    directions = output.free if found.is_fitted else output.errors
    slopes = 2**0.5 * np.vstack(
        [w[:, None] * output.response_slopes(i, at, n) @ directions for n, i, at, _, w in channels]
    )
    slopes = np.stack([slopes.real, slopes.imag], axis=1).reshape(2 * len(errors), -1)
    values, freedom = errors.view(float), 2 * len(errors)
    if found.is_fitted:
        axes = basis_of(slopes, slopes)
        shares, freedom = np.ones(axes.shape[1]), freedom - axes.shape[1]
    else:
        axes, sizes, _ = np.linalg.svd(slopes, full_matrices=False)
        variance = 1 if has_std(found) else np.mean(values**2)
        shares = sizes**2 / (sizes**2 + variance)
    left = values - axes @ (shares * (values @ axes))
    ends = np.cumsum([len(one.omega) for one in channels])
    return np.split(left.view(complex), ends[:-1]), float(left @ values), freedom


def _sharing(errors: list[Complex[np.ndarray, " lines"]]) -> float:
    """How many neighbouring lines count as one in a sum of squares."""
    parts = [part for error in errors for part in (error.real, error.imag)]
    widest = min(_WIDEST_SHARING, max(map(len, errors)) // 16)
    return 1 + 2 * float(np.nansum(correlation(parts, parts, np.arange(1, widest + 1)).values ** 2))
