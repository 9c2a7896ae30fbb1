"""`validate`: simulates, scores, and tests the residual."""

import numpy as np

from jaxbcd._base.arrays import as_chance, as_count
from jaxbcd._records.data import Data
from jaxbcd._records.frequency import FrequencyData
from jaxbcd._records.measurements import Measured, observed_samples
from jaxbcd._results.result import Result
from jaxbcd._validation.comparison import Comparison, Start, compare, only_at
from jaxbcd._validation.findings import Findings
from jaxbcd._validation.lines import of_lines
from jaxbcd._validation.outcome import Validation
from jaxbcd._validation.outputs import Source, each_output
from jaxbcd._validation.samples import of_samples
from jaxbcd._validation.verdicts import alike, judged

_USUAL_LAGS = 20
_MOST_LAGS = 500


def validate(
    result_or_model: Source,
    data: Measured,
    *,
    initial_state: Start | None = None,
    offset: bool | None = None,
    lags: int | None = None,
    level: float = 0.01,
) -> Validation:
    """Score a model on some records, and test whether it leaves anything to explain.

    Args:
        result_or_model: The result of a fit, whose uncertainty the tests allow for; or a model.
        data: A record, a frequency response or a list of either, fresh or fitted.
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
    level = as_chance("level", level, 0.01)
    found = compare(result_or_model, data, initial_state, offset)
    lags = _as_lags(lags, found)
    outputs = found.outputs
    findings = [Findings()] * len(outputs)
    if not np.isfinite(found.rmse):
        verdict = "The simulated output is not finite: the model is unstable or NaN."
        tests = alike(found, np.nan, verdict)
    elif all(one.rmse <= one.rounding for one in outputs):
        verdict = "The model reproduces the output to rounding, and leaves no residual."
        tests = alike(found, 1.0, verdict)
    else:
        test = of_lines if found.is_spectral else of_samples
        pairs = zip(each_output(result_or_model, range(len(outputs))), outputs, strict=True)
        findings = [
            test(model, one, lags) if one.rmse > one.rounding else _without_residual(one)
            for model, one in pairs
        ]
        tests = judged(found, findings, level)
    return Validation(
        fit_percent=found.fit_percent,
        rmse=found.rmse,
        samples=found.samples,
        initial_state=found.initial_state,
        level=level,
        **tests,
        fit_percents=found.fit_percents,
        rmses=np.array([one.rmse for one in outputs]),
        _comparison=found,
        _findings=findings,
    )


def validate_rest(result: Result, data: Data | FrequencyData, split: int) -> Validation:
    """Run on from the fitted `data[:split]` and score the rest, of which nothing is estimated.

    Of a response, the lines from `split` on are scored.
    """
    if not isinstance(data, Data):
        return validate(result, data[split:])
    return validate(result, only_at(data, np.arange(len(data)) >= split), initial_state="fitted")


def _without_residual(found: Comparison) -> Findings:
    return (
        Findings(1.0, 1.0, 1.0, 1.0, excess=0.0) if observed_samples(found.records) else Findings()
    )


def _as_lags(lags: int | None, found: Comparison) -> int:
    if found.is_spectral:
        longest = max(map(len, found.records))
    else:
        longest = max(int(seen.sum(axis=0).max()) for seen in found.observed)
    if lags is None:
        per_lag = 10 * (1 + found.records[0]._shape[1])
        return max(min(_USUAL_LAGS, found.samples // per_lag, longest // 8), 2)
    if as_count("lags", lags, 1) > (most := min(max(longest // 4, 2), _MOST_LAGS)):
        raise ValueError(f"lags is {lags}, and these records allow {most}. Pass fewer.")
    return int(lags)
