"""Blocks of high order are found as sums of sections, which are then multiplied out."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import zip_longest
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int

from jaxbcd._base.arrays import namespace
from jaxbcd._base.control import choose, for_loop
from jaxbcd._models.order import Order
from jaxbcd._objective import Limits, Problem, distinct_transients, prepared
from jaxbcd._solvers import Stopping, minimise
from jaxbcd._start.pursuit import Placement, Pursuit

Slots = Sequence[Order | None]

_RATES = (0.5, 2.0, 8.0)
_DELAY_TRIALS = 12
_ALL_BLOCKS = -1
# In place of a number of sections: keep the denominator that is the best so far.
_AS_FOUND = -1


def find_start(
    problem: Problem, x: Array, limits: Limits, orders: Slots, room: Sequence[Order]
) -> Float[Array, " unknowns"]:
    """A point from which a local solver reaches the global minimum. `x` gives only the delays.

    Each block of the `room` holds one of `orders`, or None.
    """
    if problem.layout.poles <= 2:
        return _placed(problem, x, limits, orders).x
    sections, widest, owners = [], [], []
    for block, (order, most) in enumerate(zip(orders, room, strict=True)):
        for section, wide in zip_longest(_sections(order) if order else [], _sections(most)):
            sections.append(section)
            widest += [section or wide, wide]
            owners.append(block)
    relaxed, start, bounds = _as_sum(problem, x, limits, orders, sections, widest, np.array(owners))
    found = _placed(relaxed, start, bounds, sections)
    return _assembled(prepared(problem), limits, orders, relaxed, found, np.array(owners))


def _placed(problem: Problem, x: Array, limits: Limits, orders: Slots) -> Placement:
    pursuit, count = Pursuit(problem, limits, orders), sum(map(bool, orders))
    # A lone block would meet the same proposals again.
    return pursuit.grown(pursuit.empty(x), count, count if count > 1 else 0)


def _sections(order: Order) -> list[Order]:
    """Partial fractions that can make up the block. The first takes what is not a pole."""
    if order.poles <= 2:
        return [order]
    first = replace(order, poles=2, zeros=1 + order.integrators + (order.zeros == order._degree))
    rest = [2] * (order.poles // 2 - 1) + [1] * (order.poles % 2)
    return [first] + [Order(poles, poles - 1, delay=order.delay) for poles in rest]


def _as_sum(
    problem: Problem,
    x: Array,
    limits: Limits,
    orders: Slots,
    sections: Slots,
    widest: Sequence[Order],
    owners: np.ndarray,
) -> tuple[Problem, Array, Limits]:
    """The problem whose blocks are the sections, with its start and its limits."""
    xp = namespace(x)
    counts = [(s.poles, s.zeros, s.integrators) if s else (0, -1, 0) for s in sections]
    poles, zeros, integrators = np.array(counts, np.int32).T
    terms, degree = max(s.zeros for s in widest) + 1, max(s._degree for s in widest)
    layout = replace(problem.layout, blocks=len(sections), poles=2, terms=terms, degree=degree)
    columns = tuple(problem.columns[owner] for owner in owners)
    relaxed = replace(problem, poles=poles, integrators=integrators, columns=columns, layout=layout)
    whole = np.array([s is orders[owner] for s, owner in zip(sections, owners, strict=True)])[
        :, None
    ]

    def inherited(side: Array, unbounded: float) -> Array:
        parts = problem.layout.split(side)
        b = xp.pad(parts.b[owners], ((0, 0), (0, layout.terms)))[:, : layout.terms]
        return layout.join(
            xp.where(
                whole, parts.a[owners, :2], np.where(np.arange(2) < poles[:, None], unbounded, 0)
            ),
            xp.where(whole, b, np.where(np.arange(layout.terms) <= zeros[:, None], unbounded, 0)),
            parts.delay[owners],
            xp.where(distinct_transients(relaxed), unbounded, 0),
            unbounded,
        ).astype(x.dtype)

    return relaxed, inherited(x, 0), Limits(*map(inherited, limits, (-np.inf, np.inf)))


class _Trial(NamedTuple):
    """Restart `block` from its `kept` strongest sections, with real poles for the rest.

    Those are at `rate` times the frequency of the strongest. The delay is that of the strongest
    or, unless `place` is negative, at that place in its range.
    """

    block: Any
    kept: Any
    rate: Any
    place: Any


def _trials(orders: Slots, counts: np.ndarray) -> list[_Trial]:
    """A sum of sections has more zeros and delays than a block may, so it can be misleading."""
    trials = [_Trial(_ALL_BLOCKS, counts.max(), 1.0, -1.0)]
    for block, order in enumerate(orders):
        if order and order.poles > 2:
            count = len(_sections(order))
            fewer = range(count - 1, max(-1, count - 4), -1)
            trials += [_Trial(block, kept, rate, -1.0) for kept in fewer for rate in _RATES]
        if order and order.poles > 2 and order._delay_range:
            places = (np.arange(_DELAY_TRIALS) + 0.5) / _DELAY_TRIALS
            trials += [_Trial(block, _AS_FOUND, 1.0, place) for place in places]
            trials += [_Trial(block, count - 1, 1.0, place) for place in places]
    return trials


def _assembled(
    problem: Problem,
    limits: Limits,
    orders: Slots,
    relaxed: Problem,
    found: Placement,
    owners: np.ndarray,
) -> Float[Array, " unknowns"]:
    """The best of the trials, each refined in the structure that was asked for."""
    xp = namespace(found)
    layout, dtype, counts = problem.layout, found.x.dtype, np.bincount(owners)
    sections = relaxed.layout.split(found.x)
    # Each block's sections, strongest first. Index -1 is an appended one that has no poles.
    ranks = np.arange(counts.max())
    members = np.where(ranks < counts[:, None], (np.cumsum(counts) - counts)[:, None] + ranks, -1)
    by_strength = xp.argsort(
        -xp.append(xp.where(found.placed, found.energy, -1), -1)[members], stable=True
    )
    ranked = xp.take_along_axis(xp.asarray(members), by_strength, 1)
    factors = xp.pad(sections.a, ((0, 1), (0, 0)))[ranked]
    poles = xp.append(relaxed.poles, 0)[ranked]
    low, high = (layout.split(side).delay for side in limits)
    trials = _trials(orders, counts)
    columns = _Trial(*(xp.array(column) for column in zip(*trials, strict=True)))

    def attempt(index: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
        block, kept, rate, place = (column[index] for column in columns)
        parts = layout.split(best[0])
        renewed = ((np.arange(len(orders)) == block) | (block == _ALL_BLOCKS))[:, None]
        a = _multiplied(factors, poles, kept, rate.astype(dtype), layout.poles)
        a = xp.where(renewed & (kept != _AS_FOUND), a, parts.a)
        placed = low + place.astype(dtype) * (high - low)
        delay = xp.where(place < 0, sections.delay[ranked[:, 0]], placed)
        x = layout.join(a, parts.b, xp.where(renewed, delay, parts.delay), *parts[3:])
        run, error, _, _ = minimise(problem, x, limits, Stopping(30, 1e-7, 0.1 / problem.count))
        return choose((index == 0) | (error < best[1]), (run.x, error), best)

    return for_loop(0, len(trials), attempt, (xp.zeros(layout.size, dtype), found.error))[0]


def _multiplied(
    factors: Float[Array, "blocks sections 2"],
    poles: Int[Array, "blocks sections"],
    kept: Int[Array, ""],
    rate: Float[Array, ""],
    order: int,
) -> Float[Array, "blocks order"]:
    """The a_j of the product of the first `kept` factors and of stand-ins for the others."""
    xp = namespace(factors)
    strongest = xp.where(poles[:, :1] == 2, xp.sqrt(factors[:, :1, 1]), factors[:, :1, 0])
    lag = xp.maximum(strongest / rate, 1 / np.pi)
    stand_ins = xp.stack([poles * lag, (poles == 2) * lag**2], axis=-1)
    chosen = xp.where((np.arange(poles.shape[1]) < kept)[:, None], factors, stand_ins)
    product = xp.eye(1, order + 1, dtype=factors.dtype)
    for factor in chosen.swapaxes(0, 1):
        shifted = xp.pad(product, ((0, 0), (2, 0)))
        product = product + factor[:, :1] * shifted[:, 1:-1] + factor[:, 1:] * shifted[:, :-2]
    return product[:, 1:]
