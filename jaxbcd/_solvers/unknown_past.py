"""Delayed models on records cut from mid-run, whose first outputs answer inputs never logged.

The input is taken to have stood at its first value. Where the data refute that, each output of
the lead gets an unknown of its own, which comes to the same as giving it no weight.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxbcd._objective import Limits, Problem, Record, residual, squared_error
from jaxbcd._solvers import AnySolver, Run

# The first estimate of the delay may be short by this many samples.
_MARGIN = 1.0
_PASSES = 3


def solve_with_unknown_past(
    solver: AnySolver,
    problem: Problem,
    x: Float[Array, " unknowns"],
    limits: Limits,
    unrolled: bool,
) -> tuple[Run, Float[Array, ""]]:
    """The best by BIC of a run with no lead and runs with one, and the length of its lead."""
    eps = jnp.finfo(x.dtype).eps

    def attempt(state: tuple[Array, Array], _: None) -> tuple[tuple, tuple[Run, Array, Array]]:
        x, lead = state
        rest = without_lead(problem, lead)
        run = solver._run(rest, x, limits, unrolled)
        error = squared_error(rest, run.x) + eps**1.5 * problem.energy
        penalty = (problem.count - rest.count) * jnp.log(problem.count)
        enough = rest.count > jnp.maximum(problem.count / 2, 2 * limits.free.sum())
        score = jnp.where(enough | (lead == 0), problem.count * jnp.log(error) + penalty, jnp.inf)
        longest = lax.stop_gradient(problem.layout.split(run.x).delay.max())
        return (run.x, longest + _MARGIN), (run, lead, score)

    _, (runs, leads, scores) = lax.scan(attempt, (x, jnp.zeros_like(x[0])), length=_PASSES)
    best = jnp.argmin(jnp.where(jnp.isnan(scores), jnp.inf, scores))
    return jax.tree.map(lambda stacked: stacked[best], (runs, leads))


def without_lead(problem: Problem, lead: Float[Array, ""] | None) -> Problem:
    """The problem with no weight on the outputs before the time `lead`."""
    if lead is None:
        return problem

    def of_record(record: Record) -> Record:
        weight = record.observed(_after(record, lead).astype(record.y.dtype))
        return record._replace(y=record.y * weight, weight=weight)

    rest = problem.with_records(of_record)
    return replace(rest, count=rest.total(lambda record: record.observations))


def lead_errors(
    problem: Problem, x: Float[Array, " unknowns"], lead: Float[Array, ""]
) -> list[Float[Array, " samples"]]:
    """For each record in turn, what the unknown past adds to its output."""
    groups = problem.each(lambda r: jnp.where(_after(r, lead), 0, residual(problem, x, r)))
    return problem.in_order(groups)


def _after(record: Record, lead: Float[Array, ""]) -> Array:
    times = record.clock.times(len(record.y))
    return (times >= lead) | np.bool_(record.clock.hold == "periodic")
