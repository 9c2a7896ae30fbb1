"""A measured frequency response."""

from collections.abc import Sequence
from typing import Any, Literal, get_args

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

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
from jaxbcd._base.messages import Message
from jaxbcd._base.pytree import Frozen
from jaxbcd._records.data import Data, as_records
from jaxbcd._records.estimate import Method, completed, estimate_response
from jaxbcd._records.noise_floor import first_weights

Weighting = Literal["auto", "relative", "uniform"]


class FrequencyData(
    Frozen, leaves=("response", "omega", "std", "coherence", "_weights"), static=("_weighting",)
):
    """A frequency response at some lines, in any order and spacing. `frf[10:]` picks lines.

    A fit makes V = mean w |H − G(jω)|² least. With neither `std` nor `weight`, w is the same at
    all lines of an output, and each output gets the weight of its own residual.

    Args:
        response: Complex, of shape (F,), (F, inputs) or (F, outputs, inputs). A line that holds
            a NaN is left out.
        omega: The frequencies, in radians per unit of time.
        hertz: The frequencies in cycles per unit of time, in place of `omega`.
        std: The standard deviation of the complex noise, which makes w = 1/std². One number, one
            for each line, or the shape of `response`; it is stored in the last.
        weight: `"auto"` takes the noise for a share of the model's response plus a floor, and
            estimates both for each channel. `"relative"` is w = 1/|H|²; `"uniform"` is plain least
            squares; numbers are w itself, and zero leaves a value out. It overrides `std`.
        coherence: For each line and output, from 0 to 1. It is kept and drawn, and not fitted.
    """

    response: Complex[Array, "lines ..."]
    omega: Float[Array, " lines"]
    std: Float[Array, "lines ..."] | None
    coherence: Float[Array, "lines ..."] | None
    _weights: Float[Array, "lines ..."] | None  # with "auto", those that a fit begins with
    _weighting: Weighting | None

    def __init__(
        self,
        response: Any,
        *,
        omega: Any = None,
        hertz: Any = None,
        std: Any = None,
        weight: Any = None,
        coherence: Any = None,
    ) -> None:
        values = as_numbers("response", response, may_be_complex=True)
        warn_if_truncated(values.real)
        lines = _as_frequencies(omega, hertz)
        _check_shape(values.shape, len(lines))
        if not is_traced(values, lines, std, weight, coherence) and np.isnan(values).any():
            values, lines, (std, weight, coherence) = _without_nan(
                values, lines, std, weight, coherence
            )
        if not is_traced(values):
            require_finite(
                "response", np.where(np.isnan(values), 0, values), "Leave that line out."
            )
        named = weight if isinstance(weight, str) else None
        if named not in (None, *get_args(Weighting)):
            raise ValueError(f'weight is {weight!r}. Use "auto", "relative", "uniform" or numbers.')
        if named == "relative" and not is_traced(values) and not np.all(values):
            raise ValueError(
                'response is zero at some line, where weight="relative" would be infinite. '
                + Message("Leave that line out, or give std.", "Leave that line out with --band.")
            )
        dtype = float_type(values.real)
        real = {
            "omega": lines,
            "std": _as_levels("std", std, values.shape),
            "_weights": _as_levels("weight", None if named else weight, values.shape),
            "coherence": _as_coherence(coherence, values.shape),
        }
        self._set(
            response=to_device(values, np.result_type(dtype, np.complex64)),
            **{name: None if v is None else to_device(v, dtype) for name, v in real.items()},
            _weighting=named,
        )
        if named == "auto":
            self._set(_weights=self._with_auto_weight()._weights)

    @classmethod
    def estimate(
        cls,
        data: Data | Sequence[Data],
        *,
        method: Method | None = None,
        period: int | None = None,
        width: int | None = None,
        segment: int | None = None,
        band_limited: bool = False,
        exponential_window: float | None = None,
    ) -> "FrequencyData":
        """The response that time records show, with `std` and the multiple `coherence`.

        It is that of the continuous system. For a held input, the response of the hold is divided
        out, and the aliases that the data determine are removed, a direct term's among them. Behind
        a delay they remain. With a reference, H = S_yr S_ur⁻¹, which feedback does not bias, and
        the coherence is that with the references. Gaps and uneven time are interpolated, and only
        the band that this leaves intact is kept.

        Lines that are not excited are dropped. Where a line excites only some inputs, the response
        to the others is interpolated and has a `weight` of zero. It runs outside `jit` only.

        Args:
            data: A record, or a list of them with the same dt, hold and level of noise.
            method: `"periodic"` is exact for whole periods in steady state, and is the default for
                `hold="periodic"` or with `period`. Inputs that share lines need a record each.
                `"impact"` is the default for hammer hits, one or several in each record.
                `"local"`, the local polynomial method, is the default otherwise. `"h1"` averages
                segments under a Hann window, which blunts sharp peaks. In the last two,
                neighbouring lines share their errors.
            period: For `"periodic"`, in samples. By default it is found from the input.
            width: For `"local"`, the lines in a window. More give less noise and blunter peaks.
                By default, the fewest that show the noise: 11 for one input and record. Use 40 or
                more where the noise in a loop rivals the reference, or `std` comes out too small.
            segment: For `"h1"`, the samples in a segment. They overlap by half.
            band_limited: The inputs were not held, but measured behind anti-alias filters like the
                outputs, as by an analyser. The records' `hold` is then not divided out.
            exponential_window: The time constant τ, if inputs and outputs were multiplied by
                exp(−t/τ) from each record's first sample. That is undone, so it adds no damping.
        """
        found = estimate_response(
            data,
            method,
            band_limited=band_limited,
            exponential_window=exponential_window,
            period=period,
            width=width,
            segment=segment,
        )
        found, weights = completed(found)
        dtype = float_type(*(record.y for record in as_records(data)))
        return cls(
            without_unit_axes(found.response).astype(np.result_type(dtype, np.complex64)),
            omega=found.omega,
            std=without_unit_axes(found.std),
            weight=None if weights is None else without_unit_axes(weights),
            coherence=without_unit_axes(found.coherence),
        )

    @property
    def hertz(self) -> Float[Array, " lines"]:
        """The frequencies in cycles per unit of time."""
        return on_device(on_host(self.omega) / (2 * np.pi))

    @property
    def weight(self) -> Weighting | Float[Array, "lines ..."] | None:
        """The weight as it was given; numbers have the shape of `response`."""
        return self._weighting or self._weights

    def band(self, *, omega: Any = None, hertz: Any = None) -> "FrequencyData":
        """The lines within `(low, high)`, ends included. None is no limit."""
        ends = hertz if omega is None else omega
        if (omega is None) == (hertz is None) or np.shape(ends) != (2,):
            raise ValueError("Give the band as omega=(low, high) or as hertz=(low, high).")
        if is_traced(self.omega, ends):
            raise ValueError("The frequencies are traced. Cut the band outside jit and vmap.")
        lines = np.asarray(self.omega, float) / (2 * np.pi if omega is None else 1)
        low, high = (0 if ends[0] is None else ends[0]), (np.inf if ends[1] is None else ends[1])
        slack = 4 * np.finfo(self.omega.dtype).eps
        inside = (lines >= low * (1 - slack)) & (lines <= high * (1 + slack))
        if not inside.any():
            raise ValueError(
                f"No line lies from {low:g} to {high:g}. They run from {lines.min():g} to "
                f"{lines.max():g}: choose a band within that."
            )
        return self[inside]

    @property
    def _shape(self) -> tuple[int, int]:
        """The numbers of outputs and of inputs."""
        return (1, 1, *self.response.shape[self.omega.ndim :])[-2:]  # type: ignore[return-value]

    @property
    def _matrix(self) -> Complex[Array, "lines outputs inputs"]:
        """With zeros at the lines that were not `_measured`."""
        matrix = self.response.reshape(-1, *self._shape)
        return namespace(self).where(self._measured[:, None, None], matrix, 0)

    @property
    def _measured(self) -> Bool[Array, " lines"]:
        """Which lines hold no NaN. Only a traced response keeps others, since its shape is set."""
        return ~namespace(self).isnan(self.response.reshape(len(self), -1)).any(axis=1)

    @property
    def _factors(self) -> Float[Array, "lines outputs inputs"] | None:
        """√w, unless it is the same everywhere."""
        xp = namespace(self)
        if self._weighting == "relative":
            return 1 / abs(xp.where(self._measured[:, None, None], self._matrix, 1))
        if self._weights is not None:
            counts = self._weights > 0
            factors = xp.where(counts, xp.sqrt(xp.where(counts, self._weights, 1)), 0)
        elif self.std is not None and self._weighting is None:
            factors = 1 / self.std
        else:
            return None
        return factors.reshape(-1, *self._shape)

    @property
    def _weighs_itself(self) -> bool:
        """Whether the weight of each output is left to its residual."""
        is_unstated = self.std is None and self._weights is None and self._weighting is None
        return is_unstated or self._weighting == "auto"

    def _with_auto_weight(self) -> "FrequencyData":
        """With `weight="auto"`. A value that has a weight of zero keeps it."""
        frf = on_host(self)
        given = 1 if frf._weights is None else frf._weights.reshape(-1, *self._shape)
        seen = namespace(frf).isfinite(frf._matrix) & frf._measured[:, None, None] & (given > 0)
        with np.errstate(all="ignore"):
            weights = first_weights(frf._matrix, frf.omega, seen).reshape(self.response.shape)
        return self._replace(_weights=to_device(weights, self.omega.dtype), _weighting="auto")

    def _is_sound(self) -> Bool[Array, ""]:
        """The checks on values that the constructor cannot make while they are traced."""
        xp, factors = namespace(self), self._factors
        sound = xp.isfinite(self._matrix).all() & self._measured.any()
        sound &= xp.all((self.omega >= 0) & (self.omega < np.inf))
        if self._weights is not None:
            sound &= xp.all(self._weights >= 0)
        return sound if factors is None else sound & xp.all((factors >= 0) & (factors < np.inf))

    def __len__(self) -> int:
        return self.omega.shape[-1]

    def __getitem__(self, lines: Any) -> "FrequencyData":
        if isinstance(lines, tuple) or not (isinstance(lines, slice) or np.ndim(lines) == 1):
            raise ValueError("Pick lines with a slice, a mask or a list, as in frf[10:].")
        whole = on_host(self)
        response, omega, std, coherence, weights = (
            None if leaf is None else leaf[lines]
            for leaf in (whole.response, whole.omega, whole.std, whole.coherence, whole._weights)
        )
        weight = self._weighting if weights is None else weights
        part = FrequencyData(response, omega=omega, std=std, weight=weight, coherence=coherence)
        return part._with_auto_weight() if self._weighting == "auto" else part

    def __repr__(self) -> str:
        if is_traced(self) or jnp.ndim(self.omega) != 1:
            return f"FrequencyData(response={self.response!r}, omega={self.omega!r})"
        (outputs, inputs), hertz = self._shape, np.asarray(self.hertz)
        weight = self._weighting or ("given" if self._weights is not None else None)
        extras = ", with std" * (self.std is not None) + f", {weight} weight" * bool(weight)
        return (
            f"FrequencyData({len(self)} lines from {hertz.min():.6g} to {hertz.max():.6g} Hz, "
            f"{outputs} output(s), {inputs} input(s){extras})"
        )


