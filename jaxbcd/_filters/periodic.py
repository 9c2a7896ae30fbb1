"""Filters in steady state, on whole periods of a band-limited input."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float

from jaxbcd._base.arrays import namespace
from jaxbcd._base.linear import fft_length
from jaxbcd._filters.bank import Blocks, Channels
from jaxbcd._filters.clock import Clock


def respond_periodic(
    blocks: Blocks, channels: Channels, inputs: Float[Array, "blocks samples"], clock: Clock
) -> Float[Array, "blocks channels samples"]:
    """Every channel at every sample. An integrator has no steady mean, and is given zero."""
    lines, samples = spectrum(inputs, clock), inputs.shape[-1]
    if clock.omega is not None:
        return _responses(blocks, channels, lines, clock.omega)
    responses = _responses(blocks, channels, lines, period_lines(samples, clock))
    return period_from(as_lines(responses), samples, clock)


def period_lines(samples: int, clock: Clock) -> Float[Array, " lines"]:
    """The frequencies of `spectrum`."""
    line = np.arange(samples // 2 + 1).astype(clock.dt.dtype)
    return 2 * np.pi * line / ((samples - clock.first) * clock.dt)


def period_from(
    lines: Complex[Array, "... lines"], samples: int, clock: Clock
) -> Float[Array, "... samples"]:
    """The inverse of `spectrum`."""
    if clock.chirp is None:
        return jnp.fft.irfft(lines, samples)
    line, period = np.arange(samples // 2 + 1), samples - clock.first
    share = jnp.where((line == 0) | (2 * line == period), 1, 2).astype(clock.dt.dtype) / period
    return _chirp_z(jnp.conj(lines) * share, clock.chirp, samples).real


def _responses(
    blocks: Blocks,
    channels: Channels,
    lines: Complex[Array, "blocks lines"],
    omega: Float[Array, " lines"],
) -> Float[Array, "blocks channels 2*lines"]:
    """As `as_parts` has them. The work for each channel is in real numbers, which vectorise."""
    den, num = (lax.complex(*at_lines(part, omega)) for part in (blocks.den, blocks.num))
    if blocks.delay is not None:
        phase = omega * blocks.delay[:, None]
        lines *= lax.complex(jnp.cos(phase), -jnp.sin(phase))
    twice, terms, signal = jnp.repeat(omega, 2), [], lines * (den != 0)
    for polynomials, gain in ((channels.direct, 1), (channels.nested, num)):
        if polynomials is not None:
            signal = signal * gain / jnp.where(den != 0, den, 1)
            if channels.last_is_rate:
                polynomials = jnp.pad(polynomials, ((0, 0), (0, 0), (0, 1)))
                polynomials = polynomials.at[:, -1].set(jnp.roll(polynomials[:, -1], 1, axis=1))
            # XLA forms a quotient once, and anything cheaper anew for each channel.
            same, turned, at = (
                part / (1 + 0 * twice) for part in (as_parts(signal), as_parts(1j * signal), twice)
            )
            real, imaginary = at_lines(polynomials, at)
            terms.append(real * same[:, None] + imaginary * turned[:, None])
    return sum(terms[1:], terms[0])


def at_lines(
    polynomials: Float[Array, "... size"], omega: Float[Array, " lines"]
) -> tuple[Float[Array, "... lines"], Float[Array, "... lines"]]:
    """The real and the imaginary part at jω, by Horner's rule in −ω²."""
    parts = [jnp.zeros((*polynomials.shape[:-1], len(omega)), omega.dtype)] * 2
    for power in reversed(range(polynomials.shape[-1])):
        parts[power % 2] = polynomials[..., power, None] - omega**2 * parts[power % 2]
    return parts[0], omega * parts[1]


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
