"""The colour of the residual, and what it does to the variance of the gradient."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int
from scipy.fft import next_fast_len

from jaxbcd._base.linear import gram
from jaxbcd._objective import Record

_LAGS = 16


def gradient_variance(
    record: Record,
    jacobian: Float[Array, "local samples"],
    error: Float[Array, " samples"],
    information: Float[Array, "local local"],
) -> Float[Array, "local local"]:
    """The covariance of Σφ̂v, for noise v with the spectrum of the residual."""
    correlation = lagged_products(error) / jnp.maximum(record.observations, 1)
    if record.weight is not None:
        # Gaps thin out the pairs at each lag, which would pass for whiter noise.
        expected = record.observations * (
            1 - np.arange(_LAGS + 1, dtype=error.dtype) / record.length
        )
        correlation *= expected / jnp.maximum(lagged_products(record.weight), 1)
    whitener, variance, order = autoregression(correlation, record.observations)
    return variance * _shaped(jacobian, whitener, information, order)


@jax.custom_jvp
def _shaped(jacobian: Array, whitener: Array, information: Array, order: Array) -> Array:
    return lax.cond(order > 0, _coloured, lambda *_: information, jacobian, whitener)


@_shaped.defjvp
def _shaped_tangent(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    # No shortcut for white noise here: JAX cannot transpose the `vmap` of a `cond` of tangents.
    return jax.jvp(_coloured, primals[:2], tangents[:2])


def _coloured(
    jacobian: Float[Array, "local samples"], whitener: Float[Array, " lags"]
) -> Float[Array, "local local"]:
    samples = jacobian.shape[1]
    size = next_fast_len(samples + samples // 8 + _LAGS, real=True)
    lines = np.arange(size // 2 + 1)
    share = (np.where((lines == 0) | (2 * lines == size), 1, 2) / size).astype(jacobian.dtype)
    spectra = jnp.fft.rfft(jacobian, size)
    response = jnp.fft.rfft(whitener, size)
    parts = jnp.concatenate([spectra.real, spectra.imag], axis=1)
    return gram(parts * jnp.tile(share / (response.real**2 + response.imag**2), 2), parts)


def lagged_products(signal: Float[Array, " samples"]) -> Float[Array, " lags"]:
    """Σ s_k s_(k+l) for each lag l, as one product of chunks."""
    chunks = jnp.pad(signal, (0, -len(signal) % _LAGS + _LAGS)).reshape(-1, _LAGS)
    pairs = gram(chunks[:-1].T, jnp.concatenate([chunks[:-1], chunks[1:]], axis=1).T)
    # Rereading the rows one longer turns diagonals into columns.
    return jnp.pad(pairs.ravel(), (0, _LAGS)).reshape(_LAGS, -1)[:, : _LAGS + 1].sum(0)


def autoregression(
    correlation: Float[Array, " lags"], count: Float[Array, ""]
) -> tuple[Float[Array, " lags"], Float[Array, ""], Int[Array, ""]]:
    """The whitening filter, the variance it leaves and its order: Levinson's recursion and BIC."""
    lags = jnp.arange(len(correlation))
    silent = correlation[0] <= jnp.finfo(correlation.dtype).tiny ** 0.5
    normalised = correlation / jnp.where(silent, 1, correlation[0])

    def step(state: tuple[Array, Array], order: Array) -> tuple[tuple[Array, Array], tuple]:
        whitener, left = state
        backward = jnp.where(lags <= order, whitener[order - lags], 0)
        reflection = -jnp.sum(backward * normalised) / left
        usable = (jnp.abs(reflection) < 1) & (4 * order < count) & ~silent
        reflection = jnp.where(usable, reflection, 0)
        return (whitener + reflection * backward, left * (1 - reflection**2)), state

    white = (jnp.zeros_like(correlation).at[0].set(1), jnp.ones_like(correlation[0]))
    _, (whiteners, left) = lax.scan(step, white, lags + 1)
    order = jnp.argmin(count * jnp.log(left) + lags * jnp.log(jnp.maximum(count, 2)))
    return whiteners[order], correlation[0] * left[order], order
