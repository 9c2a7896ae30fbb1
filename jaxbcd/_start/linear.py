"""Starts for a frequency response with one block on each input, where linear fits find them."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jaxtyping import Array, Float

from jaxbcd._base.arrays import namespace
from jaxbcd._base.control import choose, when, while_loop
from jaxbcd._filters import is_stable
from jaxbcd._models.modes import poles_of
from jaxbcd._models.order import Order
from jaxbcd._objective import Limits, Problem
from jaxbcd._solvers import Stopping, minimise, reweighted
from jaxbcd._start.delays import DelayGrid, strongest_channel
from jaxbcd._start.restarts import Minima, with_minimum

# The first denominators: their damping, and how far their places go from those of the lines
# towards even steps on a logarithmic axis. Each is tried only while no model is adequate.
_FIRST = np.array([[0.2, 0.0], [1.0, 1.0], [0.02, 0.0], [0.05, 1.0], [1.0, 0.0]])
_DELAYS = DelayGrid(step=1.0, most=48)


def suits(problem: Problem, orders: Sequence[Order | None]) -> bool:
    columns = [column for column, order in zip(problem.columns, orders, strict=True) if order]
    is_lone = len(set(columns)) == len(columns)
    return problem.is_spectral and is_lone and not problem.layout.is_projected


def linear_minima(
    problem: Problem,
    x: Float[Array, " unknowns"],
    limits: Limits,
    orders: Sequence[Order | None],
    is_adequate: Callable[[Problem, Array], Array],
    brief: bool,
) -> Minima:
    """A `brief` search for a delay makes one round of it, since the orders may be too low."""
    xp, layout = namespace(x), problem.layout
    low, high = (layout.split(side).delay for side in limits)
    delays = _DELAYS.count(xp.max(high - low, initial=0)).astype(np.int32)
    ranged = [block for block, order in enumerate(orders) if order and order._delay_range]
    # Inputs do not interact, so each delay is sought in turn, with the others at their best.
    turns, seekers = delays * max(len(ranged), 1), xp.asarray(ranged or [0])
    likely = [
        _DELAYS.narrowed(*strongest_channel(problem, column), low[block, 0], high[block, 0])
        if block in ranged
        else (low[block].sum(), high[block].sum())
        for block, column in enumerate(problem.columns)
    ]
    # Rounds take turns between the likely part of each range, and all of it.
    ranges = xp.stack([xp.asarray(likely).T[..., None][..., : low.shape[1]], xp.stack([low, high])])
    rounds = 1 if brief and ranged else len(_FIRST)

    def attempt(state: tuple[Any, Minima, Any]) -> tuple[Any, Minima, Any]:
        turn, minima, _ = state
        share = ((turn % delays + 0.5) / delays).astype(x.dtype)
        seeks = np.arange(layout.blocks)[:, None] == seekers[turn % turns // delays]
        first, last = ranges[turn // turns % 2]
        delay = xp.where(seeks, first + share * (last - first), layout.split(minima.x[0]).delay)
        spread = xp.asarray(_FIRST, x.dtype)[xp.maximum(turn, 0) // turns]
        a = _spread_poles(problem, orders, *spread)
        start = xp.clip(layout.join(a, 0, delay, 0, 0).astype(x.dtype), *limits)
        start = _mirrored(problem, reweighted(problem, start, limits.free)[0], orders)

        def refined() -> Minima:
            to_beat = xp.where(turn == 0, np.inf, minima.error[0])
            stopping = Stopping(40, 1e-7, 0.1 / problem.count, to_beat)
            run, error, _, _ = minimise(problem, start, limits, stopping)
            among = with_minimum(problem, minima, run.x, error)
            return choose(turn == 0, Minima.only(run.x, error), among)

        found = when(turn >= 0, refined, Minima.only(xp.clip(start, *limits)))
        ends = (turn + 1) % turns == 0
        return turn + 1, found, when(ends, lambda: is_adequate(problem, found.x[0]), ends)

    # With no delay to seek, a linear fit is mostly adequate as it is. Turn −1 tries that.
    first = xp.asarray(0 if ranged else -1, np.int32), Minima.only(x), xp.array(False)
    return while_loop(lambda s: ~s[2] & (s[0] < rounds * turns), attempt, first)[1]


def _spread_poles(
    problem: Problem, orders: Sequence[Order | None], damping: Array, evenness: Array
) -> Float[Array, "blocks poles"]:
    """Denominators with pairs of poles across the band."""
    clock = problem.groups[0].clock
    assert clock.omega is not None
    xp, omega = namespace(problem, damping), clock.omega[0]
    count = (omega > 0).sum()

    def of_block(poles: int) -> Array:
        shares = ((np.arange(-(-poles // 2)) + 0.5) / max(-(-poles // 2), 1)).astype(omega.dtype)
        at_lines = omega[len(omega) - count + (shares * count).astype(int)]
        even = omega[len(omega) - count] ** (1 - shares) * omega[-1] ** shares
        polynomial = xp.ones(1, omega.dtype)
        for index, lag in enumerate(at_lines ** (evenness - 1) / even**evenness):
            pair = [xp.ones_like(lag), 2 * damping * lag, lag**2]
            factor = pair if 2 * index + 1 < poles else [pair[0], lag]
            polynomial = xp.convolve(polynomial, xp.stack(factor))
        return xp.pad(polynomial[1:], (0, problem.layout.poles - poles))

    return xp.stack([of_block(order.poles if order else 0) for order in orders])


def _mirrored(problem: Problem, x: Array, orders: Sequence[Order | None]) -> Array:
    """With unstable poles reflected, which keeps the magnitude. Solvers can do that up to two."""
    xp, parts = namespace(x), problem.layout.split(x)
    if not problem.stable or problem.layout.poles <= 2:
        return x

    def of_block(a: Array, order: Order | None) -> Array:
        if not order or order.poles <= 2:
            return a
        lags = 1 / poles_of(xp.append(a[: order.poles][::-1], 1).astype(a.dtype))[0]
        stable = xp.poly(-abs(lags.real) + 1j * lags.imag).real[1:].astype(a.dtype)
        return xp.concatenate([stable, a[order.poles :]])

    def reflect() -> Array:
        return problem.layout.join(xp.stack(list(map(of_block, parts.a, orders))), *parts[1:])

    return when(~is_stable(parts.a, problem.poles).all(), reflect, x)
