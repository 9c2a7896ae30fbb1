"""`validate`: simulates, scores, and tests the residual."""

from collections.abc import Sequence
from numbers import Real

import jax
import numpy as np
from jaxtyping import Float

from jaxbcd._base.arrays import as_count
from jaxbcd._models.model import Model, TransferFunction
from jaxbcd._records.data import Data
from jaxbcd._results.result import Result
from jaxbcd._validation.comparison import Comparison, Start, compare
from jaxbcd._validation.correlation import Correlation, correlation, whiteness_p_value
from jaxbcd._validation.history import Series, Whitener, as_series, spans
from jaxbcd._validation.outcome import Tests, Validation, alike, judged
from jaxbcd._validation.regression import input_p_values
from jaxbcd._validation.sensitivity import sensitivity

_USUAL_LAGS = 20
_MOST_LAGS = 500
_FEWEST_SAMPLES = 20


def validate(
    result_or_model: Result | Model | TransferFunction,
    data: Data | Sequence[Data],
    *,
    initial_state: Start | None = None,
    offset: bool | None = None,
    lags: int | None = None,
    level: float = 0.01,
) -> Validation:
    """Score a model on some records, and test whether it leaves anything to explain.

    Args:
        result_or_model: The result of a fit, whose uncertainty the tests allow for; or a model.
        data: A record or a list of them, fresh or fitted.
        initial_state: By default, the fitted records start as they did in the fit, and the state
            of any other is estimated. `"zero"`, `"steady"` and `"estimate"` are as in `fit`;
            `"fitted"` suits a record that continues the fitted one from its first sample.
        offset: By default, the offset that was fitted. True finds it anew; False leaves it out.
        lags: How many lags are tested one by one: by default 20, or fewer on short records.
            Longer ones, up to a sixteenth of the record, are tested an octave at a time.
        level: The share of sound models that each test fails by chance.

    Raises:
        ValueError: If the model and the data do not go together, or an option is not valid.
    """
    if not isinstance(level, Real) or not 0 < level < 1:
        raise ValueError(f"level is {level!r}. Pass a chance between 0 and 1, such as 0.01.")
    found = compare(result_or_model, data, initial_state, offset)
    lags = _as_lags(lags, found)
    autocorrelation, input_correlations = None, {}
    if not np.isfinite(found.rmse):
        tests = alike(np.nan, "The simulated output is not finite: the model is unstable or NaN.")
    elif found.rmse <= found.rounding:
        tests = alike(1.0, "The model reproduces the output to rounding, and leaves no residual.")
    elif max(seen.sum() for seen in found.observed) < max(_FEWEST_SAMPLES, 2 * lags):
        tests = judged(np.nan, np.nan, np.nan, level, found.fit_percent)
    else:
        autocorrelation = correlation(found.residuals, found.residuals, np.arange(1, lags + 1))
        white = whiteness_p_value(autocorrelation, found.samples)
        tests, input_correlations = _against_inputs(result_or_model, found, lags, white, level)
    return Validation(
        *(found.fit_percent, found.rmse, found.samples, found.initial_state, float(level), *tests),
        _comparison=found,
        _autocorrelation=autocorrelation,
        _input_correlations=input_correlations,
    )


def validate_rest(result: Result, data: Data, split: int) -> Validation:
    """Run on from the fitted `data[:split]` and score the rest, of which nothing is estimated."""
    rest = data._observed & (np.arange(len(data)) >= split)
    return validate(result, data._replace(mask=jax.device_put(rest)), initial_state="fitted")


def _as_lags(lags: int | None, found: Comparison) -> int:
    longest = max(int(seen.sum()) for seen in found.observed)
    if lags is None:
        per_lag = 10 * (1 + found.records[0].u.shape[1])
        return max(min(_USUAL_LAGS, found.samples // per_lag, longest // 8), 2)
    if as_count("lags", lags, 1) > (most := min(max(longest // 4, 2), _MOST_LAGS)):
        raise ValueError(f"lags is {lags}, and these records allow {most}. Pass fewer.")
    return int(lags)


def _against_inputs(
    source: Result | Model | TransferFunction,
    found: Comparison,
    lags: int,
    white: float,
    level: float,
) -> tuple[Tests, dict[int, Correlation]]:
    pairs = zip(found.residuals, found.records, strict=True)
    series = [as_series(error, np.asarray(data.times, float), lags) for error, data in pairs]
    # Longer spans would be few and smooth, and would match slow noise by chance.
    longest = max(len(one.values) for one in series) // 16
    whitener, inputs = Whitener(series, spans(1, lags, longest)), _centred_inputs(found)
    if whitener.std <= 1e-6 * found.rmse:
        # A residual that its own past predicts exactly holds no noise, so it is all model error.
        return judged(0.0, white, 1.0, level, found.fit_percent), {}
    slopes, edges = sensitivity(source, found), spans(0, lags, longest)
    past, future = input_p_values(series, inputs, slopes, whitener, edges, max(lags // 2, 1))
    innovations = list(map(_on_samples, series, whitener.innovations, inputs))
    correlations = {
        column: correlation(
            innovations, [_flattened(u[:, column]) for u in inputs], np.arange(-lags, lags + 1)
        )
        for column in range(inputs[0].shape[1])
    }
    return judged(past, white, future, level, found.fit_percent), correlations


def _centred_inputs(found: Comparison) -> list[Float[np.ndarray, "samples inputs"]]:
    """All columns, read by the model or not. An input that stays put is a step from zero."""
    inputs = [np.asarray(data.u, float) for data in found.records]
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
