"""Blocks of high order are found as sums of sections, which are then multiplied out."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import zip_longest
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int

from jaxbcd._base.arrays import namespace
from jaxbcd._filters import mean_time_constant
from jaxbcd._models.order import Order
from jaxbcd._objective import Limits, Problem, distinct_transients


class Sections(NamedTuple):
    """A problem whose blocks have at most two poles, and the block that each is a part of."""

    problem: Problem
    x: Float[Array, " unknowns"]
    limits: Limits
    orders: Sequence[Order | None]
    owners: Int[np.ndarray, " sections"]


def as_sections(
    problem: Problem,
    x: Float[Array, " unknowns"],
    limits: Limits,
    orders: Sequence[Order | None],
    capacity: Sequence[Order],
) -> Sections:
    if problem.layout.poles <= 2:
        return Sections(problem, x, limits, orders, np.arange(len(orders)))
    rows = [
        (block, section, widest)
        for block, (order, most) in enumerate(zip(orders, capacity, strict=True))
        for section, widest in zip_longest(_fractions(order) if order else [], _fractions(most))
    ]
    owners, sections = np.array([row[0] for row in rows]), [row[1] for row in rows]
    held = [order for row in rows for order in row[1:] if order]
    counts: Any = np.array(
        [(s.poles, s.zeros, s.integrators) if s else (0, -1, 0) for s in sections]
    )
    poles, zeros, integrators = counts.astype(np.int32).T
    terms, degree = max(s.zeros for s in held) + 1, max(s._degree for s in held)
    layout = replace(problem.layout, blocks=len(rows), poles=2, terms=terms, degree=max(degree, 2))
    columns = tuple(problem.columns[owner] for owner in owners)
    relaxed = problem.of_blocks(owners, columns).with_orders(poles, zeros, integrators, layout)
    xp, whole = namespace(x), np.array([[section is orders[block]] for block, section, _ in rows])

    def inherited(side: Array, unbounded: float) -> Array:
        parts = problem.layout.split(side)
        b = xp.pad(parts.b[owners], ((0, 0), (0, terms)))[:, :terms]
        return layout.join(
            xp.where(
                whole, parts.a[owners, :2], np.where(np.arange(2) < poles[:, None], unbounded, 0)
            ),
            xp.where(whole, b, np.where(np.arange(terms) <= zeros[:, None], unbounded, 0)),
            parts.delay[owners],
            xp.where(distinct_transients(relaxed), unbounded, 0),
            unbounded,
        ).astype(x.dtype)

    bounds = Limits(*map(inherited, limits, (-np.inf, np.inf)))
    return Sections(relaxed, inherited(x, 0), bounds, sections, owners)


def _fractions(order: Order) -> list[Order]:
    """Partial fractions that can make up the block. The first takes what is not a pole."""
    if order.poles <= 2:
        return [order]
    first = replace(order, poles=2, zeros=1 + order.integrators + (order.zeros == order._degree))
    rest = [2] * (order.poles // 2 - 1) + [1] * (order.poles % 2)
    return [first] + [Order(poles, poles - 1, delay=order.delay) for poles in rest]


def multiplied(
    factors: Float[Array, "blocks sections 2"],
    poles: Int[Array, "blocks sections"],
    kept: Int[Array, ""],
    rate: Float[Array, ""],
    order: int,
) -> Float[Array, "blocks order"]:
    """The a_j of the product of the first `kept` factors, and of real poles for the others.

    Those are at `rate` times the frequency of the first.
    """
    xp = namespace(factors, kept)
    lag = xp.maximum(mean_time_constant(factors[:, :1], poles[:, :1]) / rate, 1 / np.pi)
    stand_ins = xp.stack([poles * lag, (poles == 2) * lag**2], axis=-1).astype(factors.dtype)
    chosen = xp.where((np.arange(poles.shape[1]) < kept)[:, None], factors, stand_ins)
    product = xp.eye(1, order + 1, dtype=factors.dtype)
    for factor in chosen.swapaxes(0, 1):
        shifted = xp.concatenate([xp.zeros((len(product), 2), product.dtype), product], axis=1)
        product = product + factor[:, :1] * shifted[:, 1:-1] + factor[:, 1:] * shifted[:, :-2]
    return product[:, 1:]
