"""Natural frequencies and damping ratios of denominators."""

from collections.abc import Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Modes:
    """The modes of a model, slowest first. Integrators are not listed.

    A mode is a pair of poles, p² + 2ζωp + ω². Two real poles have a damping of 1 or more, and
    the pole left over in a block of odd order has a damping of 1.

    Attributes:
        frequency: The natural frequency ω, in radians per unit of time.
        damping: The damping ratio ζ.
        block: The block that each mode belongs to.
        frequency_std: The standard error of `frequency`, for the modes of a result.
        damping_std: The standard error of `damping`, likewise.
    """

    frequency: Float[Array, " modes"]
    damping: Float[Array, " modes"]
    block: Int[Array, " modes"]
    frequency_std: Float[Array, " modes"] | None = None
    damping_std: Float[Array, " modes"] | None = None

    @property
    def hertz(self) -> Float[Array, " modes"]:
        """The natural frequency in cycles per unit of time."""
        return self.frequency / (2 * np.pi)

    def __len__(self) -> int:
        return self.frequency.shape[-1]


def modes_of(denominators: Sequence[Float[Array, "... size"]]) -> Modes:
    """The modes of denominators that are written highest power first and end in 1."""
    parts = [jnp.vectorize(_of_one, signature="(n)->(m),(m)")(den) for den in denominators]
    frequency, damping = (jnp.concatenate(column, axis=-1) for column in zip(*parts, strict=True))
    block = np.repeat(np.arange(len(parts)), [part[0].shape[-1] for part in parts])
    order = jnp.argsort(frequency, axis=-1)
    return Modes(
        jnp.take_along_axis(frequency, order, -1),
        jnp.take_along_axis(damping, order, -1),
        jnp.asarray(block)[order],
    )


def _of_one(den: Float[Array, " size"]) -> tuple[Float[Array, " modes"], Float[Array, " modes"]]:
    degree = len(den) - 1
    if degree == 0:
        return den[:0], den[:0]
    if degree == 1:
        return 1 / jnp.abs(den[:1]), jnp.sign(den[:1])
    if degree == 2:
        return _of_pairs(-den[1:2] / den[0], 1 / den[:1])
    scale = jax.lax.stop_gradient(jnp.abs(den[0]) ** (-1 / degree))
    scaled = den * scale ** np.arange(degree, -1, -1, dtype=den.dtype)
    poles = scale * jnp.roots(scaled, strip_zeros=False)
    # Complex pairs come first, side by side; then the real poles, slowest first.
    poles = poles[jnp.lexsort((poles.real, jnp.abs(poles), poles.imag == 0))]
    first, second, last = poles[: degree - 1 : 2], poles[1::2], poles[degree - degree % 2 :].real
    frequency, damping = _of_pairs((first + second).real, (first * second).real)
    return jnp.append(frequency, jnp.abs(last)), jnp.append(damping, -jnp.sign(last))


def _of_pairs(
    total: Float[Array, " pairs"], product: Float[Array, " pairs"]
) -> tuple[Float[Array, " pairs"], Float[Array, " pairs"]]:
    frequency = jnp.sqrt(jnp.abs(product))
    damping = -total / (2 * frequency)
    # Real poles on either side of the origin are unstable, whatever their sum.
    return frequency, jnp.where(product < 0, -jnp.abs(damping), damping)
