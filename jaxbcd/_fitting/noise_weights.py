"""`weight="auto"`: fit, estimate the noise from the residual, weigh by that, and fit again.

It sees only residuals, so it serves every kind of model. Once the weights have settled, the fit is
plain weighted least squares, and has the standard errors of that.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxbcd._base.arrays import namespace
from jaxbcd._base.control import constant, map_rows, while_loop
from jaxbcd._fitting.implausible import Masks
from jaxbcd._fitting.starting import Starts
from jaxbcd._fitting.task import Plan, Posed
from jaxbcd._objective import Problem, output_errors
from jaxbcd._objective.lines import by_channel, line_factors
from jaxbcd._records.noise_floor import alive, noise_law, relative_to_mean

# log w, with a mean of zero over the lines of each output.
LogWeights = Float[Array, "records outputs inputs lines"]

# The weights of a right model settle in about five rounds. Those of a wrong one may swing, so
# later rounds go only part of the way.
_FULL_ROUNDS, _MOST_ROUNDS, _PART = 6, 40, 0.6
# A solver that has run out of steps this often has no minimum for the weights to settle on.
_MOST_EXHAUSTED = 2
_OF_ONE_OUTPUT = (0, 2, 3)


class NoiseWeights(NamedTuple):
    """`levels` are the share and the floor of each channel, as in `NoiseLaw`."""

    logs: LogWeights
    levels: Float[Array, "channels 2"]


class _Round(NamedTuple):
    index: Any
    x: Float[Array, " unknowns"]
    weights: NoiseWeights
    change: Float[Array, ""]
    exhausted: Any


def settle_weights(
    plan: Plan, whole: Posed, kept: Masks | None, starts: Starts
) -> tuple[Starts, NoiseWeights]:
    """The weights that the fit with those weights gives back, and that fit as the start."""
    problem, x, limits = constant((whole.problem, starts.x[0], starts.limits))
    xp, settled = namespace(x, problem), np.finfo(x.dtype).eps ** 0.45

    def advance(last: _Round) -> _Round:
        fitted = with_weights(problem, last.weights.logs).weighted(kept)
        run = plan.solver._run(fitted, last.x, limits, False)
        logs, levels = _from_residual(fitted, run.x)
        change = xp.where(xp.isfinite(logs).all(), logs - last.weights.logs, 0)
        logs = last.weights.logs + xp.where(last.index < _FULL_ROUNDS, change, _PART * change)
        weights, exhausted = NoiseWeights(logs, levels), last.exhausted + run.exhausted
        return _Round(last.index + 1, run.x, weights, abs(change).max(), exhausted)

    def goes_on(last: _Round) -> Any:
        # A choice among structures has no use for the exact weights of the wrong ones.
        most = _FULL_ROUNDS if plan.guesses else _MOST_ROUNDS
        has_time = (last.index < most) & (last.exhausted < _MOST_EXHAUSTED)
        return has_time & (last.change > settled)

    logs, zero = _logs_of(problem)[0], xp.asarray(0)
    first = NoiseWeights(logs, xp.zeros((np.prod(logs.shape[:-1]), 2), x.dtype))
    last = while_loop(goes_on, advance, _Round(zero, x, first, xp.ones_like(x[0]), zero))
    fitted = with_weights(problem, last.weights.logs).weighted(kept)
    return _starting_at(last.x, starts, fitted), last.weights


def with_weights(problem: Problem, logs: LogWeights) -> Problem:
    """With these weights in place of the first ones, which also had a geometric mean of 1."""
    xp, (first, seen) = namespace(problem, logs), _logs_of(problem)
    factors = xp.repeat(seen * xp.exp((logs - first) / 2), 2, axis=-1)
    return problem.weighted((factors.reshape(-1, factors.shape[-1]),))


def weights_near(
    whole: Problem, kept: Masks | None, logs: LogWeights, minimum: Callable[[Problem], Array]
) -> LogWeights:
    """Settled weights, as a function of the problem. `minimum` gives the fit for any weights."""

    def unsettled(logs: LogWeights) -> LogWeights:
        fitted = with_weights(whole, logs).weighted(kept)
        return logs - _from_residual(fitted, minimum(fitted)).logs

    def solve(apply: Callable[[Array], Array], right: Array) -> Array:
        return lax.custom_linear_solve(apply, right, _by_rounds, _by_rounds)

    return lax.custom_root(unsettled, logs, lambda _, known: known, solve)


def _by_rounds(apply: Callable[[Array], Array], right: Array) -> Array:
    """Solve a linear equation as the rounds solve theirs. If they do not settle, it is NaN."""
    allowed = np.finfo(right.dtype).eps ** 0.5 * abs(right).max()

    def advance(state: tuple[Any, Array, Array]) -> tuple[Any, Array, Array]:
        index, found, _ = state
        left = right - apply(found)
        return index + 1, found + jnp.where(index < _FULL_ROUNDS, left, _PART * left), left

    def goes_on(state: tuple[Any, Array, Array]) -> Array:
        return (state[0] < 3 * _MOST_ROUNDS) & (abs(state[2]).max() > allowed)

    _, found, left = while_loop(goes_on, advance, (jnp.asarray(0), right, right))
    return jnp.where(abs(left).max() > allowed, np.nan, found)


def _logs_of(problem: Problem) -> tuple[LogWeights, Array]:
    """Of the weights that it has; and which lines have one."""
    xp, factors = namespace(problem), line_factors(problem)
    logs = 2 * xp.log(xp.where(seen := factors > 0, factors, 1))
    return relative_to_mean(logs, seen, _OF_ONE_OUTPUT), seen


def _from_residual(fitted: Problem, x: Float[Array, " unknowns"]) -> NoiseWeights:
    xp, factors = namespace(fitted, x), line_factors(fitted)
    signals = fitted.groups[0].y, output_errors(fitted, x, fitted)[0]
    measured, errors = (by_channel(fitted, s) / xp.where(factors > 0, factors, 1) for s in signals)
    seen = alive(measured, factors > 0)
    sizes, squares = (z.real**2 + z.imag**2 for z in (measured - errors, errors))
    law = noise_law(sizes, squares, seen)
    levels = xp.stack([law.share, law.floor], axis=-1) * seen.any(axis=-1, keepdims=True)
    logs = relative_to_mean(-law.log_variance, seen, _OF_ONE_OUTPUT)
    return NoiseWeights(logs, levels.reshape(-1, 2))


def _starting_at(x: Float[Array, " unknowns"], starts: Starts, fitted: Problem) -> Starts:
    """The search ranked its runners-up under the first weights, so they are scored again."""
    xp, minima = namespace(x), starts.minima
    if not fitted.layout.is_projected:
        points = xp.concatenate([x[None], minima.x[0, 1:]])
        errors = map_rows(lambda at: (output_errors(fitted, at, fitted)[0] ** 2).sum(), points)
        is_rival = xp.isfinite(minima.error[0]) & (errors >= errors[0])
        minima = minima._replace(x=points[None], error=xp.where(is_rival, errors, np.inf)[None])
    return starts._replace(x=x[None], minima=minima)
