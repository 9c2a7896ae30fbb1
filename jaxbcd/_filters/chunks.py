"""A system on even samples, seen a chunk of samples at a time."""

from functools import reduce
from operator import add
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxbcd._filters.bank import StateSpace
from jaxbcd._filters.exponential import expm1, product


class Lags(NamedTuple):
    """For x⁺ = Ax + Bu and y = Cx + Du, the effect of a state or an input after each lag j.

    Lags are the last axis, along which a CPU's vectors run.

    Attributes:
        whole: Aᴸ − I, for the L samples of a chunk.
        growths: Aʲ − I.
        driven: AʲB.
        observed: CAʲ.
        markov: D, then CAʲ⁻¹B.
    """

    whole: Float[Array, "blocks states states"]
    growths: Float[Array, "blocks states states lags"]
    driven: Float[Array, "blocks states terms lags"]
    observed: Float[Array, "blocks channels states lags"]
    markov: Float[Array, "blocks channels terms lags"]

    @property
    def to_next_state(self) -> Float[Array, "blocks states terms*lags"]:
        """What each input of a chunk adds to the first state of the next."""
        return self.driven[..., ::-1].reshape(*self.driven.shape[:2], -1)


def over_lags(system: StateSpace, dt: Float[Array, ""], terms: int, chunk: int) -> Lags:
    """`chunk` is a power of two."""
    return lags_of(expm1(system.generator * dt)[:, :-terms], system.readout, terms, chunk)


def lags_of(
    step: Float[Array, "blocks states width"],
    readout: Float[Array, "blocks channels width"],
    terms: int,
    chunk: int,
) -> Lags:
    """`step` is [A − I, B], and `readout` is [C, D]."""
    growth, drive = step[..., :-terms], step[..., -terms:]
    growths = jnp.stack([jnp.zeros_like(growth), growth], axis=-1)
    while growths.shape[-1] <= chunk:
        last, known = growths[..., -1], growths[..., 1:]
        later = known + last[..., None] + _at_each_lag(last, known)
        growths = jnp.concatenate([growths, later], axis=-1)
    whole, growths = growths[..., -1], growths[..., :-1]
    from_state, feedthrough = readout[..., :-terms], readout[..., -terms:]
    driven = drive[..., None] + lag_by_lag(growths, drive[..., None])
    observed = from_state[..., None] + _at_each_lag(from_state, growths)
    delayed = _at_each_lag(from_state, driven[..., :-1])
    markov = jnp.concatenate([feedthrough[..., None], delayed], axis=-1)
    return Lags(whole, growths, driven, observed, markov)


def lag_by_lag(
    left: Float[Array, "... i j #lags"], right: Float[Array, "... j k #lags"]
) -> Float[Array, "... i k lags"]:
    """The product at each lag. Term by term, XLA makes it one loop that is vectorised over lags."""
    return reduce(
        add, (left[..., j, None, :] * right[..., None, j, :, :] for j in range(left.shape[-2]))
    )


def _at_each_lag(
    matrix: Float[Array, "blocks i j"], by_lag: Float[Array, "blocks j k lags"]
) -> Float[Array, "blocks i k lags"]:
    side_by_side = product(matrix, by_lag.reshape(*by_lag.shape[:2], -1))
    return side_by_side.reshape(*matrix.shape[:2], *by_lag.shape[2:])


def cut(held: Float[Array, "rows samples terms"], chunk: int) -> Float[Array, "rows chunks span"]:
    """A span is each term of the hold in turn, at each sample of the chunk.

    Zeros go in front, where they change nothing for a system at rest.
    """
    rows, samples, terms = held.shape
    padded = jnp.pad(held, ((0, 0), (-samples % chunk, 0), (0, 0)))
    return padded.reshape(rows, -1, chunk, terms).swapaxes(2, 3).reshape(rows, -1, terms * chunk)
