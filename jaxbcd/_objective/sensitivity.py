"""The predicted output of one record, and its derivative in each unknown.

A block's free response is T(p)/D applied to an impulse, which is pT(p)/D applied to a step. So
an initial state is the numerator of one more block, with a constant input and no delay.
"""

from dataclasses import replace
from functools import singledispatch
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxbcd._base.arrays import is_traced, namespace
from jaxbcd._base.compiling import compiled
from jaxbcd._base.linear import combination, matmul
from jaxbcd._filters import (
    Blocks,
    Channels,
    Clock,
    Factored,
    can_be_factored,
    factored,
    growth_rate,
    outputs,
    respond,
)
from jaxbcd._objective.instruments import closed_around, driven_by_references
from jaxbcd._objective.layout import Parts
from jaxbcd._objective.problem import Problem, Record
from jaxbcd._objective.whitening import Whitened, whitened


def block_outputs(
    problem: Problem, x: Float[Array, " unknowns"], record: Record
) -> Float[Array, "blocks samples"]:
    """Each block's share of the output, with its free response."""
    parts = problem.parts(x, record)
    blocks = as_blocks(problem, parts)
    signals = outputs(blocks, _inputs(problem, record), record.clock)
    steady, ramping = _levels(problem, record)
    if record.level is not None and not problem.layout.trend:
        signals += steady * parts.b[:, :1]
    if problem.layout.states:
        released = _released(blocks, parts, ramping)
        signals += outputs(released, *step_at_onset(record))
    return signals


def prediction(
    problem: Problem, x: Float[Array, " unknowns"], record: Record
) -> Float[Array, " samples"]:
    return _prediction(problem.without_records, x, record._replace(chunked=None))


@compiled(to_host=True)
def _prediction(problem: Problem, x: Array, record: Record) -> Array:
    signals = block_outputs(problem, x, record)
    signals = jnp.concatenate([signals, powers_of_time(record, problem.layout.trend)])
    ones = jnp.ones(problem.layout.blocks, x.dtype)
    return combination(jnp.concatenate([ones, problem.parts(x, record).trend]), signals)


def residual(
    problem: Problem, x: Float[Array, " unknowns"], record: Record
) -> Float[Array, " samples"]:
    """The output error, whitened if the problem is. It is zero where the output is missing."""
    if _is_whitened(problem, record):
        return whitened_signals(problem, x, record).error
    return record.observed(record.y - prediction(problem, x, record))


def linearised(
    problem: Problem, x: Float[Array, " unknowns"], record: Record
) -> tuple[Float[Array, "local samples"], Float[Array, " samples"]]:
    """The derivative of the prediction in each of the record's unknowns, and the residual.

    With a reference it is the instrument, which is made alike from the explained inputs.
    """
    if _is_whitened(problem, record):
        return whitened_signals(problem, x, record)[:2]
    return _linearised(problem.without_records, x, record._replace(chunked=None))


def has_factored_slopes(problem: Problem, x: Float[Array, " unknowns"], record: Record) -> bool:
    """Whether the slopes are filtered inputs and nothing else, on even samples with no gaps.

    On known numbers they are formed all the same, since NumPy sums them with nothing to compile.
    """
    is_plain = not (problem.layout.per_record or _is_whitened(problem, record))
    is_plain &= type(problem) is Problem and record.weight is None and record.level is None
    return is_plain and is_traced(x) and can_be_factored(record.clock, len(record.y))


def factored_slopes(
    problem: Problem, x: Float[Array, " unknowns"], record: Record
) -> tuple[Factored, Float[Array, " samples"]]:
    """As `linearised`, but the slopes are not formed at each sample."""
    blocks = as_blocks(problem, problem.layout.split(x))
    channels = gradient_channels(problem, blocks)
    slopes = factored(blocks, channels, _inputs(problem, record), record.clock)
    return slopes, record.y - slopes.combination(jnp.where(problem.layout.linear, x, 0))


def _is_whitened(problem: Problem, record: Record) -> bool:
    return record.is_instrumented or problem.layout.noise is not None


