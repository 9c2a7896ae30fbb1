"""Where a new block might go: the best denominator of all, and the best of a few other kinds."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxbcd._models.order import Order
from jaxbcd._objective import Limits, Problem
from jaxbcd._start.scoring import Atoms, atoms_for, explained, strongest_lags

_DELAY_RANGES = 5
_DELAYS_PER_RANGE = 20
# Above this many blocks, time is better spent on revisits than on more proposals.
_MANY_BLOCKS = 12
_BROAD = 0.3


class Proposals(NamedTuple):
    block: Int[Array, " proposals"]
    a: Float[Array, "proposals poles"]
    delay: Float[Array, " proposals"]


def count_of_proposals(orders: Sequence[Order]) -> int:
    return (3 if len(orders) <= _MANY_BLOCKS else 2) + _DELAY_RANGES * _seeks_delay(orders)


def propose(
    problem: Problem,
    x: Float[Array, " unknowns"],
    placed: Bool[Array, " blocks"],
    limits: Limits,
    orders: Sequence[Order],
) -> Proposals:
    """Proposals for the blocks not yet `placed`, from the residual at `x`.

    The best score can mislead: it leaves out how the placed blocks would adapt, and it blurs
    slow poles and delays. So the others are beside a placed mode, of another kind than the best,
    and in each part of the range of delays.
    """
    atoms = atoms_for(problem)
    delays = _delays(problem, x, limits, _seeks_delay(orders))
    scores = _scores(problem, x, atoms, delays, orders)
    # What is out of bounds or out of favour stays possible, for when nothing else is.
    scores *= jnp.where(_within(problem, atoms, limits), 1, 1e-6).astype(x.dtype)[:, None]
    suits = atoms.poles == np.array([max(order.poles, 1) for order in orders])[:, None]
    scores = jnp.where((suits & ~placed[:, None])[:, None], scores, -1)

    log_frequency, broad = np.log(atoms.frequency).astype(x.dtype), atoms.damping > _BROAD
    best = jnp.argmax(scores) % len(broad)
    apart = jnp.abs(log_frequency - jnp.asarray(log_frequency)[best]) > 1.5
    kinds: list[Any] = [
        np.True_,
        _beside_modes(problem, x, atoms)[:, None],
        broad & (apart | ~jnp.asarray(broad)[best]),
    ]
    ranges = np.arange(delays.shape[1])[:, None] // _DELAYS_PER_RANGE
    kinds = [
        (ranges == part) & broad for part in range(_DELAY_RANGES * _seeks_delay(orders))
    ] + kinds
    among = jnp.stack(
        [jnp.broadcast_to(k, scores.shape) for k in kinds[: count_of_proposals(orders)]]
    )
    favoured = jnp.where(among | (scores < 0), scores, 1e-9 * scores).reshape(len(among), -1)
    block, delay, atom = jnp.unravel_index(jnp.argmax(favoured, axis=1), scores.shape)
    a = jnp.asarray(atoms.a[:, : problem.layout.poles], x.dtype)
    return Proposals(block, a[atom], delays[block, delay])


def _seeks_delay(orders: Sequence[Order]) -> bool:
    return any(order._delay_range for order in orders)


def _delays(
    problem: Problem, x: Array, limits: Limits, seeks: bool
) -> Float[Array, "blocks delays"]:
    """A grid over each block's range, as far as the records could show it.

    Over a wide range that could miss a fast response, so a part with a step of one sample leads
    up to the strongest correlation.
    """
    low, high = (problem.layout.split(side).delay.sum(axis=1, keepdims=True) for side in limits)
    if not seeks:
        return low
    count = (_DELAY_RANGES - 1) * _DELAYS_PER_RANGE
    steps = (np.arange(count, dtype=x.dtype) + 0.5) / count
    coarse = low + (jnp.clip(problem.duration, low, high) - low) * steps
    peak = strongest_lags(problem, x, low, high + _DELAYS_PER_RANGE / 2)
    fine = peak + 1.5 - np.arange(_DELAYS_PER_RANGE, dtype=x.dtype)
    return jnp.concatenate([coarse, jnp.clip(fine, low, high)], axis=1)


def _scores(
    problem: Problem, x: Array, atoms: Atoms, delays: Array, orders: Sequence[Order]
) -> Float[Array, "blocks delays atoms"]:
    columns = np.array(problem.columns)
    # Without delays, the blocks on one input share their scores.
    keys = np.arange(len(orders)) if problem.layout.delayed else columns
    _, sources, source_of = np.unique(keys, return_index=True, return_inverse=True)
    shares = explained(problem, x, atoms, jnp.asarray(columns[sources]), delays[sources])
    # Taking the integrators out of a block leaves a fraction that has a zero.
    has_zero = [order.poles == 2 and order.zeros + order.integrators > 0 for order in orders]
    return jnp.nan_to_num(shares[source_of, :, np.array(has_zero, int)])


def _within(problem: Problem, atoms: Atoms, limits: Limits) -> Bool[Array, "blocks atoms"]:
    """Which atoms meet the limits, give or take a step of the grid."""
    poles = problem.layout.poles
    lower, upper = (problem.layout.split(side).a[:, None] for side in limits)
    sets_frequency = np.arange(1, poles + 1) == atoms.poles[:, None]
    slack = np.where(sets_frequency, 1 + 2 * np.minimum(atoms.damping, _BROAD)[:, None], 3)
    least, most = (
        (atoms.a[:, :poles] * factor).astype(lower.dtype) for factor in (1 / slack, slack)
    )
    return jnp.all((most >= lower) & (least <= upper), axis=-1)


def _beside_modes(problem: Problem, x: Array, atoms: Atoms) -> Bool[Array, "blocks atoms"]:
    """Atoms within a placed mode on the same input, which may be standing in for two."""
    a, is_mode = problem.layout.split(x).a, problem.poles == 2
    lag = jnp.sqrt(jnp.where(is_mode, a[:, -1], 1))[:, None]
    width, damping = a[:, :1] / (2 * lag), atoms.damping.astype(x.dtype)
    distance = jnp.abs(np.log(atoms.frequency).astype(x.dtype) + jnp.log(lag))
    near = (distance < 2 * width + damping) & (damping < width + damping.min())
    columns = np.array(problem.columns)
    neighbours = (columns[:, None] == columns) & is_mode
    return neighbours.astype(x.dtype) @ near.astype(x.dtype) > 0
