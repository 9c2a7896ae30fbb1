"""One measured record."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxbcd._base.arrays import (
    Numbers,
    as_numbers,
    float_type,
    is_traced,
    namespace,
    on_device,
    on_host,
    require_finite,
    to_device,
    warn_if_truncated,
)
from jaxbcd._base.pytree import Frozen
from jaxbcd._filters import Clock, Hold
from jaxbcd._records.timing import make_clock


class Data(Frozen, leaves=("u", "y", "mask", "dt", "t", "reference"), static=("hold",)):
    """Sampled inputs and outputs. `data[:500]` is its first 500 samples.

    Args:
        u: The inputs, of shape (N,) or (N, inputs). Stored as (N, inputs).
        y: The outputs, of shape (N,) or (N, outputs). A single one is stored as (N,).
        dt: The sampling period. With `t`, the attribute is the mean period.
        t: Time stamps, in place of `dt`: numbers, or dates, which count in seconds. Stored as
            the time since the first sample, or as None when they are even up to rounding.
        mask: True where y was observed, for each sample or in the shape of y, in which it is
            stored. Elsewhere y may hold anything, NaN included.
        hold: The input between samples: constant (`"zoh"`), linear (`"foh"`), or `"periodic"`
            for whole periods of a band-limited input, in steady state.
        reference: For a record made under feedback, the signals from outside the loop: set points,
            or what was added to the plant's input. Stored as (N, references).
    """

    u: Float[Array, "samples inputs"]
    y: Float[Array, "samples *outputs"]
    mask: Bool[Array, "samples *outputs"] | None
    dt: Float[Array, ""]
    t: Float[Array, " samples"] | None
    reference: Float[Array, "samples references"] | None
    hold: Hold

    def __init__(
        self,
        u: Any,
        y: Any,
        dt: Any = None,
        *,
        t: Any = None,
        mask: Any = None,
        hold: Hold = "zoh",
        reference: Any = None,
    ) -> None:
        warn_if_truncated(u, y)
        output = _as_outputs(y, u)
        inputs = as_inputs(u, len(output))
        observed = None if mask is None else _as_mask(mask, output.shape)
        outside = None if reference is None else as_inputs(reference, len(output), "reference")
        if not is_traced(output, observed):
            require_finite(
                "y",
                output if observed is None else np.where(observed, output, 0),
                "To skip missing outputs, pass mask=np.isfinite(y).",
            )
        dtype = float_type(inputs, output)
        clock = make_clock(len(output), dt, t, hold, dtype)
        self._set(
            u=to_device(inputs, dtype),
            y=to_device(output, dtype),
            mask=None if observed is None else to_device(observed, bool),
            dt=clock.dt,
            t=clock.t,
            reference=None if outside is None else to_device(outside, dtype),
            hold=hold,
        )

    @property
    def times(self) -> Float[Array, " samples"]:
        """The time of each sample since the first."""
        return on_device(on_host(self._clock).times(len(self)))

    @property
    def _clock(self) -> Clock:
        return Clock(self.dt, self.t, self.hold)

    @property
    def _shape(self) -> tuple[int, int]:
        """The numbers of outputs and of inputs."""
        return self.y.shape[-1] if self.y.ndim == self.u.ndim else 1, self.u.shape[-1]

    @property
    def _observed(self) -> Bool[np.ndarray, "samples *outputs"]:
        """Where y was observed, for a mask that is not traced."""
        return np.ones(self.y.shape, bool) if self.mask is None else np.asarray(self.mask)

    @property
    def _usable(self) -> Bool[Array, "samples *outputs"]:
        """Where y was observed and is finite, traced or not."""
        finite = namespace(self).isfinite(self.y)
        return finite if self.mask is None else finite & self.mask

    def _is_sound(self) -> Bool[Array, ""]:
        """The checks on values that the constructor cannot make while they are traced."""
        xp = namespace(self)
        y = self.y if self.mask is None else xp.where(self.mask, self.y, 0)
        signals = [y.ravel(), *self.u.T, *(() if self.reference is None else self.reference.T)]
        periods = self.dt if self.t is None else xp.diff(self.t)
        # Zero times what is not finite is NaN, and XLA adds numbers far faster than truth values.
        with np.errstate(invalid="ignore"):
            is_finite = sum((0 * signal).sum() for signal in signals) == 0
        return is_finite & xp.all((periods > 0) & (periods < np.inf))

    def __len__(self) -> int:
        return self.u.shape[-2]

    def __getitem__(self, samples: slice) -> "Data":
        if not isinstance(samples, slice) or samples.step not in (None, 1):
            raise ValueError("Data is cut into consecutive samples only, as in data[:500].")
        whole = on_host(self)
        return Data(
            whole.u[samples],
            whole.y[samples],
            whole.dt if whole.t is None else None,
            t=None if whole.t is None else whole.t[samples],
            mask=None if whole.mask is None else whole.mask[samples],
            hold=self.hold,
            reference=None if whole.reference is None else whole.reference[samples],
        )

    def __repr__(self) -> str:
        if is_traced(self) or jnp.ndim(self.u) != 2:
            return f"Data(u={self.u!r}, y={self.y!r}, hold={self.hold!r})"
        timing = f"dt={self.dt:.6g}" if self.t is None else f"uneven, mean dt={self.dt:.6g}"
        missing = "" if self.mask is None else f", {np.sum(~self._observed)} missing"
        outputs = f"{self._shape[0]} outputs, " * (self._shape[0] > 1)
        outside = "" if self.reference is None else f"{self.reference.shape[1]} reference(s), "
        return (
            f"Data({len(self)} samples{missing}, {self.u.shape[1]} input(s), {outputs}{outside}"
            f"{timing}, hold={self.hold!r})"
        )


def as_records(data: Data | Sequence[Data]) -> tuple[Data, ...]:
    """One time record or a list of them, as a tuple."""
    records = tuple(data) if isinstance(data, list | tuple) else (data,)
    checked = tuple(record for record in records if isinstance(record, Data))
    if not records or len(checked) != len(records):
        raise ValueError(
            "data must be a Data or a non-empty list of them. Wrap arrays as Data(u, y, dt=...)."
        )
    require_alike(checked, any(record.u.ndim != 2 for record in checked))
    return checked


def require_alike(records: Sequence[Any], is_batch: bool) -> None:
    """Refuse a batch, and records that differ in their inputs or their outputs."""
    if is_batch:
        raise ValueError("data holds a batch of records. Map over the batch with jax.vmap.")
    shapes = zip(*(record._shape for record in records), strict=True)
    for kind, counts in zip(("output", "input"), shapes, strict=True):
        if len(set(counts)) > 1:
            raise ValueError(
                f"The records have {list(counts)} {kind} columns. Give each the same {kind}s, in "
                "one order."
            )


def as_inputs(u: Any, samples: int | None = None, name: str = "u") -> Numbers:
    """Finite inputs with a column each, and `samples` rows if that is given."""
    inputs = as_numbers(name, u)
    if inputs.ndim not in (1, 2) or inputs.size == 0:
        raise ValueError(
            f"{name} has shape {inputs.shape}. Pass (N,) or (N, inputs), with N above zero; "
            "map over a batch of records with jax.vmap."
        )
    if samples is not None and len(inputs) != samples:
        if inputs.ndim == 2 and inputs.shape[1] == samples:
            raise ValueError(
                f"{name} has shape {inputs.shape}, which looks transposed: samples go down the "
                f"rows. Pass {name}.T."
            )
        raise ValueError(
            f"{name} has {len(inputs)} samples and y has {samples}. Cut them to the same length."
        )
    remedy = "Inputs cannot be masked: fill the gap, or split the record there."
    require_finite(name, inputs, remedy)
    return inputs.reshape(len(inputs), -1)


def _as_outputs(y: Any, u: Any) -> Numbers:
    output = as_numbers("y", y, may_be_complex=True)
    if jnp.iscomplexobj(output):
        raise ValueError(
            "y is complex. For a frequency response, use FrequencyData(response, omega=...); "
            "for a time record, pass real numbers such as y.real."
        )
    if output.ndim not in (1, 2) or output.size == 0:
        raise ValueError(
            f"y has shape {output.shape}. Pass (N,) or (N, outputs), with N above zero; "
            "map over a batch of records with jax.vmap."
        )
    is_wide = output.ndim == 2 and output.shape[1] > len(output)
    if is_wide and output.shape[1] in as_numbers("u", u).shape:
        raise ValueError(
            f"y has shape {output.shape}, which looks transposed: samples go down the rows. "
            "Pass y.T."
        )
    return output.reshape(-1) if output.size == len(output) else output


def _as_mask(mask: Any, shape: tuple[int, ...]) -> Numbers:
    observed, samples = as_numbers("mask", mask), shape[0]
    if observed.shape not in ((samples,), (samples, 1), shape):
        raise ValueError(
            f"mask has shape {observed.shape}, but y has {samples} samples. "
            "Give one value for each sample, or for each value of y: true where it was observed."
        )
    if not is_traced(observed) and not np.isin(observed, (0, 1)).all():
        raise ValueError("mask holds more than true and false. Pass true where y was observed.")
    columns = observed.reshape(samples, *[-1] * (len(shape) - 1)).astype(bool)
    return namespace(columns).broadcast_to(columns, shape)
