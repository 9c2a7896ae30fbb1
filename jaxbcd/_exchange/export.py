"""A model as plain polynomials or matrices, in continuous or discrete time."""

import functools
import math
import warnings
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from jaxbcd._base.arrays import as_count
from jaxbcd._exchange.minimal import Matrices, modal_terms
from jaxbcd._models.modal_model import ModalModel
from jaxbcd._models.realisation import (
    Block,
    Realisation,
    concrete_blocks,
    concrete_model,
    concrete_period,
    delay_line,
    held,
    longest_delay,
    rational,
    realise,
    sampled_response,
)
from jaxbcd._models.state_space import StateSpace

Polynomial = Float[np.ndarray, " _"]
Fraction = tuple[Polynomial, Polynomial]

# State space spends a state, and so a row and a column, on each sample of delay.
_LONGEST_WAIT = 5000
_WORST_ROUNDING = 1e-6


class Export:
    """The blocks of a model, with a checked choice of how to write them."""

    def __init__(self, model: Any, dt: Any, pade: int | None) -> None:
        self.model = rational(concrete_model(model))
        if not isinstance(self.model, StateSpace):
            self.blocks = concrete_blocks(self.model, True)
        elif not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(self.model)):
            raise ValueError("A matrix is not finite. If it comes from a fit, look at its status.")
        self.outputs, self.width = self.model._shape
        self.dt = None if dt is None else concrete_period(dt)
        self.pade = 0 if pade is None else as_count("pade", pade, 1)
        if self.dt and self.pade:
            raise ValueError("In discrete time a delay is exact. Pass dt or pade, not both.")
        if not (self.dt or self.pade) and (delay := longest_delay(self.model)):
            raise ValueError(
                f"The model has a delay of {delay:.6g}, which a continuous export cannot hold. "
                "Pass dt= for an exact discrete model, or an order such as pade=3 to approximate."
            )

    @functools.cached_property
    def blocks(self) -> list[Block]:
        return concrete_blocks(self.model, True)

    def fractions(self, output: int) -> list[Fraction]:
        """The numerator and the monic denominator for each input."""
        fractions, rows = [], [b._replace(num=np.atleast_2d(b.num)[output]) for b in self.blocks]
        for column in range(self.width):
            blocks = [block for block in rows if block.column == column and block.num.any()]
            num, den = functools.reduce(
                _add, map(self._fraction, blocks), (np.zeros(1), np.ones(1))
            )
            fractions.append((trimmed(num) / den[0], den / den[0]))
            if self.dt and blocks:
                _warn_if_rounded(fractions[-1], blocks, self.dt)
        return fractions

    def matrices(self) -> Matrices:
        """With separate states for each block, or as few as a modal model can have."""
        if isinstance(self.model, ModalModel):
            terms = modal_terms(self.model)
            if self.outputs >= self.width:
                return self._delayed(terms, self.blocks[0])
            # The delay takes fewer states at the outputs.
            return self._delayed([term.transposed for term in terms], self.blocks[0]).transposed
        if isinstance(self.model, StateSpace):
            return self._of_states(self.model)
        parts = []
        for block in self.blocks:
            a, b, c, d = block.realised
            part = self._delayed([Matrices(a, b[:, None], c, d[:, None])], block)
            wiring = np.eye(self.width)[[block.column]]
            parts.append(part._replace(b=part.b @ wiring, d=part.d @ wiring))
        return _parallel(parts)

    def _of_states(self, model: StateSpace) -> Matrices:
        """Inputs that share a delay share their states, so those come last, as they were."""
        a, b, c, d, delay = (np.asarray(leaf, float) for leaf in jax.tree.leaves(model))
        delays, eps = np.broadcast_to(delay, self.width), float(np.finfo(model.delay.dtype).eps)
        parts = []
        for lag in np.unique(delays):
            wiring, timing = np.eye(self.width)[delays == lag], Block(d, d, lag, 0, eps)
            part = self._delayed([Matrices(a, b @ wiring.T, c, d @ wiring.T)], timing)
            parts.append(part._replace(b=part.b @ wiring, d=part.d @ wiring))
        return _parallel(parts)

    def _fraction(self, block: Block) -> Fraction:
        if self.dt is None:
            num, den = _pade(block.delay, self.pade)
            return np.convolve(block.num, num), np.convolve(block.den, den)
        (a, b, c, d), wait = held(block.realised, self.dt, block.lag(self.dt))
        den = np.atleast_1d(np.poly(np.exp(block.poles * self.dt)).real)
        # A difference of characteristic polynomials, the usual way, would lose a small gain.
        markov = np.concatenate([d, *(c @ np.linalg.matrix_power(a, k) @ b for k in range(len(b)))])
        return np.convolve(den, markov)[: len(den)], np.pad(den, (0, wait))

    def _delayed(self, terms: list[Matrices], block: Block) -> Matrices:
        """The sum of the terms, with the delay of `block` at each input."""
        if self.dt is None:
            num, den = _pade(block.delay, self.pade)
            return _behind(realise(num[None], den), _parallel(terms))
        if (wait := math.ceil(block.lag(self.dt))) > _LONGEST_WAIT:
            raise ValueError(
                f"The delay is {wait} samples, and state space allows {_LONGEST_WAIT}. "
                'Pass form="tf", or a longer dt.'
            )
        return _behind(
            delay_line(wait), _parallel([_held_inputs(term, self.dt, block) for term in terms])
        )


def trimmed(polynomial: Polynomial) -> Polynomial:
    """Without the zeros in front, but never empty."""
    return np.append(np.trim_zeros(polynomial[:-1], "f"), polynomial[-1])


def _parallel(parts: list[Matrices]) -> Matrices:
    from scipy.linalg import block_diag  # Slow to import.

    a, b, c, d = zip(*parts, strict=True)
    return Matrices(block_diag(*a), np.vstack(b), np.hstack(c), np.sum(d, axis=0))


def _behind(line: Realisation, system: Matrices) -> Matrices:
    """`system` with a copy of `line` before each of its inputs."""
    copies = np.eye(system.b.shape[1])
    a, b, c, d = (np.kron(copies, m) for m in (line.a, line.b[:, None], line.c, line.d[:, None]))
    return Matrices(
        np.block([[a, np.zeros((len(a), len(system.a)))], [system.b @ c, system.a]]),
        np.vstack([b, system.b @ d]),
        np.hstack([system.d @ c, system.c]),
        system.d @ d,
    )


def _held_inputs(system: Matrices, dt: float, block: Block) -> Matrices:
    columns = zip(system.b.T, system.d.T, strict=True)
    each = (held(Realisation(system.a, b, system.c, d), dt, block.lag(dt))[0] for b, d in columns)
    a, b, c, d = zip(*each, strict=True)
    return Matrices(a[0], np.column_stack(b), c[0], np.column_stack(d))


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
    each = [sampled_response(b.realised, frequency, dt, b.lag(dt), "zoh")[:, 0] for b in blocks]
    num, den = (np.polyval(polynomial, np.exp(1j * frequency)) for polynomial in fraction)
    size = np.abs(each).sum(0)
    size += _WORST_ROUNDING * size.max()
    if (np.abs(num - den * sum(each)) > _WORST_ROUNDING * np.abs(den) * size).any():
        warnings.warn(
            "Rounding makes the discrete transfer function differ from the model, whose order is "
            'high for so short a dt. Pass form="ss", which keeps its accuracy.',
            stacklevel=4,
        )
