"""The limits of a modal problem.

A factor can pass between a shape and its participation, so one entry of that is held. And a spare
mode would run off without end, so modes are kept where the records could show them.
"""

from typing import Any

import numpy as np
from jaxtyping import Array, Float

from jaxbcd._base.arrays import namespace
from jaxbcd._base.control import constant
from jaxbcd._models.modal import times
from jaxbcd._objective.layout import Limits
from jaxbcd._objective.separable.posing import Scales
from jaxbcd._objective.separable.sharing import Separable

# In radians a sample. Under a hold, a faster mode would be an alias.
_FASTEST_HELD, _FASTEST = 0.995 * np.pi, 10 * np.pi
# No mode takes more than this many records to turn by a radian, or to decay.
_LONGEST = 30.0
_MOST_DAMPING = 30.0


def confined(
    problem: Separable, x: Float[Array, " unknowns"], scales: Scales
) -> tuple[Float[Array, " unknowns"], Limits]:
    """The same model with each participation 1 at its largest entry, and the limits around it."""
    modal, layout, xp = problem.sharing.modal, problem.layout, namespace(x, scales)
    assert modal is not None
    (a, b, delay, *_), first, units = layout.split(x), 1 + modal.rigid, scales.inputs
    placed = (problem.poles > 0)[:, None]
    is_held = any(group.clock.hold != "periodic" for group in problem.groups)
    slowest = _LONGEST * problem.duration
    fastest = (_FASTEST_HELD if is_held else _FASTEST) ** -2
    a2 = xp.where(placed, xp.clip(a[:, 1:], fastest, slowest**2), 1)
    most = constant(2 * _MOST_DAMPING * a2**0.5)
    least = constant(2 * a2 / slowest) if problem.stable else -most
    lower, upper = (
        xp.concatenate([a1, xp.full_like(a1, a2)], axis=1) * placed
        for a1, a2 in ((least, fastest), (most, slowest**2))
    )

    rows = [(b[:1], xp.zeros((1, 0), bool)), _pivoted_rigid(b[1:first, : len(units)], units)]
    damping = xp.clip(a[:, :1], least, most)[first:] / (2 * a2[first:] ** 0.5)
    parts = modal._parts * (modal.rank == 1)
    right = b[first:, : len(units) * parts].reshape(len(damping), len(units), parts)
    rows.append(_pivoted(right, damping, units) if parts else (b[first:], b[first:, :0] > 0))
    b, moves = (
        xp.concatenate([xp.pad(row, ((0, 0), (0, layout.terms - row.shape[1]))) for row in kind])
        for kind in zip(*rows, strict=True)
    )
    moves &= (problem.poles == problem.wanted)[:, None]
    ends = np.broadcast_to(modal.delay, 2)[:, None, None] * np.eye(layout.blocks, 1)
    ends = ends[..., : int(layout.delayed)]
    limits = Limits(
        layout.join(lower, xp.where(moves, -np.inf, b), ends[0] / scales.time, 0, 0).astype(
            x.dtype
        ),
        layout.join(upper, xp.where(moves, np.inf, b), ends[1] / scales.time, 0, 0).astype(x.dtype),
    )
    return xp.clip(layout.join(a, b, delay, 0, 0).astype(x.dtype), *limits), limits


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
