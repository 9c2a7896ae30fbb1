"""Gaussian noise, white or coloured."""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxbcd._base.arrays import as_count
from jaxbcd._base.linear import matmul
from jaxbcd._filters import states_from_rest
from jaxbcd.signals._source import BuiltIn, Density, as_level

_CHUNK = 32
# Enough to sum the response of any pole that float64 can tell from the unit circle.
_DOUBLINGS = 64


def white(std: float = 1.0) -> "White":
    """White Gaussian noise with the standard deviation `std`."""
    return White(as_level("std", std))


def coloured(pole: Any = 0.9, zero: Any = (), *, std: float = 1.0) -> "Coloured":
    """Gaussian ARMA noise, stationary from its first sample.

    It is white noise filtered by Π(1 − zero·z⁻¹) / Π(1 − pole·z⁻¹), and scaled.

    Args:
        pole: One pole in z or a list, inside the unit circle. Complex ones come in pairs.
        zero: One zero in z or a list.
        std: The standard deviation of the result.
    """
    poles = _as_roots("pole", pole)
    if any(abs(root) >= 1 for root in poles):
        raise ValueError(
            f"pole is {pole!r}, so the noise is not stationary. Pass poles in z, of magnitude "
            "below 1; a time constant tau gives exp(-dt / tau)."
        )
    return Coloured(poles, _as_roots("zero", zero), as_level("std", std))


@dataclass(frozen=True)
class White(BuiltIn):
    """The source that `white` returns."""

    std: float

    def __call__(self, key: PRNGKeyArray, samples: int, dt: Any = None) -> Float[Array, " samples"]:
        return self.std * jax.random.normal(key, (as_count("samples", samples, 1),))

    def _spectrum(self, dt: float | None) -> Density:
        return Density(self.std**2, lambda frequency: np.full_like(frequency, self.std**2))


@dataclass(frozen=True)
class Coloured(BuiltIn):
    """The source that `coloured` returns."""

    pole: tuple[complex, ...]
    zero: tuple[complex, ...]
    std: float

    def __call__(self, key: PRNGKeyArray, samples: int, dt: Any = None) -> Float[Array, " samples"]:
        chunks = -(-as_count("samples", samples, 1) // _CHUNK)
        shaping = _shaping(self.pole, self.zero)
        state_key, noise_key = jax.random.split(key)
        noise = jax.random.normal(noise_key, (chunks, _CHUNK))

        def times(left: Array, right: np.ndarray) -> Array:
            return matmul(left, right.astype(left.dtype))

        first = times(jax.random.normal(state_key, (len(shaping.spread),)), shaping.spread)
        # The first state enters as the forcing of one step before the record.
        forcing = jnp.concatenate([first[None], times(noise, shaping.noise_to_state)])
        growth = (shaping.transition - np.eye(len(first))).astype(first.dtype)
        states = states_from_rest(jnp.asarray(growth)[None], forcing[:, None])[1:, 0]
        shaped = times(noise, shaping.noise_to_output) + times(states, shaping.state_to_output)
        return self.std / shaping.std * shaped.reshape(-1)[:samples]

    def _spectrum(self, dt: float | None) -> Density:
        shaping = _shaping(self.pole, self.zero)
        gain = self.std / shaping.std * shaping.gain

        def at(frequency: np.ndarray) -> np.ndarray:
            z = np.exp(1j * frequency)[:, None]
            above, below = (np.abs(z - np.array(r)).prod(1) for r in (self.zero, self.pole))
            return (gain * above / below) ** 2

        poles = np.log(np.array([root for root in self.pole if root], complex))
        return Density(self.std**2, at, poles, np.linspace(0, np.pi, len(self.zero) + 1))


class _Shaping(NamedTuple):
    """The linear maps of one chunk. Stationary states have the covariance spreadᵀ·spread."""

    transition: Float[np.ndarray, "states states"]
    noise_to_state: Float[np.ndarray, "chunk states"]
    noise_to_output: Float[np.ndarray, "chunk chunk"]
    state_to_output: Float[np.ndarray, "states chunk"]
    spread: Float[np.ndarray, "states states"]
    std: float
    gain: float


@functools.lru_cache(maxsize=64)
def _shaping(poles: tuple[complex, ...], zeros: tuple[complex, ...]) -> _Shaping:
    step, output, gain = _cascade(poles, zeros)
    transition, drive = step[:, :-1], step[:, -1]
    spread, power = np.eye(len(drive), 1) * drive, transition
    for _ in range(_DOUBLINGS):
        spread, power = np.linalg.qr(np.vstack([spread, spread @ power.T]), "r"), power @ power
    powers = np.stack([np.linalg.matrix_power(transition, k) for k in range(_CHUNK + 1)])
    observed = output[:-1] @ powers[:-1]
    markov = np.append(output[-1], observed[:-1] @ drive)
    toeplitz = np.triu(markov[np.arange(_CHUNK) - np.arange(_CHUNK)[:, None]])
    std = float(np.linalg.norm(np.append(spread @ output[:-1], output[-1])))
    return _Shaping(powers[-1], powers[-2::-1] @ drive, toeplitz, observed.T, spread, std, gain)


def _cascade(
    poles: tuple[complex, ...], zeros: tuple[complex, ...]
) -> tuple[Float[np.ndarray, "states states+1"], Float[np.ndarray, " states+1"], float]:
    """The next state and the output, from the state and the noise; and the leading coefficient.

    There is a section for each root, since one polynomial loses poles that lie close together.
    """
    states = np.eye(len(poles) + len(zeros) + 1)
    signal, leading = states[-1], 1.0
    rows: list[np.ndarray] = []
    for zero in (root for root in zeros if root.imag >= 0):
        taps = np.poly([zero, zero.conjugate()] if zero.imag else [zero]).real
        delayed = np.vstack([signal, states[len(rows) :][: len(taps) - 1]])
        rows, signal = [*rows, *delayed[:-1]], taps @ delayed
    for pole in (root for root in poles if root.imag >= 0):
        own, gain = states[len(rows) :], 1 - abs(pole)
        rows.append(pole.real * own[0] + gain * signal)
        if pole.imag:
            rows[-1] -= pole.imag * own[1]
            rows.append(pole.imag * own[0] + pole.real * own[1])
        signal, leading = rows[-1], leading * gain * (pole.imag or 1)
    return np.reshape(rows, (len(rows), len(states))), signal, leading


def _as_roots(name: str, value: Any) -> tuple[complex, ...]:
    try:
        roots = np.sort(np.array(value, complex, ndmin=1))
    except (TypeError, ValueError):
        roots = np.array([np.nan], complex)
    if roots.ndim > 1 or not np.isfinite(roots).all():
        raise ValueError(f"{name} is {value!r}. Pass a finite number or a flat list, not traced.")
    tiny = 1e-12 * np.abs(roots)
    upper, lower = roots[roots.imag > tiny], roots[roots.imag < -tiny]
    if len(upper) != len(lower) or not np.allclose(np.poly(upper), np.poly(lower.conj())):
        raise ValueError(f"{name} is {value!r}. List each complex root with its conjugate.")
    real = roots[np.abs(roots.imag) <= tiny].real
    return (*real.tolist(), *upper.tolist(), *upper.conj().tolist())
