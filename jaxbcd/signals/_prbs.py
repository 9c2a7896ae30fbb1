"""Pseudo-random binary sequences."""

import functools
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray, UInt32

from jaxbcd._base.arrays import as_count
from jaxbcd.signals._source import BuiltIn, Density, Lines, as_level

_MOST_BITS = 31
# Beyond this, the lines of the spectrum are described by their envelope.
_MOST_LISTED_BITS = 16


def prbs(amplitude: float = 1.0, *, clock: int = 1, bits: int = _MOST_BITS) -> "Prbs":
    """A maximum-length sequence of ±`amplitude`, from a place in its period that the key picks.

    Args:
        amplitude: The size of the two levels.
        clock: The number of samples for which each value is held.
        bits: The length of the register, 2 to 31. The period is clock·(2^bits − 1) samples.
    """
    if as_count("bits", bits, 2) > _MOST_BITS:
        raise ValueError(f"bits is {bits}. Pass the length of the register, 2 to {_MOST_BITS}.")
    return Prbs(as_level("amplitude", amplitude), as_count("clock", clock, 1), int(bits))


@dataclass(frozen=True)
class Prbs(BuiltIn):
    """The source that `prbs` returns."""

    amplitude: float
    clock: int
    bits: int

    def __call__(self, key: PRNGKeyArray, samples: int, dt: Any = None) -> Float[Array, " samples"]:
        ticks = -(-as_count("samples", samples, 1) // self.clock)
        # Each non-empty set of the register's cells adds up to another shift of the sequence.
        cells = 1 + jax.random.randint(key, (), 0, 2**self.bits - 1, jnp.uint32)
        odd = lax.population_count(cells & _registers(self.bits, ticks)) % 2 == 1
        levels = jnp.where(odd, self.amplitude, -self.amplitude).astype(float)
        return jnp.repeat(levels, self.clock)[:samples]

    def _spectrum(self, dt: float | None) -> Lines | Density:
        def envelope(frequency: np.ndarray) -> np.ndarray:
            cycles = frequency / (2 * np.pi)
            held = np.sinc(self.clock * cycles) / np.sinc(cycles)
            return self.clock * (self.amplitude * held) ** 2

        if self.bits > _MOST_LISTED_BITS:
            return Density(self.amplitude**2, envelope, edges=np.linspace(0, np.pi, self.clock + 1))
        ticks = 2**self.bits - 1
        period = ticks * self.clock
        line = np.arange(period // 2 + 1)
        line = line[(line == 0) | (line % ticks != 0)]
        sides = np.where(2 * line % period == 0, 1, 2)
        share = sides * np.where(line == 0, 1, ticks + 1) / (ticks * period)
        frequency = np.pi * (2 * line / period)
        return Lines(frequency, share * envelope(frequency))


@functools.lru_cache(maxsize=8)
def _registers(bits: int, ticks: int) -> UInt32[np.ndarray, " ticks"]:
    """What the shift register holds at each tick."""
    from scipy.signal import max_len_seq  # Slow to import.

    sequence = max_len_seq(bits, length=ticks + bits)[0].astype(np.uint32)
    return functools.reduce(np.bitwise_or, (sequence[k : k + ticks] << k for k in range(bits)))
