"""Inner products of filtered signals on even samples, without forming those signals.

At lag m, a channel answers the first state x of a chunk and an input u with E[m]·[x; u]. So the
sum of products of two channels is Σ E[m] Z[m] E[m]ᵀ over the lags of one chunk, where

    Z[m] = [ Σ x xᵀ over the first samples of all chunks,   Σ x uᵀ ]
           [ Σ u xᵀ,                                        Σ u uᵀ ]

and the sums with u run over all samples that have m or more after them in their chunk.
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxbcd._base.linear import einsum, matmul
from jaxbcd._filters.bank import Blocks, Channels, state_space
from jaxbcd._filters.chunks import Lags, cut, over_lags
from jaxbcd._filters.clock import Clock
from jaxbcd._filters.exponential import product
from jaxbcd._filters.recursion import states_from_rest

_CHUNK = 32
# Which samples of a chunk have m or more after them.
_HAS_LAG = np.add.outer(np.arange(_CHUNK), np.arange(_CHUNK)) < _CHUNK


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ChunkedSignals:
    """The inputs and then the output, with the sums that no filter changes.

    A row is one term of one held signal. Sums of the output with itself are left at zero.

    Attributes:
        chunks: A row for each chunk, with the span of each signal in turn.
        earlier: The products of each sample with the `_CHUNK` samples before it, as far as those
            are in its chunk.
        same: The part of Z that holds no state.
        energy: The sum of squares of the output.
    """

    chunks: Float[Array, "chunks signals*span"]
    earlier: Float[Array, "signals*span rows*chunk"]
    same: Float[Array, "lags rows rows"]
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
    u, y = (cut(jnp.pad(clock.held(signals), front), _CHUNK) for signals in (inputs, output[None]))
    count, _, span = u.shape
    chunks = jnp.concatenate([*u, *y], axis=1)
    with_inputs = matmul(_transposed(jnp.concatenate(list(u), axis=1)), chunks).T
    with_output = jnp.pad(with_inputs[-span:].T, ((0, span), (0, 0)))
    rows = (count + 1) * clock.terms
    pairs = jnp.concatenate([with_inputs, with_output], axis=1).reshape(rows, _CHUNK, rows, _CHUNK)
    sample = np.arange(_CHUNK)
    before = sample[:, None] + sample - _CHUNK
    earlier = jnp.where(before[..., None, None] >= 0, pairs[:, before, :, sample], 0)
    same = einsum("mj,jab->mab", _HAS_LAG.astype(u.dtype), pairs[:, sample, :, sample])
    earlier = earlier.transpose(2, 0, 3, 1).reshape((count + 1) * span, -1)
    return ChunkedSignals(chunks, earlier, same, matmul(output, output))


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
    terms, count = clock.terms, len(sources)
    lags = over_lags(state_space(blocks, channels, terms), clock.dt, terms, _CHUNK)
    wiring = np.eye(signals.same.shape[-1] // terms, dtype=signals.same.dtype)[list(sources)]
    sums, own = _sums(lags, wiring, signals), np.eye(count, dtype=wiring.dtype)
    effects = jnp.concatenate([_spread(lags.observed, own), _spread(lags.markov, wiring)], axis=-1)
    output = np.zeros((_CHUNK, 1, effects.shape[-1]), sums.dtype)
    output[0, 0, -terms] = 1
    weighted = matmul(effects[:, :wanted], sums)
    return einsum("mcw,mdw->cd", weighted, jnp.concatenate([effects, output], axis=1))


def _sums(
    lags: Lags, wiring: Float[np.ndarray, "blocks signals"], signals: ChunkedSignals
) -> Array:
    """Z, at each lag."""
    count, chunks = len(wiring), len(signals.chunks)
    weights = jnp.broadcast_to(lags.to_next_state, (count, *lags.to_next_state.shape[1:]))
    weights = _spread(weights, wiring)
    forcing = matmul(signals.chunks, _transposed(weights)).reshape(chunks, count, -1)
    states = states_from_rest(lags.whole, forcing).reshape(chunks, -1)
    by_state = _transposed(states)
    own, first = matmul(by_state, states), matmul(by_state, signals.chunks)
    first = first.reshape(count, len(own) // count, -1, _CHUNK).transpose(3, 0, 1, 2)
    within = matmul(weights, signals.earlier)
    within = within.reshape(count, len(own) // count, -1, _CHUNK).transpose(3, 0, 1, 2)
    at_sample = first + product(lags.growths, first) + within
    mixed = matmul(_HAS_LAG.astype(own.dtype), at_sample.reshape(_CHUNK, -1))
    mixed = mixed.reshape(_CHUNK, len(own), -1)
    return jnp.block(
        [[jnp.broadcast_to(own, (_CHUNK, *own.shape)), mixed], [mixed.swapaxes(1, 2), signals.same]]
    )


def _transposed(matrix: Float[Array, "... rows columns"]) -> Float[Array, "... columns rows"]:
    """A copy in the new layout: products with a transposed factor take twice as long."""
    return lax.optimization_barrier(matrix.swapaxes(-1, -2))


def _spread(
    by_block: Float[Array, "*lags blocks rows columns"], wiring: Float[np.ndarray, "blocks places"]
) -> Float[Array, "*lags blocks*rows places*columns"]:
    """One matrix, with that of each block at its place and zeros elsewhere."""
    *lags, count, rows, _ = by_block.shape
    return (by_block[..., None, :] * wiring[:, None, :, None]).reshape(*lags, count * rows, -1)
