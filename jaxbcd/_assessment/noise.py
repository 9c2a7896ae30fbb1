"""The colour of the residual, and what it does to the variance of the gradient."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from jaxbcd._base.arrays import is_traced, namespace
from jaxbcd._base.control import scan, when
from jaxbcd._base.linear import fft_length, gram, matmul, transposed
from jaxbcd._filters import size_class
from jaxbcd._objective import Record

# The usual limit on the lags of the noise's autoregression. BIC seldom asks for all of them.
LAGS = 16


class Colour(NamedTuple):
    """An autoregression of the noise: its whitening filter, what that leaves, and its order.

    On a frequency response it runs along the lines, and is of the noise divided by its `levels`.
    """

    whitener: Float[Array, " lags"]
    variance: Float[Array, ""]
    order: Int[Array, ""]
    levels: Float[Array, " samples"] | None = None


def colour_of(record: Record, error: Float[Array, " samples"]) -> Colour:
    return colour_from(autocorrelation(record, lagged_products(error)), record.observations)


def autocorrelation(record: Record, products: Float[Array, "... lags"]) -> Float[Array, "... lags"]:
    """From the `lagged_products` of one residual, or of several along the first axes."""
    xp, lags = namespace(products), products.shape[-1] - 1
    correlation = products / xp.maximum(record.observations, 1)
    if record.weight is not None:
        # Gaps thin out the pairs at each lag, which would pass for whiter noise.
        remaining = 1 - np.arange(lags + 1, dtype=products.dtype) / record.length
        pairs = lagged_products(record.weight, lags=lags)
        correlation *= record.observations * remaining / xp.maximum(pairs, 1)
    return correlation


def colour_from(correlation: Float[Array, "... lags"], count: Float[Array, "..."]) -> Colour:
    """From the `autocorrelation` of one residual or several, each of `count` samples."""
    return (_fitted if is_traced(correlation) else _fitted.fun)(correlation, count[..., None])


@jax.custom_jvp
def _fitted(correlation: Float[Array, "... lags"], count: Float[Array, "... 1"]) -> Colour:
    """Noise that is far from earning a lag by BIC needs no recursion."""
    xp, lag, variance = (
        namespace(correlation),
        np.arange(correlation.shape[-1]),
        correlation[..., 0],
    )
    squares = (correlation[..., 1:] / variance[..., None]) ** 2
    gains = count * matmul(squares, np.tri(len(lag) - 1, dtype=count.dtype).T)
    unfiltered = xp.broadcast_to((lag == 0).astype(count.dtype), correlation.shape)
    white = Colour(unfiltered, variance, xp.zeros(variance.shape, int))
    hint = (gains > lag[1:] * xp.log(count) / 2).any()
    return when(hint, lambda: Colour(*autoregression(correlation, count)), white)


@_fitted.defjvp
def _fitted_tangent(primals: tuple, tangents: tuple) -> tuple[Colour, Colour]:
    return jax.jvp(lambda *values: Colour(*autoregression(*values)), primals, tangents)


def gradient_variance(
    colour: Colour,
    jacobian: Float[Array, "local samples"],
    information: Float[Array, "local local"] | None = None,
) -> Float[Array, "local local"]:
    """The covariance of Σφ̂v, for noise v of this colour. `information` is Σφ̂φ̂ᵀ, if it is known."""
    if colour.levels is not None:
        jacobian, information = jacobian * colour.levels, None
    shaped = _shaped if is_traced(jacobian) else _shaped.fun
    return colour.variance * shaped(jacobian, colour.whitener, information, colour.order)


@jax.custom_jvp
def _shaped(jacobian: Array, whitener: Array, information: Array | None, order: Array) -> Array:
    if information is None and not is_traced(order) and order > 0:
        return coloured_products(jacobian, whitener)
    white = gram(jacobian) if information is None else information
    return when(order > 0, lambda: coloured_products(jacobian, whitener), white)


@_shaped.defjvp
def _shaped_tangent(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    # No shortcut for white noise here: JAX cannot transpose the `vmap` of a `cond` of tangents.
    return jax.jvp(coloured_products, primals[:2], tangents[:2])


def coloured_products(
    jacobian: Float[Array, "local samples"], whitener: Float[Array, " lags"]
) -> Float[Array, "local local"]:
    """The covariance of Σφ̂v, for noise v that the `whitener` leaves with a variance of one."""
    samples = jacobian.shape[-1]
    shares = _gains(whitener, samples) * line_shares(samples, jacobian.dtype)
    spectra = transformed(jacobian) * shares**0.5
    return gram(spectra.real) + gram(spectra.imag)


def transformed(signals: Float[Array, "... samples"]) -> Complex[Array, "... lines"]:
    """The spectra of padded signals."""
    return namespace(signals).fft.rfft(signals, transform_size(signals.shape[-1]))


def line_shares(samples: int, dtype: np.dtype) -> Float[np.ndarray, " lines"]:
    """The weights with which the products of `transformed` signals add up to the signals' own."""
    size = transform_size(samples)
    lines = np.arange(size // 2 + 1)
    return (np.where((lines == 0) | (2 * lines == size), 1, 2) / size).astype(dtype)


def transform_size(samples: int) -> int:
    """With padding of an eighth, within which the correlations of the noise have mostly faded."""
    return fft_length(size_class(samples) * 9 // 8)


def power_of(colour: Colour, samples: int) -> Float[Array, "... lines"]:
    """The noise's power at each line of `transformed`; or at each sample of a response."""
    if colour.levels is None:
        return colour.variance[..., None] * _gains(colour.whitener, samples)
    # What is smooth along the lines either stays or alternates from one sample to the next.
    signs = np.array([1, -1]) ** np.arange(colour.whitener.shape[-1])[:, None]
    gains = matmul(colour.whitener, signs.astype(colour.whitener.dtype)) ** -2
    return (colour.variance * gains.mean(axis=-1))[..., None] * colour.levels**2


def _gains(whitener: Float[Array, " lags"], samples: int) -> Float[Array, " lines"]:
    response = namespace(whitener).fft.rfft(whitener, transform_size(samples))
    return 1 / (response.real**2 + response.imag**2)


def lagged_products(
    earlier: Float[Array, " samples"], later: Array | None = None, lags: int = LAGS
) -> Float[Array, " lags"]:
    """Σ earlier_k later_(k+l) for each lag l, as one product of chunks. By default both are one."""
    xp = namespace(earlier, later)
    later, zeros = earlier if later is None else later, xp.zeros(2 * lags, earlier.dtype)
    length = -(-len(earlier) // lags) * lags

    def chunks(signal: Array) -> Array:
        return xp.concatenate([signal, zeros[: length - len(signal)]]).reshape(-1, lags)

    first = transposed(chunks(earlier))
    pairs = xp.concatenate([matmul(first, chunks(part)) for part in (later, later[lags:])], axis=1)
    # Rereading the rows one longer turns diagonals into columns.
    return xp.concatenate([pairs.ravel(), zeros[:lags]]).reshape(lags, -1)[:, : lags + 1].sum(0)


def autoregression(
    correlation: Float[Array, "... lags"], count: Float[Array, "... 1"]
) -> tuple[Float[Array, "... lags"], Float[Array, "..."], Int[Array, "..."]]:
    """The whitening filter, the variance it leaves and its order: Levinson's recursion and BIC."""
    xp, variance = namespace(correlation), correlation[..., :1]
    lags = xp.arange(correlation.shape[-1])
    silent = variance <= np.finfo(correlation.dtype).tiny ** 0.5
    normalised = correlation / xp.where(silent, 1, variance)

    def step(state: tuple[Array, Array], order: Array) -> tuple[tuple[Array, Array], tuple]:
        whitener, left = state
        backward = whitener[..., xp.minimum(order - lags, len(lags) - 1)] * (lags <= order)
        reflection = -(backward * normalised).sum(axis=-1, keepdims=True) / left
        usable = (abs(reflection) < 1) & (4 * order < count) & ~silent
        reflection = xp.where(usable, reflection, 0)
        return (whitener + reflection * backward, left * (1 - reflection**2)), state

    white = xp.ones_like(correlation) * (lags == 0), xp.ones_like(variance)
    _, (whiteners, left) = scan(step, white, lags + 1)
    scores = count * xp.log(left[..., 0].T) + lags * xp.log(xp.maximum(count, 2))
    order = xp.argmin(scores, axis=-1).T
    whitener, left = (
        xp.take_along_axis(v, order[None, ..., None], 0)[0] for v in (whiteners, left)
    )
    return whitener, (variance * left)[..., 0], order
