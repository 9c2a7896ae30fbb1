"""Safeguarded steps on all blocks at once."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxbcd._arrays import as_count
from jaxbcd._linear import solve_where
from jaxbcd._objective import Limits, Normal, Problem, normal_equations, prepared
from jaxbcd._solvers.iteration import Run, as_tolerance, choose, is_small, loop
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
        tol: Stop at a relative change of the parameters below this; 0 runs every step.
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


class _State(NamedTuple):
    point: _Point
    trial: Float[Array, " unknowns"]
    promised: Float[Array, ""]
    only_settles: Bool[Array, ""]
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
    """The run, and the last normal equations, whose error is that of the run's end.

    It also stops when a step promises less than the share `negligible` of the error.
    """
    layout = problem.layout
    linear = layout.linear & jnp.isinf(limits.lower) & jnp.isinf(limits.upper)
    in_model = np.arange(layout.size) < layout.shared

    def evaluate(x: Array) -> _Point:
        normal = normal_equations(problem, x)
        settling = solve_where(linear, normal.matrix, normal.descent, normal.weight)
        return _Point(x, normal, settling, normal.error - _gain(normal, settling))

    def advance(state: _State) -> _State:
        old, new = state.point, evaluate(state.trial)
        slack = old.normal.rounding + jnp.minimum(new.normal.rounding, 10 * old.normal.rounding)
        gain = old.error - new.error
        valid = jnp.isfinite(new.error) & stays_stable(problem, new.x, limits)
        accepted = state.only_settles | (valid & (gain >= -slack))
        judged = ~accepted | (state.promised > slack)
        reach = next_reach(
            problem, state.reach, old.x, new.x - old.x, _reduced_descent(old), _reduced_descent(new)
        )
        damping = _next_damping(
            state.damping,
            accepted,
            ~judged | (gain > state.promised / 2),
            gain < state.promised / 5,
        )
        unchanged = state.only_settles | jnp.any(reach < state.reach)
        damping = jnp.where(unchanged, state.damping, damping)
        point = choose(accepted, new, old)

        region = trusted(problem, point.x, limits)
        damped = _damped(problem, point, jnp.where(linear, 0, damping))
        step = bounded_step(damped, point.x, region, reach, unrolled)
        promised = _gain(point.normal, step) - (point.normal.error - point.error)
        # The slopes in a_j are proportional to the numerator, so a poor one is mended first.
        only_settles = ~state.only_settles & _is_stale(
            problem, point, jnp.where(accepted, 0.1, 1e-3)
        )
        only_settles |= (state.evaluations == 0) & _is_stale(problem, point, 0.1)
        unjudged = jnp.where(judged, 0, state.unjudged + 1)
        done = is_small(step, jnp.where(in_model, point.x, 0), point.normal.weight, solver.tol)
        if solver.tol:
            done |= (unjudged > _MOST_UNJUDGED) | (damping > _MOST_DAMPING)
        done |= (promised > 0) & (promised < negligible * point.error) & (damping < 1)
        done = (done & ~only_settles) | ~jnp.isfinite(point.error)
        recorded = jnp.where(state.evaluations == 0, point.normal.error, point.error)
        return _State(
            point,
            jnp.where(only_settles, point.x + point.settling, moved(point.x, step, region)),
            promised,
            only_settles,
            jnp.minimum(damping, 10 * _MOST_DAMPING),
            reach,
            unjudged,
            done,
            state.history.at[state.evaluations].set(recorded, mode="drop"),
            state.evaluations + 1,
        )

    zero, zeros = jnp.zeros((), x.dtype), jnp.zeros_like(x)
    blank = _Point(x, Normal(zero, zeros, jnp.outer(zeros, zeros), zeros, zero), zeros, zero)
    first = _State(
        point=blank,
        trial=x,
        promised=zero,
        only_settles=jnp.array(True),
        damping=zero + _FIRST_DAMPING,
        reach=zeros + jnp.inf,
        unjudged=jnp.array(0),
        done=jnp.array(False),
        history=jnp.zeros(solver.steps, x.dtype),
        evaluations=jnp.array(0),
    )
    most = solver.steps + 1
    last = loop(lambda s: ~s.done & (s.evaluations < most), advance, first, most, unrolled)
    point = last.point
    # A step below the tolerance needs no check, and taking it gains digits for free.
    tiny = is_small(
        last.trial - point.x, jnp.where(in_model, point.x, 0), point.normal.weight, 1e-9
    )
    end = jnp.where(
        tiny & stays_stable(problem, last.trial, limits), last.trial, point.x + point.settling
    )
    run = Run(
        jnp.where(jnp.isfinite(end).all(), end, x),
        last.history,
        jnp.minimum(last.evaluations, solver.steps),
        ~last.done,
        jnp.array(False),
    )
    return run, point.normal._replace(error=point.error)


def _gain(normal: Normal, step: Float[Array, " unknowns"]) -> Float[Array, ""]:
    """The fall in the error that the linearised model expects of a step."""
    return jnp.sum(step * (2 * normal.descent - jnp.sum(normal.matrix * step, axis=1)))


def _reduced_descent(point: _Point) -> Float[Array, " unknowns"]:
    return point.normal.descent - jnp.sum(point.normal.matrix * point.settling, axis=1)


def _next_damping(damping: Array, accepted: Array, good: Array, poor: Array) -> Float[Array, ""]:
    raised = jnp.maximum(damping, 1e-8)
    return jnp.select([~accepted, good, poor], [raised * 10, damping / 10, raised * 3], damping)


def _damped(problem: Problem, point: _Point, damping: Float[Array, " unknowns"]) -> Normal:
    """Marquardt's damping, plus a term that restrains the a_j which hardly move the output."""
    is_a = problem.layout.join(True, False, False, False, False) & (point.x > 0)
    relative = jnp.where(is_a, jnp.abs(point.error) / jnp.where(is_a, point.x, 1) ** 2, 0)
    extra = damping * (point.normal.weight + relative)
    normal = point.normal
    return normal._replace(matrix=normal.matrix + jnp.diag(extra), weight=normal.weight + extra)


def _is_stale(problem: Problem, point: _Point, threshold: Any) -> Bool[Array, ""]:
    """Whether settling would change any block's response by more than a share `threshold`."""
    layout = problem.layout
    members = (layout.owner == np.arange(layout.blocks)[:, None]) & layout.linear
    change, size = (
        jnp.sum(members * (point.normal.weight * part**2), axis=1)
        for part in (point.settling, point.x)
    )
    return jnp.any(change > threshold * size)
