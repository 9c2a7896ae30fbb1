"""The noise of a response as a share of its size plus a floor: σ² = share² |G|² + floor².

Each channel has its own two numbers, the likeliest for complex Gaussian noise. Given their ratio
the level is a mean, so only the ratio is searched for.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from jaxbcd._base.arrays import is_traced, namespace
from jaxbcd._base.control import constant, while_loop

Lines = Float[Array, "*channels lines"]
Each = Float[Array, "*channels 1"]

# The precision of a prior on log(floor²/share²), whose standard deviation is then 140 dB. It only
# keeps the ratio finite where the data show no floor, or no share.
_PRIOR = 1e-3
# In that logarithm. The likelihood of one line changes from share to floor over about this range.
_LONGEST_STEP = 4.0
# Long steps cross 500 dB in 30 turns, and Newton's method then needs about five.
_MOST_TURNS = 50


class NoiseLaw(NamedTuple):
    """`floor` is relative to the largest |G|. Both it and `share` are standard deviations."""

    log_variance: Lines
    share: Float[Array, " *channels"]
    floor: Float[Array, " *channels"]


def noise_law(fitted: Lines, errors: Lines, seen: Bool[Array, "*channels lines"]) -> NoiseLaw:
    """From |G|² and |H − G|². A channel that is not `seen` at all gets arbitrary numbers."""
    xp, info = namespace(fitted, errors, seen), np.finfo(fitted.dtype)
    fitted, errors = (xp.where(seen, squares, 0) for squares in (fitted, errors))
    unit = xp.maximum(fitted, errors).max(axis=-1, keepdims=True)
    unit = xp.where(unit > 0, unit, 1)
    sizes = fitted / unit + info.tiny**0.5
    # On exact data the errors are rounding, which must not move the weights.
    errors = errors / unit + info.eps**1.5 * sizes
    seen = (seen | ~seen.any(axis=-1, keepdims=True)).astype(sizes.dtype)
    ratio = xp.exp(_likeliest_log_ratio(sizes, errors * seen, seen))
    level = _total(seen * errors / (sizes + ratio)) / _total(seen)
    floor = level * ratio / sizes.max(axis=-1, keepdims=True)
    log_variance = xp.log(sizes + ratio) + xp.log(level) + xp.log(unit)
    return NoiseLaw(log_variance, level[..., 0] ** 0.5, floor[..., 0] ** 0.5)


def _likeliest_log_ratio(sizes: Lines, errors: Lines, seen: Lines) -> Each:
    """The t that makes N log Σ(errors/v) + Σ log v least, with v = sizes + exp(t)."""
    xp, count = namespace(sizes, errors), _total(seen)
    middle = _total(seen * xp.log(sizes)) / count

    def newton_step(t: Each, sizes: Lines, errors: Lines, middle: Each) -> Each:
        of_floor = 1 / (1 + sizes * xp.exp(-t))
        misfits = errors * of_floor / _total(errors * of_floor)
        mean = _total(misfits * of_floor)
        slope = _total(seen * of_floor) - count * mean + _PRIOR * (t - middle)
        curvature = _total(seen * of_floor * (1 - of_floor)) + _PRIOR
        curvature -= count * (_total(misfits * of_floor * (1 - 2 * of_floor)) + mean**2)
        step = -slope / xp.maximum(curvature, _PRIOR / 100)
        return xp.clip(step, -_LONGEST_STEP, _LONGEST_STEP)

    def advance(state: tuple[Any, ...]) -> tuple[Any, ...]:
        turn, t, low, high, _ = state
        step = newton_step(t, *constant((sizes, errors, middle)))
        low, high = xp.where(step > 0, t, low), xp.where(step > 0, high, t)
        is_inside = (t + step >= low) & (t + step <= high)
        moved = xp.where(is_inside & (abs(step) < high - low), t + step, (low + high) / 2)
        return turn + 1, moved, low, high, abs(moved - t).max()

    start, close = constant(middle), np.finfo(sizes.dtype).eps ** 0.3
    first = xp.asarray(0), start, start - np.inf, start + np.inf, start.max() * 0 + 1
    t = while_loop(lambda s: (s[0] < _MOST_TURNS) & (s[-1] > close), advance, first)[1]
    # Newton steps from the minimum have its derivatives: two of them, up to the third order.
    for _ in range(2 * is_traced(t)):
        t = t + newton_step(t, sizes, errors, middle)
    return t


def relative_to_mean(logs: Lines, seen: Bool[Array, "..."], axes: tuple[int, ...]) -> Lines:
    """Logarithms of weights, less their mean over `axes`; and zero where they are not `seen`.

    With a geometric mean of 1, N log V is the likelihood, so fits with different weights compare.
    """
    xp = namespace(logs, seen)
    count = xp.maximum(seen.sum(axis=axes, keepdims=True), 1).astype(logs.dtype)
    return xp.where(seen, logs - xp.where(seen, logs, 0).sum(axes, keepdims=True) / count, 0)


def alive(response: Complex[Array, "*channels lines"], seen: Any) -> Bool[Array, "..."]:
    """The `seen` lines of the channels that are not all zero. Those would take all the weight."""
    return seen & (seen & (response != 0)).any(axis=-1, keepdims=True)


def first_weights(
    response: Complex[Array, "lines outputs inputs"],
    omega: Float[Array, " lines"],
    seen: Bool[Array, "lines outputs inputs"],
) -> Float[Array, "lines outputs inputs"]:
    """Before there is a model, the law comes from how |H| scatters about its two neighbours."""
    xp, order = namespace(response, omega, seen), namespace(omega).argsort(omega, stable=True)
    response, given = (xp.moveaxis(xp.asarray(v)[order], 0, -1) for v in (constant(response), seen))
    counts = alive(response, given)
    sizes = abs(xp.where(counts, response, 0))
    peak = sizes.max(axis=-1, keepdims=True)
    peak = xp.where(peak > 0, peak, 1)

    def with_neighbours(values: Array) -> Array:
        wide = xp.pad(values, ((0, 0), (0, 0), (1, 1)), "edge")
        return xp.stack([wide[..., :-2], values, wide[..., 2:]])

    before, own, after = with_neighbours(sizes / peak)
    fitted = (before**2 + own**2 + after**2) / 3
    is_inner = (np.arange(len(order)) > 0) & (np.arange(len(order)) < len(order) - 1)
    is_judged = with_neighbours(counts).all(axis=0) & is_inner
    law = noise_law(fitted, (before - 2 * own + after) ** 2 / 6, is_judged)
    shape = law.share[..., None] ** 2 * fitted + law.floor[..., None] ** 2
    logs = -xp.log(xp.where(is_judged.any(axis=-1, keepdims=True), shape, 1)) - 2 * xp.log(peak)
    weights = given * xp.exp(relative_to_mean(logs, counts, (1, 2)))
    return xp.moveaxis(weights, -1, 0)[xp.argsort(order)]


def _total(values: Lines) -> Each:
    return values.sum(axis=-1, keepdims=True)
