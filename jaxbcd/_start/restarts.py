"""Restarts from variations of the best model, for the minima that a greedy search misses.

A sum of sections has more zeros and delays than a block may, and does not know which block owns
which. A delay trades against poles and zeros. Numerators need no variation, since the solver finds
the best for any denominator and delay, on either side of the imaginary axis.
"""

from collections.abc import Callable, Sequence
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float

from jaxbcd._base.arrays import namespace
from jaxbcd._base.control import choose, when, while_loop
from jaxbcd._filters import mean_time_constant
from jaxbcd._models.order import Order
from jaxbcd._objective import Limits, Problem, prepared
from jaxbcd._results.evidence import RUNNERS_UP
from jaxbcd._solvers import Stopping, minimise
from jaxbcd._start.pursuit import Placement
from jaxbcd._start.sections import Sections, multiplied

# The rates of the poles that replace dropped ones, two octaves apart.
_RATES = (0.5, 2.0, 8.0)
# A delay is restarted from this many places in its range.
_PLACES = 12
# In time constants. A mirrored zero is worth about one, and a resonance repeats after π and 2π.
_SHIFTS = (0.4, 1.0, 2.0, np.pi, 2 * np.pi)
# Only a guard: the restarts end with the first round that brings nothing.
_MOST_ROUNDS = 8
# Each restart refines all blocks, so a large model gets fewer.
_MOST_BLOCK_RESTARTS = 400
_EVERY, _NONE = -1, -2
_AS_FOUND, _ALL = -1, 99


class Minima(NamedTuple):
    """The best distinct minima so far, best first, and their Σe². Empty places are infinite."""

    x: Float[Array, "places unknowns"]
    error: Float[Array, " places"]

    @classmethod
    def only(cls, x: Float[Array, " unknowns"], error: Any = 0) -> "Minima":
        xp = namespace(x)
        errors = xp.where(np.arange(1 + RUNNERS_UP) == 0, error, np.inf).astype(x.dtype)
        return cls(xp.stack([x] * len(errors)), errors)


class _Restart(NamedTuple):
    """A variation. Each field is a number, or a column of them.

    Attributes:
        block: The block that changes.
        kept: How many of its strongest sections make its denominator; see `multiplied`.
        place: Its delay, as a share of its range, unless negative.
        shift: What is added to its delay, in time constants; and `samples`, in samples.
        mirrors: Whether the delay moves as far as mirroring the block's zeros would make up for.
        partner: A block with which it exchanges delays.
        first: A section that changes places with `second`, which renews both their blocks.
    """

    block: Any = _NONE
    kept: Any = _AS_FOUND
    rate: Any = 1.0
    place: Any = -1.0
    shift: Any = 0.0
    samples: Any = 0.0
    mirrors: Any = False
    partner: Any = _NONE
    first: Any = _NONE
    second: Any = _NONE


class _Factors(NamedTuple):
    """The sections of the best model."""

    a: Float[Array, "sections 2"]
    delay: Float[Array, "sections delay"]
    energy: Float[Array, " sections"]


class _State(NamedTuple):
    """Variations of `base`, which had this `rank` among the minima, go on until the turn `end`."""

    turn: Any
    end: Any
    base: Float[Array, " unknowns"]
    rank: Any
    minima: Minima
    factors: _Factors