def without_unit_axes(values: np.ndarray) -> np.ndarray:
    """Lines first, with no axis for a single output, nor then for a single input."""
    while values.ndim > 1 and values.shape[1] == 1:
        values = values[:, 0]
    return values


def _without_nan(values: Any, lines: Any, *others: Any) -> tuple[Any, Any, list[Any]]:
    """The lines at which every value was measured. `others` are cut too if they are by line."""
    kept = ~np.isnan(values).reshape(len(lines), -1).any(axis=1)
    if not kept.any():
        raise ValueError(
            "response holds a NaN at every line. Leave out the output or the input that was not "
            "measured, or give it zeros and a weight of zero."
        )
    cut = [np.asarray(v)[kept] if np.shape(v)[:1] == kept.shape else v for v in others]
    return values[kept], lines[kept], cut


def _as_frequencies(omega: Any, hertz: Any) -> Numbers:
    if (omega is None) == (hertz is None):
        raise ValueError(
            "Give exactly one of omega and hertz: the frequencies in rad/s as omega=, or in Hz "
            "as hertz=."
        )
    name = "omega" if hertz is None else "hertz"
    lines = as_numbers(name, omega if hertz is None else hertz)
    if lines.size == 0 or lines.ndim == 0 or lines.shape[1:] not in ((), (1,)):
        raise ValueError(f"{name} has shape {lines.shape}. Pass a flat list of frequencies.")
    require_finite(name, lines, "Leave that line out.")
    if not is_traced(lines) and (lines.min() < 0 or not lines.any()):
        raise ValueError(
            f"{name} is {'negative at some line' if lines.any() else 'zero throughout'}. Keep the "
            "positive frequencies: for a real system the others only mirror them."
        )
    return lines.reshape(-1) * (1.0 if hertz is None else 2 * np.pi)