def with_loop_closed(problem: Problem, x: Float[Array, " unknowns"], record: Record) -> Record:
    """With the explained inputs at `x`, which then stay as they are."""

    def response(s: Array) -> Array:
        blocks = as_blocks(problem, problem.layout.split(x))
        return matmul(problem.reads.astype(x.dtype), responses_at(blocks, s))[None]

    return closed_around(record, response)


def responses_at(blocks: Blocks, s: Complex[Array, " lines"]) -> Complex[Array, "blocks lines"]:
    xp = namespace(blocks, s)
    num, den = (xp.polyval(part.T[::-1, :, None], s) for part in blocks[:2])
    return num / den * (1 if blocks.delay is None else xp.exp(-s * blocks.delay[:, None]))


def whitened_signals(problem: Problem, x: Float[Array, " unknowns"], record: Record) -> Whitened:
    return _whitened_signals(problem.without_records, x, record)


@compiled(to_host=True)
def _whitened_signals(problem: Problem, x: Array, record: Record) -> Whitened:
    layout, parts, plain_x = problem.layout, problem.layout.split(x), problem.without_noise(x)
    own = record._replace(loop=None, explained=None)
    rows, error = _linearised(problem.plain, plain_x, own)
    stacks = [_instruments(problem, x, record), rows] if record.is_instrumented else [rows]
    first, error, slopes = whitened(layout, parts.noise, record, stacks, error, layout.plant)
    if record.is_instrumented or problem.stable:
        return Whitened(first, error, slopes)
    # A predictor cannot look ahead, which costs it the growth of the unstable modes over a sample.
    rate, by_den = growth_rate(as_blocks(problem, parts), record.clock.dt * record.length)
    by_a = jnp.sum(powers_of_a(problem, x.dtype) * by_den[:, None], axis=2) * record.clock.dt
    first -= replace(layout, records=1).join(by_a, 0, 0, 0, 0)[:, None] * error
    growth = jnp.exp(rate * record.clock.dt)
    return Whitened(growth * first, growth * error)


def _instruments(problem: Problem, x: Array, record: Record) -> Float[Array, "local samples"]:
    """The slopes for the explained inputs, to which an estimated state does not belong."""
    plain, parts = problem.plain, problem.layout.split(x)
    outside = driven_by_references(problem, with_loop_closed(problem, x, record))
    return _linearised(plain, plain.layout.join(*parts[:3], 0, 0).astype(x.dtype), outside)[0]


@singledispatch
def anticipate(problem: Problem, x: Float[Array, " unknowns"], with_prediction: bool) -> None:
    """Let `linearised` compile while the solver does, and perhaps `prediction`."""
    for group in problem.groups:
        arguments = problem.without_records, x, jax.tree.map(lambda leaf: leaf[0], group)
        linearising: Any = _whitened_signals if problem.is_whitened else _linearised
        for program in (_prediction, linearising)[not with_prediction :]:
            program.anticipate(*arguments)


@compiled(to_host=True)
def _linearised(problem: Problem, x: Array, record: Record) -> tuple[Array, Array]:
    layout, parts = problem.layout, problem.parts(x, record)
    blocks, first_b = as_blocks(problem, parts), layout.poles
    rows = respond(
        blocks, gradient_channels(problem, blocks), _inputs(problem, record), record.clock
    )
    steady, ramping = _levels(problem, record)
    if record.level is not None and not problem.layout.trend:
        rows = rows.at[:, first_b].add(steady)
    own = []
    if layout.states:
        channels = _channels(problem, layout.states + 1, x.dtype)
        released = _released(blocks, parts, ramping)
        free = respond(released, channels, *step_at_onset(record))
        rows = rows.at[:, :first_b].add(free[:, :first_b])
        rows = rows.at[:, first_b].add(ramping * free[:, first_b])
        own.append(free[:, first_b + 1 :].reshape(-1, len(record.y)))
    own.append(powers_of_time(record, problem.layout.trend))
    jacobian = record.observed(jnp.concatenate([rows.reshape(-1, len(record.y)), *own]))
    local = replace(layout, records=1)
    linear = local.join(0, parts.b, 0, parts.transient, parts.trend)
    return jacobian, record.y - combination(linear, jacobian)


