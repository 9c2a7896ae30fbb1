"""Expectations in steady state, as sums over frequency.

A filtered input is held as its complex amplitude at each node of a quadrature rule, scaled so
that E{f·g} is the real part of Σ f·conj(g). The nodes crowd around each pole, so light damping
costs no accuracy, and least squares on the amplitudes never forms normal equations.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from jaxbcd._filters import Hold
from jaxbcd._models.realisation import Block, Realisation, realise, sampled_response, series
from jaxbcd._records.timing import require_hold
from jaxbcd.signals._source import Density, Lines
from jaxbcd.theory._inputs import as_sources, concrete_columns

# No panel is wider than its distance from a pole, so this many nodes reach rounding error.
_NODES_PER_PANEL = 12


class SteadyState(NamedTuple):
    """The inputs at frequencies in radians a sample. Independent inputs share no node."""

    frequency: Float[np.ndarray, " nodes"]
    amplitude: Complex[np.ndarray, "nodes inputs"]
    dt: float
    hold: Hold

    def filtered(self, filters: Realisation, block: Block) -> Complex[np.ndarray, "nodes outputs"]:
        """The input of `block`, through its delay and each of the filters."""
        amplitude = self.amplitude[:, block.column]
        live = amplitude != 0
        signals = np.zeros((len(live), len(filters.d)), complex)
        gains = sampled_response(
            filters, self.frequency[live], self.dt, block.lag(self.dt), self.hold
        )
        signals[live] = gains * amplitude[live, None]
        return signals

    def output(self, blocks: Sequence[Block]) -> Complex[np.ndarray, " nodes"]:
        """The sum of the outputs of the blocks."""
        each = (self.filtered(block.realised, block)[:, 0] for block in blocks)
        return sum(each, np.zeros(len(self.frequency), complex))

    def sensitivities(self, block: Block) -> Complex[np.ndarray, "nodes theta"]:
        """The derivative of a block's output with respect to a_1 … a_n, b_0 … b_m."""
        powers = np.eye(len(block.den))[::-1]
        nested = series(block.realised, realise(-powers[1:], block.den))
        direct = realise(powers[: len(block.num)], block.den)
        return np.hstack([self.filtered(nested, block), self.filtered(direct, block)])


def steady_state(u: Any, blocks: Sequence[Block], dt: float, hold: Hold) -> SteadyState:
    """The inputs `u`, on nodes that serve every filter with the poles and delays of `blocks`.

    An array is taken as one period of an endless input.
    """
    require_hold(hold)
    width = max(block.column for block in blocks) + 1
    sources = as_sources(u, width)
    if sources is None:
        columns = np.asarray(concrete_columns(u, width), float)
        frequency = 2 * np.pi * np.fft.rfftfreq(len(columns))
        sides = np.where(2 * np.arange(len(frequency)) % len(columns), 2, 1)
        amplitude = np.fft.rfft(columns, axis=0, norm="forward") * np.sqrt(sides)[:, None]
        return SteadyState(frequency, amplitude, dt, hold)
    frequencies, amplitudes = [], []
    for column, source in enumerate(sources):
        spectrum = source._spectrum(dt)
        if isinstance(spectrum, Density):
            spectrum = _quadrature(spectrum, [b for b in blocks if b.column == column], dt)
        frequencies.append(spectrum.frequency)
        amplitudes.append(np.outer(np.sqrt(spectrum.power), np.eye(width)[column]))
    return SteadyState(np.concatenate(frequencies), np.vstack(amplitudes), dt, hold)


def require_stable(name: str, blocks: Sequence[Block], remedy: str) -> None:
    """Refuse blocks whose response does not die away."""
    for index, block in enumerate(blocks):
        if (block.poles.real >= -np.finfo(float).eps * np.abs(block.poles)).any():
            cause = "has an integrator" if block.den[-1] == 0 else "is not stable"
            raise ValueError(
                f"Block {index} of {name} {cause}, so its response never dies away. {remedy}"
            )


def as_real(signals: Complex[np.ndarray, "nodes ..."]) -> Float[np.ndarray, "2*nodes ..."]:
    """Real rows whose inner products are the expectations."""
    return np.concatenate([signals.real, signals.imag])


def _quadrature(density: Density, blocks: Sequence[Block], dt: float) -> Lines:
    """Gauss-Legendre panels that double in width away from each pole."""
    lags = [block.lag(dt) for block in blocks] or [0]
    # Unequal delays make products oscillate.
    edges = [density.edges, np.linspace(0, np.pi, int(np.ptp(lags)) + 5)]
    for pole in np.concatenate([density.poles, *(block.poles * dt for block in blocks)]):
        aliased, width = abs(np.angle(np.exp(1j * pole.imag))), abs(pole.real)
        offsets = width * 2.0 ** np.arange(-1, np.log2(np.pi / width))
        edges += [aliased - offsets, aliased + offsets]
    ends = np.unique(np.clip(np.concatenate(edges), 0, np.pi))
    nodes, weights = np.polynomial.legendre.leggauss(_NODES_PER_PANEL)
    half = np.diff(ends)[:, None] / 2
    frequency = (ends[:-1, None] + half * (nodes + 1)).ravel()
    return Lines(frequency, (half * weights).ravel() / np.pi * density.at(frequency))
