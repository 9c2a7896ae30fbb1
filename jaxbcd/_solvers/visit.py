"""A visit to one block: the paper's step, repeated, inside the safeguards that it needs.

- Bounds, and the trust radius of a delay, hold the linear solve (`region.bounded_solve`).
- A step that ends at an unstable pole is mirrored or shortened.
- A Gauss-Newton step that raises V is halved. SRIVC has no such test, and may raise it.
"""

from functools import partial
from typing import Literal, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxbcd._base.compiling import compiled
from jaxbcd._base.control import choose
from jaxbcd._objective import Limits, Problem, normal_equations, prepared
from jaxbcd._solvers import steps
from jaxbcd._solvers.iteration import (
    Run,
    Step,
    is_small,
    iterate,
    loop,
    predicted_next_change,
    relative_change,
)
from jaxbcd._solvers.region import bounded_solve, next_radius, snapped

# These shorten a step to a billionth, which is below any tolerance that float32 can meet.
_MOST_HALVINGS = 30
# The squared length of a step, in standard errors.
_UNNOTICED = 1e-7


class Scales(NamedTuple):
    """For each unknown, how much it moves the output, and its trust radius."""

    weight: Float[Array, " unknowns"]
    radius: Float[Array, " unknowns"]


class _Accepted(NamedTuple):
    """What is remembered of the last point that was accepted."""

    weight: Float[Array, " unknowns"]
    descent: Float[Array, " unknowns"]
    ceiling: Float[Array, ""]
    aimed_unstable: Bool[Array, ""]


class _State(NamedTuple):
    accepted: _Accepted
    radius: Float[Array, " unknowns"]
    aim: Float[Array, " unknowns"]
    trial: Float[Array, " unknowns"]
    taken: Int[Array, ""]
    halvings: Int[Array, ""]


def visit(
    block: Problem,
    run: Run,
    scales: Scales,
    limits: Limits,
    *,
    kind: Literal["srivc", "gn"],
    most: int,
    tol: float,
    unrolled: bool,
) -> tuple[Run, Scales]:
    """Continue `run` by up to `most` steps on the problem of one block."""
    block, is_srivc = prepared(block), kind == "srivc"
    paper_step = steps.srivc if is_srivc else steps.gauss_newton

    def step(theta: Array, state: _State) -> Step[_State]:
        """Judge the last trial by its cost; then step from it, or go half as far."""
        last, trial = state.accepted, state.trial
        sums = normal_equations(block, trial, is_srivc)
        accepts = jnp.isfinite(sums.error) & (is_srivc | ~(sums.error > last.ceiling))
        radius = next_radius(block, state.radius, theta, trial - theta, last.descent, sums.descent)
        before = relative_change(block, trial - theta, theta, sums.weight)
        theta = jnp.where(accepts, trial, theta)

        solve = partial(bounded_solve, sums.weight, trial, limits, radius, unrolled)
        aim = jnp.where(accepts, paper_step(trial, sums, solve), (theta + state.aim) / 2)
        trial, aimed_unstable = _stabilised(
            block, theta, snapped(aim, theta, limits), limits, unrolled
        )

        here = _Accepted(sums.weight, sums.descent, sums.error + sums.rounding, aimed_unstable)
        last, halvings = choose(accepts, here, last), jnp.where(accepts, 0, state.halvings + 1)
        takes = accepts & (state.taken < most)
        change = relative_change(block, trial - theta, theta, last.weight)
        rate = jnp.where(accepts, change / before, 1)
        small = is_small(predicted_next_change(change, rate), tol)
        if block.is_instrumented:
            # The whitening filter is estimated at each step, and its rounding can exceed `tol`.
            gain = jnp.abs(jnp.sum((trial - theta) * sums.descent)) * block.count / sums.error
            small |= (tol > 0) & (change >= before) & (gain < _UNNOTICED)
        # Nothing judges a step of SRIVC, so its last needs no further look.
        ends = takes & (small | (is_srivc & (state.taken + 1 == most)))
        done = ends | small | (accepts & ~takes) | (halvings > _MOST_HALVINGS)
        state = _State(last, radius, aim, trial, state.taken + takes, halvings)
        error = jnp.where(accepts, sums.error, 0)
        return Step(jnp.where(ends, trial, theta), state, error, done, takes)

    theta, none = run.x, jnp.array(0)
    no_ceiling = jnp.array(jnp.inf, theta.dtype)
    blank = _Accepted(scales.weight, jnp.zeros_like(theta), no_ceiling, jnp.array(False))
    first = _State(blank, scales.radius, theta, theta, none, none)
    turns = most if is_srivc else most * (_MOST_HALVINGS + 1) + 1
    run, last = iterate(step, run, first, turns, unrolled)
    run = run._replace(aimed_unstable=run.aimed_unstable | last.accepted.aimed_unstable)
    return run, Scales(last.accepted.weight, last.radius)


@compiled(3, 4, 5, to_host=True)
def instrumental_steps(
    problem: Problem, x: Array, limits: Limits, most: int, tol: float, unrolled: bool
) -> Run:
    """With a reference: one visit to all blocks at once."""
    run = Run.at(problem.domain.feasible(x, limits), most)
    scales = Scales(jnp.zeros_like(x), jnp.full_like(x, jnp.inf))
    run, _ = visit(
        problem, run, scales, limits, kind="srivc", most=most, tol=tol, unrolled=unrolled
    )
    return run._replace(exhausted=run.steps >= most)


def _stabilised(
    block: Problem, theta: Array, aim: Array, limits: Limits, unrolled: bool
) -> tuple[Float[Array, " unknowns"], Bool[Array, ""]]:
    """A stable end for the step from `theta` to `aim`, and whether `aim` is unstable."""

    def unstable(state: tuple[Array, Array]) -> Bool[Array, ""]:
        return ~block.domain.contains(state[0], limits) & (state[1] < _MOST_HALVINGS)

    def shorten(state: tuple[Array, Array]) -> tuple[Array, Array]:
        halvings = state[1] + 1
        return theta + (aim - theta) * 0.5 ** halvings.astype(theta.dtype), halvings

    end = block.domain.mirrored(aim, limits)
    if not block.domain.mirroring_suffices:
        end, _ = loop(unstable, shorten, (end, jnp.array(0)), _MOST_HALVINGS, unrolled)
    end = jnp.where(block.domain.contains(end, limits), end, theta)
    return end, ~block.domain.contains(aim, limits)
