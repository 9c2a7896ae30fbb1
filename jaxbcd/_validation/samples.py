"""The tests of one output's residual in time."""

import numpy as np
from jaxtyping import Float

from jaxbcd._models.realisation import concrete_blocks
from jaxbcd._results.noise_model import NoiseModel
from jaxbcd._validation.comparison import Comparison
from jaxbcd._validation.correlation import correlation, whiteness_p_value
from jaxbcd._validation.findings import Findings
from jaxbcd._validation.history import Series, Whitener, as_series, spans
from jaxbcd._validation.outputs import Output
from jaxbcd._validation.regression import input_p_values
from jaxbcd._validation.sensitivity import Sensitivity, sensitivity

_FEWEST_SAMPLES = 20


def of_samples(output: Output, found: Comparison, lags: int) -> Findings:
    noise, residuals = found.noise, found.residuals
    if noise is not None:
        residuals = [_innovations(noise, residual) for residual in residuals]
    counts = [np.isfinite(residual).sum() for residual in residuals]
    if max(counts) < max(_FEWEST_SAMPLES, 2 * lags):
        return Findings()
    autocorrelation = correlation(residuals, residuals, np.arange(1, lags + 1))
    fitted = len(noise.ar) + len(noise.ma) - 2 if noise is not None and found.is_fitted else 0
    white = whiteness_p_value(autocorrelation, sum(counts), fitted)
    if lacks_reference(found):
        return Findings(whiteness=white, autocorrelation=autocorrelation)

    pairs = zip(residuals, found.records, strict=True)
    series = [as_series(error, np.asarray(data.times, float), lags) for error, data in pairs]
    # Longer spans would be few and smooth, and would match slow noise by chance.
    longest = max(counts) // 16
    whitener, inputs = Whitener(series, spans(1, lags, longest)), _centred_inputs(found)
    if whitener.std <= 1e-6 * found.rmse:
        # A residual that its own past predicts exactly holds no noise, so it is all model error.
        return Findings(0.0, white, 1.0, autocorrelation=autocorrelation)
    # A noise model is the remedy for feedback, under which the present input holds present noise.
    first = int(noise is not None and not uses_references(found))
    slopes, edges = sensitivity(output, found), spans(first, lags, longest)
    if noise is not None:
        slopes = Sensitivity(*([_filtered(noise, rows) for rows in part] for part in slopes))
    past, future = input_p_values(series, inputs, slopes, whitener, edges, max(lags // 2, 1))
    innovations = list(map(_on_samples, series, whitener.innovations, inputs))
    with_inputs = tuple(
        correlation(innovations, [_flattened(u[:, i]) for u in inputs], np.arange(-lags, lags + 1))
        for i in range(inputs[0].shape[1])
    )
    return Findings(past, white, future, np.nan, autocorrelation, with_inputs)


def uses_references(found: Comparison) -> bool:
    """Under feedback the inputs carry the noise, and only the references are free of it."""
    if found.is_spectral:
        return False
    widths = {None if data.reference is None else data.reference.shape[1] for data in found.records}
    if len(widths) > 1:
        raise ValueError(
            "The records differ in their references. Give each the same ones, or validate them "
            "one at a time."
        )
    return widths != {None}


def lacks_reference(found: Comparison) -> bool:
    """The bounded residual of an unstable model is related to its inputs, even if it is right."""
    if found.is_spectral or found.result is None or found.is_stable or uses_references(found):
        return False
    return any((block.poles.real > 0).any() for block in concrete_blocks(found.result, True))


def _filtered(noise: NoiseModel, signals: np.ndarray) -> np.ndarray:
    from scipy.signal import lfilter  # Slow to import.

    d, c = np.asarray(noise.ar, float), np.asarray(noise.ma, float)
    return lfilter(d, c, signals, axis=0) if signals.size else signals


def _innovations(noise: NoiseModel, residual: Float[np.ndarray, " samples"]) -> np.ndarray:
    """D/C of the residual. Those that lack the past which D needs are NaN."""
    from scipy.signal import lfilter

    past = np.pad(residual, (len(noise.ar) - 1, 0), constant_values=np.nan)
    moving = np.convolve(past, np.asarray(noise.ar, float), "valid")
    white = lfilter([1.0], np.asarray(noise.ma, float), np.nan_to_num(moving))
    return np.where(np.isnan(moving), np.nan, white)


def _centred_inputs(found: Comparison) -> list[Float[np.ndarray, "samples inputs"]]:
    """All columns, read by the model or not. An input that stays put is a step from zero."""
    name = "reference" if uses_references(found) else "u"
    inputs = [np.asarray(getattr(data, name), float) for data in found.records]
    pooled = np.concatenate(inputs)
    return [u - np.where(np.ptp(pooled, axis=0) > 0, pooled.mean(0), 0) for u in inputs]


def _on_samples(series: Series, innovation: np.ndarray, inputs: np.ndarray) -> np.ndarray:
    placed = np.full(len(inputs), np.nan)
    placed[series.places[series.rows]] = innovation[series.rows]
    return placed


def _flattened(u: Float[np.ndarray, " samples"]) -> Float[np.ndarray, " samples"]:
    """An input less most of its colour, which would smear each lag over its neighbours."""
    pole = u[1:] @ u[:-1] / (u @ u) if u.any() else 0.0
    return np.r_[np.nan, u[1:] - pole * u[:-1]]
