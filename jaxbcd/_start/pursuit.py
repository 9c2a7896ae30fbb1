"""Greedy pursuit: place blocks of one or two poles one by one, then revisit them."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import permutations
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxbcd._objective import Limits, Problem, prepared
from jaxbcd._order import Order
from jaxbcd._solvers import Joint, choose, levenberg_marquardt
from jaxbcd._start.scoring import atoms_for, explained

_RELAXATION = Joint(steps=15, tol=1e-7)
_DELAYS_PER_RANGE = 16
_DELAY_RANGES = 4
_NO_BLOCK = -1


class Placement(NamedTuple):
    """A partial model, its Σe², and the energy of each block's response."""

    x: Float[Array, " unknowns"]
    placed: Bool[Array, " blocks"]
    error: Float[Array, ""]
    energy: Float[Array, " blocks"]


class _Proposal(NamedTuple):
    block: Int[Array, ""]
    a: Float[Array, " poles"]
    delay: Float[Array, ""]


class Pursuit:
    """The search for one problem, whose blocks have at most two poles each.

    A block that is not yet placed has no poles, and keeps only its direct and integrating terms.
    """

    def __init__(self, problem: Problem, limits: Limits, orders: Sequence[Order]) -> None:
        self.problem, self.limits, self.orders = prepared(problem), limits, orders
        self.atoms = atoms_for(problem)
        self.seeks_delay = any(order._delay_range for order in orders)
        few = len(orders) <= 12
        self.variants = _DELAY_RANGES + 1 if self.seeks_delay else 3 if few else 2

    def empty(self, x: Float[Array, " unknowns"]) -> Placement:
        none = jnp.zeros(len(self.orders), bool)
        return Placement(x, none, jnp.array(jnp.inf, x.dtype), none.astype(x.dtype))

    def grown(
        self, placement: Placement, additions: int | Int[Array, ""], revisits: int = 1000
    ) -> Placement:
        """Add that many blocks, then take each placed block out in turn and seek a better one."""
        count = jnp.minimum(placement.placed.sum() + additions, revisits)
        moves = [(block, _NO_BLOCK) for block in range(len(self.orders))]
        exchanges = self._exchanges()
        removed, heirs = jnp.array(exchanges + moves).T

        def turn(index: Array, state: tuple[Placement, Array]) -> tuple[Placement, Array]:
            best, weakest_first = state
            move = index - additions
            ranking = jnp.argsort(jnp.where(best.placed, best.energy, jnp.inf))
            weakest_first = jnp.where(move == len(exchanges), ranking, weakest_first)
            block = jnp.where(move < len(exchanges), removed[move], weakest_first[removed[move]])
            base = choose(
                move < 0,
                best._replace(error=best.error + jnp.inf),
                self._without(best, block, heirs[move]),
            )
            # Early on the residual is mostly blocks still to come, so precision is wasted.
            negligible = jnp.where(move < -1, 1e-3, 0.1 / self.problem.count)
            candidate = self._with_one_more(base, negligible)
            return choose(
                (move < 0) | (candidate.error < best.error), candidate, best
            ), weakest_first

        turns = additions + len(exchanges) + count
        return lax.fori_loop(0, turns, turn, (placement, jnp.arange(len(self.orders))))[0]

    def _exchanges(self) -> list[tuple[int, int]]:
        """Pairs of unlike blocks on one input, of which the wrong one may have taken a mode."""

        def kind(block: int) -> tuple[int, int]:
            order = self.orders[block]
            return order.poles, min(order.zeros, order._degree - 1)

        columns = self.problem.columns
        pairs = [
            (first, second)
            for first, second in permutations(range(len(self.orders)), 2)
            if columns[first] == columns[second]
            and (
                kind(first) != kind(second) or self.orders[first].delay != self.orders[second].delay
            )
            and self.orders[first].poles * self.orders[second].poles
        ]
        return pairs[:: max(1, len(pairs) // (4 * len(self.orders)))]

    def _without(self, placement: Placement, block: Array, heir: Array) -> Placement:
        """Take out `block`, and hand its denominator to `heir`."""
        layout, blocks = self.problem.layout, np.arange(len(self.orders))
        parts = layout.split(placement.x)
        a = parts.a[block]
        # An heir of two poles gets a fast second one from a block that has but one.
        a = a.at[-1].set(jnp.where(a[-1] > 0, a[-1], a[0] ** 2 / 10))
        inherited = jnp.where((blocks == heir)[:, None], a, parts.a)
        x = layout.join(inherited, *parts[1:])
        return placement._replace(x=x, placed=placement.placed & (blocks != block))

    def _with_one_more(self, base: Placement, negligible: Array) -> Placement:
        """Relax `base`, then try each proposal on it. One loop, so that the solver compiles once."""
        dtype = base.x.dtype
        blank = _Proposal(
            jnp.zeros(self.variants, int),
            jnp.zeros((self.variants, self.problem.layout.poles), dtype),
            jnp.zeros(self.variants, dtype),
        )

        def attempt(variant: Array, state: tuple) -> tuple:
            base, proposals, best = state
            proposal = jax.tree.map(lambda stacked: stacked[variant], proposals)
            start = choose(variant < 0, base, self._with(base, proposal))
            relaxed = self._relaxed(start, jnp.where(variant < 0, 1e-3, negligible))
            base = choose(variant < 0, relaxed, base)
            proposals = lax.cond(variant < 0, self._proposals, lambda _: proposals, relaxed)
            return (
                base,
                proposals,
                choose((variant <= 0) | (relaxed.error < best.error), relaxed, best),
            )

        return lax.fori_loop(-1, self.variants, attempt, (base, blank, base))[2]

    def _with(self, placement: Placement, proposal: _Proposal) -> Placement:
        layout, new = self.problem.layout, np.arange(len(self.orders)) == proposal.block
        parts = layout.split(placement.x)
        a = jnp.where(new[:, None], proposal.a, parts.a)
        delay = jnp.where(new[:, None], proposal.delay, parts.delay)
        x = layout.join(a, parts.b, delay, *parts[3:])
        return placement._replace(x=x, placed=placement.placed | new)

    def _restricted(self, placement: Placement) -> tuple[Problem, Array, Limits]:
        """The problem in which only the placed blocks have poles, and those are below Nyquist."""
        layout, orders, placed = self.problem.layout, self.orders, placement.placed[:, None]
        without_poles = [max(o.zeros - o.poles, min(o.zeros, o.integrators - 1)) for o in orders]
        has_b = np.arange(layout.terms) <= np.array(without_poles)[:, None]
        has_state = np.arange(layout.states) < self.problem.integrators[:, None]
        present = layout.join(placed, placed | has_b, True, placed | has_state, True)
        is_last = np.arange(1, layout.poles + 1) == self.problem.poles[:, None]
        fastest = is_last * np.array([0.1, np.pi**-2], placement.x.dtype)[: layout.poles]
        lower = jnp.clip(layout.join(fastest, *[-np.inf] * 4), *self.limits)
        limits = Limits(lower, self.limits.upper).fixing(~present, jnp.zeros_like(lower))
        x = jnp.clip(placement.x, *limits)
        limits = limits.fixing(layout.join(False, False, ~placed, False, False), x)
        return replace(self.problem, poles=self.problem.poles * placement.placed), x, limits

    def _relaxed(self, placement: Placement, negligible: Array) -> Placement:
        problem, x, limits = self._restricted(placement)
        run, normal = levenberg_marquardt(problem, x, limits, _RELAXATION, negligible)
        energy = problem.layout.split(normal.weight * run.x**2).b.sum(axis=1)
        error = jnp.where(jnp.isnan(normal.error), jnp.inf, normal.error)
        return Placement(run.x, placement.placed, error, energy)

    def _proposals(self, placement: Placement) -> _Proposal:
        """The best atom of all, then the best in each of a few parts of the grid."""
        problem, x, _ = self._restricted(placement)
        layout, atoms, dtype = problem.layout, self.atoms, x.dtype
        lower, upper = layout.split(self.limits.lower), layout.split(self.limits.upper)
        keys = [
            (column, order.delay)
            for column, order in zip(problem.columns, self.orders, strict=True)
        ]
        sources = sorted({keys.index(key) for key in keys})
        if layout.delayed:
            # Limits may be traced, so alike orders can still differ in their delays.
            sources = source_of = list(range(len(keys)))
        else:
            source_of = [sources.index(keys.index(key)) for key in keys]
        steps = _DELAY_RANGES * _DELAYS_PER_RANGE if self.seeks_delay else 1
        low, high = (side.delay.sum(1, keepdims=True) for side in (lower, upper))
        delays = low + (jnp.minimum(high, jnp.maximum(low, problem.duration)) - low) * (
            (np.arange(steps, dtype=dtype) + 0.5) / steps
        )
        columns = jnp.array([problem.columns[source] for source in sources])
        shares = explained(problem, x, atoms, columns, delays[np.array(sources)])

        has_zero = [o.poles == 2 and (o.zeros > 0 or o.integrators > 0) for o in self.orders]
        scores = shares[np.array(source_of), :, np.array(has_zero, int)]
        a = atoms.a[:, : layout.poles].astype(dtype)
        suits = atoms.poles == np.array([max(order.poles, 1) for order in self.orders])[:, None]
        # The slack lets a fixed coefficient, or a narrow range, find its nearest atoms.
        slack = np.where(
            np.arange(1, layout.poles + 1) == atoms.poles[:, None],
            1 + 2 * np.minimum(atoms.damping, 0.3)[:, None],
            3,
        ).astype(dtype)
        beyond = (a * slack < lower.a[:, None]) | (a > slack * upper.a[:, None])
        scores = jnp.where(beyond.any(-1)[:, None], 1e-6 * scores, scores)
        scores = jnp.where(
            (suits & ~placement.placed[:, None])[:, None], jnp.nan_to_num(scores), -1
        )

        def best_of(among: Array | np.ndarray) -> tuple[Array, ...]:
            favoured = jnp.where(among | (scores < 0), scores, 1e-9 * scores)
            return jnp.unravel_index(jnp.argmax(favoured), scores.shape)

        first = best_of(np.True_)
        log_frequency, damping = np.log(atoms.frequency).astype(dtype), atoms.damping.astype(dtype)
        sharp = jnp.asarray(damping)[first[2]] < 0.1
        apart = jnp.abs(log_frequency - jnp.asarray(log_frequency)[first[2]]) > jnp.where(
            sharp, 0.0, 1.5
        )
        parts: list[Array | np.ndarray] = [jnp.where(sharp, damping > 0.3, apart)]
        if self.seeks_delay:
            ranges = np.arange(steps)[:, None] // _DELAYS_PER_RANGE
            parts = [(ranges == part) & (damping > 0.3) for part in range(_DELAY_RANGES)]
        else:
            parts.insert(0, self._near_modes(placement, log_frequency, damping)[:, None])
        picks = [first] + [best_of(part) for part in parts[: self.variants - 1]]
        block, delay, atom = (jnp.stack(column) for column in zip(*picks, strict=True))
        return _Proposal(block, jnp.asarray(a)[atom], delays[block, delay])

    def _near_modes(
        self, placement: Placement, log_frequency: np.ndarray, damping: np.ndarray
    ) -> Bool[Array, "blocks atoms"]:
        """Atoms beside a placed mode on the same input: it may stand for two, and mask the second."""
        a = self.problem.layout.split(placement.x).a
        pair = placement.placed & (self.problem.poles == 2)
        lag = jnp.sqrt(jnp.where(pair, a[:, -1], 1))[:, None]
        width = a[:, :1] / (2 * lag)
        near = (jnp.abs(log_frequency + jnp.log(lag)) < 2 * width + damping) & (
            damping < width + 0.004
        )
        columns = np.array(self.problem.columns)
        neighbours = (columns[:, None] == columns) & pair
        return jnp.any(neighbours[:, :, None] & near, axis=1)
