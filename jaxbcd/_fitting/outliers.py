"""Finding the outputs that a robust fit leaves out.

Once they are found, the fit is plain least squares on the rest. So its standard errors and its
derivatives need no theory of their own.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from jaxbcd._assessment.diagnosis import rounding_level
from jaxbcd._assessment.flaws import SPIKE, abrupt, centre_and_std, changes_of, find_flaws, median
from jaxbcd._base.arrays import namespace
from jaxbcd._base.control import constant, when, while_loop
from jaxbcd._objective import Limits, Problem, Record, residual
from jaxbcd._records.data import Data
from jaxbcd._solvers import Stopping, minimise

_WINDOW = 7
# Weights first fall smoothly with the residual, which cannot lock in a wrong choice.
_SOFT_ROUNDS, _MOST_ROUNDS = 5, 14
# Overload codes such as 9.9e37 are cut to this many spans of the output, to save its digits.
_WILDEST = 1e3

Masks = tuple[Bool[Array, "records samples"], ...]


class Outliers(NamedTuple):
    """For each group of records, which outputs are kept; and how many others looked sound."""

    kept: Masks
    smooth: Float[Array, ""]


class _Round(NamedTuple):
    index: Any
    x: Float[Array, " unknowns"]
    weights: tuple[Float[Array, "records samples"], ...]
    outliers: Outliers
    is_settled: Bool[Array, ""]


def tamed(data: Data) -> Data:
    """With wild outputs, which will be left out anyway, brought nearer."""
    xp, y = namespace(data), constant(data.y)
    seen = data._usable
    smooth = _running_median(y, seen)
    low, high = xp.where(seen, smooth, np.inf).min(), xp.where(seen, smooth, -np.inf).max()
    margin = xp.where(high > low, _WILDEST * (high - low), np.inf)
    wild = seen & ((y < low - margin) | (y > high + margin))
    return data._replace(y=xp.where(wild, xp.clip(y, low - margin, high + margin), data.y))


def find_outliers(
    problem: Problem,
    x: Float[Array, " unknowns"],
    limits: Limits,
    search: Callable[[Problem], Array] | None,
    unknown_past: bool,
) -> tuple[Array, Outliers]:
    """Reweight and refit until the outliers stay the same. `search` gives a start for a problem."""
    xp = namespace(x)

    def advance(last: _Round) -> _Round:
        weighted, x = problem.weighted(last.weights), last.x
        if search:
            # The outliers that were left may have misled the first search.
            x = when(
                (last.index == 0) | (last.index == _SOFT_ROUNDS),
                lambda: search(weighted),
                x,
            )
        x = minimise(weighted, x, limits, Stopping(50, 1e-6)).run.x
        warm_up = problem.layout.split(x).delay.max() + 1 if unknown_past else None
        judge = partial(_judged, problem, x, rounding_level(weighted), warm_up)
        soft, hard, kept, smooth = zip(*problem.each(judge, plausible), strict=True)
        is_soft = last.index < _SOFT_ROUNDS - 1
        weights = tuple(xp.where(is_soft, *pair) for pair in zip(soft, hard, strict=True))
        same = xp.stack([(a == b).all() for a, b in zip(weights, last.weights, strict=True)]).all()
        outliers = Outliers(kept, xp.concatenate(smooth).sum())
        return _Round(last.index + 1, x, weights, outliers, same & (last.index >= _SOFT_ROUNDS))

    plausible = problem.each(_plausible)
    weights = tuple(mask.astype(x.dtype) for mask in plausible)
    first = _Round(
        xp.asarray(0), x, weights, Outliers(plausible, xp.zeros_like(x[0])), xp.array(False)
    )
    last = while_loop(lambda r: ~r.is_settled & (r.index < _MOST_ROUNDS), advance, first)
    return last.x, last.outliers


def _plausible(record: Record) -> Bool[Array, " samples"]:
    """Hampel's test, which needs no model: near the median of the neighbouring outputs."""
    xp, deviation = namespace(record), record.y - _running_median(record.y, record.seen)
    _, std = centre_and_std(deviation, record.seen & (deviation != 0))
    _, spread = centre_and_std(record.y, record.seen)
    return record.seen & ~(abs(deviation) > xp.maximum(SPIKE * std, spread))


def _judged(
    problem: Problem,
    x: Array,
    floor: Array,
    warm_up: Array | None,
    record: Record,
    plausible: Array,
) -> tuple[Array, Array, Array, Array]:
    """Smooth weights and hard ones for the next round; what to keep; how many others look sound."""
    xp, error = namespace(x), residual(problem, x, record)
    flaws, changes = find_flaws(record, error, floor), changes_of(record, floor)
    usable = record.seen & ~(flaws.clipped | flaws.frozen | flaws.stale)
    # Misfit during a warm-up is the unknown past's, which the fit itself deals with.
    judged = usable if warm_up is None else usable & (record.clock.times(len(error)) >= warm_up)
    centre, std = centre_and_std(
        error, judged & (~changes.repeats | (2 * changes.repeats.sum() > record.observations))
    )
    std = xp.maximum(std, changes.quantum / 2)
    deviations = (error - centre) / std
    # Gaussian noise exceeds this about once in 200 records, whatever their length.
    far = judged & (abs(deviations) > xp.sqrt(2 * xp.log(record.length) + 7))
    soft = judged / xp.sqrt(1 + (deviations / 2) ** 2)
    smooth = far & ~abrupt(far, error - centre, changes)
    kept = xp.where(judged, ~far, usable & plausible)
    return soft.astype(x.dtype), (judged & ~far).astype(x.dtype), kept, smooth.sum().astype(x.dtype)


def _running_median(y: Float[Array, " samples"], seen: Array) -> Float[Array, " samples"]:
    places = np.arange(len(y)) + np.arange(_WINDOW)[:, None] - _WINDOW // 2
    xp, inside = namespace(y, seen), (places >= 0) & (places < len(y))
    values, among = (xp.take(row, places, mode="clip") for row in (y, seen))
    return xp.where(seen, median(values, among & inside), 0)
