"""A system on even samples, seen a chunk of samples at a time."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxbcd._filters.bank import StateSpace
from jaxbcd._filters.exponential import compose, expm1, product


class Lags(NamedTuple):
    """For x⁺ = Ax + Bu and y = Cx + Du, the effect of a state or an input after each lag j.

    Attributes:
        whole: Aᴸ − I, for the L samples of a chunk.
        growths: Aʲ − I.
        driven: AʲB.
        observed: CAʲ.
        markov: D, then CAʲ⁻¹B.
    """

    whole: Float[Array, "blocks states states"]
    growths: Float[Array, "lags blocks states states"]
    driven: Float[Array, "lags blocks states terms"]
    observed: Float[Array, "lags blocks channels states"]
    markov: Float[Array, "lags blocks channels terms"]

    @property
    def to_next_state(self) -> Float[Array, "blocks states terms*lags"]:
        """What each input of a chunk adds to the first state of the next."""
        by_state = self.driven[::-1].transpose(1, 2, 3, 0)
        return by_state.reshape(*by_state.shape[:2], -1)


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
    growths = jnp.stack([jnp.zeros_like(growth), growth])
    while len(growths) <= chunk:
        growths = jnp.concatenate([growths, compose(growths[1:], growths[-1])])
    whole, growths = growths[-1], growths[:-1]
    from_state, feedthrough = readout[..., :-terms], readout[..., -terms:]
    driven = drive + product(growths, drive)
    observed = from_state + product(from_state, growths)
    markov = jnp.concatenate([feedthrough[None], product(from_state, driven[:-1])])
    return Lags(whole, growths, driven, observed, markov)


def cut(held: Float[Array, "rows samples terms"], chunk: int) -> Float[Array, "rows chunks span"]:
    """A span is each term of the hold in turn, at each sample of the chunk.

    Zeros go in front, where they change nothing for a system at rest.
    """
    rows, samples, terms = held.shape
    padded = jnp.pad(held, ((0, 0), (-samples % chunk, 0), (0, 0)))
    return padded.reshape(rows, -1, chunk, terms).swapaxes(2, 3).reshape(rows, -1, terms * chunk)
