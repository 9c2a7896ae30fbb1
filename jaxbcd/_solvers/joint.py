"""Safeguarded steps on all blocks at once."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxbcd._base.arrays import as_count, is_traced, namespace
from jaxbcd._base.compiling import compiled, is_staged
from jaxbcd._base.control import choose, constant
from jaxbcd._base.linear import solve_where
from jaxbcd._objective import Limits, Normal, Problem, normal_equations, prepared
from jaxbcd._solvers.iteration import (
    Run,
    Step,
    as_tolerance,
    is_small,
    iterate,
    predicted_next_change,
    relative_change,
)
from jaxbcd._solvers.region import bounded_solve, next_radius, snapped
from jaxbcd._solvers.visit import instrumental_steps

# A sound fit takes 5 to 30 steps. One with spare poles can creep along for a few hundred.
_USUAL_STEPS = 300
# λ starts small, since a start from the search is close. Beyond the most, a step is only rounding.
_FIRST_DAMPING, _MOST_DAMPING = 1e-4, 1e10
# A restart is given up when it would need about `_USUAL_STEPS` such steps to beat the best so far.
_HOPELESS = 3e-3
# Steps too small for the cost to judge are taken on trust, this many in a row.
_MOST_UNJUDGED = 8


@jax.tree_util.register_static
@dataclass(frozen=True)
class Joint:
    """Levenberg-Marquardt steps on all blocks at once. V does not rise, and poles stay stable.

    Each step solves (Σφ̂φ̂ᵀ + λD) δ = Σφ̂e. Numerators, offsets and initial states are not damped,
    and a step is judged at their best values (variable projection). With a reference there is no
    cost to lower, and each step solves (Σζφ̂ᵀ) δ = Σζe, with the instrument ζ.

    Args:
        steps: The most steps to try.
        tol: Stop when the next relative change of the parameters would be below this;
            0 runs every step.
    """

    steps: int = _USUAL_STEPS
    tol: float = 1e-10

    def __post_init__(self) -> None:
        object.__setattr__(self, "steps", as_count("steps", self.steps, 1))
        object.__setattr__(self, "tol", as_tolerance(self.tol))

    def _recorded(self, blocks: int) -> int:
        return self.steps

    def _run(self, problem: Problem, x: Array, limits: Limits, unrolled: bool) -> Run:
        if problem.is_instrumented:
            return instrumental_steps(problem, x, limits, self.steps, self.tol, unrolled)
        run = minimise(prepared(problem), x, limits, Stopping(self.steps, self.tol), unrolled).run
        return run._replace(history=run.history[: self.steps])


class Stopping(NamedTuple):
    """`steps` and `tol` are as in `Joint`.

    A run also ends when a step promises less than the share `negligible` of the error, or next to
    nothing of what it would take to get below the error `to_beat`.
    """

    steps: int = _USUAL_STEPS
    tol: Any = Joint.tol
    negligible: Any = 0.0
    to_beat: Any = np.inf


class Minimum(NamedTuple):
    """A run, a safe bound on Σe² at its end, the rounding in that, and each unknown's effect."""

    run: Run
    error: Float[Array, ""]
    rounding: Float[Array, ""]
    weight: Float[Array, " unknowns"]


def minimise(
    problem: Problem,
    x: Float[Array, " unknowns"],
    limits: Limits,
    stopping: Stopping,
    unrolled: bool = False,
) -> Minimum:
    """Levenberg-Marquardt. `stopping` goes in as numbers, so all uses share one program."""
    xp, dtype = namespace(x, limits, stopping), problem.count.dtype
    x, lower, upper, *shares = (xp.asarray(v, dtype) for v in (x, *limits, *stopping[1:]))
    numbers = Stopping(xp.asarray(stopping.steps, np.int32), *shares)
    steps = _USUAL_STEPS if is_traced(stopping.steps) else int(stopping.steps)
    recorded = steps if unrolled else max(steps, _USUAL_STEPS)
    arguments = problem, x, Limits(lower, upper), numbers, recorded, unrolled
    # Beside an evaluation of many outputs, Python costs little, and saves compiling that again.
    is_driven = problem.layout.is_projected and not is_staged(arguments[:4])
    return (_levenberg_marquardt if is_driven else _as_program)(*arguments)


