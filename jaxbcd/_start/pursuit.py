"""Greedy pursuit: place blocks of one or two poles one by one, then revisit them."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import permutations
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxbcd._base.arrays import namespace
from jaxbcd._base.control import choose, for_loop, set_at, when, while_loop
from jaxbcd._filters import mean_time_constant
from jaxbcd._models.order import Order
from jaxbcd._objective import Limits, Problem, isolated, prepared, unknowns_of
from jaxbcd._solvers import Stopping, minimise
from jaxbcd._start.proposals import Proposals, Proposer

# Proposals are only ranked here. The solver of the fit gives the last digits.
_STEPS, _TOL = 15, 1e-7
# While the residual is mostly blocks still to come, gains below this share are not pursued.
_ROUGH = 1e-3
# The least a_n of one pole and of two, in samples. Faster pairs would only be aliases.
_FASTEST = (0.1, np.pi**-2)
_NO_BLOCK = -1
# Among more blocks than this, a proposal is tried with only a few neighbours free to move.
_MANY_BLOCKS, _NEIGHBOURHOOD = 6, 4
# A block on another input counts as this many e-folds of frequency further away.
_OTHER_INPUT = 0.3


class Placement(NamedTuple):
    """A partial model, its Σe², and the energy of each block's response."""

    x: Float[Array, " unknowns"]
    placed: Bool[Array, " blocks"]
    error: Float[Array, ""]
    energy: Float[Array, " blocks"]


