"""The limits of a modal problem, which hold its modes in range and fix the scale of each shape.

A factor can pass between a shape and its participation, so one entry of that is held.
"""

from typing import Any

import numpy as np
from jaxtyping import Array, Float

from jaxbcd._base.arrays import namespace
from jaxbcd._models.modal import times
from jaxbcd._objective.layout import Limits
from jaxbcd._objective.separable.mode_domain import ModeDomain
from jaxbcd._objective.separable.sharing import Separable


def mode_limits(
    problem: Separable, x: Float[Array, " unknowns"], units: Float[Array, " inputs"], rescales: bool
) -> tuple[Float[Array, " unknowns"], Limits]:
    """The same model, and limits that hold the largest entry of each participation.

    If it `rescales`, that entry becomes 1 for inputs in these `units`.
    """
    modal, layout, domain, xp = (
        problem.sharing.modal,
        problem.layout,
        problem.domain,
        namespace(x, units),
    )
    assert modal is not None and isinstance(domain, ModeDomain)
    parts, first = layout.split(x), 1 + modal.rigid
    is_held = any(group.clock.hold != "periodic" for group in problem.groups)
    lower, upper = domain.resolvable(x, is_held)

    b, terms = parts.b, modal._parts * (modal.rank == 1)
    damping = xp.clip(parts.a, lower, upper)[first:, :1]
    right = b[first:, : len(units) * terms].reshape(len(damping), len(units), terms)
    rows = [
        (b[:1], xp.zeros((1, 0), bool)),
        _pivoted_rigid(b[1:first, : len(units)], units),
        _pivoted(right, damping, units) if terms else (b[first:], b[first:, :0] > 0),
    ]
    rescaled, moves = (
        xp.concatenate([xp.pad(row, ((0, 0), (0, layout.terms - row.shape[1]))) for row in kind])
        for kind in zip(*rows, strict=True)
    )
    b, moves = rescaled if rescales else b, moves & (problem.poles == problem.wanted)[:, None]
    limits = Limits(
        layout.join(lower, xp.where(moves, -np.inf, b), -np.inf, 0, 0, -np.inf).astype(x.dtype),
        layout.join(upper, xp.where(moves, np.inf, b), np.inf, 0, 0, np.inf).astype(x.dtype),
    )
    return layout.join(parts.a, b, *parts[2:]).astype(x.dtype), limits


def _pivoted(
    right: Float[Array, "modes inputs parts"], damping: Float[Array, "modes 1"], units: Array
) -> tuple[Array, Array]:
    """Divided by the entry that is furthest from having no inverse; and which entries may move."""
    xp, parts = namespace(right, damping), right.shape[2]
    pairs = xp.pad(right, ((0, 0), (0, 0), (0, 2 - parts)))
    conjugates = pairs * np.array([1, -1], right.dtype)
    norms = times(pairs, conjugates, damping)[..., :1]
    is_pivot = np.arange(len(units))[:, None] == xp.argmax(abs(norms), axis=1, keepdims=True)
    inverses = conjugates * units[:, None] / xp.where(norms == 0, 1, norms)
    divided = times(pairs, (inverses * is_pivot).sum(axis=1, keepdims=True), damping)
    one = units[:, None] * np.array([1, 0], right.dtype)
    entries = xp.where(is_pivot, one, divided)[..., :parts]
    return entries.reshape(len(right), -1), xp.repeat(~is_pivot[..., 0], parts, axis=1)


def _pivoted_rigid(right: Float[Array, "rigid inputs"], units: Array) -> tuple[Array, Array]:
    """Rigid-body modes share their poles, so any mixture would do. Gauss-Jordan picks one."""
    xp = namespace(right)
    taken: Any = xp.zeros(len(units), bool)
    for index in range(len(right)):
        is_pivot = np.arange(len(units)) == xp.argmax(xp.where(taken, -1, abs(right[index])))
        column, is_row = (right * is_pivot).sum(axis=1), np.arange(len(right))[:, None] == index
        row = right[index] / xp.where(column[index] == 0, 1, column[index])
        cleared = xp.where(is_row, row * (units * is_pivot).sum(), right - column[:, None] * row)
        right, taken = xp.where(is_pivot, is_row * units, cleared), taken | is_pivot
    return right, xp.broadcast_to(~taken, right.shape)
