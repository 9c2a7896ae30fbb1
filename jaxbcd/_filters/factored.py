"""Filtered signals on even samples, kept as a product of two factors.

Within a chunk, every signal is a linear map of the chunk's inputs and first states. So sums over
the signals follow from sums over those, which are far fewer numbers.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxbcd._base.linear import diagonal, matmul, transposed
from jaxbcd._filters.bank import Blocks, Channels, state_space
from jaxbcd._filters.chunks import cut, over_lags
from jaxbcd._filters.clock import Clock
from jaxbcd._filters.even import CHUNK, delayed, first_states, toeplitz

# The work on the maps does not grow with the record. Below this length it outweighs the saving.
_SHORTEST = 2000


class Factored(NamedTuple):
    """At lag j of chunk c, the signals are `known[c] @ maps[:, j]`.

    Attributes:
        known: The inputs and the first states of each chunk. Zeros in front fill up the first.
        known_by_row: The same, transposed.
    """

    known: Float[Array, "chunks width"]
    known_by_row: Float[Array, "width chunks"]
    maps: Float[Array, "width lags signals"]
    samples: int

    def signals(self) -> Float[Array, "signals samples"]:
        return matmul(self.known, self._side_by_side).reshape(-1, self._count)[-self.samples :].T

    def combination(self, weights: Float[Array, " signals"]) -> Float[Array, " samples"]:
        return matmul(self.known, jnp.sum(self.maps * weights, axis=-1)).ravel()[-self.samples :]

    def products(self) -> tuple[Float[Array, "signals signals"], Float[Array, " signals"]]:
        """Of each signal with each. And for each, the size of the terms that cancel in that."""
        of_known = matmul(self.known_by_row, self.known)
        mapped = matmul(of_known, self._side_by_side).reshape(-1, self._count)
        sizes = matmul(diagonal(of_known), self._side_by_side**2).reshape(CHUNK, -1).sum(axis=0)
        return matmul(transposed(self._stacked), mapped), sizes

    def careful_products(self) -> Float[Array, "signals signals"]:
        """Slower than `products`, but what cancels does so before anything is squared."""
        by_chunk = matmul(self.known, self._side_by_side)
        mapped = matmul(self.known_by_row, by_chunk).reshape(-1, self._count)
        return matmul(transposed(self._stacked), mapped)

    def products_with(self, other: Float[Array, " samples"]) -> Float[Array, " signals"]:
        by_chunk = cut(other[None, :, None], CHUNK)[0]
        return matmul(matmul(self.known_by_row, by_chunk).ravel(), self._stacked)

    def sampled_products(self, first: Int[Array, ""] | int) -> Float[Array, "signals signals"]:
        """An estimate of `products` from the sample `first` on, by the start of each chunk."""
        at_starts = matmul(transposed(self.maps[:, 0]), self.known_by_row)
        return CHUNK * matmul(at_starts * (self._starts >= first), transposed(at_starts))

    def sums_before(self, ends: Int[Array, " ends"]) -> Float[Array, "signals ends"]:
        """Of each signal, over the samples before each of the `ends`."""
        chunk, lag = divmod(ends - self._starts[0], CHUNK)
        is_before = np.arange(len(self.known))[:, None] < chunk
        by_chunk = matmul(transposed(self.maps.sum(axis=1)), self.known_by_row)
        last = self.known_by_row[:, jnp.minimum(chunk, len(self.known) - 1)]
        part = last[:, None] * (np.arange(CHUNK)[:, None] < lag)
        whole = matmul(by_chunk, is_before.astype(by_chunk.dtype))
        return whole + matmul(transposed(self._stacked), part.reshape(-1, len(ends)))

    @property
    def _count(self) -> int:
        return self.maps.shape[-1]

    @property
    def _side_by_side(self) -> Float[Array, "width lags*signals"]:
        return self.maps.reshape(len(self.maps), -1)

    @property
    def _stacked(self) -> Float[Array, "width*lags signals"]:
        return self.maps.reshape(-1, self._count)

    @property
    def _starts(self) -> Int[np.ndarray, " chunks"]:
        return self.samples - CHUNK * np.arange(len(self.known), 0, -1, dtype=np.int32)


def can_be_factored(clock: Clock, samples: int) -> bool:
    """In float32, the terms that cancel would leave too few digits."""
    is_even = clock.t is None and clock.hold != "periodic" and not clock.is_bounded
    return is_even and clock.dt.dtype == np.float64 and samples >= _SHORTEST


def factored(
    blocks: Blocks, channels: Channels, inputs: Float[Array, "#blocks samples"], clock: Clock
) -> Factored:
    """What `respond` gives, with the channels of each block in turn as its signals."""
    system, held = state_space(blocks, channels, clock.terms), clock.held(inputs)
    if blocks.delay is not None:
        system, held = delayed(system, held, clock.dt, blocks.delay)
    lags, chunks = over_lags(system, clock.dt, clock.terms, CHUNK), cut(held, CHUNK)
    states = first_states(lags, chunks)
    known = jnp.concatenate([*chunks, states.reshape(len(states), -1)], axis=1)

    def spread(by_block: Float[Array, "blocks rows channels lags"], is_shared: bool) -> Array:
        """Each block's channels read its own rows of `known`, or rows that all blocks share."""
        count = len(by_block)
        reads = np.ones((1, count), bool) if is_shared else np.eye(count, dtype=bool)
        rows = jnp.where(reads[:, None, None, :, None], by_block.transpose(1, 3, 0, 2), 0)
        return rows.reshape(-1, CHUNK, count * by_block.shape[2])

    from_inputs = spread(toeplitz(lags.markov), len(chunks) == 1)
    maps = jnp.concatenate([from_inputs, spread(lags.observed.swapaxes(1, 2), False)])
    return Factored(known, transposed(known), maps, inputs.shape[1])
