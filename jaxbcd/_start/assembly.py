"""Blocks of high order are found as sums of sections, which are then multiplied out."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxbcd._models.order import Order
from jaxbcd._objective import Limits, Problem, distinct_transients, prepared
from jaxbcd._solvers import Joint, choose, feasible, levenberg_marquardt
from jaxbcd._start.pursuit import Placement, Pursuit

_TRIAL = Joint(steps=30, tol=1e-7)
_RATES = (0.5, 2.0, 8.0)
_DELAY_TRIALS = 12
_ALL_BLOCKS = -1
# In place of a number of sections: keep the denominator that is the best so far.
_AS_FOUND = -1


def find_start(
    problem: Problem, x: Float[Array, " unknowns"], limits: Limits, orders: Sequence[Order]
) -> Float[Array, " unknowns"]:
    """A point from which a local solver reaches the global minimum. `x` gives only the delays."""
    if problem.layout.poles <= 2:
        return _placed(problem, x, limits, orders).x
    owners = np.array([i for i, order in enumerate(orders) for _ in _sections(order)])
    sections = [section for order in orders for section in _sections(order)]
    relaxed, start, bounds = _as_sum(problem, x, limits, orders, sections, owners)
    found = _placed(relaxed, start, bounds, sections)
    return _assembled(prepared(problem), limits, orders, relaxed, found, owners)


def _placed(problem: Problem, x: Array, limits: Limits, orders: Sequence[Order]) -> Placement:
    count = len(orders)
    # A lone block would meet the same proposals again.
    revisits = count if count > 1 else 0
    return Pursuit(problem, limits, orders).grown(x, jnp.zeros(count, bool), count, revisits)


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
    orders: Sequence[Order],
    sections: Sequence[Order],
    owners: np.ndarray,
) -> tuple[Problem, Array, Limits]:
    """The problem whose blocks are the sections, with its start and its limits."""
    poles, zeros, integrators = np.array([(s.poles, s.zeros, s.integrators) for s in sections]).T
    degree = int((poles + integrators).max())
    layout = replace(
        problem.layout, blocks=len(sections), poles=2, terms=int(zeros.max()) + 1, degree=degree
    )
    relaxed = replace(
        problem,
        poles=jnp.asarray(poles),
        integrators=jnp.asarray(integrators),
        columns=tuple(problem.columns[owner] for owner in owners),
        layout=layout,
    )
    whole = np.array([orders[owner].poles <= 2 for owner in owners])[:, None]

    def inherited(side: Array, unbounded: float) -> Array:
        parts = problem.layout.split(side)
        b = jnp.pad(parts.b[owners], ((0, 0), (0, layout.terms)))[:, : layout.terms]
        return layout.join(
            jnp.where(
                whole, parts.a[owners, :2], np.where(np.arange(2) < poles[:, None], unbounded, 0)
            ),
            jnp.where(whole, b, np.where(np.arange(layout.terms) <= zeros[:, None], unbounded, 0)),
            parts.delay[owners],
            jnp.where(distinct_transients(relaxed), unbounded, 0),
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


def _trials(orders: Sequence[Order], counts: np.ndarray) -> list[_Trial]:
    """A sum of sections has more zeros and delays than a block may, so it can be misleading."""
    trials = [_Trial(_ALL_BLOCKS, counts.max(), 1.0, -1.0)]
    for block, (order, count) in enumerate(zip(orders, counts, strict=True)):
        if order.poles > 2:
            fewer = range(count - 1, max(-1, count - 4), -1)
            trials += [_Trial(block, kept, rate, -1.0) for kept in fewer for rate in _RATES]
        if order.poles > 2 and order._delay_range:
            places = (np.arange(_DELAY_TRIALS) + 0.5) / _DELAY_TRIALS
            trials += [_Trial(block, _AS_FOUND, 1.0, place) for place in places]
            trials += [_Trial(block, count - 1, 1.0, place) for place in places]
    return trials


def _assembled(
    problem: Problem,
    limits: Limits,
    orders: Sequence[Order],
    relaxed: Problem,
    found: Placement,
    owners: np.ndarray,
) -> Float[Array, " unknowns"]:
    """The best of the trials, each refined in the structure that was asked for."""
    layout, dtype, counts = problem.layout, found.x.dtype, np.bincount(owners)
    sections = relaxed.layout.split(found.x)
    # Each block's sections, strongest first. Index -1 is an appended one that has no poles.
    ranks = np.arange(counts.max())
    members = np.where(ranks < counts[:, None], (np.cumsum(counts) - counts)[:, None] + ranks, -1)
    by_strength = jnp.argsort(-jnp.append(found.energy, -1)[members])
    ranked = jnp.take_along_axis(jnp.asarray(members), by_strength, 1)
    factors = jnp.pad(sections.a, ((0, 1), (0, 0)))[ranked]
    poles = jnp.append(relaxed.poles, 0)[ranked]
    low, high = (layout.split(side).delay for side in limits)
    trials = _trials(orders, counts)
    columns = _Trial(*(jnp.array(column) for column in zip(*trials, strict=True)))

    def attempt(index: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
        block, kept, rate, place = (column[index] for column in columns)
        parts = layout.split(best[0])
        renewed = ((np.arange(len(orders)) == block) | (block == _ALL_BLOCKS))[:, None]
        a = _multiplied(factors, poles, kept, rate.astype(dtype), layout.poles)
        a = jnp.where(renewed & (kept != _AS_FOUND), a, parts.a)
        placed = low + place.astype(dtype) * (high - low)
        delay = jnp.where(place < 0, sections.delay[ranked[:, 0]], placed)
        x = layout.join(a, parts.b, jnp.where(renewed, delay, parts.delay), *parts[3:])
        start = feasible(problem, x, limits)
        run, normal = levenberg_marquardt(problem, start, limits, _TRIAL, 0.1 / problem.count)
        better = (index == 0) | (normal.error < best[1]) | jnp.isnan(best[1])
        return choose(better, (run.x, normal.error), best)

    return lax.fori_loop(0, len(trials), attempt, (jnp.zeros(layout.size, dtype), found.error))[0]


def _multiplied(
    factors: Float[Array, "blocks sections 2"],
    poles: Int[Array, "blocks sections"],
    kept: Int[Array, ""],
    rate: Float[Array, ""],
    order: int,
) -> Float[Array, "blocks order"]:
    """The a_j of the product of the first `kept` factors and of stand-ins for the others."""
    strongest = jnp.where(poles[:, :1] == 2, jnp.sqrt(factors[:, :1, 1]), factors[:, :1, 0])
    lag = jnp.maximum(strongest / rate, 1 / np.pi)
    stand_ins = jnp.stack([poles * lag, (poles == 2) * lag**2], axis=-1)
    chosen = jnp.where((np.arange(poles.shape[1]) < kept)[:, None], factors, stand_ins)
    product = jnp.eye(1, order + 1, dtype=factors.dtype)
    for factor in chosen.swapaxes(0, 1):
        shifted = jnp.pad(product, ((0, 0), (2, 0)))
        product = product + factor[:, :1] * shifted[:, 1:-1] + factor[:, 1:] * shifted[:, :-2]
    return product[:, 1:]
