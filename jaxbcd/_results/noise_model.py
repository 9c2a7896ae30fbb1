"""The noise model of a result, and predictions with it."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxbcd._base.arrays import is_traced, on_device, on_host
from jaxbcd._base.compiling import compiled
from jaxbcd._base.pytree import exportable
from jaxbcd._filters import all_pole, moving_sum
from jaxbcd._models.modes import poles_of


@exportable
@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class NoiseModel:
    """The noise on the output is C(q)/D(q) e, in discrete time, with e white.

    Several outputs each have their own, along a first axis.

    Attributes:
        ar: D = 1 + d_1 q⁻¹ + …, as `scipy.signal.lfilter` takes a denominator.
        ma: C, likewise.
        std: The standard deviation of e.
        ar_std: The standard errors of `ar`, and `ma_std` those of `ma`.
    """

    ar: Float[Array, " p+1"]
    ma: Float[Array, " q+1"]
    std: Float[Array, ""]
    ar_std: Float[Array, " p+1"]
    ma_std: Float[Array, " q+1"]

    def _of_output(self, output: int) -> "NoiseModel":
        return jax.tree.map(lambda leaf: leaf[output], self)

    def _trimmed(self) -> "NoiseModel":
        """Without the terms that a choice of orders left out."""
        if is_traced(self) or self.std.ndim:
            return self
        noise = on_host(self)
        p, q = (len(np.trim_zeros(np.asarray(taps), "b")) for taps in (noise.ar, noise.ma))
        parts = noise.ar[:p], noise.ma[:q], noise.std, noise.ar_std[:p], noise.ma_std[:q]
        return on_device(NoiseModel(*parts))

    def __str__(self) -> str:
        if self.std.ndim == 1:
            each = (str(on_host(self)._of_output(o)._trimmed()) for o in range(len(self.std)))
            return "\n".join(f"Noise of output {o}{text[5:]}" for o, text in enumerate(each))

        def written(taps: Array, errors: Array) -> str:
            terms = enumerate(zip(np.asarray(taps), np.asarray(errors), strict=True))
            return " + ".join(f"({t:.4g} ± {e:.2g}) q^-{k}" if k else "1" for k, (t, e) in terms)

        return (
            f"Noise: C/D of white noise with a standard deviation of {float(self.std):.6g}\n"
            f"  D = {written(self.ar, self.ar_std)}\n  C = {written(self.ma, self.ma_std)}"
        )


@compiled(4)
def unpredictable(
    residual: Float[Array, " samples"],
    noise: tuple[Array, Array],
    unstable: list[Float[Array, " size"]],
    dt: Float[Array, ""],
    steps: int,
) -> Float[Array, " samples"]:
    """The part of the residual that entered in the last `steps` samples.

    Noise reaches later outputs through the modes of an unstable plant too, whose denominators
    are `unstable`.
    """
    d, c = noise
    for den in unstable:
        if len(den) > 1:
            poles = poles_of(den)[0] * dt
            rising = poles.real > 0
            d = jnp.convolve(d, jnp.poly(jnp.where(rising, jnp.exp(poles), 0)).real)
            c = jnp.convolve(c, jnp.poly(jnp.where(rising, jnp.exp(-poles), 0)).real)
    innovations = all_pole(c[1:], moving_sum(d, residual[None]))[0]
    response = all_pole(d[1:], moving_sum(c, jnp.eye(1, steps, dtype=d.dtype)))[0]
    return jnp.convolve(innovations, response, precision="highest")[: len(residual)]
