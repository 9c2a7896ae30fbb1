"""Blocks of high order are found as sums of sections, which are then multiplied out."""

from collections.abc import Sequence
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxbcd._objective import Limits, Problem, distinct_transients, prepared
from jaxbcd._order import Order
from jaxbcd._solvers import Joint, choose, feasible, levenberg_marquardt
from jaxbcd._start.pursuit import Placement, Pursuit

_TRIAL = Joint(steps=30, tol=1e-7)
# Stand-ins for sections that are left out: real poles at these multiples of the strongest's rate.
_RATES = (0.5, 2.0, 8.0)


def find_start(
    problem: Problem, x: Float[Array, " unknowns"], limits: Limits, orders: Sequence[Order]
) -> Float[Array, " unknowns"]:
    """A point from which a local solver reaches the global minimum. `x` gives only the delays."""
    if problem.layout.poles <= 2:
        pursuit = Pursuit(problem, limits, orders)
        return pursuit.grown(pursuit.empty(x), len(orders)).x
    owners = np.array([i for i, order in enumerate(orders) for _ in _sections(order)])
    sections = [section for order in orders for section in _sections(order)]
    relaxed, start, bounds = _as_sum(problem, x, limits, orders, sections, owners)
    pursuit = Pursuit(relaxed, bounds, sections)
    found = pursuit.grown(pursuit.empty(start), len(sections))
    return _assembled(prepared(problem), limits, orders, relaxed, found, owners)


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


def _assembled(
    problem: Problem,
    limits: Limits,
    orders: Sequence[Order],
    relaxed: Problem,
    found: Placement,
    owners: np.ndarray,
) -> Float[Array, " unknowns"]:
    """Multiply out each block's sections, and see whether it does better without the weakest.

    A sum of sections has more zeros than the block may, so a weak section can be fitting noise.
    """
    layout, dtype = problem.layout, found.x.dtype
    sections = relaxed.layout.split(found.x)
    counts = np.bincount(owners)
    # Each block's sections, strongest first; the padding is the last index, which has no poles.
    members = np.where(
        np.arange(counts.max()) < counts[:, None],
        (np.cumsum(counts) - counts)[:, None] + np.arange(counts.max()),
        -1,
    )
    members = jnp.take_along_axis(
        jnp.asarray(members), jnp.argsort(-jnp.append(found.energy, -1)[members]), 1
    )
    factors = jnp.pad(sections.a, ((0, 1), (0, 0)))[members]
    poles = jnp.append(relaxed.poles, 0)[members]
    lag = jnp.where(poles[:, :1] == 2, jnp.sqrt(factors[:, :1, 1]), factors[:, :1, 0])

    def multiplied(kept: Array, rate: Array) -> Float[Array, "blocks poles"]:
        quick = lag / rate
        stand_ins = jnp.stack([poles * quick, (poles == 2) * quick**2], axis=-1)
        chosen = jnp.where((np.arange(counts.max()) < kept)[:, None], factors, stand_ins)
        product = jnp.eye(1, layout.poles + 1, dtype=dtype)
        for factor in chosen.swapaxes(0, 1):
            shifted = jnp.pad(product, ((0, 0), (2, 0)))
            product = product + factor[:, :1] * shifted[:, 1:-1] + factor[:, 1:] * shifted[:, :-2]
        return product[:, 1:]

    trials = [(-1, counts.max(), 1.0)] + [
        (block, kept, rate)
        for block, order in enumerate(orders)
        if order.poles > 2
        for kept in range(counts[block] - 1, max(-1, counts[block] - 4), -1)
        for rate in _RATES
    ]
    blocks, kept, rates = (jnp.array(column) for column in zip(*trials, strict=True))

    def attempt(trial: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        parts = layout.split(state[0])
        renewed = ((np.arange(len(orders)) == blocks[trial]) | (trial == 0))[:, None]
        a = jnp.where(renewed, multiplied(kept[trial], rates[trial].astype(dtype)), parts.a)
        delay = jnp.where(renewed, sections.delay[members[:, 0]], parts.delay)
        start = feasible(problem, layout.join(a, parts.b, delay, *parts[3:]), limits)
        run, normal = levenberg_marquardt(problem, start, limits, _TRIAL, 0.1 / problem.count)
        return choose(
            (trial == 0) | (normal.error < state[1]) | jnp.isnan(state[1]),
            (run.x, normal.error),
            state,
        )

    return lax.fori_loop(0, len(trials), attempt, (jnp.zeros(layout.size, dtype), found.error))[0]
