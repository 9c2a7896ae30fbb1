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
    lines = spectrum(inputs, clock)
    if clock.omega is not None:
        return as_parts(_responses(blocks, channels, lines, 1j * clock.omega))
    samples = inputs.shape[-1]
    line, period = np.arange(samples // 2 + 1), samples - clock.first
    s = 2j * np.pi * line.astype(inputs.dtype) / (period * clock.dt)
    responses = _responses(blocks, channels, lines, s)
    if clock.chirp is None:
        return jnp.fft.irfft(responses, samples)
    share = jnp.where((line == 0) | (2 * line == period), 1, 2).astype(inputs.dtype) / period
    return _chirp_z(jnp.conj(responses) * share, clock.chirp, samples).real


def _responses(
    blocks: Blocks,
    channels: Channels,
    lines: Complex[Array, "blocks lines"],
    s: Complex[Array, " lines"],
) -> Complex[Array, "blocks channels lines"]:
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
    if blocks.delay is not None:
        lines *= jnp.exp(-s * blocks.delay[:, None])
    return gains * (inverse * lines[:, None])


def as_parts(lines: Complex[Array, "... lines"]) -> Float[Array, "... 2*lines"]:
    """The real and the imaginary part of each line in turn."""
    parts = namespace(lines).stack([lines.real, lines.imag], axis=-1)
    return parts.reshape(*lines.shape[:-1], -1)


def as_lines(parts: Float[Array, "... 2*lines"]) -> Complex[Array, "... lines"]:
    return parts[..., 0::2] + 1j * parts[..., 1::2]


def spectrum(signals: Float[Array, "rows samples"], clock: Clock) -> Complex[Array, "rows lines"]:
    """The DFT of a period up to the Nyquist frequency, then zeros if the period is padded."""
    if clock.omega is not None:
        return as_lines(signals)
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