class Pursuit:
    """The search for one problem, whose blocks have at most two poles each.

    A block that is not yet placed has no poles, and keeps only its direct and integrating terms.
    So every stage has the same shapes, and all share one compiled solver. An order of None marks
    a block that stays empty.
    """

    def __init__(
        self, problem: Problem, limits: Limits, orders: Sequence[Order | None], brief: bool = False
    ) -> None:
        self.problem, self.limits, self.orders = prepared(problem), limits, orders
        self.xp, self.blocks = namespace(limits), np.arange(len(orders))
        self.proposer = Proposer(problem, limits, orders, brief)
        self.is_local = len(orders) > _MANY_BLOCKS
        last_b = [
            max(o.zeros - o.poles, min(o.zeros, o.integrators - 1)) if o else -1 for o in orders
        ]
        self.keeps_b = np.arange(problem.layout.terms) <= np.array(last_b)[:, None]

    def empty(self, x: Float[Array, " unknowns"]) -> Placement:
        """No block placed. `x` gives only the delays."""
        none = self.xp.zeros_like(x, shape=len(self.blocks))
        return Placement(x, none > 0, none[0], none)

    def grown(
        self, first: Placement, additions: Any, revisits: Any, hasty: Any = False
    ) -> Placement:
        """Add blocks; try exchanges; then take the weakest out in turn, and seek better ones.

        In a `hasty` search, an addition tries only the proposal with the best score.
        """
        xp, exchanges = self.xp, self.exchanges()
        givers, takers = xp.asarray([*exchanges, (_NO_BLOCK, _NO_BLOCK)]).T
        precise = 0.1 / self.problem.count

        def turn(index: Any, state: tuple[Placement, Array]) -> tuple[Placement, Array]:
            best, ranking = state
            move, revisit = index - additions, index - additions - len(exchanges)
            weakest_first = xp.argsort(xp.where(best.placed, best.energy, np.inf), stable=True)
            ranking = xp.where(revisit == 0, weakest_first, ranking)
            exchange = xp.where((move < 0) | (revisit >= 0), -1, move)
            removed = xp.where(revisit >= 0, ranking[xp.maximum(revisit, 0)], givers[exchange])
            negligible = xp.where(move < -1, _ROUGH, precise)
            base = self._without(best, removed, takers[exchange])
            found = self._with_one_more(base, removed, negligible, hasty & (move < 0))
            if self.is_local:
                moved = (move < 0) | (found.error < best.error * (1 - 100 * precise))
                found = when(moved, lambda: self._relaxed(found, None, _ROUGH), found)
            return choose((move < 0) | (found.error < best.error), found, best), ranking

        turns = additions + len(exchanges) + xp.minimum(first.placed.sum() + additions, revisits)
        return for_loop(0, turns, turn, (first, xp.asarray(self.blocks)))[0]

    def exchanges(self) -> list[tuple[int, int]]:
        """Pairs of unlike blocks on one input, of which the wrong one may have taken a mode."""
        columns = self.problem.columns
        # A direct term serves the whole input, so it does not matter which block has it.
        kinds = {
            block: replace(order, zeros=min(order.zeros, order._degree - 1))
            for block, order in enumerate(self.orders)
            if order and order.poles
        }
        pairs = [
            (giver, taker)
            for giver, taker in permutations(kinds, 2)
            if columns[giver] == columns[taker] and kinds[giver] != kinds[taker]
        ]
        return pairs[:: max(1, len(pairs) // (4 * max(len(kinds), 1)))]

    def _without(self, placement: Placement, block: Array, taker: Array) -> Placement:
        """Take out `block`, and hand its denominator to `taker`."""
        xp, layout = self.xp, self.problem.layout
        parts = layout.split(placement.x)
        a = parts.a[block]
        # To start a second-order block from a first-order one, add a fast pole.
        a = xp.where(a != 0, a, a[0] ** 2 / 10)
        x = layout.join(xp.where((self.blocks == taker)[:, None], a, parts.a), *parts[1:])
        return placement._replace(x=x, placed=placement.placed & (self.blocks != block))

    def _with_one_more(
        self, base: Placement, removed: Array, negligible: Array, hasty: Any
    ) -> Placement:
        """Relax `base` at index -1, then try each proposal on it: one loop, so one solver."""
        xp = self.xp

        def attempt(state: tuple[Any, Placement, Proposals, Placement]) -> tuple:
            index, base, proposals, best = state
            start = choose(index < 0, base, self._with(base, proposals, index))
            centre = xp.where(index < 0, removed, proposals.block[index])
            near = self._neighbours(start, centre) if self.is_local else None
            precision = xp.where(index < 0, _ROUGH, negligible)
            # The last turn left it relaxed, unless a block has been taken out since.
            moves = (index >= 0) | (removed >= 0) | ~base.placed.any()
            found = when(moves, lambda: self._relaxed(start, near, precision), start)
            proposals = when(index < 0, lambda: self._proposals(found, removed), proposals)
            better = (index <= 0) | (found.error < best.error)
            return index + 1, choose(index < 0, found, base), proposals, choose(better, found, best)

        first = (xp.asarray(-1), base, self.proposer.none(self.problem), base)
        most = xp.where(hasty, 1, self.proposer.count)
        return while_loop(lambda s: s[0] < xp.minimum(s[2].distinct, most), attempt, first)[3]

    def _proposals(self, placement: Placement, removed: Array) -> Proposals:
        problem, x, _ = self._restricted(placement)
        # A block with no poles keeps its terms when it is out, so a mode in its place always wins.
        returns = (removed >= 0) & (self.xp.asarray(self.problem.poles)[removed] == 0)
        return self.proposer(problem, x, placement.placed | (returns & (self.blocks != removed)))

    def _with(self, placement: Placement, proposals: Proposals, index: Array) -> Placement:
        xp, layout, new = self.xp, self.problem.layout, self.blocks == proposals.block[index]
        parts = layout.split(placement.x)
        a = xp.where(new[:, None], proposals.a[index], parts.a)
        delay = xp.where(new[:, None], proposals.delay[index], parts.delay)
        # Any numerator but zero gives slopes in the poles at the first evaluation.
        silent = (new & (parts.b[:, 0] == 0))[:, None] & (np.arange(layout.terms) == 0)
        x = layout.join(a, xp.where(silent, 1e-3, parts.b), delay, *parts[3:])
        return placement._replace(x=x, placed=placement.placed | new)

    def _neighbours(self, placement: Placement, centre: Array) -> Int[Array, " near"]:
        """`centre`, and the placed blocks that are nearest to it in frequency."""
        xp, a = self.xp, self.problem.layout.split(placement.x).a
        lag = xp.log(mean_time_constant(a, self.problem.poles))
        columns = xp.asarray(self.problem.columns)
        distance = xp.abs(lag - lag[centre]) + _OTHER_INPUT * (columns != columns[centre])
        # Places that are left over go to direct and integrating terms.
        distance = xp.where(placement.placed, distance, 200 - 100 * self.keeps_b.any(axis=1))
        return xp.argsort(xp.where(self.blocks == centre, -1, distance), stable=True)[
            :_NEIGHBOURHOOD
        ]

    def _relaxed(self, placement: Placement, blocks: Array | None, negligible: Any) -> Placement:
        """After some steps on `blocks` with the others frozen, or else on all."""
        problem, x, limits = self._restricted(placement)
        stopping = Stopping(_STEPS, _TOL, negligible)
        if blocks is None:
            run, error, _, weight = minimise(problem, x, limits, stopping)
            return Placement(run.x, placement.placed, error, _energies(problem, run.x, weight))
        part, own = prepared(isolated(problem, x, blocks)), unknowns_of(problem.layout, blocks)
        run, error, _, weight = minimise(part, x[own], Limits(*(s[own] for s in limits)), stopping)
        energy = set_at(placement.energy, blocks, _energies(part, run.x, weight))
        return Placement(set_at(x, own, run.x), placement.placed, error, energy)

    def _restricted(self, placement: Placement) -> tuple[Problem, Array, Limits]:
        """The problem in which only the placed blocks have poles, with its start and limits."""
        xp, layout, placed = self.xp, self.problem.layout, placement.placed[:, None]
        keeps_state = np.arange(layout.states) < self.problem.integrators[:, None]
        present = layout.join(placed, placed | self.keeps_b, True, placed | keeps_state, True)
        least = np.array(_FASTEST[: layout.poles], placement.x.dtype)
        fastest = self.problem.domain.is_last_pole * least
        # Lines have no aliases, and an unstable a_n may have either sign.
        fastest = xp.where(self.problem.stable, fastest * (not self.problem.is_spectral), -np.inf)
        lower = xp.clip(layout.join(fastest, *[-np.inf] * 4), *self.limits)
        limits = Limits(lower, self.limits.upper).fixing(~present, xp.zeros_like(lower))
        x = xp.clip(placement.x, *limits)
        limits = limits.fixing(layout.join(False, False, ~placed, False, False), x)
        return replace(self.problem, poles=self.problem.poles * placement.placed), x, limits


def _energies(problem: Problem, x: Array, weight: Array) -> Float[Array, " blocks"]:
    sizes = problem.layout.split(weight * x**2)
    # With the numerators projected out, the effect of a_1 stands for them.
    return sizes.a[:, 0] if problem.layout.is_projected else sizes.b.sum(axis=1)
