"""Starts under coloured noise and feedback: a plain problem to search, and a noise model."""

from dataclasses import replace
from functools import partial
from itertools import product

import numpy as np
from jaxtyping import Array, Bool, Float

from jaxbcd._base.arrays import namespace
from jaxbcd._base.control import map_rows
from jaxbcd._base.linear import fft_length, inverse_where, matmul, solve_where
from jaxbcd._filters import is_invertible, moving_sum, size_class
from jaxbcd._objective import Problem, Record, output_errors
from jaxbcd._objective.autoregression import (
    between_gaps,
    error_filter,
    past_products,
    ridged,
    usable_lags,
)
from jaxbcd._solvers.iteration import Run, Step, iterate

# The order of the long ARX model: several times that of any noise model that is likely.
_LAGS = 24
# Gauss-Newton steps on a first noise model. The solver takes it from there.
_STEPS = 8
# In samples. They span the growth times of unstable plants that are sampled as is usual.
_MEMORIES = (12, 25, 50, 100, 250, 800)


def prefiltered(problem: Problem) -> Problem:
    """A plain problem whose minimum is near the plant, whatever the noise and the loop.

    A long ARX model, A y = B u + e, holds under feedback too, and its A whitens the noise. Since A
    commutes with the plant, it can filter the records. Several outputs share one A.
    """
    xp, plain = namespace(problem), problem.plain
    if not problem.stable:
        plain = replace(plain, groups=plain.each(lambda r: r._replace(u=r.centred_inputs)))
    memories = () if problem.stable else _MEMORIES

    def products(record: Record) -> Array:
        signals, slow = xp.concatenate([record.y[None], record.u]), _slow_past(record, memories)
        return past_products(record, signals, _LAGS, list(slow.reshape(-1, len(record.y))))

    used = usable_lags(problem.count / problem.layout.outputs, _LAGS)
    taps, of_inputs = _arx(
        plain.by_output(plain.each_output(products)), used, len(plain.reads), len(memories)
    )

    def filtered_inputs(record: Record) -> Record:
        slow = _slow_past(record._replace(y=record.u[0]), memories)[1:-1]
        u = moving_sum(taps[: len(used)], record.u) + (taps[len(used) :, None] * slow).sum(axis=1)
        level = None if record.level is None else record.level * taps.sum() * problem.stable
        return record._replace(u=u, level=level)

    def filtered_output(record: Record, weights: Array) -> tuple[Array, Array]:
        if problem.stable:
            valid = between_gaps(record, _LAGS)[1]
            valid = xp.where(valid.sum() > record.observations / 3, valid, record.seen)
            return moving_sum(taps, record.y), valid
        # An unstable response looks ahead, to inputs that answer the noise. So B u stands in.
        recent = xp.stack(list(map(moving_sum, weights[:, : len(used)], record.u)))
        slow = weights[:, len(used) :, None] * _slow_past(record, memories)[1:-1]
        return (recent + slow.sum(axis=1)).sum(axis=0), record.seen.astype(recent.dtype)

    weights = tuple(xp.tile(of_inputs, (len(group.y), 1, 1)) for group in plain.groups)
    outputs, valid = zip(*plain.each_output(filtered_output, weights), strict=True)
    pairs = zip(plain.each(filtered_inputs), outputs, strict=True)
    groups = tuple(group._replace(y=y.reshape(group.y.shape)) for group, y in pairs)
    return replace(plain, groups=groups).weighted(valid)