class _Point(NamedTuple):
    """A point whose linear unknowns are at their best.

    Its slopes in the others were evaluated before that. `slope_error` is the largest share by
    which a block's numerator has changed shape since.
    """

    x: Float[Array, " unknowns"]
    normal: Normal
    slope_error: Float[Array, ""]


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
    radius: Float[Array, " unknowns"]
    unjudged: Int[Array, ""]
    is_first: Bool[Array, ""]


def _levenberg_marquardt(
    problem: Problem, x: Array, limits: Limits, stopping: Stopping, recorded: int, unrolled: bool
) -> Minimum:
    xp = namespace(x)
    linear = xp.isinf(limits.lower) & xp.isinf(limits.upper) & problem.layout.linear

    def propose(point: _Point, damping: Array, radius: Array, refreshes: Array) -> _Trial:
        """δ = (Σφ̂φ̂ᵀ + λD)⁻¹ Σφ̂e, within the trust region."""
        normal, region = point.normal, problem.domain.trust_region(point.x, limits)
        extra = xp.where(linear, 0, damping) * _damping_scale(problem, point)
        damped, weight = normal.information + xp.diag(extra), normal.weight + extra
        step = bounded_solve(weight, point.x, region, radius, unrolled, damped, normal.descent)
        return _Trial(
            xp.where(refreshes, point.x, snapped(point.x + step, point.x, region)),
            _gain(normal, step),
            relative_change(problem, step, point.x, normal.weight),
            refreshes,
        )

    def step(x: Array, state: _State) -> Step[_State]:
        """Evaluate the trial, keep the better point, and propose the next trial."""
        old, tried = state.point.normal, state.trial
        evaluated = normal_equations(problem, tried.x)
        found = _projected(problem, tried.x, evaluated, linear)
        gain = old.error - found.normal.error
        as_good = gain >= found.normal.rounding - 3 * old.rounding
        slopes, is_tiny = (old.descent, found.normal.descent), ~(tried.promised > 2 * old.rounding)
        # Under a large residual, steps swing ever wider. Their slopes show it when V cannot.
        swings = is_tiny & (xp.sum((slopes[0] + slopes[1]) * (found.x - x)) < 0)
        accepted = tried.refreshes | (as_good & ~swings & problem.domain.contains(found.x, limits))
        judged = (~accepted & ~swings) | ~is_tiny
        point = choose(accepted, found, state.point)

        radius = next_radius(problem, state.radius, x, found.x - x, *slopes)
        ratio = xp.where(judged, gain / xp.where(judged, tried.promised, 1), 1)
        keeps_damping = tried.refreshes | xp.any(radius < state.radius)
        damping = xp.where(keeps_damping, state.damping, _adapted(state.damping, accepted, ratio))
        newly_held = xp.any((radius == 0) & (state.radius > 0))
        damping = xp.where(newly_held, _FIRST_DAMPING, damping)

        outdated = point.slope_error > xp.where(accepted, 0.1, 1e-3)
        trial = propose(point, damping, radius, outdated & (state.is_first | ~tried.refreshes))
        unjudged = xp.where(judged | tried.refreshes | newly_held, 0, state.unjudged + 1)
        rate = xp.where(accepted & ~tried.refreshes, trial.change / tried.change, 1)
        error = xp.where(state.is_first, evaluated.error, point.normal.error)
        state = _State(point, trial, damping, radius, unjudged, xp.array(False))
        return Step(point.x, state, error, _is_done(state, rate, stopping, problem.count))

    x = problem.domain.feasible(x, limits)
    # The first turn only evaluates the start.
    turns = (recorded if unrolled else stopping.steps) + 1
    run, (point, trial, *_) = iterate(step, Run.at(x, recorded), _first_state(x), turns, unrolled)
    # A step too small for the cost to judge needs no check, and gains digits for free.
    error, _, _, weight, rounding, _ = point.normal
    harmless = (trial.promised < rounding) & (trial.change < 1e-6)
    harmless &= problem.domain.contains(trial.x, limits) & xp.isfinite(trial.x).all()
    run = run._replace(
        x=xp.where(harmless, trial.x, run.x), steps=xp.minimum(run.steps, stopping.steps)
    )
    return Minimum(run, xp.where(xp.isnan(error), np.inf, error + rounding), rounding, weight)


_as_program = compiled(4, 5, to_host=True)(_levenberg_marquardt)


