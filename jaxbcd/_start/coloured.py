"""Starts under coloured noise and feedback: a plain problem to search, and a noise model."""

from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
from jaxtyping import Array, Bool, Float

from jaxbcd._base.arrays import namespace
from jaxbcd._base.control import for_loop
from jaxbcd._base.linear import fft_length, matmul
from jaxbcd._filters import is_invertible, moving_sum, size_class
from jaxbcd._objective import Problem, Record, residual
from jaxbcd._objective.autoregression import (
    error_filter,
    past_products,
    predictor,
    usable_lags,
    with_past,
)
from jaxbcd._objective.problem import summed, sums_of_squares

_LAGS = 24
_STEPS = 8
# In samples.
_MEMORIES = (12, 25, 50, 100, 250, 800)


def prefiltered(problem: Problem) -> Problem:
    """A plain problem whose minimum is near the plant, whatever the noise and the loop.

    A long ARX model, A y = B u + e, holds under feedback too, and its A whitens the noise. Since A
    commutes with the plant, it can filter the records.
    """
    xp, plain = namespace(problem), problem.plain
    if not problem.stable:
        plain = replace(plain, groups=plain.each(lambda r: r._replace(u=r.centred_inputs)))
    slow = plain.each(lambda record: _slow_past(record, () if problem.stable else _MEMORIES))

    def products(record: Record, slow: Array) -> Array:
        signals = xp.concatenate([record.y[None], record.u])
        return past_products(record, signals, _LAGS, list(slow.reshape(-1, len(record.y))))

    # Under feedback, the present input already knows the present noise.
    used = usable_lags(problem.count, _LAGS) & (np.arange(_LAGS + 1) > 0)
    used = xp.stack([used] * (2 + max(problem.columns)))
    weights, of_slow = predictor(summed(plain.each(products, slow)), used)
    taps, of_slow = error_filter(weights), of_slow[:-1].reshape(len(used) + 1, -1, 1)

    def of_record(record: Record, slow: Array) -> Record:
        u = moving_sum(taps, record.u) - (of_slow[0] * slow[1:-1]).sum(axis=1)
        if problem.stable:
            y, valid = moving_sum(taps, record.y), with_past(record, _LAGS)
            valid = xp.where(valid.sum() > record.observations / 2, valid, record.seen)
        else:
            # An unstable response looks ahead, to inputs that answer the noise. So B u stands in.
            y = xp.stack(list(map(moving_sum, weights[1:], record.u))).sum(axis=0)
            y, valid = y + (of_slow * slow)[1:-1].sum(axis=(0, 1)), record.seen
        level = None if record.level is None else record.level * taps.sum() * problem.stable
        return record._replace(u=u, level=level, y=y * valid, weight=valid.astype(y.dtype))

    groups = plain.each(of_record, slow)
    count, energy, variation = sums_of_squares(groups)
    return replace(plain, groups=groups, count=count, energy=energy, variation=variation)


def _slow_past(
    record: Record, memories: tuple[int, ...]
) -> Float[Array, "signals memories samples"]:
    """Fading sums of the past of y, of each input, and of an impulse for what came before.

    An unstable plant's predictor remembers for as long as its poles take to grow.
    """
    xp, samples = namespace(record), len(record.y)
    if not memories:
        return xp.zeros((len(record.u) + 2, 0, samples), record.y.dtype)
    impulse = np.arange(samples) == record.clock.first
    signals = xp.concatenate([record.y[None], record.u, impulse[None].astype(record.y.dtype)])
    lag, size = np.arange(samples), 2 * fft_length(size_class(samples))
    taps = (np.exp(-lag / np.array(memories)[:, None]) * (lag > 0)).astype(signals.dtype)
    sums = xp.fft.irfft(xp.fft.rfft(signals, size)[:, None] * xp.fft.rfft(taps, size), size)
    return sums[..., :samples] * (4 * np.array(memories)[:, None] < record.length)


def first_noise_model(
    problem: Problem, x: Float[Array, " plain"], chooses: bool
) -> tuple[Float[Array, " p+q"], Bool[Array, " p+q"]]:
    """D and C for the residual of the plain `x`, and which of their coefficients to estimate.

    If it `chooses`, all lower orders compete by BIC. Gauss-Newton runs on the first taps of D/C.
    """
    assert problem.layout.noise is not None
    xp, (poles, zeros), plain = namespace(problem, x), problem.layout.noise, problem.plain
    lags, dtype = max(_LAGS, poles + zeros), x.dtype
    products = plain.total(lambda r: past_products(r, residual(plain, x, r)[None], lags))[:-1, :-1]
    products = products / xp.where(products[0, 0] > 0, products[0, 0], 1)
    orders = list(product(range(poles + 1), range(zeros + 1))) if chooses else [(poles, zeros)]
    active = np.array([np.r_[np.arange(poles) < p, np.arange(zeros) < q] for p, q in orders], bool)
    shifts = np.stack([np.eye(lags + 1, k=-lag, dtype=dtype) for lag in range(lags + 1)])
    identity = np.eye(poles + zeros, dtype=dtype)

    def step(turn: Any, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        noise, best, least = state
        divide = xp.linalg.inv(
            shifts[0] + (noise[:, poles:, None, None] * shifts[1 : zeros + 1]).sum(axis=1)
        )
        by_d = divide[:, :, 1 : poles + 1]
        taps = divide[:, :, :1] + matmul(by_d, noise[:, :poles, None])
        by_c = -matmul(shifts[1 : zeros + 1], matmul(divide, taps)[:, None])[..., 0].swapaxes(1, 2)
        # The first step fits D alone: at D = C = 1, their slopes are the same.
        moves = active & ((np.arange(poles + zeros) < poles) | (turn > 0))
        columns = xp.concatenate([xp.concatenate([by_d, by_c], axis=2) * moves[:, None], taps], 2)
        sums = matmul(columns.swapaxes(1, 2), matmul(products, columns))
        error, matrix = sums[:, -1, -1], sums[:, :-1, :-1]
        better = (error < least) & is_invertible(noise[:, poles:])
        best, least = xp.where(better[:, None], noise, best), xp.where(better, error, least)
        damped = matrix + identity * (1e-6 * matrix + 1e-3 * error[:, None, None] + 1e-30)
        change = xp.linalg.solve(damped, sums[:, :-1, -1:])[..., 0]
        return xp.where(better[:, None], noise - change, (noise + best) / 2), best, least

    none = xp.zeros(active.shape, dtype)
    first = none, none, xp.full(len(active), np.inf, dtype) + 0 * products[0, 0]
    _, best, least = for_loop(0, _STEPS, step, first)
    scores = problem.count * xp.log(least) + active.sum(axis=1) * xp.log(problem.count)
    return best[xp.argmin(scores)], xp.asarray(active)[xp.argmin(scores)]