def _arx(
    products: Float[Array, "outputs size size"], used: Array, inputs: int, memories: int
) -> tuple[Float[Array, " lags+memories"], Float[Array, "outputs inputs lags+memories"]]:
    """The A that all outputs share, and the B of each, from the `past_products` of each."""
    xp, lags = namespace(products), len(used)
    recent = np.arange((1 + inputs) * lags).reshape(-1, lags)
    slow = recent.size + np.arange((1 + inputs) * memories).reshape(1 + inputs, memories)
    of_output, *of_inputs = np.hstack([recent, slow])
    # Under feedback, the present input already knows the present noise.
    past = xp.tile(used & (np.arange(lags) > 0), 1 + inputs)
    free = xp.concatenate([past, np.ones(products.shape[1] - recent.size, bool)])
    is_input = ~np.isin(np.arange(len(free)), of_output)
    products = map_rows(partial(_with_noisy_inputs, free, np.concatenate(of_inputs)), products)
    weights = map_rows(
        lambda own: matmul(inverse_where(free & is_input, ridged(own)), own[:, of_output]), products
    )
    left = products[:, of_output[:, None], of_output] - matmul(products[:, of_output], weights)
    # Each output counts in proportion to what its inputs leave of it.
    sizes = xp.maximum(left[:, :1, :1], np.finfo(left.dtype).eps * products[:, :1, :1])
    pooled = (left / xp.where(sizes > 0, sizes, 1)).sum(axis=0)
    scale = (products[:, of_output, of_output] / xp.where(sizes > 0, sizes, 1)[:, 0]).sum(axis=0)
    taps = error_filter(solve_where(free[of_output], ridged(pooled, scale), pooled[0], scale)[None])
    return taps, matmul(weights, taps)[:, np.array(of_inputs)]


def _with_noisy_inputs(
    free: Bool[Array, " size"], of_inputs: np.ndarray, products: Float[Array, "size size"]
) -> Float[Array, "size size"]:
    """As if the inputs had white noise, of the share that the output's innovation has in it.

    Where a reference has no power, as above the end of a chirp, u is the controller's answer to y
    and nothing else. Any A then has a B that fits, and this picks the one with the least B.
    """
    xp, diagonal = namespace(products), products.diagonal()
    weights = solve_where(free, ridged(products), products[0], diagonal)
    variation = diagonal - products[-1] ** 2 / xp.maximum(diagonal[-1], 1)
    innovation = diagonal[0] - matmul(weights, products[0])
    share = xp.clip(innovation / xp.where(variation[0] > 0, variation[0], 1), 0, 1)
    return products + xp.diag(share * variation * np.isin(np.arange(len(free)), of_inputs))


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


def first_noise_models(
    problem: Problem, x: Float[Array, " plain"], chooses: bool
) -> tuple[Float[Array, "outputs p+q"], Bool[Array, "outputs p+q"]]:
    """D and C for each residual of the plain `x`, and which of their coefficients to estimate.

    If it `chooses`, all lower orders compete by BIC.
    """
    assert problem.layout.noise is not None
    plain, lags = problem.plain, max(_LAGS, sum(problem.layout.noise))

    def products(record: Record, error: Array) -> Array:
        return past_products(record, error[None], lags)[:-1, :-1]

    sums = plain.by_output(plain.each_output(products, output_errors(plain, x, plain)))
    arma = partial(_best_arma, *problem.layout.noise, chooses)
    return map_rows(lambda row: arma(*row), (sums, problem.counts))


def _best_arma(
    poles: int, zeros: int, chooses: bool, products: Float[Array, "lags+1 lags+1"], count: Array
) -> tuple[Float[Array, " p+q"], Bool[Array, " p+q"]]:
    """By Gauss-Newton steps on the first taps of D/C, for all orders at once."""
    xp, lags, dtype = namespace(products), len(products) - 1, products.dtype
    products = products / xp.where(products[0, 0] > 0, products[0, 0], 1)
    orders = list(product(range(poles + 1), range(zeros + 1))) if chooses else [(poles, zeros)]
    active = np.array([np.r_[np.arange(poles) < p, np.arange(zeros) < q] for p, q in orders], bool)
    shifts = np.stack([np.eye(lags + 1, k=-lag, dtype=dtype) for lag in range(lags + 1)])
    identity = np.eye(poles + zeros, dtype=dtype)

    def step(best: Array, state: tuple[Array, Array, Array]) -> Step:
        turn, noise, least = state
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
        noise = xp.where(better[:, None], noise - change, (noise + best) / 2)
        return Step(best, (turn + 1, noise, least), least.min(), xp.array(False))

    none = xp.zeros(active.shape, dtype)
    first = xp.array(0), none, xp.full(len(active), np.inf, dtype) + 0 * products[0, 0]
    run, (_, _, least) = iterate(step, Run.at(none, 1), first, _STEPS, unrolled=False)
    scores = count * xp.log(least) + active.sum(axis=1) * xp.log(count)
    return run.x[xp.argmin(scores)], xp.asarray(active)[xp.argmin(scores)]