def _first_state(x: Float[Array, " unknowns"]) -> _State:
    """The start is the first trial, so that the normal equations are compiled only once."""
    xp = namespace(x)
    zero, zeros = xp.zeros((), x.dtype), xp.zeros_like(x)
    blank = Normal(zero, zeros, xp.outer(zeros, zeros), zeros, zero)
    return _State(
        point=_Point(x, blank, zero),
        trial=_Trial(x, zero, zero, xp.array(True)),
        damping=zero + _FIRST_DAMPING,
        radius=zeros + np.inf,
        unjudged=xp.array(0),
        is_first=xp.array(True),
    )


def _is_done(
    state: _State, rate: Float[Array, ""], stopping: Stopping, count: Array
) -> Bool[Array, ""]:
    """Whether the next trial is not worth evaluating, given the `rate` at which steps shrink."""
    xp = namespace(state)
    point, trial, damping, radius, unjudged, _ = state
    # A step that damping or a kink has shortened says little about the distance left.
    converged = is_small(predicted_next_change(trial.change, rate), stopping.tol) & (damping < 1e-2)
    # At a sharp resonance, a tiny change of frequency can still be a share of a standard error.
    unnoticed = (5e6 * stopping.tol) ** 2 * point.normal.error / count + point.normal.rounding
    converged &= ~(trial.promised > unnoticed)
    converged &= ~xp.any((radius > 0) & (radius <= 1.01 * xp.abs(trial.x - point.x)))
    stalled = (stopping.tol > 0) & ((unjudged > _MOST_UNJUDGED) | (damping > _MOST_DAMPING))
    error = point.normal.error
    least = stopping.negligible * error + _HOPELESS * xp.maximum(error - stopping.to_beat, 0)
    unrewarding = (trial.promised > 0) & (trial.promised < least) & (damping < 1)
    return (converged | stalled | unrewarding) & ~trial.refreshes


def _projected(problem: Problem, x: Array, normal: Normal, linear: Array) -> _Point:
    """Solve for the `linear` unknowns, and carry the normal equations along without filtering.

    A block's slopes in its a_j and delay are linear in its numerator. So they are rescaled with
    it, which is exact unless it also changes shape.
    """
    xp = namespace(x, normal)
    layout = problem.layout
    step = solve_where(linear, normal.information, normal.descent, normal.weight)
    new = x + step
    products = normal.weight * layout.linear * xp.stack([x * x, x * new, new * new])
    old_size, overlap, new_size = xp.sum(layout.members * products[:, None], axis=-1)
    factor = xp.where(old_size > 0, overlap / xp.where(old_size > 0, old_size, 1), 1)
    slope_error = xp.where(new_size > 0, 1 - factor * overlap / new_size, 0).max()
    if layout.noise:
        # The slopes in the noise model are made of the residual, which has changed too.
        slope_error = xp.maximum(slope_error, _gain(normal, step) / normal.error)
    scale = xp.where(layout.linear | (layout.owner < 0), 1, factor[layout.owner])
    carried = Normal(
        normal.error - _gain(normal, step),
        scale * (normal.descent - xp.sum(normal.information * step, axis=1)),
        scale[:, None] * normal.information * scale,
        scale**2 * normal.weight,
        normal.rounding + 8 * np.finfo(x.dtype).eps * xp.sum(normal.weight * step**2),
    )
    return _Point(new, carried, constant(slope_error))


def _gain(normal: Normal, step: Float[Array, " unknowns"]) -> Float[Array, ""]:
    """The fall in the error that the linearised model expects of a step."""
    xp = namespace(normal, step)
    return xp.sum(step * (2 * normal.descent - xp.sum(normal.information * step, axis=1)))


def _adapted(damping: Array, accepted: Array, ratio: Array) -> Float[Array, ""]:
    """The damping after a step that gained the share `ratio` of what it promised."""
    xp = namespace(damping, ratio)
    raised = xp.clip(damping, 1e-8, _MOST_DAMPING)
    after_success = xp.where(ratio > 0.5, damping / 10, xp.where(ratio < 0.2, raised * 3, damping))
    return constant(xp.where(accepted, after_success, raised * 10))


def _damping_scale(problem: Problem, point: _Point) -> Float[Array, " unknowns"]:
    """D: Marquardt's diagonal, plus a term that restrains poles which hardly move the output."""
    xp, normal, sizes = namespace(point), point.normal, problem.domain.sizes(point.x)
    sets_poles = (sizes != 0) & (normal.weight > 0)
    relative = xp.abs(normal.error) / xp.where(sets_poles, sizes, 1) ** 2
    return normal.weight + xp.where(sets_poles, relative, 0)
