"""Where a new block might go: the best denominator of all, and the best of a few other kinds."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxbcd._base.arrays import namespace
from jaxbcd._base.control import map_rows
from jaxbcd._base.linear import matmul
from jaxbcd._models.order import Order
from jaxbcd._objective import Limits, Problem, leading_residuals
from jaxbcd._start.delays import DelayGrid
from jaxbcd._start.scoring import Atoms, Scorer

# A delay is scored at a hundred values, and each fifth of them makes a proposal of its own.
# `benchmarks/reliability.py` counts the fits that this and the other sizes of the search miss.
_DELAY_RANGES, _DELAYS_PER_RANGE = 5, 20
_FINE_DELAYS = DelayGrid(step=1.0, most=_DELAYS_PER_RANGE)
# Above this many blocks, time is better spent on revisits than on more proposals.
_MANY_BLOCKS = 12
# Above this damping a pair hardly rings. Only such atoms are proposed in each range of delays.
_BROAD = 0.3
# Every atom is scored at every delay, and those with less damping are nine in ten of them.
_SHARPEST_IF_BRIEF = 0.06


class Proposals(NamedTuple):
    """Denominators and delays for blocks. Only the first `distinct` differ from each other."""

    block: Int[Array, " proposals"]
    a: Float[Array, "proposals poles"]
    delay: Float[Array, " proposals"]
    distinct: Int[Array, ""]


class Proposer:
    """Proposes denominators and delays for the blocks of one problem. None is an empty block."""

    def __init__(
        self, problem: Problem, limits: Limits, orders: Sequence[Order | None], brief: bool
    ) -> None:
        self.xp, self.limits = namespace(limits), limits
        self.seeks_delay = any(order and order._delay_range for order in orders)
        sharpest = _SHARPEST_IF_BRIEF if brief and self.seeks_delay else 0.0
        has_pairs = any(order and order.poles > 1 for order in orders)
        self.scorer = Scorer(problem, sharpest if has_pairs else np.inf)
        atoms, wanted = self.scorer.atoms, [order or Order(0) for order in orders]
        self.suits = atoms.poles == np.array([max(o.poles, 1) if o else 0 for o in orders])[:, None]
        # Taking the integrators out of a block leaves a fraction that has a zero.
        self.has_zero = np.array(
            [o.poles == 2 and o.zeros + o.integrators > 0 for o in wanted], int
        )
        self.count = (3 if len(orders) <= _MANY_BLOCKS else 2) + _DELAY_RANGES * self.seeks_delay
        # What is out of bounds or out of favour stays possible, for when nothing else is.
        possible = _within(problem, atoms, limits) & (atoms.shortest_record <= problem.duration)
        self.favour = self.xp.where(possible, 1, 1e-6).astype(limits.lower.dtype)[:, None]

    def none(self, problem: Problem) -> Proposals:
        zeros, dtype = self.xp.zeros, self.limits.lower.dtype
        a, delay = zeros((self.count, problem.layout.poles), dtype), zeros(self.count, dtype)
        return Proposals(zeros(self.count, int), a, delay, zeros((), int))

    def __call__(self, problem: Problem, x: Array, placed: Bool[Array, " blocks"]) -> Proposals:
        """Proposals for the blocks not yet `placed`, from the residual at `x`.

        The best score can mislead: it leaves out how the placed blocks would adapt, and it blurs
        slow poles and delays. So the others are beside a placed mode, of another kind than the
        best, and in each part of the range of delays.
        """
        xp, atoms = self.xp, self.scorer.atoms
        crossed = self.scorer.crossed(problem, leading_residuals(problem, x))
        delays = self._delays(problem, crossed)
        scores = self._scores(problem, crossed, delays) * self.favour
        scores = xp.where((self.suits & ~placed[:, None])[:, None], scores, -1)

        log_frequency, broad = np.log(atoms.frequency).astype(x.dtype), atoms.damping > _BROAD
        best = xp.argmax(scores) % len(broad)
        apart = xp.abs(log_frequency - xp.asarray(log_frequency)[best]) > 1.5
        ranges = np.arange(delays.shape[1])[:, None] // _DELAYS_PER_RANGE
        kinds: list[Any] = [
            *((ranges == part) & broad for part in range(_DELAY_RANGES * self.seeks_delay)),
            np.True_,
            _beside_modes(problem, x, atoms)[:, None],
            broad & (apart | ~xp.asarray(broad)[best]),
        ]
        others = xp.where(scores < 0, scores, 1e-9 * scores)
        places = xp.stack([xp.argmax(xp.where(k, scores, others)) for k in kinds[: self.count]])
        block, delay, atom = xp.unravel_index(places, scores.shape)
        a = xp.asarray(atoms.a[:, : problem.layout.poles], x.dtype)[atom]
        delay = delays[block, delay]
        same = (block == block[:, None]) & (atom == atom[:, None]) & (delay == delay[:, None])
        repeats = xp.any(same & np.tri(self.count, k=-1, dtype=bool), axis=1)
        order = xp.argsort(repeats, stable=True)
        return Proposals(block[order], a[order], delay[order], xp.sum(~repeats))

    def _delays(self, problem: Problem, crossed: Any) -> Float[Array, "blocks delays"]:
        """A grid over each block's range, as far as the records could show it.

        Over a wide range that could miss a fast response, so a part with a step of one sample
        leads up to the strongest correlation.
        """
        xp, split = self.xp, problem.layout.split
        low, high = (split(side).delay.sum(axis=1, keepdims=True) for side in self.limits)
        if not self.seeks_delay:
            return low
        count = (_DELAY_RANGES - 1) * _DELAYS_PER_RANGE
        steps = (np.arange(count, dtype=low.dtype) + 0.5) / count
        if problem.is_spectral:
            lines, omega = crossed[0].lines[0, 0][np.array(problem.columns)], crossed[0].omega[0]
            first, last = map_rows(
                lambda row: _FINE_DELAYS.narrowed(row[0], omega, row[1][0], row[2][0]),
                (lines, low, high),
            )
            fine = xp.linspace(first, last, _DELAYS_PER_RANGE, axis=1)
            return xp.concatenate([low + (high - low) * steps, fine], axis=1)
        coarse = low + (xp.clip(problem.duration, low, high) - low) * steps
        peak = self.scorer.strongest_lags(problem, crossed, low, high + _DELAYS_PER_RANGE / 2)
        fine = peak + 1.5 - np.arange(_DELAYS_PER_RANGE, dtype=low.dtype)
        return xp.concatenate([coarse, xp.clip(fine, low, high)], axis=1)

    def _scores(
        self, problem: Problem, crossed: Any, delays: Float[Array, "blocks delays"]
    ) -> Float[Array, "blocks delays atoms"]:
        """Without delays, the blocks on one input share their scores."""
        xp, delayed = self.xp, problem.layout.delayed
        columns = np.array(problem.columns)
        keys = np.arange(len(columns)) if delayed else columns
        _, sources, source_of = np.unique(keys, return_index=True, return_inverse=True)

        def of_source(source: tuple[Array, Array]) -> Array:
            return self.scorer.explained(crossed, source[0], source[1] if delayed else None)

        shares = map_rows(of_source, (columns[sources], delays[sources]))
        return xp.nan_to_num(shares)[source_of, :, self.has_zero]


def _within(problem: Problem, atoms: Atoms, limits: Limits) -> Bool[Array, "blocks atoms"]:
    """Which atoms meet the limits, give or take a step of the grid."""
    poles = problem.layout.poles
    lower, upper = (problem.layout.split(side).a[:, None] for side in limits)
    sets_frequency = np.arange(1, poles + 1) == atoms.poles[:, None]
    slack = np.where(sets_frequency, 1 + 2 * np.minimum(atoms.damping, _BROAD)[:, None], 3)
    ends = [atoms.a[:, :poles] * factor for factor in (1 / slack, slack)]
    least, most = np.sort(ends, axis=0).astype(lower.dtype)
    return namespace(limits).all((most >= lower) & (least <= upper), axis=-1)


def _beside_modes(problem: Problem, x: Array, atoms: Atoms) -> Bool[Array, "blocks atoms"]:
    """Atoms within a placed mode on the same input, which may be standing in for two."""
    xp = namespace(x)
    a, is_mode = problem.layout.split(x).a, problem.poles == 2
    lag = xp.sqrt(xp.where(is_mode, abs(a[:, -1]), 1))[:, None]
    width, damping = abs(a[:, :1]) / (2 * lag), atoms.damping.astype(x.dtype)
    distance = xp.abs(np.log(atoms.frequency).astype(x.dtype) + xp.log(lag))
    near = (distance < 2 * width + damping) & (damping < width + damping.min())
    columns = np.array(problem.columns)
    neighbours = (columns[:, None] == columns) & is_mode
    return matmul(neighbours.astype(x.dtype), near.astype(x.dtype)) > 0
