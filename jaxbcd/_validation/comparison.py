"""The output of a model beside the measured one, from the initial state that suits the record."""

from collections.abc import Sequence
from typing import Literal, NamedTuple, get_args

import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxbcd._base.arrays import is_traced
from jaxbcd._models.model import Model, TransferFunction, as_model
from jaxbcd._objective import InitialState, check_options, trend_terms
from jaxbcd._objective.predicting import Known, predict
from jaxbcd._records.data import Data, as_records
from jaxbcd._records.measurements import observed_samples, observed_values, output_variance
from jaxbcd._results.result import Result

Start = Literal["zero", "steady", "estimate", "fitted"]


class Comparison(NamedTuple):
    """Attributes:
    records: The records, masked wherever they are not scored.
    is_fitted: Whether these are the records that the result was fitted to.
    initial_state: What was assumed of each record's state, or "estimate".
    trend: How many powers of time were estimated in the simulated outputs.
    """

    model: Model
    records: tuple[Data, ...]
    simulated: tuple[Float[np.ndarray, " samples"], ...]
    is_fitted: bool
    initial_state: Start
    trend: int

    @property
    def observed(self) -> list[Bool[np.ndarray, " samples"]]:
        return [data._observed for data in self.records]

    @property
    def samples(self) -> int:
        return observed_samples(self.records)

    @property
    def residuals(self) -> list[Float[np.ndarray, " samples"]]:
        """Measured less simulated; NaN where nothing was observed."""
        parts = zip(self.records, self.simulated, self.observed, strict=True)
        return [
            np.where(seen, np.asarray(d.y, float) - output, np.nan) for d, output, seen in parts
        ]

    @property
    def rmse(self) -> float:
        pairs = zip(self.residuals, self.observed, strict=True)
        return _root_mean_square([error[seen] for error, seen in pairs])

    @property
    def fit_percent(self) -> float:
        return 100 * (1 - self.rmse / self._spread) if self._spread else 0.0

    @property
    def rounding(self) -> float:
        """The size of residual that the precision of a fit and of its output accounts for."""
        eps = float(np.finfo(self.records[0].y.dtype).eps)
        return eps**0.45 * self._spread + 4 * eps * _root_mean_square(observed_values(self.records))

    @property
    def _spread(self) -> float:
        return output_variance(self.records) ** 0.5


def compare(
    source: Result | Model | TransferFunction,
    data: Data | Sequence[Data],
    initial_state: Start | None,
    offset: bool | None,
) -> Comparison:
    """Simulate the records. The arguments are those of `validate`."""
    model, records = single_model(source), as_records(data)
    if is_traced(records):
        raise ValueError("The data is traced. Validate and plot outside jit, vmap and grad.")
    if initial_state not in (None, *get_args(Start)):
        raise ValueError(
            f'initial_state is {initial_state!r}. Use "zero", "steady", "estimate" or "fitted".'
        )
    check_options(model, records, "zero")
    trend = trend_terms(False if offset is None else offset, False)
    if not any(record._observed.any() for record in records):
        raise ValueError("Every output is masked. The mask is true where y was observed.")
    if isinstance(source, Result):
        if initial_state == "fitted":
            return _as_fitted(source, records, offset)
        if initial_state is None and _was_fitted(source, kept := without_outliers(source, records)):
            return _as_fitted(source, kept, offset)._replace(is_fitted=True)
    elif initial_state == "fitted":
        raise ValueError(
            'A model has no "fitted" state. Pass the result of the fit, or "estimate".'
        )

    mode: InitialState = initial_state or "estimate"
    if mode == "estimate":
        records = tuple(_after_warm_up(record, model) for record in records)
    if isinstance(source, Result):
        outputs = source.simulate(records, initial_state=mode, offset=offset)
        trend = source._trend_terms(offset)
    else:
        outputs = predict(model, records, trend, mode, Known(), None)
    return Comparison(model, records, _on_host(outputs), False, mode, trend)


def single_model(source: Result | Model | TransferFunction) -> Model:
    """The model of a result, or the model itself, provided that its numbers can be read."""
    model = source.model if isinstance(source, Result) else as_model(source)
    if is_traced(model) or model.blocks[0].den.ndim != 1:
        raise ValueError(
            "This takes one model or result, outside jit, vmap and grad. "
            "Pick it from a batch with jax.tree.map(lambda leaf: leaf[0], results)."
        )
    return model


def _as_fitted(result: Result, records: tuple[Data, ...], offset: bool | None) -> Comparison:
    outputs = _on_host(result.simulate(records, offset=offset))
    return Comparison(result.model, records, outputs, False, "fitted", result._trend_terms(offset))


def without_outliers(result: Result, records: tuple[Data, ...]) -> tuple[Data, ...]:
    """As the fit saw them, if they are of the right lengths to be its records."""
    masks = [np.asarray(mask) for mask in result._outliers or ()]
    if list(map(len, masks)) != list(map(len, records)):
        return records
    pairs = zip(records, masks, strict=True)
    return tuple(data._replace(mask=jax.device_put(data._observed & ~mask)) for data, mask in pairs)


def _was_fitted(result: Result, records: tuple[Data, ...]) -> bool:
    """A result keeps no data, but only its own records give back its cost."""
    samples = observed_samples(records)
    if len(records) != np.size(result.offset) or samples != float(result._evidence.samples):
        return False
    again, rmse = _as_fitted(result, records, None), float(result.cost) ** 0.5
    eps = float(np.finfo(records[0].y.dtype).eps)
    slack = eps**0.6 * rmse + eps**0.2 * again.rounding
    return abs(again.rmse - rmse) <= slack or max(again.rmse, rmse) <= again.rounding


def _after_warm_up(data: Data, model: Model) -> Data:
    """Until a delay has passed, the output answers inputs from before the record."""
    delay = max(float(block.delay) for block in model.blocks)
    if not delay > 0 or data.hold == "periodic":
        return data
    kept = data._observed & (np.asarray(data.times) >= delay)
    if data._observed.any() and not kept.any():
        raise ValueError(
            f"A record ends within the model's delay of {delay:.6g}, so it shows no response. "
            'Use a longer record, or initial_state="zero" or "steady".'
        )
    return data._replace(mask=jax.device_put(kept))


def _on_host(outputs: Sequence[jax.Array]) -> tuple[np.ndarray, ...]:
    return tuple(np.asarray(output, float) for output in outputs)


def _root_mean_square(signals: list[np.ndarray]) -> float:
    return float(np.sqrt(np.mean(np.concatenate(signals) ** 2)))
