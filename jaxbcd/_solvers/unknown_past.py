"""Delayed models on records cut from mid-run, whose first outputs answer inputs never logged.

The input is taken to have stood at its first value. Where the data refute that, each output of
the warm-up gets an unknown of its own, which comes to the same as giving it no weight.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from jaxbcd._base.arrays import namespace
from jaxbcd._base.control import choose, constant, for_loop
from jaxbcd._objective import Limits, Problem, Record, residual
from jaxbcd._solvers import AnySolver, Run

# The first estimate of the delay may be short by this many samples.
_MARGIN = 1.0
_PASSES = 3


class _Pass(NamedTuple):
    run: Run
    warm_up: Float[Array, ""]
    score: Float[Array, ""]


def solve_with_unknown_past(
    solver: AnySolver,
    problem: Problem,
    x: Float[Array, " unknowns"],
    limits: Limits,
    unrolled: bool,
) -> tuple[Run, Float[Array, ""]]:
    """The best by BIC of a run with no warm-up and runs with one, and how long that lasts."""
    xp, eps = namespace(x), np.finfo(x.dtype).eps

    def attempt(index: int, state: tuple[Array, Array, _Pass]) -> tuple[Array, Array, _Pass]:
        x, warm_up, best = state
        rest = after_warm_up(problem, warm_up)
        run = solver._run(rest, x, limits, unrolled)
        error = sum(xp.sum(errors**2) for errors in _residuals(rest, run.x))
        score = problem.count * xp.log(error + eps**1.5 * problem.energy)
        score += (problem.count - rest.count) * xp.log(problem.count)
        enough = rest.count > xp.maximum(problem.count / 2, 2 * limits.free.sum())
        better = (index == 0) | (enough & (score < best.score))
        longest = constant(problem.layout.split(run.x).delay.max())
        return run.x, longest + _MARGIN, choose(better, _Pass(run, warm_up, score), best)

    zero = xp.zeros_like(x[0])
    blank = _Pass(Run.at(x, solver._recorded(problem.layout.blocks)), zero, zero)
    return for_loop(0, _PASSES, attempt, (x, zero, blank))[2][:2]


def after_warm_up(problem: Problem, warm_up: Float[Array, ""] | None) -> Problem:
    """The problem with no weight on the outputs before the time `warm_up`."""
    if warm_up is None:
        return problem

    def of_group(group: Record) -> Record:
        weight = group.observed(_is_after(group, warm_up).astype(group.y.dtype))
        return group._replace(y=group.y * weight, weight=weight)

    groups = tuple(map(of_group, problem.groups))
    count = namespace(groups).concatenate([group.observations for group in groups]).sum()
    return replace(problem, groups=groups, count=count)


def warm_up_errors(
    problem: Problem, x: Float[Array, " unknowns"], warm_up: Float[Array, ""]
) -> list[Float[Array, " samples"]]:
    """For each record in turn, what the unknown past adds to its output."""
    pairs = zip(problem.groups, _residuals(problem, x), strict=True)
    where = namespace(x).where
    return problem.in_order(tuple(where(_is_after(g, warm_up), 0, errors) for g, errors in pairs))


def _residuals(problem: Problem, x: Array) -> tuple[Float[Array, "records samples"], ...]:
    return problem.each(partial(residual, problem, x))


def _is_after(group: Record, warm_up: Float[Array, ""]) -> Bool[Array, "records samples"]:
    times = group.clock.times(group.y.shape[-1])
    return (times >= warm_up) | np.bool_(group.clock.hold == "periodic")
