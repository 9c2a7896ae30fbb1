"""The output of a model beside the measured one, from the initial state that suits the record."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, get_args

import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxbcd._base.arrays import is_traced, on_host
from jaxbcd._base.messages import Message
from jaxbcd._models.any_model import LinearModel, as_any_model
from jaxbcd._models.realisation import as_blocks, concrete_model, longest_delay
from jaxbcd._objective import InitialState, check_options, pose_outputs, trend_terms
from jaxbcd._objective.following import followed_error, integrators_by_output
from jaxbcd._objective.physical.posing import pose_physical
from jaxbcd._objective.predicting import Known, predict
from jaxbcd._records.data import Data
from jaxbcd._records.measurements import (
    Measured,
    Records,
    are_responses,
    as_measurements,
    has_auto_weight,
    has_reference,
    observed_samples,
    observed_values,
    of_output,
    output_variance,
    weighted_for,
    with_auto_weight,
)
from jaxbcd._results.noise_model import NoiseModel
from jaxbcd._results.result import Result
from jaxbcd._validation.outputs import Source

Start = Literal["zero", "steady", "estimate", "fitted"]


@dataclass(frozen=True, eq=False)
class Comparison:
    """Measured and simulated outputs.

    Attributes:
        records: The records, masked wherever they are not scored; or the responses.
        is_fitted: Whether these are the records that the result was fitted to.
        initial_state: What was assumed of each record's state, or "estimate".
        trend: How many powers of time were estimated in the simulated outputs.
        output: Which one this is, if it is one of several.
        integrators: For each output, how many follow the measured one; see `following.py`.
    """

    result: Result | None
    records: Records
    simulated: tuple[np.ndarray, ...]
    is_fitted: bool
    initial_state: Start
    trend: int
    output: int | None = None
    integrators: tuple[int, ...] = ()

    @property
    def is_spectral(self) -> bool:
        return are_responses(self.records)

    @property
    def is_stable(self) -> bool:
        return self.result is None or self.result._stable

    @property
    def noise(self) -> NoiseModel | None:
        """The noise model of the result, which applies to time records only."""
        noise = None if self.is_spectral or self.result is None else self.result._noise
        return (
            noise and (noise if self.output is None else noise._of_output(self.output))._trimmed()
        )

    @cached_property
    def outputs(self) -> list["Comparison"]:
        """The comparison of each output by itself."""
        if (count := self.records[0]._shape[0]) == 1:
            return [self]
        records = on_host(self.records)
        return [
            replace(
                self,
                records=tuple(of_output(data, output) for data in records),
                simulated=tuple(simulated[:, output] for simulated in self.simulated),
                output=output,
                integrators=self.integrators[output : output + 1],
            )
            for output in range(count)
        ]

    @property
    def observed(self) -> list[Bool[np.ndarray, "samples *outputs"]]:
        return [data._observed for data in self.records]

    @property
    def samples(self) -> int:
        """At how many samples some output is scored; or the lines."""
        if self.is_spectral:
            return sum(map(len, self.records))
        return sum(int(seen.reshape(len(seen), -1).any(axis=1).sum()) for seen in self.observed)

    @cached_property
    def residuals(self) -> list[Float[np.ndarray, "samples *outputs"]]:
        """Of time records: measured less simulated; NaN where nothing was observed."""
        parts = zip(self.records, self.simulated, self.observed, strict=True)
        return [
            np.where(seen, np.asarray(d.y, float) - output, np.nan) for d, output, seen in parts
        ]

    @cached_property
    def scored(self) -> tuple[np.ndarray, ...]:
        """The simulated outputs, in which under feedback any integrators follow the measured."""
        if not any(self.integrators):
            return self.simulated
        if len(self.outputs) > 1:
            each = zip(*(one.scored for one in self.outputs), strict=True)
            return tuple(np.stack(outputs, axis=1) for outputs in each)

        def followed(data: Data, error: Any, warm_up: int) -> np.ndarray:
            y: Any = np.asarray(data.y, float)
            seen: Any = data._observed & (np.arange(len(y)) >= warm_up)
            return np.where(
                data._observed, y - followed_error(y, error, seen, *self.integrators), np.nan
            )

        return tuple(map(followed, self.records, self.residuals, self._warm_ups))

    @property
    def _warm_ups(self) -> list[int]:
        """How many outputs of each record the fit took as they are."""
        result = self.result if self.initial_state == "fitted" else None
        if result is not None and result._paths:
            result = result._paths[self.output or 0]
        if result is None or result._warm_up is None:
            return [0] * len(self.records)
        return np.asarray(result._warm_up.lengths).tolist()

    @cached_property
    def rmse(self) -> float:
        both = observed_values(self.records), observed_values(self.records, self.scored)
        return _root_mean_square(list(map(np.subtract, *both)))

    @property
    def fit_percents(self) -> Float[np.ndarray, " outputs"]:
        return np.array([100 * (1 - o.rmse / o.spread) if o.spread else 0.0 for o in self.outputs])

    @property
    def fit_percent(self) -> float:
        """The mean over the outputs that vary."""
        return float(self.fit_percents.sum() / max(sum(o.spread > 0 for o in self.outputs), 1))

    @property
    def worst(self) -> int:
        """The output with the lowest fit, of those that vary."""
        varies = [one.spread > 0 for one in self.outputs]
        return int(np.argmin(np.where(varies, self.fit_percents, np.inf)))

    @property
    def eps(self) -> float:
        return float(np.finfo(jax.tree.leaves(self.records)[0].dtype).eps)

    @property
    def rounding(self) -> float:
        """The size of residual that the precision of a fit and of its output accounts for."""
        level = _root_mean_square(observed_values(self.records))
        return self.eps**0.45 * self.spread + 4 * self.eps * level

    @cached_property
    def spread(self) -> float:
        return output_variance(self.records) ** 0.5 if observed_samples(self.records) else 0.0


def compare(
    source: Source, data: Measured, initial_state: Start | None, offset: bool | None
) -> Comparison:
    """Simulate the records. The arguments are those of `validate`."""
    model, records = single_model(source), concrete_records(data)
    result = source if isinstance(source, Result) else None
    if initial_state not in (None, *get_args(Start)):
        raise ValueError(
            f'initial_state is {initial_state!r}. Use "zero", "steady", "estimate" or "fitted".'
        )
    trend, spectral = (
        trend_terms(False if offset is None else offset, False),
        are_responses(records),
    )
    is_at_rest = not spectral or initial_state in (None, "zero", "fitted")
    check_options(model, records, "zero" if is_at_rest else "estimate", trend)
    if not observed_samples(records):
        raise ValueError("Every output is masked. The mask is true where y was observed.")
    if spectral:
        responses = _on_host(predict(model, records, 0, "zero", Known(), None))
        if result is not None and result._evidence.noise_levels is not None:
            records = with_auto_weight(records)
        found = Comparison(result, weighted_for(records, responses), responses, False, "zero", 0)
        return replace(found, is_fitted=_could_be_fitted(result, records) and _is_the_fit(found))
    if result is not None:
        if initial_state == "fitted":
            return _as_fitted(result, records, offset)
        if initial_state is None and _could_be_fitted(result, kept := _as_seen(result, records)):
            found = _as_fitted(result, kept, None)
            if _is_the_fit(found):
                found = found if offset is None else _as_fitted(result, kept, offset)
                return replace(found, is_fitted=True)
    elif initial_state == "fitted":
        raise ValueError(
            'A model has no "fitted" state. Pass the result of the fit, or "estimate".'
        )

    mode: InitialState = initial_state or "estimate"
    if result is not None and not result._stable:
        mode = "estimate"
    if mode == "estimate":
        records = tuple(_after_warm_up(record, model) for record in records)
    if result is not None:
        outputs = result.simulate(records, initial_state=mode, offset=offset)
        trend = result._trend_terms(offset)
    else:
        outputs = predict(model, records, trend, mode, Known(), None)
    followers = _followers(model, result, records)
    return Comparison(result, records, _on_host(outputs), False, mode, trend, None, followers)


def single_model(source: Source) -> LinearModel:
    """The model of a result, or the model itself, provided that its numbers can be read."""
    return concrete_model(source if isinstance(source, Result) else as_any_model(source))


def concrete_records(data: Measured) -> Records:
    if is_traced(records := as_measurements(data)):
        raise ValueError("The data is traced. Validate and plot outside jit, vmap and grad.")
    return records


def only_at(data: Data, samples: Bool[np.ndarray, " samples"]) -> Data:
    """With all outputs masked elsewhere."""
    return data._replace(mask=jax.device_put((data._observed.T & samples).T))


def without_outliers(result: Result, records: tuple[Data, ...]) -> tuple[Data, ...]:
    """As the fit saw them, if they are of the right shapes to be its records."""
    masks = [np.asarray(mask) for mask in result._outliers or ()]
    if are_responses(records) or [mask.shape for mask in masks] != [
        data.y.shape for data in records
    ]:
        return records
    return tuple(only_at(data, ~mask.T) for data, mask in zip(records, masks, strict=True))


def _as_seen(result: Result, records: tuple[Data, ...]) -> tuple[Data, ...]:
    """Without the samples that the fit would have left out."""
    records, has_warm_up = without_outliers(result, records), result.initial_state == "estimate"
    pose: Any = pose_physical if result._is_physical else result._is_separable and pose_outputs
    model = result.model if result._is_physical or not pose else as_blocks(result.model)
    if not (pose and has_warm_up and model._is_delayed):
        return records
    problem, _ = pose(result.model, records, 0, "estimate")
    seen = zip(records, problem.in_order(tuple(g.seen for g in problem.groups)), strict=True)
    return tuple(only_at(data, np.asarray(mask)[-len(data) :] > 0) for data, mask in seen)


def _as_fitted(result: Result, records: tuple[Data, ...], offset: bool | None) -> Comparison:
    outputs = _on_host(result.simulate(records, offset=offset))
    trend, followers = result._trend_terms(offset), _followers(result.model, result, records)
    return Comparison(result, records, outputs, False, "fitted", trend, None, followers)


def _followers(model: Any, result: Result | None, records: Records) -> tuple[int, ...]:
    """As in a fit, a reference or a noise model says that the loop may be closed."""
    is_closed = has_reference(records) or (result is not None and result._noise is not None)
    return integrators_by_output(model) if is_closed and (not result or result._stable) else ()


def _could_be_fitted(result: Result | None, records: Records) -> bool:
    if result is None or result._spectral != are_responses(records):
        return False
    return result._spectral or len(records) * result.model._shape[0] == np.size(result.offset)


def _is_the_fit(found: Comparison) -> bool:
    """A result keeps no data, but only its own records give back its fit of each output."""
    assert found.result is not None

    def agrees(one: Comparison, percent: float) -> bool:
        if not one.spread:
            return percent == 0
        rmse = (1 - percent / 100) * one.spread
        # Estimated weights settle to fewer digits than a fit does.
        digits = 0.25 if has_auto_weight(one.records) else 0.6
        slack = one.eps**digits * rmse + one.eps**0.2 * one.rounding
        return abs(one.rmse - rmse) <= slack or max(one.rmse, rmse) <= one.rounding

    return all(map(agrees, found.outputs, np.ravel(on_host(found.result).fit_percents).tolist()))


def _after_warm_up(data: Data, model: LinearModel) -> Data:
    """Until a delay has passed, the output answers inputs from before the record."""
    delay = longest_delay(model)
    if not delay > 0 or data.hold == "periodic":
        return data
    kept = only_at(data, np.asarray(data.times) >= delay)
    if data._observed.any() and not kept._observed.any():
        raise ValueError(
            f"A record ends within the model's delay of {delay:.6g}, so it shows no response. "
            "Use a longer record, or "
            + Message('initial_state="zero" or "steady".', "--initial-state zero or steady.")
        )
    return kept


def _on_host(outputs: Sequence[jax.Array]) -> tuple[np.ndarray, ...]:
    return tuple(np.asarray(one, np.result_type(one.dtype, float)) for one in outputs)


def _root_mean_square(signals: list[np.ndarray]) -> float:
    values = np.concatenate(signals)
    return float(np.sqrt(values @ values / max(len(values), 1)))