def restarted(
    problem: Problem,
    limits: Limits,
    orders: Sequence[Order | None],
    sections: Sections,
    found: Placement,
    is_adequate: Callable[[Problem, Array], Array],
    brief: bool,
) -> Minima:
    """Vary the best model until a round brings nothing; unless it is adequate, the others too.

    A `brief` search has one round.
    """
    restarts, is_assembled = _restarts(orders, sections), problem.layout.poles > 2
    if not restarts and not is_assembled:
        return Minima.only(found.x, found.error)
    xp, problem, dtype = namespace(found), prepared(problem), found.x.dtype
    opening = _Restart(_EVERY, _ALL) if is_assembled else _Restart()
    table = _Restart(*(xp.asarray(column) for column in zip(*restarts, opening, strict=True)))
    count, noticeable = len(restarts), 1 - 1 / problem.count

    def attempt(state: _State) -> _State:
        turn, end, base, rank, minima, factors = state
        row = xp.where(turn < 0, -1, turn % max(count, 1))
        restart = _Restart(*(column[row] for column in table))
        x, varied = _varied(problem, limits, sections, base, factors, restart)
        stopping = Stopping(30, 1e-7, 0.1 / problem.count, minima.error[0])
        run, error, _, _ = minimise(problem, x, limits, stopping)
        gains = (turn < 0) | (error < minima.error[0] * noticeable)
        minima = choose(
            turn < 0, Minima.only(run.x, error), with_minimum(problem, minima, run.x, error)
        )
        renewed = _State(turn + 1, turn + 1 + count, run.x, 0 * rank, minima, varied)
        state = choose(gains, renewed, _State(turn + 1, end, base, rank, minima, factors))

        rank = xp.minimum(state.rank + 1, RUNNERS_UP)
        may_go_on = (
            (state.turn == state.end) & (rank > state.rank) & xp.isfinite(minima.error[rank])
        )
        content = when(may_go_on, lambda: is_adequate(problem, minima.x[0]), xp.array(True))
        onward = state._replace(end=state.end + count, base=minima.x[rank], rank=rank)
        return choose(content, state, onward)

    parts = sections.problem.layout.split(found.x)
    a = xp.concatenate([parts.a, xp.zeros_like(parts.a)], axis=1)[:, :2]
    factors = _Factors(a, parts.delay, xp.where(found.placed, found.energy, -1))
    x = xp.zeros(problem.layout.size, dtype) if is_assembled else found.x
    none = xp.asarray(0)
    first = _State(none - 1, none, x, none, Minima.only(x, np.inf), factors)
    most = count * (1 if brief else _MOST_ROUNDS)
    return while_loop(lambda state: state.turn < xp.minimum(state.end, most), attempt, first).minima


