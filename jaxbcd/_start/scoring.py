"""How much of the residual each of a grid of denominators would explain.

Scores come from spectra. Around each denominator they are summed in bands, over which its
response is taken as constant, so a score costs a few dozen operations whatever the record.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float, Int
from scipy.fft import next_fast_len

from jaxbcd._objective import Problem, Record, residual

_DAMPINGS = (0.004, 0.01, 0.025, 0.06, 0.15, 0.35, 0.8, 2.0)
_BANDS = 20
_FASTEST = 0.95 * np.pi
# The bands cover this many e-folds of frequency on each side; the outer two take the rest.
_REACH = 3.0


class Atoms(NamedTuple):
    """Denominators of one or two poles, with frequency in radians a sample."""

    frequency: np.ndarray
    damping: np.ndarray
    poles: np.ndarray
    edges: np.ndarray  # (atoms, bands + 1): frequencies
    centres: np.ndarray  # (atoms, bands): relative to the atom's frequency

    @property
    def a(self) -> np.ndarray:
        """[a_1, a_2] of each."""
        pair = self.poles == 2
        first = np.where(pair, 2 * self.damping, 1) / self.frequency
        return np.stack([first, pair / self.frequency**2], axis=1)


def atoms_for(problem: Problem) -> Atoms:
    """A grid as fine as the longest record can resolve."""
    samples = max(group.y.shape[1] for group in problem.groups)
    # Other records may be sampled more slowly, and so last longer.
    longest = max(samples, 8) * (1 if problem.layout.records == 1 else 4)
    rows = []
    for poles, damping in [(1, 1.0), *((2, damping) for damping in _DAMPINGS)]:
        slowest = max(0.3 / damping, 1.5 * poles) / longest
        frequency = np.exp(np.arange(np.log(_FASTEST), np.log(slowest), -min(damping, 0.3)))
        width = min(damping, 0.7)
        offsets = np.exp(
            width * np.sinh(np.linspace(-1, 1, 2 * _BANDS + 1) * np.arcsinh(_REACH / width))
        )
        edges = np.r_[0, offsets[2:-2:2], 1e9]
        rows += [(omega, damping, poles, omega * edges, offsets[1::2]) for omega in frequency]
    return Atoms(*map(np.array, zip(*rows, strict=True)))


def explained(
    problem: Problem,
    x: Float[Array, " unknowns"],
    atoms: Atoms,
    columns: Int[Array, " sources"],
    delays: Float[Array, "sources delays"],
) -> Float[Array, "sources delays 2 atoms"]:
    """The fall in Σe² from adding each atom to a delayed input: with no zero, and with one."""
    dtype = x.dtype
    centres = atoms.centres.astype(dtype)
    pair = (atoms.poles == 2)[:, None]
    real = 1 - pair * jnp.square(centres)
    imaginary = np.where(pair, 2 * atoms.damping[:, None], 1).astype(dtype) * jnp.asarray(centres)
    gain = 1 / (real**2 + imaginary**2)

    def of_record(record: Record) -> tuple[Array, Array]:
        spectra, size = _spectra(problem, x, record)
        spacing = 2 * np.pi / (size * record.clock.dt)
        omega = spacing * np.arange(size // 2 + 1, dtype=dtype)
        lag = record.clock.dt / 2 if record.clock.hold == "zoh" else 0
        edges = jnp.minimum(jnp.ceil(atoms.edges.astype(dtype) / spacing), len(omega)).astype(int)

        def in_bands(lines: Float[Array, " lines"] | Complex[Array, " lines"]) -> Array:
            return jnp.diff(jnp.cumulative_sum(lines * (2 / size), include_initial=True)[edges])

        def of_source(source: tuple[Array, Array]) -> tuple[Array, Array]:
            drive = spectra[source[0]]
            power = jnp.abs(drive) ** 2
            # The floor keeps rounding from passing for excitation.
            power = gain * in_bands(power + 1e3 * jnp.finfo(dtype).eps * power.mean())

            def correlations(delay: Array) -> Float[Array, "2 atoms"]:
                cross = in_bands(
                    spectra[-1] * jnp.conj(drive * jnp.exp(-1j * omega * (delay + lag)))
                )
                filtered = gain * cross * lax.complex(real, imaginary)
                return jnp.stack([filtered.real.sum(1), (centres * filtered.imag).sum(1)])

            energies = jnp.stack([power.sum(1), (jnp.square(centres) * power).sum(1)])
            return lax.map(correlations, source[1]), energies

        return lax.map(of_source, (columns, delays))

    correlations, energies = problem.total(of_record)
    # 1/A and p/A are in quadrature, so their shares add.
    shares = correlations**2 / jnp.where(energies > 0, energies, jnp.inf)[:, None]
    return shares.at[:, :, 1].add(shares[:, :, 0])


def strongest_lags(
    problem: Problem, x: Float[Array, " unknowns"], low: Array, high: Array
) -> Float[Array, "blocks 1"]:
    """For each block, the lag in its range at which its input is most like the residual."""
    longest = jax.tree.map(lambda leaf: leaf[0], problem.groups[0])
    spectra, size = _spectra(problem, x, longest)
    products = spectra[-1] * jnp.conj(spectra[np.array(problem.columns)])
    correlation = jnp.abs(jnp.fft.irfft(products, size))[:, : len(longest.y)]
    lags = longest.clock.dt * np.arange(len(longest.y), dtype=x.dtype)
    return lags[jnp.argmax(jnp.where((lags >= low) & (lags <= high), correlation, -1), 1)][:, None]


def _spectra(
    problem: Problem, x: Array, record: Record
) -> tuple[Complex[Array, "rows lines"], int]:
    """The spectra of the inputs and the residual, padded so that no lag wraps, and their size."""
    signals = _evenly(record, residual(problem, x, record), problem.layout.offset)
    size = next_fast_len(2 * signals.shape[1], real=True)
    return jnp.fft.rfft(signals, size), size


def _evenly(record: Record, error: Float[Array, " samples"], centre: bool) -> Array:
    """The inputs and the residual on an even grid. An offset makes the inputs' means useless."""
    inputs, present = record.u, np.arange(len(error)) < record.length
    if centre:
        centred = present * (inputs - inputs.sum(1, keepdims=True) / record.length)
        varies = jnp.any(present & (inputs != inputs[:, :1]), axis=1, keepdims=True)
        inputs = jnp.where(varies, centred, inputs)
    signals = jnp.concatenate([inputs, error[None]])
    if record.clock.t is None:
        return signals
    grid = record.clock.dt * np.arange(len(error), dtype=error.dtype)
    return jax.vmap(jnp.interp, (None, None, 0))(grid, record.clock.t, signals)
