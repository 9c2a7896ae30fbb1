"""The residual of a physical problem, its slopes, and the sums of a step.

Outside a transform only the slopes are compiled, once for all options. A record has a *signal* for
each output, and in a response for each output and input.
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxbcd._base.arrays import namespace
from jaxbcd._base.compiling import compiled
from jaxbcd._base.control import constant
from jaxbcd._base.linear import geometric_mean, matmul, solve_where
from jaxbcd._filters import as_parts
from jaxbcd._filters.matrices import equilibrium, forced_outputs, released_outputs, unstable_rate
from jaxbcd._objective.instruments import closed_around
from jaxbcd._objective.layout import Layout
from jaxbcd._objective.normal import Normal, normal_equations, squared_error, steepest_descent
from jaxbcd._objective.outputs import over_outputs
from jaxbcd._objective.physical.problem import PhysicalProblem, Plant
from jaxbcd._objective.problem import Problem, Record, summed
from jaxbcd._objective.residuals import (
    Leading,
    leading_residuals,
    output_errors,
    principal_components,
    with_loops_closed,
)
from jaxbcd._objective.sensitivity import anticipate, step_at_onset
from jaxbcd._objective.whitening import whitened

Rows = Float[Array, "signals local samples"]
Errors = Float[Array, "signals samples"]


class Signals(NamedTuple):
    """Of one record, after any whitening. With no reference, the instruments are the slopes."""

    instruments: Rows
    errors: Errors
    slopes: Rows | None = None


def simulated(problem: PhysicalProblem, x: Array, record: Record) -> tuple[Errors, Rows]:
    """The signals at every sample, and their slopes in the parameters, the state and the trends."""
    xp, parts, outputs = namespace(problem, x), problem.parts(x, record), problem.layout.outputs
    signals, rows = _with_slopes(*_arguments(problem, x, record))
    if not problem.trend:
        return signals, rows
    times = record.clock.times(record.y.shape[-1])
    powers = xp.stack([xp.ones_like(times), times])[: problem.trend]
    owners = np.eye(outputs, dtype=x.dtype)[:, :, None, None]
    by_trend = (owners * powers).reshape(outputs, -1, len(times))
    return signals + matmul(parts.trend, by_trend), xp.concatenate([rows, by_trend], axis=1)


def _arguments(problem: PhysicalProblem, x: Array, record: Record) -> tuple[Plant, Array, Record]:
    """Without the weights and the outputs, so that all stages of a fit share a program."""
    xp, parts, clock = namespace(problem, x), problem.parts(x, record), record.clock
    if clock.omega is not None:
        # The function may have no value at the lines that do not count, such as the padding.
        counts = (_weights(record) > 0).any(axis=0)[::2]
        clock = replace(clock, omega=xp.where(counts, clock.omega, (clock.omega * counts).max()))
    bare = Record(
        record.u, record.level, record.u[0], None, clock, record.number, None, record.onset
    )
    return problem.plant, xp.concatenate([parts.a[0], parts.transient[0]]), bare


def _weights(record: Record) -> Float[Array, "signals samples"]:
    weights = record.seen if record.weight is None else record.weight
    weights = weights.astype(record.y.dtype) if record.factors is None else record.factors
    return namespace(weights).broadcast_to(weights, record.y.shape).reshape(-1, record.y.shape[-1])


@compiled(to_host=True)
def _with_slopes(plant: Plant, unknowns: Array, record: Record) -> tuple[Errors, Rows]:
    """The `unknowns` are the parameters, and then the initial state if that is estimated."""
    count, clock = len(plant.knees), record.clock

    def signals(unknowns: Array) -> Errors:
        x, state = unknowns[:count], unknowns[count:]
        if clock.omega is not None:
            lines = plant.response(x, record.number, 1j * clock.omega)
            return as_parts(lines.reshape(-1, len(clock.omega)))
        system = plant.system(x, record.number)
        outputs = forced_outputs(system, record.u, clock)
        if record.level is None and not len(state):
            return outputs
        level = jnp.zeros_like(record.u[:, 0]) if record.level is None else record.level
        state = state if len(state) else equilibrium(system, level)
        return outputs + released_outputs(system, state, level, *step_at_onset(record))

    tangents = np.eye(len(unknowns), dtype=unknowns.dtype)
    return jax.vmap(lambda v: jax.jvp(signals, (unknowns,), (v,)), out_axes=(None, 1))(tangents)


def _weighted(problem: PhysicalProblem, x: Array, record: Record) -> tuple[Rows, Errors]:
    (signals, rows), weights = simulated(problem, x, record), _weights(record)
    return rows * weights[:, None], record.y.reshape(weights.shape) - signals * weights


def signals_of(problem: PhysicalProblem, x: Array, record: Record) -> Signals:
    plain, plain_x, layout = problem.plain, problem.without_noise(x), problem.layout
    rows, errors = _weighted(plain, plain_x, record)
    if not problem.is_whitened:
        return Signals(rows, errors)
    stacks, noise = [rows], layout.noise_by_output(x)
    if record.is_instrumented:
        stacks.insert(0, _instruments(plain, plain_x, record))
    found = _whitened(layout, noise, record._replace(loop=None, explained=None), stacks, errors)
    if record.is_instrumented or problem.stable:
        return found
    # A predictor cannot look ahead, which costs it the growth of the unstable modes over a sample.
    xp, (rate, slopes) = namespace(found), _growth(problem.plant, x[: layout.plant], record)
    slopes = xp.pad(slopes, (0, found.instruments.shape[1] - layout.plant))
    rows = found.instruments - slopes[:, None] * found.errors[:, None]
    return Signals(xp.exp(rate) * rows, xp.exp(rate) * found.errors)


@compiled(0, to_host=True)
def _whitened(
    layout: Layout, noise: Array, record: Record, stacks: list[Rows], errors: Errors
) -> Signals:
    first, terms = layout.plant, noise.shape[1]

    def of_output(own: Record, noise: Array, stacks: Any, error: Array, is_own: Array) -> Signals:
        def among_all(rows: Array) -> Array:
            before, by_noise, after = jnp.split(rows, [first, first + terms])
            by_noise = (is_own[:, None, None] * by_noise).reshape(-1, len(error))
            return jnp.concatenate([before, by_noise, after])

        rows, error, slopes = whitened(layout, noise, own, stacks, error, first)
        return Signals(among_all(rows), error, None if slopes is None else among_all(slopes))

    owners = np.eye(layout.outputs, dtype=errors.dtype)
    return over_outputs(of_output, record, noise, stacks, errors, owners)


@compiled(to_host=True)
def _growth(plant: Plant, x: Array, record: Record) -> tuple[Array, Array]:
    def rate(x: Array) -> Array:
        dt = record.clock.dt
        return dt * unstable_rate(plant.system(x, record.number), dt * record.length)

    return jax.value_and_grad(rate)(x)


def _with_loop_closed(problem: PhysicalProblem, x: Array, record: Record) -> Record:
    response = partial(_response, problem.plant, x[: problem.layout.plant], record.number)
    return closed_around(record, response)


_response = compiled(to_host=True)(Plant.response)


def _instruments(plain: PhysicalProblem, x: Array, record: Record) -> Rows:
    """The slopes for the explained inputs, to which an estimated state does not belong."""
    explained, level = _with_loop_closed(plain, x, record).explained, record.level
    assert explained is not None
    level = 0 * level if level is not None and plain.estimates_state else level
    return _weighted(plain, x * plain.is_parameter, record._replace(u=explained, level=level))[0]


def balance(problem: PhysicalProblem, errors: tuple[Array, ...], counts: Array) -> tuple[Any, ...]:
    """From the stacked `errors`: the total Σe², its slope in that of each output, its rounding."""
    xp, outputs = namespace(errors, counts), problem.layout.outputs
    each = summed(tuple((e.reshape(len(e), outputs, -1) ** 2).sum(axis=2) for e in errors))
    eps, total, weights = np.finfo(each.dtype).eps, each.sum(), xp.ones_like(each)
    if problem.weighs_itself:
        # An output that is met exactly must not take all the weight.
        variances = each / xp.maximum(counts, 1) + eps**1.2
        total = counts.sum() * geometric_mean(variances, counts)
        weights = total / (counts.sum() * variances)
    return total, weights, constant(64 * eps * (total + (weights * (each * counts) ** 0.5).sum()))


def products(weights: Float[Array, " outputs"], rows: Rows, others: Rows) -> Array:
    """The weighted sum over the signals of the inner products of their rows."""
    each = matmul(rows, others.swapaxes(1, 2))
    return (weights.repeat(len(each) // len(weights))[:, None, None] * each).sum(axis=0)


def visible(problem: PhysicalProblem, weight: Array) -> Bool[Array, " unknowns"]:
    """Which unknowns move the output: for a parameter, by more than rounding does."""
    return weight > problem.is_parameter * np.finfo(weight.dtype).eps ** 1.4 * problem.energy


@normal_equations.register
def _normal_equations(problem: PhysicalProblem, x: Array, instrumental: bool = False) -> Normal:
    signals = problem.each(partial(signals_of, problem, x))
    error, weights, rounding = balance(problem, tuple(s.errors for s in signals), problem.counts)

    def of_record(record: Record, own: Signals) -> list[Array]:
        rows, errors, slopes = own
        sums = [products(weights, rows, errors[:, None])[:, 0], products(weights, rows, rows)]
        sums += [] if slopes is None else [products(weights, rows, slopes)]
        return [problem.spread(part, record) for part in sums]

    descent, information, *crossed = summed(problem.each(of_record, signals))
    weight = information.diagonal() * visible(problem, information.diagonal())
    # A point whose slopes overflow is no better for its small error.
    error = error + 0 * constant(information.diagonal().sum())
    return Normal(error, descent, information, weight, rounding, *crossed)


@steepest_descent.register
def _steepest_descent(problem: PhysicalProblem, x: Array) -> Float[Array, " unknowns"]:
    return normal_equations(problem, x).descent


@squared_error.register
def _squared_error(problem: PhysicalProblem, x: Array) -> Float[Array, ""]:
    errors = problem.each(lambda record: signals_of(problem, x, record).errors)
    return balance(problem, errors, problem.counts)[0]


@output_errors.register
def _output_errors(problem: PhysicalProblem, x: Array, fitted: Problem) -> tuple[Errors, ...]:
    errors = problem.each(lambda record: signals_of(problem, x, record).errors)
    return tuple(stack.reshape(-1, stack.shape[-1]) for stack in errors)


@leading_residuals.register
def _leading_residuals(problem: PhysicalProblem, x: Array) -> Leading:
    errors = problem.each(lambda record: signals_of(problem, x, record).errors)
    return principal_components(problem, errors, balance(problem, errors, problem.counts)[1])


@with_loops_closed.register
def _with_loops_closed(problem: PhysicalProblem, x: Array) -> Problem:
    if not problem.is_instrumented:
        return problem
    return replace(problem, groups=problem.each(partial(_with_loop_closed, problem, x)))


@anticipate.register
def _anticipate(problem: PhysicalProblem, x: Array, with_prediction: bool) -> None:
    for group in problem.groups:
        _with_slopes.anticipate(*_arguments(problem, x, jax.tree.map(lambda v: v[0], group)))


def with_best_states(problem: Problem, x: Array, free: Any) -> Array:
    """As `settled`, without a program of its own. Where the output overflows, `x` stays."""
    if not problem.layout.per_record:
        return x
    normal, own = normal_equations(problem, x), free & (np.arange(len(x)) >= problem.layout.shared)
    step = solve_where(own, normal.information, normal.descent, normal.weight)
    return x + namespace(step).where(namespace(step).isfinite(step).all(), step, 0)