def _restarts(orders: Sequence[Order | None], sections: Sections) -> list[_Restart]:
    blocks = {block: order for block, order in enumerate(orders) if order}
    restarts = []
    for block, order in blocks.items():
        count = -(-order.poles // 2)
        if order.poles > 2:
            fewer = range(count - 1, max(-1, count - 4), -1)
            restarts += [_Restart(block, kept, rate) for kept in fewer for rate in _RATES]
        if order._delay_range:
            shifts = [sign * shift for shift in _SHIFTS for sign in (-1, 1)]
            restarts += [_Restart(block, shift=shift) for shift in shifts]
            restarts += [_Restart(block, samples=samples) for samples in (-1.0, 1.0)]
            restarts += [_Restart(block, mirrors=True)] * bool(order.zeros)
            for place in (np.arange(_PLACES) + 0.25) / _PLACES:
                restarts += [_Restart(block, place=place)]
                restarts += [_Restart(block, max(count - 1, 0), place=place + 0.5 / _PLACES)]
            restarts += [_Restart(block, 0, rate) for rate in (0.25, 4.0)]
    ranged = [block for block, order in blocks.items() if order._delay_range]
    restarts += [_Restart(block, partner=other) for block, other in combinations(ranged, 2)]
    restarts = _exchanges(blocks, sections, bool(restarts)) + restarts
    return restarts[:: -(-len(restarts) * len(blocks) // _MOST_BLOCK_RESTARTS) or 1]


def _exchanges(blocks: dict[int, Order], sections: Sections, varies: bool) -> list[_Restart]:
    """Of like sections. On one input, the pursuit's choice stands unless some block `varies`."""
    restarts, columns, owners = [], sections.problem.columns, sections.owners
    poles = {index: order.poles for index, order in enumerate(sections.orders) if order}
    for first, second in combinations(poles, 2):
        if owners[first] == owners[second] or poles[first] != poles[second] or not poles[first]:
            continue
        unlike = blocks[owners[first]] != blocks[owners[second]]
        if max(blocks[owners[first]].poles, blocks[owners[second]].poles) > 2:
            restarts += [_Restart(kept=kept, first=first, second=second) for kept in (_ALL, 1)]
        elif len(blocks) <= 6 and (columns[first] != columns[second] or (varies and unlike)):
            restarts += [_Restart(kept=_ALL, first=first, second=second)]
    return restarts


def _varied(
    problem: Problem,
    limits: Limits,
    sections: Sections,
    x: Float[Array, " unknowns"],
    factors: _Factors,
    restart: _Restart,
) -> tuple[Float[Array, " unknowns"], _Factors]:
    xp, layout, owners = namespace(x), problem.layout, sections.owners
    parts, blocks, seats = layout.split(x), np.arange(layout.blocks), np.arange(len(owners))
    # A block that is one section has moved since the pursuit.
    a = xp.concatenate([parts.a, xp.zeros_like(parts.a)], axis=1)[owners, :2]
    is_whole = ((problem.poles[owners] <= 2) & (restart.block != _EVERY))[:, None]
    factors = factors._replace(a=xp.where(is_whole, a, factors.a))
    exchanged = _exchanged(seats, restart.first, restart.second)
    factors = _Factors(*(column[exchanged] for column in factors))

    # Each block's sections, strongest first; after an exchange, its pairs before its lags.
    member = owners == blocks[:, None]
    poles = xp.asarray(sections.problem.poles)
    strength = xp.argsort(xp.argsort(factors.energy)) + len(seats) * poles * (restart.first >= 0)
    ranked = xp.argsort(xp.where(member, -1 - strength, 0), axis=1)[:, : member.sum(axis=1).max()]
    counted = xp.take_along_axis(xp.asarray(member), ranked, 1)
    own = factors.a[ranked] * counted[..., None], poles[ranked] * counted
    product = multiplied(*own, restart.kept, restart.rate.astype(x.dtype), layout.poles)

    chosen = ((blocks == restart.block) | (restart.block == _EVERY))[:, None]
    renewed = chosen | (member & (exchanged != seats)).any(axis=1, keepdims=True)
    a = xp.where(renewed & (restart.kept != _AS_FOUND), product, parts.a)
    low, high = (layout.split(side).delay for side in limits)
    spread = low + restart.place * (xp.clip(problem.duration, low, high) - low)
    delay = xp.where(restart.block == _EVERY, factors.delay[ranked[:, 0]], parts.delay)
    shifted = (
        delay + restart.shift * mean_time_constant(a, problem.poles)[:, None] + restart.samples
    )
    if layout.terms > 1:
        # To first order, 1 + τp is (1 − τp)·exp(2τp).
        lead = parts.b[:, 1:2] / xp.where(parts.b[:, :1] == 0, np.inf, parts.b[:, :1])
        shifted -= 2 * lead * restart.mirrors
    delay = xp.where(chosen, xp.where(restart.place < 0, shifted, spread), delay)
    delay = delay[_exchanged(blocks, restart.block, restart.partner)].astype(x.dtype)
    return layout.join(a, parts.b, delay, *parts[3:]), factors


def _exchanged(indices: np.ndarray, first: Array, second: Array) -> Array:
    xp = namespace(first, second)
    exchanged = xp.where(indices == first, second, xp.where(indices == second, first, indices))
    return xp.where(second < 0, indices, exchanged)


def with_minimum(problem: Problem, minima: Minima, x: Array, error: Array) -> Minima:
    """A new minimum competes with one that is like it, or else with the last."""
    xp, layout = namespace(x, minima), problem.layout
    points = xp.concatenate([minima.x, x[None]])
    lags = xp.log(mean_time_constant(points[:, layout.places.a], problem.poles))
    delays = points[:, layout.places.delay].sum(axis=-1)
    # Sorted, since like blocks may have changed places.
    marks = xp.concatenate([xp.sort(lags, axis=1) / 0.15, xp.sort(delays, axis=1) / 0.3], axis=1)
    alike = (abs(marks[:-1] - marks[-1]) < 1).all(axis=1) & xp.isfinite(minima.error)
    place = xp.where(alike.any(), xp.argmax(alike), RUNNERS_UP)
    takes = (np.arange(len(alike)) == place) & (error < minima.error)
    errors = xp.where(takes, error, minima.error)
    order = xp.argsort(errors, stable=True)
    return Minima(xp.where(takes[:, None], x, minima.x)[order], errors[order])