def regressors(
    problem: Problem, x: Float[Array, " unknowns"], record: Record
) -> tuple[Float[Array, "local samples"], Float[Array, " samples"]]:
    """Of a response: the φ of SRIVC, in which each block filters its output plus the residual."""
    jacobian, error = linearised(problem, x, record)
    blocks = as_blocks(problem, problem.parts(x, record))._replace(delay=None)
    is_driven = jnp.any(_inputs(problem, record) != 0, axis=1, keepdims=True)
    by_a = Channels(-powers_of_a(problem, x.dtype))
    filtered = respond(blocks, by_a, is_driven * error, record.clock)
    others = (0, 0), (0, problem.layout.row - problem.layout.poles), (0, 0)
    return jacobian + jnp.pad(filtered, others).reshape(jacobian.shape), error


def as_blocks(problem: Problem, parts: Parts[Array]) -> Blocks:
    xp, size = namespace(parts), problem.layout.degree + 1
    lowest = (np.arange(size) == problem.integrators[:, None]).astype(parts.a.dtype)
    spare = xp.zeros((len(parts.b), size - parts.b.shape[1]), parts.b.dtype)
    return Blocks(
        xp.concatenate([parts.b, spare], axis=1),
        lowest + xp.sum(parts.a[..., None] * powers_of_a(problem, parts.a.dtype), axis=1),
        problem.poles + problem.integrators,
        parts.delay[:, 0] if problem.layout.delayed else None,
    )


def powers_of_a(problem: Problem, dtype: np.dtype) -> Float[Array, "blocks poles size"]:
    """The monomial that each a_j multiplies in D."""
    power = np.arange(1, problem.layout.poles + 1) + problem.integrators[:, None]
    return (power[..., None] == np.arange(problem.layout.degree + 1)).astype(dtype)


def gradient_channels(problem: Problem, blocks: Blocks) -> Channels:
    """−pʲB/D² for each a_j, pʲ/D for each b_j, and −pB/D for the delay."""
    channels = _channels(problem, problem.layout.terms, blocks.den.dtype)
    if not problem.layout.delayed or channels.nested is None:
        return channels
    return Channels(
        jnp.concatenate([channels.direct, -blocks.num[:, None]], axis=1),
        jnp.pad(channels.nested, ((0, 0), (0, 1), (0, 0))),
        last_is_rate=True,
    )


def _inputs(problem: Problem, record: Record) -> Float[Array, "#blocks samples"]:
    if len(record.u) == 1 or problem.columns == tuple(range(len(record.u))):
        return record.u
    return record.u[np.array(problem.columns)]


def _channels(problem: Problem, terms: int, dtype: np.dtype) -> Channels:
    nested = jnp.pad(-powers_of_a(problem, dtype), ((0, 0), (0, terms), (0, 0)))
    direct = np.eye(nested.shape[1], nested.shape[2], -problem.layout.poles, dtype=dtype)
    return Channels(jnp.broadcast_to(direct, nested.shape), nested)


def powers_of_time(record: Record, count: int) -> Float[Array, "trend samples"]:
    times = record.clock.times(record.y.shape[-1])
    return jnp.stack([jnp.ones_like(times), times])[:count]


def _levels(problem: Problem, record: Record) -> tuple[Array, Array]:
    """The input's level, for blocks that it holds steady and for those that integrate it.

    With a trend the first is not used, since the offset holds that response; see `Units`.
    """
    none = jnp.zeros((problem.layout.blocks, 1), record.y.dtype)
    level = none if record.level is None else record.level[np.array(problem.columns), None]
    integrating = problem.integrators[:, None] > 0
    return jnp.where(integrating, 0, level), jnp.where(integrating, level, 0)


def _released(blocks: Blocks, parts: Parts[Array], ramping: Float[Array, "blocks 1"]) -> Blocks:
    num = jnp.concatenate([ramping * parts.b[:, :1], parts.transient], axis=1)
    return blocks._replace(num=num, delay=None)


def step_at_onset(record: Record) -> tuple[Float[Array, "1 samples"], Clock]:
    """A unit step at the onset, and a clock that holds it."""
    onset = record.clock.first + (0 if record.onset is None else record.onset)
    step = (jnp.arange(record.y.shape[-1]) >= onset).astype(record.y.dtype)
    return step[None], replace(record.clock, hold="zoh")
