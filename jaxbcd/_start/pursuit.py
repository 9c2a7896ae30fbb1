"""Greedy pursuit: place blocks of one or two poles one by one, then revisit them."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import permutations
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxbcd._models.order import Order
from jaxbcd._objective import Limits, Problem, prepared
from jaxbcd._solvers import Joint, choose, levenberg_marquardt
from jaxbcd._start.proposals import Proposals, count_of_proposals, propose

_RELAXATION = Joint(steps=15, tol=1e-7)
# While the residual is mostly blocks still to come, gains below this share are not pursued.
_ROUGH = 1e-3
# The least a_n of one pole and of two, in samples. Faster pairs would only be aliases.
_FASTEST = (0.1, np.pi**-2)
_NO_BLOCK = -1


class Placement(NamedTuple):
    """A partial model, its Σe², and the energy of each block's response."""

    x: Float[Array, " unknowns"]
    placed: Bool[Array, " blocks"]
    error: Float[Array, ""]
    energy: Float[Array, " blocks"]


class Pursuit:
    """The search for one problem, whose blocks have at most two poles each.

    A block that is not yet placed has no poles, and keeps only its direct and integrating terms.
    So every stage has the same shapes, and all share one compiled solver.
    """

    def __init__(self, problem: Problem, limits: Limits, orders: Sequence[Order]) -> None:
        self.problem, self.limits, self.orders = prepared(problem), limits, orders
        self.blocks = np.arange(len(orders))

    def grown(
        self, x: Array, placed: Array, additions: int | Int[Array, ""], revisits: int
    ) -> Placement:
        """Add blocks; try exchanges; then take the weakest out in turn, and seek better ones."""
        exchanges = self._exchanges()
        givers, heirs = jnp.array([*exchanges, (_NO_BLOCK, _NO_BLOCK)]).T

        def turn(index: Array, state: tuple[Placement, Array]) -> tuple[Placement, Array]:
            best, ranking = state
            move, revisit = index - additions, index - additions - len(exchanges)
            weakest_first = jnp.argsort(jnp.where(best.placed, best.energy, jnp.inf))
            ranking = jnp.where(revisit == 0, weakest_first, ranking)
            exchange = jnp.where((move < 0) | (revisit >= 0), -1, move)
            removed = jnp.where(revisit >= 0, ranking[revisit], givers[exchange])
            negligible = jnp.where(move < -1, _ROUGH, 0.1 / self.problem.count)
            found = self._with_one_more(self._without(best, removed, heirs[exchange]), negligible)
            return choose((move < 0) | (found.error < best.error), found, best), ranking

        turns = additions + len(exchanges) + jnp.minimum(placed.sum() + additions, revisits)
        first = Placement(x, placed, jnp.zeros_like(x[0]), jnp.zeros_like(x, shape=len(placed)))
        return lax.fori_loop(0, turns, turn, (first, jnp.asarray(self.blocks)))[0]

    def _exchanges(self) -> list[tuple[int, int]]:
        """Pairs of unlike blocks on one input, of which the wrong one may have taken a mode."""
        orders, columns = self.orders, self.problem.columns
        # A direct term serves the whole input, so it does not matter which block has it.
        kinds = [replace(o, zeros=max(0, min(o.zeros, o._degree - 1))) for o in orders]
        pairs = [
            (giver, heir)
            for giver, heir in permutations([i for i, o in enumerate(orders) if o.poles], 2)
            if columns[giver] == columns[heir] and kinds[giver] != kinds[heir]
        ]
        return pairs[:: max(1, len(pairs) // (4 * len(orders)))]

    def _without(self, placement: Placement, block: Array, heir: Array) -> Placement:
        """Take out `block`, and hand its denominator to `heir`."""
        layout = self.problem.layout
        parts = layout.split(placement.x)
        a = parts.a[block]
        # An heir of two poles gets a fast second one from a block that has but one.
        a = a.at[-1].set(jnp.where(a[-1] > 0, a[-1], a[0] ** 2 / 10))
        x = layout.join(jnp.where((self.blocks == heir)[:, None], a, parts.a), *parts[1:])
        return placement._replace(x=x, placed=placement.placed & (self.blocks != block))

    def _with_one_more(self, base: Placement, negligible: Array) -> Placement:
        """Relax `base` at index -1, then try each proposal on it: one loop, so one solver."""
        count, dtype = count_of_proposals(self.orders), base.x.dtype
        a = jnp.zeros((count, self.problem.layout.poles), dtype)
        blank = Proposals(jnp.zeros(count, int), a, jnp.zeros(count, dtype))

        def attempt(index: Array, state: tuple[Placement, Proposals, Placement]) -> tuple:
            base, proposals, best = state
            start = choose(index < 0, base, self._with(base, proposals, index))
            problem, x, limits = self._restricted(start)
            precision = jnp.where(index < 0, _ROUGH, negligible)
            run, normal = levenberg_marquardt(problem, x, limits, _RELAXATION, precision)
            error = jnp.where(jnp.isnan(normal.error), jnp.inf, normal.error)
            energy = problem.layout.split(normal.weight * run.x**2).b.sum(axis=1)
            found = Placement(run.x, start.placed, error, energy)
            proposals = lax.cond(
                index < 0,
                lambda: propose(problem, found.x, found.placed, self.limits, self.orders),
                lambda: proposals,
            )
            better = (index <= 0) | (found.error < best.error)
            return choose(index < 0, found, base), proposals, choose(better, found, best)

        return lax.fori_loop(-1, count, attempt, (base, blank, base))[2]

    def _with(self, placement: Placement, proposals: Proposals, index: Array) -> Placement:
        layout, new = self.problem.layout, self.blocks == proposals.block[index]
        parts = layout.split(placement.x)
        a = jnp.where(new[:, None], proposals.a[index], parts.a)
        delay = jnp.where(new[:, None], proposals.delay[index], parts.delay)
        # Any numerator but zero gives slopes in the poles at the first evaluation.
        b = parts.b.at[:, 0].add(jnp.where(new & (parts.b[:, 0] == 0), 1e-3, 0))
        x = layout.join(a, b, delay, *parts[3:])
        return placement._replace(x=x, placed=placement.placed | new)

    def _restricted(self, placement: Placement) -> tuple[Problem, Array, Limits]:
        """The problem in which only the placed blocks have poles, with its start and limits."""
        layout, placed = self.problem.layout, placement.placed[:, None]
        last_b = [max(o.zeros - o.poles, min(o.zeros, o.integrators - 1)) for o in self.orders]
        keeps_b = np.arange(layout.terms) <= np.array(last_b)[:, None]
        keeps_state = np.arange(layout.states) < self.problem.integrators[:, None]
        present = layout.join(placed, placed | keeps_b, True, placed | keeps_state, True)
        fastest = self.problem.is_last_pole * np.array(_FASTEST[: layout.poles], placement.x.dtype)
        lower = jnp.clip(layout.join(fastest, *[-np.inf] * 4), *self.limits)
        limits = Limits(lower, self.limits.upper).fixing(~present, jnp.zeros_like(lower))
        x = jnp.clip(placement.x, *limits)
        limits = limits.fixing(layout.join(False, False, ~placed, False, False), x)
        return replace(self.problem, poles=self.problem.poles * placement.placed), x, limits
