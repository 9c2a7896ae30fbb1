"""One block of a model."""

from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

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
)
from jaxbcd._base.pytree import Frozen
from jaxbcd._models.order import Order


class TransferFunction(
    Frozen, leaves=("num", "den", "delay"), static=("integrators", "delay_range", "_delayed")
):
    """One block, num(p) / den(p) · exp(-delay · p).

    Args:
        num: The numerator, highest power first. Its length sets the number of zeros. With a row
            for each output, the block has several outputs.
        den: The denominator, highest power first. Trailing zeros are integrators. Both are
            rescaled so that the last coefficient of `den` that is not zero becomes 1.
        delay: The delay, in the units of time.
        delay_range: `(low, high)` makes the delay a parameter, which `fit` estimates.
    """

    num: Float[Array, "*outputs zeros+1"]
    den: Float[Array, " degree+1"]
    delay: Float[Array, ""]
    integrators: int
    delay_range: tuple[float, float] | None
    _delayed: bool

    def __init__(
        self,
        num: Any,
        den: Any,
        delay: Any = 0.0,
        *,
        delay_range: tuple[float, float] | None = None,
    ) -> None:
        top, bottom = _as_polynomial("num", num, 2), _as_polynomial("den", den, 1)
        present = np.flatnonzero(~_known_zeros(den, len(bottom)))
        if not present.size:
            raise ValueError("den is zero. Give the denominator a coefficient that is not.")
        lowest, integrators = bottom[present[-1]], len(bottom) - 1 - int(present[-1])
        bottom = bottom[present[0] :]
        excess = max(top.shape[-1] - len(bottom), 0)
        if excess and not _known_zeros(num, top.size).reshape(top.shape)[..., :excess].all():
            raise ValueError(
                f"num has degree {top.shape[-1] - 1} and den has degree {len(bottom) - 1}, so the "
                "block is improper. Use no more zeros than poles; the order is (num, den)."
            )
        lag = as_numbers("delay", delay)
        if lag.ndim or not (is_traced(lag) or 0 <= lag < np.inf):
            raise ValueError(
                f"delay is {delay!r}. Pass one finite number that is not negative; "
                "to estimate it, add delay_range=(low, high)."
            )
        if delay_range is not None:
            delay_range = Order(0, delay=delay_range)._delay_range
        dtype = float_type(top, bottom)
        self._set(
            num=to_device(top[..., excess:] / lowest, dtype),
            den=to_device(bottom / lowest, dtype),
            delay=to_device(lag, dtype),
            integrators=integrators,
            delay_range=delay_range,
            _delayed=delay_range is not None or is_traced(lag) or bool(lag > 0),
        )

    @cached_property
    def order(self) -> Order:
        """The structure of this block. A known delay appears only outside JAX's transforms."""
        readable = self._delayed and not is_traced(self.delay) and not self.delay.ndim
        known = float(self.delay) if readable else 0.0
        poles = self.den.shape[-1] - 1 - self.integrators
        return Order(poles, self.num.shape[-1] - 1, self.integrators, self.delay_range or known)

    def frequency_response(self, omega: Any) -> Complex[Array, "..."]:
        """The response at angular frequencies `omega`, in radians per unit of time.

        Several outputs add a last axis.
        """
        block, lines = on_host(self), as_numbers("omega", omega)
        xp = namespace(block, lines)
        s = 1j * lines.astype(float_type(lines, block.den))
        s = s[..., None] if self._outputs > 1 else s
        with np.errstate(all="ignore"):
            ratio = xp.polyval(block.num.T, s) / xp.polyval(block.den, s)
            return on_device(ratio * xp.exp(-s * block.delay))

    @property
    def _outputs(self) -> int:
        return self.num.shape[-2] if self.num.ndim > self.den.ndim else 1

    @property
    def _theta(self) -> Float[Array, " theta"]:
        a = self.den[..., : self.den.shape[-1] - 1 - self.integrators]
        b = self.num[..., ::-1].reshape(*a.shape[:-1], -1)
        return namespace(self).concatenate([a[..., ::-1], b], axis=-1)

    def _plus(self, other: "TransferFunction") -> "TransferFunction":
        """The sum with a block of the same delay. Integrators that both have are not repeated."""
        shared = min(self.integrators, other.integrators)
        mine, theirs = (block.den[: len(block.den) - shared] for block in (self, other))

        def added(first: Array, second: Array) -> Array:
            return jnp.polyadd(jnp.polymul(first, theirs), jnp.polymul(second, mine))

        return self._replace(
            num=(jax.vmap(added) if self._outputs > 1 else added)(self.num, other.num),
            den=jnp.polymul(self.den, theirs),
            integrators=max(self.integrators, other.integrators),
        )

    def __repr__(self) -> str:
        def show(value: Any) -> str:
            return repr(value.tolist() if hasattr(value, "tolist") and plain else value)

        plain = not is_traced(self)
        delay = f", delay={show(self.delay)}" if self._delayed else ""
        limits = f", delay_range={self.delay_range}" if self.delay_range else ""
        return f"TransferFunction({show(self.num)}, {show(self.den)}{delay}{limits})"


def _as_polynomial(name: str, coefficients: Any, most_axes: int) -> Numbers:
    polynomial = as_numbers(name, coefficients)
    if polynomial.ndim > most_axes or polynomial.size == 0:
        raise ValueError(
            f"{name} has shape {polynomial.shape}. Pass a flat list of coefficients, "
            "highest power first."
        )
    require_finite(name, polynomial, "Check how the coefficients were computed.")
    return polynomial if polynomial.ndim == 2 and len(polynomial) > 1 else polynomial.reshape(-1)


def _known_zeros(coefficients: Any, size: int) -> np.ndarray:
    """Which coefficients are zero by structure. A list may mix these with traced ones."""
    if not is_traced(coefficients):
        return np.asarray(coefficients, float).reshape(size) == 0
    if isinstance(coefficients, list | tuple) and len(coefficients) == size:
        return np.array([not is_traced(value) and bool(value == 0) for value in coefficients])
    return np.zeros(size, bool)
