"""Safeguarded steps on all blocks at once."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxbcd._arrays import as_count
from jaxbcd._linear import solve_where
from jaxbcd._objective import Limits, Normal, Problem, normal_equations, prepared
from jaxbcd._solvers.iteration import Run, as_tolerance, choose, is_small, loop, relative_change
from jaxbcd._solvers.region import bounded_step, moved, next_reach, stays_stable, trusted

_FIRST_DAMPING = 1e-4
_MOST_DAMPING = 1e10
# Steps too small for the cost to judge are taken on trust, this many in a row.
_MOST_UNJUDGED = 8


@dataclass(frozen=True)
class Joint:
    """Levenberg-Marquardt steps on all blocks at once. V does not rise, and poles stay stable.

    Each step solves (Σφ̂φ̂ᵀ + λD) δ = Σφ̂e. Numerators, offsets and initial states are not damped,
    and a step is judged at their best values (variable projection).

    Args:
        steps: The most steps to try.
        tol: Stop when the next relative change of the parameters would be below this;
            0 runs every step.
    """

    steps: int = 300
    tol: float = 1e-10

    def __post_init__(self) -> None:
        object.__setattr__(self, "steps", as_count("steps", self.steps, 1))
        object.__setattr__(self, "tol", as_tolerance(self.tol))

    def _run(self, problem: Problem, x: Array, limits: Limits, unrolled: bool) -> Run:
        run, _ = levenberg_marquardt(prepared(problem), x, limits, self, unrolled=unrolled)
        return run


class _Point(NamedTuple):
    """A point, with the step in the linear unknowns that is best there and the error it leaves."""

    x: Float[Array, " unknowns"]
    normal: Normal
    settling: Float[Array, " unknowns"]
    error: Float[Array, ""]
    rounding: Float[Array, ""]


class _Trial(NamedTuple):
    """The next point to evaluate. One that `only_settles` is accepted whatever its error."""

    x: Float[Array, " unknowns"]
    promised: Float[Array, ""]
    change: Float[Array, ""]
    only_settles: Bool[Array, ""]


class _State(NamedTuple):
    point: _Point
    trial: _Trial
    damping: Float[Array, ""]
    reach: Float[Array, " unknowns"]
    unjudged: Int[Array, ""]
    done: Bool[Array, ""]
    history: Float[Array, " most"]
    evaluations: Int[Array, ""]


def levenberg_marquardt(
    problem: Problem,
    x: Float[Array, " unknowns"],
    limits: Limits,
    solver: Joint,
    negligible: Any = 0.0,
    unrolled: bool = False,
) -> tuple[Run, Normal]:
    """The run, and the last normal equations with a safe bound on the error at the run's end.

    It also stops when a step promises less than the share `negligible` of the error.
    """
    linear = jnp.isinf(limits.lower) & jnp.isinf(limits.upper) & problem.layout.linear

    def propose(point: _Point, damping: Array, reach: Array, settles: Array) -> _Trial:
        region = trusted(problem, point.x, limits)
        damped = _damped(problem, point, jnp.where(linear, 0, damping))
        step = bounded_step(damped, point.x, region, reach, unrolled)
        return _Trial(
            jnp.where(settles, point.x + point.settling, moved(point.x, step, region)),
            _gain(point.normal, step) - (point.normal.error - point.error),
            relative_change(problem, step, point.x, point.normal.weight),
            settles,
        )

    def advance(state: _State) -> _State:
        """Evaluate the trial, keep the better point, and propose the next trial."""
        old, tried, is_first = state.point, state.trial, state.evaluations == 0
        new = _evaluated(problem, tried.x, linear)
        gain = old.error - new.error
        as_good = gain >= new.rounding - 3 * old.rounding
        accepted = tried.only_settles | (as_good & stays_stable(problem, new.x, limits))
        judged = ~accepted | (tried.promised > 2 * old.rounding)
        point = choose(accepted, new, old)

        slopes = _reduced_descent(old), _reduced_descent(new)
        reach = next_reach(problem, state.reach, old.x, new.x - old.x, *slopes)
        ratio = jnp.where(judged, gain / jnp.where(judged, tried.promised, 1), 1)
        keeps_damping = tried.only_settles | jnp.any(reach < state.reach)
        damping = jnp.where(keeps_damping, state.damping, _adapted(state.damping, accepted, ratio))

        # The slopes in a_j are proportional to the numerator, so a poor one is mended first.
        stale = _is_stale(problem, point, jnp.where(accepted, 0.1, 1e-3))
        trial = propose(point, damping, reach, stale & (is_first | ~tried.only_settles))
        unjudged = jnp.where(judged | tried.only_settles, 0, state.unjudged + 1)
        # Steps shrink at a steady rate, which foretells the one after this.
        rate = jnp.where(accepted & ~tried.only_settles, trial.change / tried.change, 1)
        done = is_small(trial.change * jnp.clip(rate, 0.01, 1), solver.tol)
        done |= (solver.tol > 0) & ((unjudged > _MOST_UNJUDGED) | (damping > _MOST_DAMPING))
        done |= (trial.promised > 0) & (trial.promised < negligible * point.error) & (damping < 1)
        done = (done & ~trial.only_settles) | ~jnp.isfinite(point.error)
        recorded = jnp.where(is_first, point.normal.error, point.error)
        history = state.history.at[state.evaluations].set(recorded, mode="drop")
        return _State(point, trial, damping, reach, unjudged, done, history, state.evaluations + 1)

    most = solver.steps + 1
    first = _first_state(x, solver.steps)
    last = loop(lambda s: ~s.done & (s.evaluations < most), advance, first, most, unrolled)
    point, trial = last.point, last.trial
    # A step too small for the cost to judge needs no check, and gains digits for free.
    harmless = (trial.promised < point.rounding) & (trial.change < 1e-6)
    harmless &= stays_stable(problem, trial.x, limits)
    end = jnp.where(harmless, trial.x, point.x + point.settling)
    end = jnp.where(jnp.isfinite(end).all(), end, x)
    steps = jnp.minimum(last.evaluations, solver.steps)
    run = Run(end, last.history, steps, ~last.done, jnp.array(False))
    return run, point.normal._replace(error=point.error + point.rounding)


def _first_state(x: Float[Array, " unknowns"], steps: int) -> _State:
    """The start is the first trial, so that the normal equations are compiled only once."""
    zero, zeros = jnp.zeros((), x.dtype), jnp.zeros_like(x)
    blank = Normal(zero, zeros, jnp.outer(zeros, zeros), zeros, zero)
    return _State(
        point=_Point(x, blank, zeros, zero, zero),
        trial=_Trial(x, zero, zero, jnp.array(True)),
        damping=zero + _FIRST_DAMPING,
        reach=zeros + jnp.inf,
        unjudged=jnp.array(0),
        done=jnp.array(False),
        history=jnp.zeros(steps, x.dtype),
        evaluations=jnp.array(0),
    )


def _evaluated(problem: Problem, x: Float[Array, " unknowns"], linear: Array) -> _Point:
    normal = normal_equations(problem, x)
    settling = solve_where(linear, normal.matrix, normal.descent, normal.weight)
    rounding = 8 * jnp.finfo(x.dtype).eps * jnp.sum(normal.weight * settling**2)
    error = normal.error - _gain(normal, settling)
    return _Point(x, normal, settling, error, normal.rounding + rounding)


def _gain(normal: Normal, step: Float[Array, " unknowns"]) -> Float[Array, ""]:
    """The fall in the error that the linearised model expects of a step."""
    return jnp.sum(step * (2 * normal.descent - jnp.sum(normal.matrix * step, axis=1)))


def _reduced_descent(point: _Point) -> Float[Array, " unknowns"]:
    return point.normal.descent - jnp.sum(point.normal.matrix * point.settling, axis=1)


def _adapted(damping: Array, accepted: Array, ratio: Array) -> Float[Array, ""]:
    """The damping after a step that gained the share `ratio` of what it promised."""
    raised = jnp.clip(damping, 1e-8, _MOST_DAMPING)
    after_success = jnp.where(
        ratio > 0.5, damping / 10, jnp.where(ratio < 0.2, raised * 3, damping)
    )
    return lax.stop_gradient(jnp.where(accepted, after_success, raised * 10))


def _damped(problem: Problem, point: _Point, damping: Float[Array, " unknowns"]) -> Normal:
    """Marquardt's damping, plus a term that restrains the a_j which hardly move the output."""
    normal = point.normal
    is_a = problem.layout.join(True, False, False, False, False) & (normal.weight > 0)
    relative = jnp.where(is_a, jnp.abs(point.error) / jnp.where(is_a, point.x, 1) ** 2, 0)
    extra = damping * (normal.weight + relative)
    return normal._replace(matrix=normal.matrix + jnp.diag(extra), weight=normal.weight + extra)


def _is_stale(problem: Problem, point: _Point, threshold: Any) -> Bool[Array, ""]:
    """Whether settling would change any block's response by more than a share `threshold`."""
    layout = problem.layout
    members = (layout.owner == np.arange(layout.blocks)[:, None]) & layout.linear
    excess = point.normal.weight * (point.settling**2 - threshold * point.x**2)
    return jnp.any(jnp.sum(members * excess, axis=1) > 0)
