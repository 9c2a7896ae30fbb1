"""How much of the residual each of a grid of denominators would explain.

Scores come from spectra. Around each denominator they are summed in bands, over which its
response is taken as constant, so a score costs a few dozen operations whatever the record.
"""

import functools
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Complex, Float, Int

from jaxbcd._base.arrays import is_traced, namespace
from jaxbcd._base.control import map_rows
from jaxbcd._base.linear import fft_length
from jaxbcd._filters import as_lines, size_class
from jaxbcd._objective import Problem, Record

# Each is about 2.5 times the last, so that every mode has one within a factor of 1.6 of its own.
_DAMPINGS = (0.004, 0.01, 0.025, 0.06, 0.15, 0.35, 0.8, 2.0)
# Of pairs of real poles on either side of the origin.
_SADDLES = (0.35, 2.0)
_BANDS = 20
# In radians a sample: just below the Nyquist frequency.
_FASTEST = 0.95 * np.pi
# The bands cover this many e-folds of frequency on each side; the outer two take the rest.
_REACH = 3.0
# In samples: the longest duration that the lines of a response are taken to resolve.
_FINEST_LINES = 2**24


class Atoms(NamedTuple):
    """Denominators of one or two poles, with frequency in radians a sample."""

    frequency: np.ndarray
    damping: np.ndarray
    poles: np.ndarray
    signs: np.ndarray  # (atoms, 2): of a_1 and a_2
    edges: np.ndarray  # (atoms, bands + 1): frequencies
    centres: np.ndarray  # (atoms, bands): relative to the atom's frequency

    @property
    def shortest_record(self) -> np.ndarray:
        """The duration that it takes to resolve each."""
        return _resolution(self.damping, self.poles) / self.frequency

    @property
    def a(self) -> np.ndarray:
        """[a_1, a_2] of each."""
        pair = self.poles == 2
        first = np.where(pair, 2 * self.damping, 1) / self.frequency
        return self.signs * np.stack([first, pair / self.frequency**2], axis=1)


def _atoms_for(problem: Problem, sharpest: float) -> Atoms:
    """A grid as fine as the longest record of this size class can resolve."""
    if problem.is_spectral:
        longest = min(np.inf if is_traced(problem) else float(problem.duration), _FINEST_LINES)
        return _atoms(1 << int(np.log2(max(longest, 64)) + 1), problem.stable, sharpest)
    samples = size_class(max(group.y.shape[-1] for group in problem.groups))
    # Other records may be sampled more slowly, and so last longer.
    return _atoms(samples * (1 if problem.layout.records == 1 else 4), problem.stable, sharpest)


def _resolution(damping: Any, poles: Any) -> Any:
    """The radians that an atom must turn through for a record to show it."""
    return np.maximum(0.3 / damping, 1.5 * poles)


@functools.lru_cache(8)
def _atoms(longest: int, stable: bool, sharpest: float) -> Atoms:
    rows, kinds = [], [(1, 1.0, (1, 1)), *((2, damping, (1, 1)) for damping in _DAMPINGS)]
    if not stable:
        kinds += [(poles, damping, (-1, 1)) for poles, damping, _ in kinds]
        kinds += [(2, damping, (sign, -1)) for damping in _SADDLES for sign in (1, -1)]
    for poles, damping, signs in (kind for kind in kinds if kind[0] == 1 or kind[1] >= sharpest):
        slowest = _resolution(damping, poles) / longest
        frequency = np.exp(np.arange(np.log(_FASTEST), np.log(slowest), -min(damping, 0.3)))
        width = min(damping, 0.7)
        offsets = np.exp(
            width * np.sinh(np.linspace(-1, 1, 2 * _BANDS + 1) * np.arcsinh(_REACH / width))
        )
        edges = np.r_[0, offsets[2:-2:2], 1e9]
        rows += [
            (omega, damping, poles, signs, omega * edges, offsets[1::2]) for omega in frequency
        ]
    return Atoms(*map(np.array, zip(*rows, strict=True)))


class _Spectra(NamedTuple):
    """Of one record, padded so that no lag wraps. `edges` are the lines that bound each band."""

    lines: Complex[Array, "*leading inputs lines"]
    omega: Float[Array, " lines"]
    edges: Int[Array, "atoms edges"]


