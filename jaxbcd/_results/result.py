"""What a fit returns."""

from collections.abc import Sequence
from typing import Any, overload

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxbcd._base.arrays import is_traced, on_device, on_host
from jaxbcd._base.pytree import Frozen
from jaxbcd._models.model import Model
from jaxbcd._models.modes import Modes, modes_of
from jaxbcd._objective import InitialState, check_options
from jaxbcd._objective.predicting import Known, predict
from jaxbcd._records.data import Data, as_records
from jaxbcd._results.notices import Evidence, notices
from jaxbcd._results.report import describe_batch, describe_blocks, paragraph
from jaxbcd._results.status import Status


class Result(
    Frozen,
    leaves=(
        *("model", "cost", "std", "covariance", "fit_percent", "offset", "offset_std"),
        *("iterations", "_status", "_history", "_transients", "_leads", "_evidence"),
    ),
    static=("initial_state", "_has_offset"),
):
    """A fitted model, and how far to trust it. Under `vmap`, every number gains a first axis.

    Attributes:
        model: The model.
        cost: V, the mean square of the residual over the observed samples.
        std: The standard errors of `params`; zero for a fixed one.
        covariance: The covariance of `params`. It allows for coloured noise.
        fit_percent: 100 (1 − ‖y − ŷ‖ / ‖y − mean y‖), with ŷ from `simulate`.
        offset: The offset, or zero. A list of records gives one for each.
        offset_std: Its standard error.
        iterations: The number of steps that the solver took.
        initial_state: The option that the fit was made with.
    """

    model: Model
    cost: Float[Array, ""]
    std: Float[Array, " parameters"]
    covariance: Float[Array, "parameters parameters"]
    fit_percent: Float[Array, ""]
    offset: Float[Array, " *records"]
    offset_std: Float[Array, " *records"]
    iterations: Int[Array, ""]
    initial_state: InitialState
    _status: Int[Array, ""]
    _history: Float[Array, " most"]
    _transients: Float[Array, "records blocks states"]
    _leads: tuple[Float[Array, " samples"], ...] | None
    _evidence: Evidence
    _has_offset: bool

    def __init__(self) -> None:
        raise TypeError("A Result comes from fit or load, and is not built by hand.")

    @classmethod
    def _of(cls, **fields: Any) -> "Result":
        result = object.__new__(cls)
        result._set(**fields)
        return result

    @property
    def params(self) -> Float[Array, " parameters"]:
        """The parameters of the model."""
        return self.model.params

    @property
    def status(self) -> Status | Int[Array, "..."]:
        """How the fit ended: a `Status`, or its number under a transform or in a batch."""
        return Status(int(self._status)) if self._is_plain else self._status

    @property
    def converged(self) -> Bool[Array, ""]:
        """Whether this is a stationary point of V, and one that the data determine."""
        return on_device(on_host(self._status) == Status.CONVERGED.value)

    @property
    def history(self) -> Float[Array, " steps"]:
        """V at the start and after each step. Under a transform, its last value pads it."""
        if not self._is_plain:
            return self._history
        return on_device(on_host(self._history)[: int(self.iterations) + 1])

    @property
    def bic(self) -> Float[Array, ""]:
        """The Bayesian information criterion, N log V + (unknowns) log N. Lower is better."""
        samples = self._evidence.samples
        return samples * jnp.log(self.cost) + self._evidence.unknowns * jnp.log(samples)

    @property
    def notices(self) -> tuple[str, ...]:
        """What deserves a look, in plain words: spare poles, a missing offset, and the like."""
        if not self._is_plain:
            raise ValueError(
                "Notices are text, so they are made for one result outside jit and vmap. "
                "Pick it from a batch with jax.tree.map(lambda leaf: leaf[0], results)."
            )
        if self.status is Status.NOT_FINITE or self.status is Status.NOT_EXCITED:
            return ()
        return notices(
            self.model, self.covariance, self._evidence, float(self.fit_percent), self.initial_state
        )

    def modes(self) -> Modes:
        """The modes of the model, with standard errors."""
        covariance, names = on_host(self.covariance), self.model.param_names
        ends = [names.index(f"b0[{index}]") for index in range(len(self.model.blocks))]
        of_poles = (
            slice(end - block.order.poles, end)
            for block, end in zip(self.model.blocks, ends, strict=True)
        )
        return modes_of(self.model._denominators, [covariance[..., a, a] for a in of_poles])

    @overload
    def simulate(
        self, data: Data, *, initial_state: InitialState | None = None, offset: bool | None = None
    ) -> Float[Array, " samples"]: ...

    @overload
    def simulate(
        self,
        data: Sequence[Data],
        *,
        initial_state: InitialState | None = None,
        offset: bool | None = None,
    ) -> list[Float[Array, " samples"]]: ...

    def simulate(
        self, data: Any, *, initial_state: InitialState | None = None, offset: bool | None = None
    ) -> Any:
        """The output that the fit predicts for a record, or for each of a list.

        Args:
            data: The records. Those that were fitted give back `cost` and `fit_percent`.
            initial_state: By default, the state that was fitted. For a record that starts from
                another, pass `"estimate"`, which finds it with the model held.
            offset: By default, the offset that was fitted; True finds it anew, and False leaves
                it out. It is also found anew if the fitted records had one each and these differ.
        """
        records = as_records(data)
        mode = self.initial_state if initial_state is None else initial_state
        check_options(self.model, records, False if offset is None else offset, mode)
        if self.cost.ndim:
            raise ValueError("This is a batch of results. Map simulate over it with jax.vmap.")
        fitted = len(self._transients)
        if initial_state is None and mode == "estimate" and len(records) != fitted:
            raise ValueError(
                f"The fit found the initial states of {fitted} record(s), and here are "
                f'{len(records)}. Pass the same records, or initial_state="estimate".'
            )
        unmatched = fitted > 1 and (len(records) != fitted or initial_state == "estimate")
        offsets = None
        if offset is None and self._has_offset and not unmatched:
            offsets = self.offset
        known = Known(self._transients, offsets, self._leads)
        if initial_state is not None:
            known = Known(None, offsets, None)
        has_offset = self._has_offset if offset is None else bool(offset)
        outputs = predict(self.model, records, has_offset, mode, known, None)
        return outputs[0] if isinstance(data, Data) else outputs

    @property
    def _is_plain(self) -> bool:
        """Whether this is one result, and its numbers can be read."""
        return not is_traced(self._status, self.cost) and getattr(self._status, "shape", None) == ()

    def __repr__(self) -> str:
        if is_traced(self) or not hasattr(self._status, "__array__"):
            return f"Result(model={self.model!r}, cost={self.cost!r}, status={self._status!r})"
        if not self._is_plain:
            return describe_batch(np.asarray(self._status), np.asarray(self.fit_percent))
        status = Status(int(self._status))
        lines = [
            f"Status: {status}, after {self.iterations} steps",
            *([paragraph(status.message)] if status else []),
            f"Fit: {self.fit_percent:.2f} %, cost {self.cost:.6g}, "
            f"{self._evidence.samples:.0f} samples",
            *describe_blocks(self.model, np.asarray(self.std), self.modes()),
        ]
        if self._has_offset:
            pairs = zip(np.ravel(self.offset), np.ravel(self.offset_std), strict=True)
            lines.append("Offset: " + ", ".join(f"{value:.6g} ± {std:.2g}" for value, std in pairs))
        return "\n".join(lines + [paragraph(text, "Notice: ") for text in self.notices])
