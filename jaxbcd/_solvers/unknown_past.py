"""Delayed models on records cut from mid-run, whose first outputs answer inputs never logged.

The input is taken to have stood at its first value. Where the data refute that, each output of
the warm-up gets an unknown of its own, which comes to the same as giving it no weight.
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxbcd._base.arrays import namespace
from jaxbcd._base.control import choose, constant, for_loop
from jaxbcd._objective import LONGEST_WARM_UP, Limits, Problem, Record, residual
from jaxbcd._solvers import AnySolver, Run

# The first estimate of the delay may be short by this many samples.
_MARGIN = 1.0
_SLACK = 1.25
# In N log V. Rounding must not choose between two runs that end at one minimum.
_TIE = 0.01


class _Pass(NamedTuple):
    run: Run
    warm_up: Float[Array, ""]
    start: Any
    misfit: Float[Array, ""]
    left_out: Float[Array, ""]


def has_unknown_past(model: Any, problem: Problem) -> bool:
    """A projected or a physical problem is posed with a fixed warm-up."""
    return problem.layout.states > 0 and not problem.layout.is_projected and model._is_delayed


def warm_ups_to_try(problem: Problem, limits: Limits) -> Float[Array, " 2"]:
    """For a search: none, and one that is long enough for any delay."""
    xp, longest = namespace(limits), problem.layout.split(limits.upper).delay.max() + _MARGIN
    return xp.stack([0 * longest, xp.minimum(longest, LONGEST_WARM_UP * problem.duration)])


def solve_with_unknown_past(
    solver: AnySolver,
    problem: Problem,
    starts: Float[Array, "starts unknowns"],
    limits: Limits,
    unrolled: bool,
) -> tuple[Run, Float[Array, ""], Any]:
    """The best of a run with no warm-up and runs with one; its warm-up; and which start it had.

    The first start gets both, and the last gets a warm-up and then a closer one.
    """
    xp, eps = namespace(starts), np.finfo(starts.dtype).eps

    def longest_delay(x: Array) -> Float[Array, ""]:
        return constant(problem.layout.split(x).delay.max())

    def attempt(index: Any, state: tuple[Array, _Pass]) -> tuple[Array, _Pass]:
        x, best = state
        x = xp.where((index == 2) & (len(starts) > 1), starts[-1], x)
        warm_up = xp.where(index == 0, 0, longest_delay(x) + _MARGIN)
        rest = after_warm_up(problem, warm_up)
        run = solver._run(rest, x, limits, unrolled)
        errors = _residuals(rest, run.x)
        error = sum(xp.sum(part**2) for part in errors)
        misfit = problem.count * xp.log(error + eps**1.5 * problem.energy)
        start = xp.where(index < 2, 0, len(starts) - 1)
        this = _Pass(run, warm_up, start, constant(misfit), problem.count - rest.count)
        colour = xp.where(_is_near(problem, run.x, best.run.x), 1, slow_noise(errors))
        price = _price(this.left_out - best.left_out, problem.count, constant(colour))
        enough = rest.count > xp.maximum(problem.count / 2, 2 * limits.free.sum())
        # Where the delay has shrunk, the warm-up would hide outputs that the model must explain.
        enough &= warm_up <= _SLACK * (longest_delay(run.x) + 2 * _MARGIN)
        better = (index == 0) | (enough & (this.misfit + price + _TIE < best.misfit))
        return run.x, choose(better, this, best)

    zero = xp.zeros_like(starts[0, 0])
    blank = Run.at(starts[0], solver._recorded(problem.layout.blocks))
    first = starts[0], _Pass(blank, zero, xp.asarray(0), zero, zero)
    return for_loop(0, 2 + len(starts), attempt, first)[1][:3]


def _price(more: Array, count: Array, colour: Array) -> Float[Array, ""]:
    """What leaving out `more` outputs must gain in N log V; fewer earn it back.

    It is a test of χ². Slow noise makes chance gains larger, so a different model must gain more,
    up to BIC's price.
    """
    xp = namespace(more, colour)
    by_chance = abs(more) + 2 * xp.sqrt(2 * abs(more)) + 2
    return xp.sign(more) * xp.minimum(colour * by_chance, abs(more) * xp.log(count))


def slow_noise(errors: tuple[Array, ...]) -> Float[Array, ""]:
    """(1 + ρ) / (1 − ρ), for the correlation ρ of neighbours: the noise at low frequencies."""
    xp = namespace(errors)
    power = sum(xp.sum(part**2) for part in errors)
    change = sum(xp.sum(xp.diff(part) ** 2) for part in errors)
    return xp.maximum(4 * power / xp.maximum(change, 1e-30) - 1, 1)


def _is_near(problem: Problem, x: Array, other: Array) -> Bool[Array, ""]:
    """Whether denominators, gains and delays agree to a tenth."""
    compared = problem.layout.join(True, np.arange(problem.layout.terms) == 0, True, False, False)
    return ((abs(x - other) <= 0.1 * abs(other)) | ~compared).all()


def after_warm_up(problem: Problem, warm_up: Float[Array, ""] | None) -> Problem:
    """The problem with no weight on the outputs before the time `warm_up`."""
    if warm_up is None:
        return problem
    rest = problem.weighted(tuple(_is_after(group, warm_up) for group in problem.groups))
    groups = _released_at(rest, warm_up).groups
    return replace(rest, groups=groups, energy=problem.energy, variation=problem.variation)


def _released_at(problem: Problem, warm_up: Float[Array, ""]) -> Problem:
    """With the initial state at the end of the warm-up: an earlier one would have died away."""

    def of_group(group: Record) -> Record:
        before = group.clock.present(group.y.shape[-1]) & ~_is_after(group, warm_up)
        return group._replace(onset=before.sum(axis=-1).astype(np.int32))

    return replace(problem, groups=tuple(map(of_group, problem.groups)))


def warm_up_errors(
    problem: Problem, x: Float[Array, " unknowns"], warm_up: Float[Array, ""]
) -> tuple[list[Float[Array, " samples"]], Int[Array, " records"]]:
    """For each record, what the unknown past adds to its output, and for how many samples."""
    xp, problem = namespace(x), _released_at(problem, warm_up)
    pairs = zip(problem.groups, _residuals(problem, x), strict=True)
    errors = tuple(xp.where(_is_after(group, warm_up), 0, error) for group, error in pairs)
    onsets: Any = tuple(group.onset for group in problem.groups)
    return problem.in_order(errors), xp.stack(problem.in_order(onsets))


def _residuals(problem: Problem, x: Array) -> tuple[Float[Array, "records samples"], ...]:
    return problem.each(partial(residual, problem, x))


def _is_after(group: Record, warm_up: Float[Array, ""]) -> Bool[Array, "records samples"]:
    times = group.clock.times(group.y.shape[-1])
    return (times >= warm_up) | np.bool_(group.clock.hold == "periodic")