def _check_shape(shape: tuple[int, ...], lines: int) -> None:
    if not 1 <= len(shape) <= 3 or 0 in shape:
        raise ValueError(
            f"response has shape {shape}. Pass (F,), (F, inputs) or (F, outputs, inputs); map "
            "over a batch of responses with jax.vmap."
        )
    if shape[0] != lines and lines in shape:
        raise ValueError(
            f"response has shape {shape}, but its {lines} lines must come first, as in (F, "
            f"outputs, inputs). Pass np.moveaxis(response, {shape.index(lines)}, 0)."
        )
    if shape[0] != lines:
        raise ValueError(
            f"response has {shape[0]} lines, and there are {lines} frequencies. Cut them to the "
            "same length."
        )


def _as_levels(name: str, value: Any, shape: tuple[int, ...]) -> Numbers | None:
    """`std` or `weight`, in the shape of the response. Lines come first, unlike in NumPy."""
    if value is None:
        return None
    levels = as_numbers(name, value)
    if levels.ndim == 1:
        levels = levels.reshape(-1, *[1] * (len(shape) - 1))
    pairs = zip(levels.shape, shape, strict=False)
    if levels.ndim not in (0, len(shape)) or any(ours not in (1, its) for ours, its in pairs):
        raise ValueError(
            f"{name} has shape {np.shape(value)}, and response has {shape}. Pass one number, one "
            "for each line, or the shape of response."
        )
    require_finite(name, levels, "Leave that line out.")
    if not is_traced(levels) and name == "std" and levels.min() <= 0:
        raise ValueError(
            f"std is {'negative' if levels.min() < 0 else 'zero'} at some line. Pass the size of "
            "the noise, above zero; for exact data, leave std out."
        )
    if not is_traced(levels) and (levels.min() < 0 or not levels.any()):
        raise ValueError("weight is negative, or zero throughout. Pass weights above zero.")
    return namespace(levels).broadcast_to(levels, shape)


def _as_coherence(coherence: Any, shape: tuple[int, ...]) -> Numbers | None:
    if coherence is None:
        return None
    values = as_numbers("coherence", coherence)
    if values.shape not in (shape, shape[:1], shape[:2]):
        raise ValueError(
            f"coherence has shape {values.shape}, and response has {shape}. Pass one value for "
            "each line, or for each line and output."
        )
    return values
