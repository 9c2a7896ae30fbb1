"""A model as plain polynomials or matrices, in continuous or discrete time."""

import functools
import math
import warnings
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxbcd._base.arrays import as_count
from jaxbcd._models.realisation import (
    Block,
    Realisation,
    concrete_blocks,
    concrete_period,
    discretise,
    realise,
    sampled_response,
    series,
)

Polynomial = Float[np.ndarray, " _"]
Fraction = tuple[Polynomial, Polynomial]

# State space spends a state, and so a row and a column, on each sample of delay.
_LONGEST_WAIT = 5000
_WORST_ROUNDING = 1e-6


class Export:
    """The blocks of a model, with a checked choice of how to write them."""

    def __init__(self, model: Any, dt: Any, pade: int | None) -> None:
        self.blocks = concrete_blocks(model)
        self.width = max(block.column for block in self.blocks) + 1
        self.dt = None if dt is None else concrete_period(dt)
        self.pade = 0 if pade is None else as_count("pade", pade, 1)
        if self.dt and self.pade:
            raise ValueError("In discrete time a delay is exact. Pass dt or pade, not both.")
        if not (self.dt or self.pade) and (delay := max(block.delay for block in self.blocks)):
            raise ValueError(
                f"The model has a delay of {delay:.6g}, which a continuous export cannot hold. "
                "Pass dt= for an exact discrete model, or an order such as pade=3 to approximate."
            )

    def fractions(self) -> list[Fraction]:
        """The numerator and the monic denominator for each input."""
        fractions = []
        for column in range(self.width):
            blocks = [block for block in self.blocks if block.column == column]
            num, den = functools.reduce(
                _add, map(self._fraction, blocks), (np.zeros(1), np.ones(1))
            )
            fractions.append((trimmed(num) / den[0], den / den[0]))
            if self.dt and blocks:
                _warn_if_rounded(fractions[-1], blocks, self.dt)
        return fractions

    def matrices(self) -> tuple[Float[np.ndarray, "_ _"], ...]:
        """A, B, C and D, with separate states for each block."""
        from scipy.linalg import block_diag  # Slow to import.

        parts = [self._state_space(block) for block in self.blocks]
        wiring = np.eye(self.width)[[block.column for block in self.blocks]]
        return (
            block_diag(*(part.a for part in parts)),
            block_diag(*(part.b[:, None] for part in parts)) @ wiring,
            np.hstack([part.c for part in parts]),
            np.column_stack([part.d for part in parts]) @ wiring,
        )

    def _fraction(self, block: Block) -> Fraction:
        if self.dt is None:
            num, den = _pade(block.delay, self.pade)
            return np.convolve(block.num, num), np.convolve(block.den, den)
        (a, b, c, d), wait = _held(block, self.dt)
        den = np.atleast_1d(np.poly(np.exp(block.poles * self.dt)).real)
        # A difference of characteristic polynomials, the usual way, would lose a small gain.
        markov = np.concatenate([d, *(c @ np.linalg.matrix_power(a, k) @ b for k in range(len(b)))])
        return np.convolve(den, markov)[: len(den)], np.pad(den, (0, wait))

    def _state_space(self, block: Block) -> Realisation:
        if self.dt is None:
            num, den = _pade(block.delay, self.pade)
            return series(realise(num[None], den), realise(block.num[None], block.den))
        system, wait = _held(block, self.dt)
        if wait > _LONGEST_WAIT:
            raise ValueError(
                f"The delay is {wait} samples, and state space allows {_LONGEST_WAIT}. "
                'Pass form="tf", or a longer dt.'
            )
        taps = np.eye(wait + 1)
        return series(Realisation(taps[:-1, 1:], taps[:-1, 0], taps[-1:, 1:], taps[-1:, 0]), system)


def trimmed(polynomial: Polynomial) -> Polynomial:
    """Without the zeros in front, but never empty."""
    return np.append(np.trim_zeros(polynomial[:-1], "f"), polynomial[-1])


def _held(block: Block, dt: float) -> tuple[Realisation, int]:
    """The block in discrete time, and the whole samples of delay that come before it."""
    growth, drive, c, d, wait = discretise(realise(block.num[None], block.den), dt, block.lag(dt))
    return Realisation(np.eye(len(growth)) + growth, drive[:, 0], c, d[:, 0]), wait


def _pade(delay: float, order: int) -> Fraction:
    powers = range(order if delay else 0, -1, -1)
    den = np.array([math.comb(order, k) / math.perm(2 * order, k) * delay**k for k in powers])
    return den * (-1.0) ** np.array(powers), den


def _add(first: Fraction, second: Fraction) -> Fraction:
    """The sum. Poles at the origin, which are integrators or waits, are shared."""
    shared = min(len(den) - len(np.trim_zeros(den, "b")) for _, den in (first, second))
    left, right = (den[: len(den) - shared] for _, den in (first, second))
    num = np.polyadd(np.convolve(first[0], right), np.convolve(second[0], left))
    return num, np.convolve(first[1], right)


def _warn_if_rounded(fraction: Fraction, blocks: list[Block], dt: float) -> None:
    """Fast sampling crowds the poles around z = 1, where a polynomial cannot keep them apart."""
    poles = np.concatenate([block.poles for block in blocks]) * dt
    # Beside each pole, since an undamped one has no response of its own to compare.
    frequency = np.append(1.001 * np.abs(poles[poles != 0]), 1.0)
    each = [
        sampled_response(realise(b.num[None], b.den), frequency, dt, b.lag(dt), "zoh")[:, 0]
        for b in blocks
    ]
    num, den = (np.polyval(polynomial, np.exp(1j * frequency)) for polynomial in fraction)
    size = np.abs(each).sum(0)
    size += _WORST_ROUNDING * size.max()
    if (np.abs(num - den * sum(each)) > _WORST_ROUNDING * np.abs(den) * size).any():
        warnings.warn(
            "Rounding makes the discrete transfer function differ from the model, whose order is "
            'high for so short a dt. Pass form="ss", which keeps its accuracy.',
            stacklevel=4,
        )
