"""Filters in steady state, on whole periods of a band-limited input."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxbcd._base.arrays import namespace
from jaxbcd._base.linear import fft_length
from jaxbcd._filters.bank import Blocks, Channels
from jaxbcd._filters.clock import Clock


def respond_periodic(
    blocks: Blocks, channels: Channels, inputs: Float[Array, "blocks samples"], clock: Clock
) -> Float[Array, "blocks channels samples"]:
    """Every channel at every sample. An integrator has no steady mean, and is given zero."""
    samples = inputs.shape[-1]
    line, period = np.arange(samples // 2 + 1), samples - clock.first
    s = 2j * np.pi * line.astype(inputs.dtype) / (period * clock.dt)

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
    lines = spectrum(inputs, clock)
    if blocks.delay is not None:
        lines *= jnp.exp(-s * blocks.delay[:, None])
    responses = gains * inverse * lines[:, None]
    if clock.chirp is None:
        return jnp.fft.irfft(responses, samples)
    share = jnp.where((line == 0) | (2 * line == period), 1, 2).astype(inputs.dtype) / period
    return _chirp_z(jnp.conj(responses) * share, clock.chirp, samples).real


def spectrum(signals: Float[Array, "rows samples"], clock: Clock) -> Complex[Array, "rows lines"]:
    """The DFT of a period up to the Nyquist frequency, then zeros if the period is padded."""
    if clock.chirp is None:
        return namespace(signals).fft.rfft(signals)
    samples = signals.shape[-1]
    line = np.arange(samples // 2 + 1)
    return _chirp_z(signals, clock.chirp, len(line)) * (2 * line <= samples - clock.first)


def _chirp_z(
    terms: Array, chirp: Complex[Array, " samples"], count: int
) -> Complex[Array, "... count"]:
    """Σ_m terms_m exp(−2πi mk/N) for each k, with chirp_m = exp(−πi m²/N).

    As a convolution (Bluestein's), its shapes do not depend on N.
    """
    xp, given = namespace(terms, chirp), terms.shape[-1]
    size = fft_length(given + count - 1)
    gap = xp.zeros(size - given - count + 1, chirp.dtype)
    kernel = xp.conj(xp.concatenate([chirp[:count], gap, chirp[given - 1 : 0 : -1]]))
    convolved = xp.fft.ifft(xp.fft.fft(terms * chirp[:given], size) * xp.fft.fft(kernel))
    return convolved[..., :count] * chirp[:count]