class Scorer:
    """Scores atoms against the residuals of one problem. What the inputs alone decide is kept."""

    def __init__(self, problem: Problem, sharpest: float = 0.0) -> None:
        """No pair of poles has less damping than `sharpest`. Most atoms are sharp ones."""
        self.xp = xp = namespace(problem)
        self.atoms, dtype = _atoms_for(problem, sharpest), problem.count.dtype
        self.centres = centres = xp.asarray(self.atoms.centres, dtype)
        pair = (self.atoms.poles == 2)[:, None]
        slope = np.where(pair, 2 * self.atoms.damping[:, None], 1).astype(dtype)
        first, second = self.atoms.signs.T.astype(dtype)[..., None]
        real, imaginary = 1 - pair * second * centres**2, first * slope * centres
        gain = 1 / (real**2 + imaginary**2)
        if problem.is_spectral:
            # Weights can grow without limit, so a constant would misjudge the outer bands.
            gain = gain * (np.arange(_BANDS) % (_BANDS - 1) > 0)
        self.matched = gain * real + 1j * (gain * imaginary)
        self.spectra = problem.each(lambda record: self._of_inputs(record, problem.trend > 0))

        def energies(spectra: _Spectra) -> Float[Array, "inputs 2 atoms"]:
            power = spectra.lines.real**2 + spectra.lines.imag**2
            # The floor keeps rounding from passing for excitation.
            power += 1e3 * np.finfo(dtype).eps * power.mean(axis=1, keepdims=True)
            power = gain * self._in_bands(power, spectra.edges)
            return xp.stack([power.sum(-1), (centres**2 * power).sum(-1)], axis=1)

        self.energies: Any = sum(map_rows(energies, spectra).sum(0) for spectra in self.spectra)

    def crossed(self, problem: Problem, residuals: tuple[Array, ...]) -> tuple[_Spectra, ...]:
        """The cross-spectra of `leading_residuals` with the inputs."""

        def of_record(record: Record, rows: Array) -> Complex[Array, "leading #inputs lines"]:
            lines = self._transform(record, rows.reshape(-1, rows.shape[-1]))
            return lines.reshape(*rows.shape[:2], -1)

        pairs = zip(self.spectra, problem.each(of_record, residuals), strict=True)
        return tuple(own._replace(lines=lines * own.lines.conj()[:, None]) for own, lines in pairs)

    def amplitudes(
        self, crossed: tuple[_Spectra, ...], columns: Any, delays: Float[Array, " delays"] | None
    ) -> Float[Array, "delays leading *columns 2 atoms"]:
        """The residual along 1/A and along p/A of delayed inputs, which are in quadrature."""
        xp = self.xp

        def of_record(spectra: _Spectra) -> Array:
            def correlations(lines: Complex[Array, "... lines"]) -> Float[Array, "... 2 atoms"]:
                filtered = self.matched * self._in_bands(lines, spectra.edges)
                return xp.stack([filtered.real.sum(-1), (self.centres * filtered.imag).sum(-1)], -2)

            lines = spectra.lines[:, columns]
            if delays is None:
                return correlations(lines)[None]
            return map_rows(lambda d: correlations(lines * xp.exp(1j * d * spectra.omega)), delays)

        correlations = sum(map_rows(of_record, spectra).sum(0) for spectra in crossed)
        energies = self.energies[columns]
        return correlations / xp.sqrt(xp.where(energies > 0, energies, np.inf))

    def explained(
        self, crossed: tuple[_Spectra, ...], column: Any, delays: Float[Array, " delays"] | None
    ) -> Float[Array, "delays 2 atoms"]:
        """The fall in Σe² from adding each atom to a delayed input: with no zero, and with one."""
        return self.xp.cumsum((self.amplitudes(crossed, column, delays) ** 2).sum(axis=1), axis=1)

    def strongest_lags(
        self, problem: Problem, crossed: tuple[_Spectra, ...], low: Array, high: Array
    ) -> Float[Array, "blocks 1"]:
        """For each block, the lag in its range at which its input is most like the residual."""
        xp, group = self.xp, problem.groups[0]
        longest, lines = xp.argmax(group.length), crossed[0].lines.shape[-1]
        products = crossed[0].lines[longest, 0][np.array(problem.columns)]
        correlation = xp.abs(xp.fft.irfft(products))[:, : lines - 1]
        steps = np.arange(lines - 1, dtype=low.dtype)
        lags = group.clock.dt[longest] * steps
        within = (lags >= low) & (lags <= high) & (steps < group.length[longest])
        return lags[xp.argmax(xp.where(within, correlation, -1), 1)][:, None]

    def _of_inputs(self, record: Record, centre: bool) -> _Spectra:
        """An offset makes the inputs' means useless."""
        xp, dt = self.xp, record.clock.dt
        lines = self._transform(record, record.centred_inputs if centre else record.u)
        if (omega := record.clock.omega) is not None:
            edges = xp.searchsorted(omega, self.atoms.edges.astype(dt.dtype))
            return _Spectra(lines, omega, edges)
        count = lines.shape[1]
        spacing = np.pi / ((count - 1) * dt)
        omega = spacing * np.arange(count, dtype=dt.dtype)
        if record.clock.hold == "zoh":
            lines *= xp.exp(-0.5j * dt * omega)
        edges = xp.minimum(xp.ceil(self.atoms.edges.astype(dt.dtype) / spacing), count)
        return _Spectra(lines, omega, edges.astype(int))

    def _transform(self, record: Record, signals: Float[Array, "rows samples"]) -> Array:
        """Scaled so that products of spectra sum to those of the signals."""
        xp, samples = self.xp, record.y.shape[-1]
        if record.clock.omega is not None:
            return as_lines(signals)
        if record.clock.t is not None:
            grid = replace(record.clock, t=None).times(samples)
            evenly = [xp.interp(grid, record.clock.t, signal) for signal in signals]
            signals = xp.stack(evenly).astype(signals.dtype)
        half = fft_length(size_class(samples))
        return xp.fft.rfft(signals * half**-0.5, 2 * half)

    def _in_bands(self, lines: Array, edges: Int[Array, "atoms edges"]) -> Array:
        xp = self.xp
        sums = xp.concatenate([xp.zeros_like(lines[..., :1]), xp.cumsum(lines, axis=-1)], axis=-1)
        at_edges = xp.take(sums, edges, axis=-1, mode="clip")
        return at_edges[..., 1:] - at_edges[..., :-1]
