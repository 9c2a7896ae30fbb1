"""Filters in steady state, on whole periods of a band-limited input."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxbcd._filters.bank import Blocks, Channels


def respond_periodic(
    blocks: Blocks, channels: Channels, inputs: Float[Array, "blocks samples"], dt: Float[Array, ""]
) -> Float[Array, "blocks channels samples"]:
    """Every channel at every sample. An integrator has no steady mean, and is given zero."""
    samples = inputs.shape[-1]
    s = 2j * np.pi * jnp.fft.rfftfreq(samples, dtype=inputs.dtype) / dt

    def at_each_line(polynomials: Float[Array, "... size"]) -> Complex[Array, "... lines"]:
        value = jnp.zeros_like(s)
        for power in reversed(range(polynomials.shape[-1])):
            value = value * s + polynomials[..., power, None]
        return value

    den = at_each_line(blocks.den)[:, None]
    inverse = (den != 0) / jnp.where(den != 0, den, 1)
    gains = at_each_line(channels.direct)
    if channels.nested is not None:
        gains += at_each_line(channels.nested) * (at_each_line(blocks.num)[:, None] * inverse)
    if channels.last_is_rate:
        gains = gains.at[:, -1].multiply(s)
    spectrum = jnp.fft.rfft(inputs)
    if blocks.delay is not None:
        spectrum *= jnp.exp(-s * blocks.delay[:, None])
    return jnp.fft.irfft(gains * inverse * spectrum[:, None], samples)
