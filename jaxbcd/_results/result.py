"""What a fit returns."""

from collections.abc import Callable, Sequence
from typing import Any, overload

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxbcd._base.arrays import as_count, is_traced, namespace, on_device, on_host, to_device
from jaxbcd._base.pytree import Frozen
from jaxbcd._models.model import Model
from jaxbcd._models.modes import Modes, modes_of
from jaxbcd._models.physical import Physical
from jaxbcd._objective import InitialState, check_options, trend_terms
from jaxbcd._objective.predicting import Known, WarmUp, predict
from jaxbcd._records.data import Data, as_records
from jaxbcd._records.frequency import FrequencyData
from jaxbcd._records.measurements import are_responses, as_measurements, of_output
from jaxbcd._results.covariance import Factors, modes_with_errors
from jaxbcd._results.evidence import Evidence
from jaxbcd._results.noise_model import NoiseModel, unpredictable
from jaxbcd._results.notices import notices
from jaxbcd._results.physical import MESSAGES, describe_parameters, physical_modes
from jaxbcd._results.report import (
    describe_batch,
    describe_blocks,
    describe_noise_levels,
    describe_outliers,
    describe_outputs,
)
from jaxbcd._results.status import Status
from jaxbcd._results.uncertainty import derived, sample
from jaxbcd._results.wording import paragraph


