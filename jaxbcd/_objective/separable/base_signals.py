"""The base signals of a separable problem on one record, and sums of products with them.

Sums are over the *base* of the whole problem: for each block its sources and their channels, and
then the trend of each record. A record has only its own part of that.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxbcd._base.arrays import namespace
from jaxbcd._base.control import map_rows
from jaxbcd._base.linear import contract, gram, matmul
from jaxbcd._filters import Blocks, Channels, respond
from jaxbcd._objective.problem import Record
from jaxbcd._objective.sensitivity import powers_of_time, step_at_onset
from jaxbcd._objective.separable.sharing import Separable

Signals = Float[Array, "rows samples"]
# A response has an axis for its inputs too.
Outputs = Float[Array, "outputs *inputs samples"]


def base_signals(problem: Separable, blocks: Blocks, record: Record) -> Signals:
    """At all samples, observed or not. The inputs of a response all have the same."""
    samples, sources = record.y.shape[-1], problem.wiring.shape[1]
    channels, clock = _channels(problem, blocks, 0), record.clock
    if clock.omega is not None:
        unit = (clock.present(samples) & (np.arange(samples) % 2 == 0)).astype(record.y.dtype)
        return respond(blocks, channels, unit[None], clock).reshape(-1, samples)
    wiring = problem.wiring.reshape(-1, len(record.u))
    each, channels = jax.tree.map(lambda leaf: jnp.repeat(leaf, sources, 0), (blocks, channels))
    inputs = matmul(wiring, record.u)
    if record.level is None:
        rows = [respond(each, channels, inputs, clock)]
    else:
        # The level holds a block steady, and one that integrates takes it in from the start.
        level, integrates = matmul(wiring, record.level[:, None]), each.den[:, :1] == 0
        driven = respond(
            each, channels, inputs + integrates * level * clock.present(samples), clock
        )
        is_lowest = np.isin(np.arange(problem.channels), (0, problem.terms))[:, None]
        rows = [driven + (level * ~integrates)[..., None] * is_lowest]
    if problem.impulses:
        steps = step_at_onset(record)
        rows.append(respond(blocks._replace(delay=None), _channels(problem, blocks, 1), *steps))
    rows.append(powers_of_time(record, problem.sharing.trend))
    return jnp.concatenate([part.reshape(-1, samples) for part in rows])


def _channels(problem: Separable, blocks: Blocks, raised: int) -> Channels:
    """Each times p to the power `raised`, which turns a step into an impulse."""
    degree, terms, dtype = problem.layout.degree, problem.terms, blocks.den.dtype
    direct, nested = np.zeros((2, problem.channels, degree + 1), dtype)
    direct[:terms] = np.eye(terms, degree + 1, raised)
    nested[terms : terms + degree] = np.eye(degree, degree + 1, raised)
    count = len(blocks.den)
    channels = Channels(jnp.tile(direct, (count, 1, 1)), jnp.tile(nested, (count, 1, 1)))
    if raised or not problem.sharing.has_rate:
        return channels
    top = jax.nn.one_hot(blocks.degree, degree + 1, dtype=dtype)
    return replace(channels, direct=channels.direct.at[:, -1].set(top), last_is_rate=True)


def products(problem: Separable, record: Record, signals: Signals) -> Float[Array, "#outputs _ _"]:
    """The Gram matrix of the base, for all outputs or, where their weights differ, for each."""
    if record.factors is None:
        local = gram(signals)[(None,) * (record.y.ndim - 1)]
    else:
        patterns = record.factors.reshape(-1, signals.shape[1])
        local = map_rows(lambda factors: gram(signals * factors), patterns)
        local = local.reshape(*record.factors.shape[:-1], *local.shape[1:])
    return over_whole_base(problem, record, local)


def over_whole_base(
    problem: Separable, record: Record, local: Float[Array, "#outputs *inputs rows rows"]
) -> Float[Array, "#outputs base base"]:
    """From sums of products of one record's signals to those of the whole base."""
    if record.clock.omega is None:
        row, is_own = _rows(problem, record)
        return local[:, row[:, None], row] * (is_own[:, None] & is_own)
    blocks, _, inputs = problem.wiring.shape
    by_input = namespace(local).broadcast_to(local, (len(local), inputs, *local.shape[2:]))
    by_block = by_input.reshape(len(local), inputs, blocks, -1, blocks, problem.channels)
    # Sources on different inputs have nothing in common.
    own = contract("bsj,pjbcde->pbscde", problem.wiring, by_block)
    same = contract("bsj,dtj->bsdt", problem.wiring, problem.wiring)
    whole = own[..., None, :] * same[:, :, None, :, :, None]
    return whole.reshape(len(local), *[blocks * problem.wiring.shape[1] * problem.channels] * 2)


def correlations(
    problem: Separable, record: Record, signals: Signals, outputs: Outputs
) -> Float[Array, "outputs base"]:
    """The sums of weighted `outputs` times each weighted base signal."""
    weighted = outputs if record.factors is None else outputs * record.factors
    # This way round, it is the few rows that are repacked.
    local = lax.optimization_barrier(gram(signals, weighted.reshape(-1, signals.shape[1]))).T
    if record.clock.omega is None:
        row, is_own = _rows(problem, record)
        return local[:, row] * is_own
    by_block = local.reshape(*outputs.shape[:2], -1, problem.channels)
    return contract("bsj,ojbc->obsc", problem.wiring, by_block).reshape(len(outputs), -1)


def combined(
    problem: Separable, record: Record, signals: Signals, amounts: Float[Array, "outputs base"]
) -> Outputs:
    """The outputs that hold these amounts of each base signal, with no weight."""
    if record.clock.omega is None:
        row, is_own = _rows(problem, record)
        is_at = (row[:, None] == np.arange(len(signals))).astype(amounts.dtype)
        return matmul(matmul(amounts * is_own, is_at), signals)
    by_source = amounts.reshape(len(amounts), *problem.wiring.shape[:2], -1)
    local = contract("bsj,obsc->ojbc", problem.wiring, by_source)
    return matmul(local.reshape(-1, len(signals)), signals).reshape(*local.shape[:2], -1)


def whole_base(problem: Separable, record: Record, signals: Signals) -> Signals:
    """Of a time record: a row for each signal of the base, which is zero if it is another's."""
    row, is_own = _rows(problem, record)
    return signals[row] if problem.sharing.records < 2 else signals[row] * is_own[:, None]


def _rows(
    problem: Separable, record: Record
) -> tuple[Int[np.ndarray, " base"], Bool[Array, " base"]]:
    """For each signal of the base, its row in a time record's, and whether it is this record's."""
    (blocks, sources, _), channels, sharing = (
        problem.wiring.shape,
        problem.channels,
        problem.sharing,
    )
    forced = np.arange(blocks * sources * channels).reshape(blocks, sources, channels)
    free = forced.size + np.arange(blocks * channels).reshape(blocks, 1, channels)
    rows = np.concatenate([forced, free.repeat(problem.impulses, axis=1)], axis=1)
    owners = np.broadcast_to(np.arange(-sources, problem.impulses)[:, None], rows.shape)
    trends = forced.size + free.size * sharing.has_states + np.arange(sharing.trend)
    owner = np.r_[owners.ravel(), np.arange(sharing.records).repeat(sharing.trend)]
    return np.r_[rows.ravel(), np.tile(trends, sharing.records)], (owner < 0) | (
        owner == record.number
    )
