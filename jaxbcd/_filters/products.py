"""Inner products of filtered signals on even samples, without forming those signals.

At lag m, a channel answers the first state x of a chunk and an input u with E[m]·[x; u]. So the
sum of products of two channels is Σ E[m] Z[m] E[m]ᵀ over the lags of one chunk, where

    Z[m] = [ Σ x xᵀ over the first samples of all chunks,   Σ x uᵀ ]
           [ Σ u xᵀ,                                        Σ u uᵀ ]

and the sums with u run over all samples that have m or more after them in their chunk.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxbcd._base.linear import matmul, transposed
from jaxbcd._filters.bank import Blocks, Channels, state_space
from jaxbcd._filters.chunks import Lags, cut, lag_by_lag, over_lags
from jaxbcd._filters.clock import Clock
from jaxbcd._filters.recursion import states_from_rest

_CHUNK = 32


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ChunkedSignals:
    """The inputs and then the output, with the sums that no filter changes.

    A row is one term of one held signal. Sums of the output with itself are left at zero.

    Attributes:
        chunks: Each signal, with a row for each chunk.
        earlier: For each signal, the products of each sample with the `_CHUNK` samples before it,
            as far as those are in its chunk.
        same: The part of Z that holds no state.
        energy: The sum of squares of the output.
    """

    chunks: tuple[Float[Array, "chunks span"], ...]
    earlier: tuple[Float[Array, "span rows*chunk"], ...]
    same: Float[Array, "rows rows lags"]
    energy: Float[Array, ""]


def quick_length(samples: int) -> int:
    """The least length from here on that is filtered at full speed: an odd multiple of 4 chunks.

    Rows of chunks are then aligned for vector loads, and do not compete for sets of the cache.
    """
    return samples + (4 * _CHUNK - samples) % (8 * _CHUNK)


def chunk_signals(
    inputs: Float[Array, "inputs samples"], output: Float[Array, " samples"], clock: Clock
) -> ChunkedSignals:
    """Prepare for `inner_products`."""
    front = ((0, 0), (quick_length(len(output)) - len(output), 0), (0, 0))
    chunks = [cut(jnp.pad(clock.held(row[None]), front), _CHUNK)[0] for row in (*inputs, output)]
    # Without the barrier XLA would pad a signal anew for each reader.
    chunks = lax.optimization_barrier(chunks)
    span, rows = clock.terms * _CHUNK, clock.terms * len(chunks)
    with_inputs = _with_each(transposed(jnp.concatenate(chunks[:-1], axis=1)), chunks)
    with_output = jnp.pad(with_inputs[:, -span:].T, ((0, 0), (0, span)))
    pairs = jnp.concatenate([with_inputs, with_output]).reshape(rows, _CHUNK, rows, _CHUNK)
    sample = np.arange(_CHUNK)
    before = sample[:, None] + sample - _CHUNK
    earlier = jnp.where(before[..., None, None] >= 0, pairs[:, before, :, sample], 0)
    same = _over_later_lags(pairs[:, sample, :, sample].transpose(1, 2, 0))
    earlier = earlier.transpose(2, 0, 3, 1).reshape(len(chunks), span, -1)
    return ChunkedSignals(tuple(chunks), tuple(earlier), same, matmul(output, output))


def inner_products(
    blocks: Blocks,
    channels: Channels,
    sources: tuple[int, ...],
    signals: ChunkedSignals,
    clock: Clock,
    wanted: int,
) -> Float[Array, "wanted blocks*channels+1"]:
    """Of the first `wanted` channels, with all channels and then with the output.

    Block i reads signal `sources[i]`, with no delay; a single block may serve all of them, with
    other channels for each. The wanted channels must read inputs.
    """
    terms, count, reads = clock.terms, len(sources), np.array(sources)
    lags = over_lags(state_space(blocks, channels, terms), clock.dt, terms, _CHUNK)
    own, mixed = _sums(lags, sources, signals)
    first = slice(wanted // lags.markov.shape[1])

    def with_inputs_of_blocks(by_row: Array) -> Array:
        by_signal = by_row.reshape(*by_row.shape[:-2], -1, terms, _CHUNK)
        return jnp.stack([by_signal[..., source, :, :] for source in sources], axis=-3)

    # E Z, in the columns of the states and in those of the signals.
    observed, markov = lags.observed[first], lags.markov[first]
    crossed = jnp.moveaxis(with_inputs_of_blocks(mixed.reshape(-1, *mixed.shape[2:])), 0, 2)
    same = signals.same.reshape(-1, terms, *signals.same.shape[1:])[reads[first]]
    with_states = lag_by_lag(observed, own[first, ..., None]) + lag_by_lag(markov, crossed[first])
    with_rows = lag_by_lag(observed, mixed[first]) + lag_by_lag(markov, same)
    with_states, with_rows = (z.reshape(wanted, -1, _CHUNK) for z in (with_states, with_rows))
    # Joined, they are written out. Fused with what follows, they would be so much work for one
    # kernel that XLA would share it among threads, which costs more than all the rest of a step.
    joined = lax.optimization_barrier(jnp.concatenate([with_states, with_rows], axis=1))
    with_states, with_rows = jnp.split(joined, [with_states.shape[1]], axis=1)

    by_lag = lag_by_lag(lags.observed, with_states.reshape(wanted, count, -1, 1, _CHUNK))
    by_lag += lag_by_lag(lags.markov, with_inputs_of_blocks(with_rows)[..., None, :])
    products = matmul(by_lag.reshape(-1, _CHUNK), np.ones(_CHUNK, by_lag.dtype))
    return jnp.concatenate([products.reshape(wanted, -1), with_rows[:, -terms, :1]], axis=1)


def _sums(
    lags: Lags, sources: tuple[int, ...], signals: ChunkedSignals
) -> tuple[Float[Array, "blocks states blocks*states"], Float[Array, "blocks states rows lags"]]:
    """The parts of Z that hold a state."""
    count, (size, span) = len(sources), lags.to_next_state.shape[1:]
    weights = jnp.broadcast_to(lags.to_next_state, (count, size, span))
    forcing, within = [], []
    # Neighbours that read one signal share their products.
    for source, neighbours in groupby(range(count), sources.__getitem__):
        begin, *others = neighbours
        own = weights[begin : begin + 1 + len(others)].reshape(-1, span)
        forcing.append(matmul(signals.chunks[source], transposed(own)))
        within.append(matmul(own, signals.earlier[source]))
    by_chunk = jnp.concatenate(forcing, axis=1)
    states = states_from_rest(lags.whole, by_chunk.reshape(-1, count, size)).reshape(by_chunk.shape)
    by_state = transposed(states)
    first = _with_each(by_state, signals.chunks).reshape(count, size, -1, _CHUNK)
    at_sample = (
        first + lag_by_lag(lags.growths, first) + jnp.concatenate(within).reshape(first.shape)
    )
    mixed = _over_later_lags(at_sample)
    return matmul(by_state, states).reshape(count, size, -1), mixed


def _over_later_lags(by_sample: Float[Array, "... chunk"]) -> Float[Array, "... lags"]:
    """For each lag m, the sum over the samples of a chunk that have m or more after them."""
    has_lag = np.add.outer(np.arange(_CHUNK), np.arange(_CHUNK)) < _CHUNK
    return matmul(by_sample.reshape(-1, _CHUNK), has_lag.astype(by_sample.dtype)).reshape(
        by_sample.shape
    )


def _with_each(rows: Float[Array, "rows chunks"], chunks: Sequence[Array]) -> Array:
    return jnp.concatenate([matmul(rows, signal) for signal in chunks], axis=1)