class Result(
    Frozen,
    leaves=(
        *("model", "cost", "std", "_covariance", "fit_percent", "offset", "offset_std"),
        *("drift", "drift_std", "iterations", "_status", "_history", "_transients", "_warm_up"),
        *("_outliers", "_evidence", "_noise", "_percents", "_paths"),
    ),
    static=("initial_state", "_trend", "_spectral", "_stable"),
):
    """A fitted model, and how far to trust it. Under `vmap`, every number gains a first axis.

    Attributes:
        model: The model.
        cost: V, the mean square of the residual over the observed samples, less `outliers`.
            Where outputs weigh themselves, it is the geometric mean of theirs.
        std: The standard errors of `params`; zero for a fixed one.
        fit_percent: 100 (1 − ‖y − ŷ‖ / ‖y − mean y‖), with ŷ from `simulate`.
        offset: The offset, or zero. A list of records, and several outputs, each add an axis.
        offset_std: Its standard error.
        drift: The slope of the output's trend, per unit of time, or zero. Likewise.
        drift_std: Its standard error.
        iterations: The number of steps that the solver took.
        initial_state: The option that the fit was made with.
    """

    model: Any  # a `Model`, a `ModalModel` or a `Physical`
    cost: Float[Array, ""]
    std: Float[Array, " parameters"]
    fit_percent: Float[Array, ""]
    offset: Float[Array, " *records"]
    offset_std: Float[Array, " *records"]
    drift: Float[Array, " *records"]
    drift_std: Float[Array, " *records"]
    iterations: Int[Array, ""]
    initial_state: InitialState
    _covariance: Any  # a matrix, or `Factors`
    _status: Int[Array, ""]
    _history: Float[Array, " most"]
    _transients: Float[Array, "records blocks states"]
    _warm_up: WarmUp | None
    _outliers: tuple[Bool[Array, " samples"], ...] | None
    _evidence: Evidence
    _percents: Float[Array, " outputs"]
    _paths: tuple["Result", ...]  # of each output, if they share no block
    _trend: int
    _spectral: bool
    _stable: bool
    _noise: NoiseModel | None

    def __init__(self) -> None:
        raise TypeError("A Result comes from fit or load, and is not built by hand.")

    @classmethod
    def _of(cls, **fields: Any) -> "Result":
        result = object.__new__(cls)
        result._set(**dict.fromkeys(("_warm_up", "_outliers", "_noise")) | {"_paths": ()} | fields)
        return result

    @property
    def params(self) -> Float[Array, " parameters"]:
        """The parameters of the model."""
        return self.model.params

    @property
    def covariance(self) -> Float[Array, "parameters parameters"]:
        """The covariance of `params`. It allows for coloured noise.

        With many outputs it is large, and is formed only here.
        """
        if self._is_physical:
            covariance, std = on_host((self._covariance, self.std))
            xp, alone = namespace(covariance, std), np.eye(std.shape[-1], dtype=bool)
            return on_device(xp.where(alone & xp.isinf(std[..., None]), np.inf, covariance))
        if not self._is_separable:
            return self._covariance
        return on_device(on_host(self._covariance).among(self.model, np.arange(self.std.shape[-1])))

    @property
    def fit_percents(self) -> Float[Array, " outputs"]:
        """The fit of each output. `fit_percent` is their mean, over those that vary."""
        return self._percents

    @property
    def noise(self) -> NoiseModel | None:
        """The noise model, if `noise=` asked for one. Zeros pad `"auto"` under a transform,
        and with several outputs.
        """
        return self._noise and self._noise._trimmed()

    @property
    def _is_separable(self) -> bool:
        return isinstance(self._covariance, Factors)

    @property
    def _is_physical(self) -> bool:
        """Its `_covariance` is finite: that with the redundant parameters held."""
        return isinstance(self.model, Physical)

    @property
    def status(self) -> Status | Int[Array, "..."]:
        """How the fit ended: a `Status`, or its number under a transform or in a batch."""
        return Status(int(self._status)) if self._is_plain else self._status

    @property
    def _status_message(self) -> str:
        """That of the status, unless it speaks of poles to a model that has parameters."""
        status = Status(int(self._status))
        return MESSAGES.get(status, status.message) if self._is_physical else status.message

    @property
    def converged(self) -> Bool[Array, ""]:
        """Whether this is a stationary point of V, and one that the data determine."""
        return on_device(on_host(self._status) == Status.CONVERGED.value)

    @property
    def history(self) -> Float[Array, " steps"]:
        """V at the start and after each step. Under a transform, its last value pads it.

        With a noise model or a reference, it is that of the whitened residual.
        """
        if not self._is_plain:
            return self._history
        return on_device(on_host(self._history)[: int(self.iterations) + 1])

    @property
    def bic(self) -> Float[Array, ""]:
        """The Bayesian information criterion, N log V + (unknowns) log N. Lower is better.

        With a noise model, V is the variance of the innovations.
        """
        samples = self._evidence.samples
        return samples * jnp.log(
            self.cost if self._noise is None else self._history[..., -1]
        ) + self._evidence.unknowns * jnp.log(samples)

    @property
    def notices(self) -> tuple[str, ...]:
        """What deserves a look, in plain words: spare poles, a missing offset, and the like."""
        if not self._is_plain:
            raise ValueError(
                "Notices are text, so they are made for one result outside jit and vmap. "
                "Pick it from a batch with jax.tree.map(lambda leaf: leaf[0], results)."
            )
        return notices(self)

    def _as_chosen(self) -> "Result":
        """Marked as one that `select` preferred to simpler ones, so its terms are not spare."""
        evidence = self._evidence._replace(chosen=to_device(np.array(True), bool))
        return self._replace(_evidence=evidence, _paths=tuple(p._as_chosen() for p in self._paths))

    @property
    def outliers(self) -> Any:
        """The numbers of the samples or lines that `robust=True` left out; for a list, of each.

        With several outputs, or inputs of a response, they are as `numpy.nonzero` gives them. So
        `y[result.outliers]` always holds the values that were left out.
        Under a transform or in a batch their count is not known, so this is true at each of them.
        """
        if self._outliers is None:
            raise ValueError("This fit did not look for outliers. Fit with robust=True.")
        found: list[Any] = list(self._outliers)
        if self._is_plain:
            found = [np.nonzero(mask) if mask.ndim > 1 else np.flatnonzero(mask) for mask in found]
        is_list = self.offset.ndim > self.cost.ndim + (self._percents.shape[-1] > 1)
        return found if is_list or len(found) > 1 else found[0]

    @property
    def runners_up(self) -> tuple[tuple[Model, float], ...]:
        """The next best minima that the search met, each with its cost, best first.

        A modal fit, or one with several outputs, keeps none.
        """
        if not self._is_plain:
            raise ValueError("Runners-up vary in number, so ask one result, outside jit and vmap.")
        evidence: Any = on_host(self._evidence)
        if self._paths or evidence.runners_up is None:
            return ()
        return tuple(
            (
                on_device(self.model._replace(_params=params))
                if self._is_physical
                else self.model.with_params(params),
                float(self.cost) + float(excess),
            )
            for params, excess in zip(evidence.runners_up, evidence.runner_up_excess, strict=True)
            if np.isfinite(excess)
        )

    def modes(self) -> Modes:
        """The modes of the model, with standard errors."""
        if self._is_physical:
            return physical_modes(self.model, self._covariance, self._evidence.null_directions)
        if self._is_separable:
            return modes_with_errors(
                self.model, self._covariance, self.std, self._evidence.stand_ins
            )
        covariance, names = on_host(self.covariance), self.model.param_names
        ends = [names.index(f"b0[{index}]") for index in range(len(self.model.blocks))]
        of_poles = (
            slice(end - block.order.poles, end)
            for block, end in zip(self.model.blocks, ends, strict=True)
        )
        return modes_of(self.model._denominators, [covariance[..., a, a] for a in of_poles])

    def derived(self, function: Callable[[Any], Any]) -> tuple[Any, Any]:
        """Any JAX function of the model, and its standard error to first order.

        The function returns a number, an array or a pytree, and the errors have the same form.
        That of a complex number is the root of the sum of the variances of its two parts.
        """
        return derived(self, function)

    def sample(self, key: PRNGKeyArray, count: int) -> Any:
        """Models drawn from the normal distribution of `params`, as one pytree for `jax.vmap`.

        A delay that would be negative is zero. Other bounds, and stability, are not enforced.
        """
        return sample(self, key, count)

    @overload
    def simulate(
        self,
        data: Data | FrequencyData,
        *,
        initial_state: InitialState | None = None,
        offset: bool | None = None,
    ) -> Float[Array, " samples"]: ...

    @overload
    def simulate(
        self,
        data: Sequence[Data] | Sequence[FrequencyData],
        *,
        initial_state: InitialState | None = None,
        offset: bool | None = None,
    ) -> list[Float[Array, " samples"]]: ...

    def simulate(
        self, data: Any, *, initial_state: InitialState | None = None, offset: bool | None = None
    ) -> Any:
        """The output that the fit predicts for a record, or for each of a list.

        For a `FrequencyData`, it is the model's response at those lines. After
        `stable=False` it is the bounded output: unstable modes run backwards, from a final state
        that is estimated like the initial one.

        Args:
            data: The records. Those that were fitted give back `cost` and `fit_percent`.
            initial_state: By default, the state that was fitted. For a record that starts from
                another, pass `"estimate"`, which finds it with the model held.
            offset: By default, the offset that was fitted; True finds it anew, and False leaves
                it out. It is also found anew if the fitted records had one each and these differ.
                A drift goes with the offset, and is found anew with an estimated state.
        """
        records = as_measurements(data)
        if self._paths and not are_responses(records):
            check_options(self.model, records, "zero")
            options: dict[str, Any] = {"initial_state": initial_state, "offset": offset}
            each = on_host(
                [
                    part.simulate(
                        [of_output(record, output) for record in on_host(records)], **options
                    )
                    for output, part in enumerate(self._paths)
                ]
            )
            joined = on_device(
                [namespace(each).stack(own, axis=1) for own in zip(*each, strict=True)]
            )
            return joined if isinstance(data, list | tuple) else joined[0]
        if not self._stable and not are_responses(records) and records[0].hold != "periodic":
            if any(record.t is not None for record in records):
                raise ValueError("An unstable model is simulated on even samples. Resample.")
            initial_state = "estimate"
        mode = self.initial_state if initial_state is None else initial_state
        trend = self._trend_terms(offset)
        if are_responses(records):
            mode, trend = "zero", 0
        check_options(self.model, records, mode)
        if self.cost.ndim:
            raise ValueError("This is a batch of results. Map simulate over it with jax.vmap.")
        fitted = len(self._transients)
        if initial_state is None and mode == "estimate" and len(records) != fitted:
            raise ValueError(
                f"The fit found the initial states of {fitted} record(s), and here are "
                f'{len(records)}. Pass the same records, or initial_state="estimate".'
            )
        unmatched = fitted > 1 and (len(records) != fitted or initial_state == "estimate")
        # A drift counts from the first sample of the record that was fitted.
        anew = offset is not None or unmatched or (trend > 1 and initial_state == "estimate")
        known = Known() if self._spectral or self._paths else self._known
        known = known if initial_state is None else Known(trends=known.trends)
        known = known._replace(trends=None) if anew else known
        outputs = predict(self.model, records, trend, mode, known, None, self._stable)
        return outputs if isinstance(data, list | tuple) else outputs[0]

    def predict(self, data: Data, steps: int = 1, **options: Any) -> Float[Array, " samples"]:
        """Each output, from all inputs and from the outputs up to `steps` samples before it.

        Without a noise model, the past outputs of a stable plant add nothing to `simulate`, whose
        `options` these are. The first few predictions have little past to go on.
        """
        (record,), steps = as_records([data]), as_count("steps", steps, 1)
        simulated = self.simulate(record, **options)
        if self._noise is None and self._stable:
            return simulated
        if record.t is not None or (
            record.mask is not None and (is_traced(record.mask) or not record._observed.all())
        ):
            raise ValueError(
                "A prediction needs even samples with no gaps. Predict each stretch apart."
            )
        one, horizon = np.ones(1, record.y.dtype), min(steps, len(record))

        def unknown(output: int, residual: Array) -> Array:
            noise = self._noise and (
                self._noise._of_output(output) if record.y.ndim > 1 else self._noise
            )
            taps: Any = (one, one) if noise is None else (noise.ar, noise.ma)
            model = self._paths[output].model if self._paths else self.model
            return unpredictable(
                residual, taps, [] if self._stable else model._denominators, record.dt, horizon
            )

        residuals = (record.y - simulated).reshape(len(record), -1).T
        parts = list(map(unknown, range(len(residuals)), residuals))
        return record.y - jnp.stack(parts, axis=1).reshape(record.y.shape)

    def _trend_terms(self, offset: bool | None) -> int:
        """How many a simulation has, given its `offset` argument."""
        return (
            self._trend if offset is None else trend_terms(offset, bool(offset) and self._trend > 1)
        )

    def _covariance_among(self, places: Int[np.ndarray, " chosen"]) -> np.ndarray:
        """Of one result. That of all outputs together is never formed."""
        covariance = on_host(self._covariance)
        if self._is_separable:
            return covariance.among(self.model, places)
        return covariance[np.ix_(places, places)]

    @property
    def _known(self) -> Known:
        terms = on_host([self.offset, self.drift])
        trends = namespace(terms).stack(terms, axis=-1)[..., : self._trend]
        outputs = self.model._shape[:1] * (self._is_separable or self._is_physical)
        trends = trends.reshape(self.offset.size // self.model._shape[0], *outputs, self._trend)
        return Known(self._transients, trends, self._warm_up)

    @property
    def _is_plain(self) -> bool:
        """Whether this is one result, and its numbers can be read."""
        return not is_traced(self._status, self.cost) and getattr(self._status, "shape", None) == ()

    def __repr__(self) -> str:
        if is_traced(self) or not hasattr(self._status, "__array__"):
            return f"Result(model={self.model!r}, cost={self.cost!r}, status={self._status!r})"
        if not self._is_plain:
            return describe_batch(np.asarray(self._status), np.asarray(self.fit_percent))
        status, (outputs, inputs) = Status(int(self._status)), self.model._shape
        size = self._evidence.samples / (outputs * (2 * inputs if self._spectral else 1))
        lines = [
            f"Status: {status}, after {self.iterations} steps",
            *([paragraph(self._status_message)] if status else []),
            f"Fit: {self.fit_percent:.2f} %, cost {self.cost:.6g}, "
            + f"{size:.0f} {'lines' if self._spectral else 'samples'}",
        ]
        if self._is_physical:
            lines += describe_parameters(self.model, *map(np.asarray, (self.std, self._covariance)))
        else:
            parts = self.model, np.asarray(self.std), self.modes()
            lines += (describe_outputs if self._is_separable else describe_blocks)(*parts)
        if outputs > 1:
            each = ", ".join(f"{percent:.1f}" for percent in np.asarray(self._percents))
            lines.append(paragraph(each, "Fit of each, %: "))
        trends = {"Offset": (self.offset, self.offset_std), "Drift": (self.drift, self.drift_std)}
        for name, values in list(trends.items())[: self._trend]:
            pairs = zip(*map(np.ravel, on_host(values)), strict=True)
            listed = ", ".join(f"{value:.6g} ± {std:.2g}" for value, std in pairs)
            lines.append(paragraph(listed, f"{name}: "))
        lines += [str(self.noise)] * (self._noise is not None)
        lines += describe_noise_levels(self._evidence.noise_levels)
        lines += describe_outliers(
            [np.asarray(mask) for mask in self._outliers or ()], self._spectral
        )
        return "\n".join(lines + [paragraph(text, "Notice: ") for text in self.notices])
