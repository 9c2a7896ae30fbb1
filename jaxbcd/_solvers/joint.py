"""Safeguarded steps on all blocks at once."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxbcd._base.arrays import as_count
from jaxbcd._base.linear import solve_where
from jaxbcd._objective import Limits, Normal, Problem, normal_equations, prepared
from jaxbcd._solvers.iteration import Run, as_tolerance, choose, is_small, loop, relative_change
from jaxbcd._solvers.region import bounded_step, moved, next_reach, stays_stable, trusted

_FIRST_DAMPING = 1e-4
_MOST_DAMPING = 1e10
# Steps too small for the cost to judge are taken on trust, this many in a row.
_MOST_UNJUDGED = 8


@jax.tree_util.register_static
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
    """A point whose linear unknowns are at their best.

    `staleness` says how far its slopes in the others may be off: it is the largest share by which
    a block's numerator changed shape since they were evaluated.
    """

    x: Float[Array, " unknowns"]
    normal: Normal
    staleness: Float[Array, ""]


class _Trial(NamedTuple):
    """The next point to evaluate. One that `refreshes` the slopes of the last is always taken."""

    x: Float[Array, " unknowns"]
    promised: Float[Array, ""]
    change: Float[Array, ""]
    refreshes: Bool[Array, ""]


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

    def propose(point: _Point, damping: Array, reach: Array, refreshes: Array) -> _Trial:
        region = trusted(problem, point.x, limits)
        damped = _damped(problem, point, jnp.where(linear, 0, damping))
        step = bounded_step(damped, point.x, region, reach, unrolled)
        return _Trial(
            jnp.where(refreshes, point.x, moved(point.x, step, region)),
            _gain(point.normal, step),
            relative_change(problem, step, point.x, point.normal.weight),
            refreshes,
        )

    def advance(state: _State) -> _State:
        """Evaluate the trial, keep the better point, and propose the next trial."""
        old, tried, is_first = state.point.normal, state.trial, state.evaluations == 0
        evaluated = normal_equations(problem, tried.x)
        found = _projected(problem, tried.x, evaluated, linear)
        gain = old.error - found.normal.error
        as_good = gain >= found.normal.rounding - 3 * old.rounding
        accepted = tried.refreshes | (as_good & stays_stable(problem, found.x, limits))
        judged = ~accepted | (tried.promised > 2 * old.rounding)
        point = choose(accepted, found, state.point)

        x, slopes = state.point.x, (old.descent, found.normal.descent)
        reach = next_reach(problem, state.reach, x, found.x - x, *slopes)
        ratio = jnp.where(judged, gain / jnp.where(judged, tried.promised, 1), 1)
        keeps_damping = tried.refreshes | jnp.any(reach < state.reach)
        damping = jnp.where(keeps_damping, state.damping, _adapted(state.damping, accepted, ratio))

        newly_held = jnp.any((reach == 0) & (state.reach > 0))
        damping = jnp.where(newly_held, _FIRST_DAMPING, damping)

        stale = point.staleness > jnp.where(accepted, 0.1, 1e-3)
        trial = propose(point, damping, reach, stale & (is_first | ~tried.refreshes))
        unjudged = jnp.where(judged | tried.refreshes | newly_held, 0, state.unjudged + 1)
        # Steps shrink at a steady rate, which foretells the one after this.
        rate = jnp.where(accepted & ~tried.refreshes, trial.change / tried.change, 1)
        # A step that damping or a kink has shortened says little about the distance left.
        done = is_small(trial.change * jnp.clip(rate, 0.01, 1), solver.tol) & (damping < 1e-2)
        done &= ~jnp.any((reach > 0) & (reach <= 1.01 * jnp.abs(trial.x - point.x)))
        done |= (solver.tol > 0) & ((unjudged > _MOST_UNJUDGED) | (damping > _MOST_DAMPING))
        error = point.normal.error
        done |= (trial.promised > 0) & (trial.promised < negligible * error) & (damping < 1)
        done = (done & ~trial.refreshes) | ~jnp.isfinite(error)
        recorded = jnp.where(is_first, evaluated.error, error)
        history = state.history.at[state.evaluations].set(recorded, mode="drop")
        return _State(point, trial, damping, reach, unjudged, done, history, state.evaluations + 1)

    most = solver.steps + 1
    first = _first_state(x, solver.steps)
    last = loop(lambda s: ~s.done & (s.evaluations < most), advance, first, most, unrolled)
    point, trial = last.point, last.trial
    # A step too small for the cost to judge needs no check, and gains digits for free.
    harmless = (trial.promised < point.normal.rounding) & (trial.change < 1e-6)
    harmless &= stays_stable(problem, trial.x, limits)
    end = jnp.where(harmless, trial.x, point.x)
    end = jnp.where(jnp.isfinite(end).all(), end, x)
    steps = jnp.minimum(last.evaluations, solver.steps)
    run = Run(end, last.history, steps, ~last.done, jnp.array(False))
    return run, point.normal._replace(error=point.normal.error + point.normal.rounding)


def _first_state(x: Float[Array, " unknowns"], steps: int) -> _State:
    """The start is the first trial, so that the normal equations are compiled only once."""
    zero, zeros = jnp.zeros((), x.dtype), jnp.zeros_like(x)
    blank = Normal(zero, zeros, jnp.outer(zeros, zeros), zeros, zero)
    return _State(
        point=_Point(x, blank, zero),
        trial=_Trial(x, zero, zero, jnp.array(True)),
        damping=zero + _FIRST_DAMPING,
        reach=zeros + jnp.inf,
        unjudged=jnp.array(0),
        done=jnp.array(False),
        history=jnp.zeros(steps, x.dtype),
        evaluations=jnp.array(0),
    )


def _projected(problem: Problem, x: Array, normal: Normal, linear: Array) -> _Point:
    """Solve for the `linear` unknowns, and carry the normal equations along without filtering.

    A block's slopes in its a_j and delay are linear in its numerator. So they are rescaled with
    it, which is exact unless it also changes shape.
    """
    layout = problem.layout
    step = solve_where(linear, normal.matrix, normal.descent, normal.weight)
    members = layout.owner == np.arange(layout.blocks)[:, None]
    new = x + step
    products = normal.weight * layout.linear * jnp.stack([x * x, x * new, new * new])
    old_size, overlap, new_size = jnp.sum(members * products[:, None], axis=-1)
    factor = jnp.where(old_size > 0, overlap / jnp.where(old_size > 0, old_size, 1), 1)
    staleness = jnp.where(new_size > 0, 1 - factor * overlap / new_size, 0).max()
    scale = jnp.where(layout.linear, 1, factor[layout.owner])
    carried = Normal(
        normal.error - _gain(normal, step),
        scale * (normal.descent - jnp.sum(normal.matrix * step, axis=1)),
        scale[:, None] * normal.matrix * scale,
        scale**2 * normal.weight,
        normal.rounding + 8 * jnp.finfo(x.dtype).eps * jnp.sum(normal.weight * step**2),
    )
    return _Point(new, carried, lax.stop_gradient(staleness))


def _gain(normal: Normal, step: Float[Array, " unknowns"]) -> Float[Array, ""]:
    """The fall in the error that the linearised model expects of a step."""
    return jnp.sum(step * (2 * normal.descent - jnp.sum(normal.matrix * step, axis=1)))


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
    relative = jnp.where(is_a, jnp.abs(normal.error) / jnp.where(is_a, point.x, 1) ** 2, 0)
    extra = damping * (normal.weight + relative)
    return normal._replace(matrix=normal.matrix + jnp.diag(extra), weight=normal.weight + extra)
