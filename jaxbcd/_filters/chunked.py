"""Filters on even samples, a chunk at a time.

Within a chunk, each channel is a linear map of the chunk's inputs U and its first state X. So
the scan takes one step a chunk, and all other work is matrix products.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxbcd._filters.bank import Blocks, Channels, StateSpace, state_space
from jaxbcd._filters.clock import Clock
from jaxbcd._filters.exponential import compose, expm1, product

_CHUNK = 16
# Accelerators otherwise round the factors of a float32 product to ten bits.
_EXACT = lax.Precision.HIGHEST
_matmul = partial(jnp.matmul, precision=_EXACT)


class ChunkedSignals(NamedTuple):
    """Signals cut into chunks, with the inner products that no filter changes."""

    sources: Float[Array, "chunks sources*span"]
    transposed: Float[Array, "signals*span chunks"]
    corner: Float[Array, "signals*span signals*span"]
    wiring: Float[Array, "blocks signals"]


class _ChunkMaps(NamedTuple):
    """The linear maps of one chunk. A span is its samples times the terms of the hold."""

    growth: Float[Array, "blocks states states"]
    input_to_state: Float[Array, "blocks span states"]
    input_to_output: Float[Array, "blocks span channels chunk"]
    state_to_output: Float[Array, "blocks states channels chunk"]


def respond_even(
    system: StateSpace,
    held: Float[Array, "blocks samples terms"],
    dt: Float[Array, ""],
    delay: Float[Array, " blocks"] | None,
) -> Float[Array, "blocks channels samples"]:
    """Every channel at every sample, from rest."""
    count, samples, terms = held.shape
    if delay is not None:
        system, held = _delayed(system, held, dt, delay)
    maps, inputs = _chunk_maps(system, dt, terms), _cut(held)
    forcing = _matmul(inputs, maps.input_to_state).swapaxes(0, 1)
    known = jnp.concatenate([inputs, _first_states(maps.growth, forcing).swapaxes(0, 1)], axis=-1)
    to_output = jnp.concatenate([maps.input_to_output, maps.state_to_output], axis=1)
    signals = jnp.einsum("knw,kwcl->kcnl", known, to_output, precision=_EXACT)
    return signals.reshape(count, system.readout.shape[1], -1)[..., -samples:]


def chunk_signals(
    signals: Float[Array, "signals samples"], sources: tuple[int, ...], clock: Clock
) -> ChunkedSignals:
    """Prepare for `inner_products`. Block i reads signal `sources[i]`."""
    chunks = jnp.concatenate(list(_cut(clock.held(signals))), axis=1)
    wiring = jnp.asarray(np.eye(len(signals), dtype=signals.dtype)[list(sources)])
    # The barrier keeps both layouts: products with a transposed factor take twice as long.
    transposed = lax.optimization_barrier(chunks.T)
    read = chunks[:, : (max(sources) + 1) * _CHUNK * clock.terms]
    return ChunkedSignals(read, transposed, _matmul(transposed, chunks), wiring)


def inner_products(
    blocks: Blocks, channels: Channels, signals: ChunkedSignals, clock: Clock, rows: int
) -> Float[Array, "rows+1 blocks*channels+1"]:
    """Of the first `rows` channels and the last signal, with all channels and the last signal.

    No channel is formed. With W = [U X] it is W·M, so the product of two is the trace of
    Mᵀ(WᵀW)M, and only the rows of WᵀW that hold states depend on the filters. There is no delay.
    """
    maps = _chunk_maps(state_space(blocks, channels, clock.terms), clock.dt, clock.terms)
    count, chunks = len(blocks.den), len(signals.sources)

    def spread(wiring: Array, by_block: Array) -> Float[Array, "rows columns"]:
        """One matrix from each block's own, with rows where its source is, and zeros elsewhere."""
        wired = wiring.T[:, None, :, None] * by_block.reshape(*by_block.shape[:2], -1).swapaxes(
            0, 1
        )
        return wired.reshape(wired.shape[0] * wired.shape[1], -1)

    to_state = spread(signals.wiring, maps.input_to_state)[: signals.sources.shape[1]]
    forcing = _matmul(signals.sources, to_state)
    states = _first_states(maps.growth, forcing.reshape(chunks, count, -1)).reshape(chunks, -1)
    mixed = _matmul(signals.transposed, states)
    own = _matmul(lax.optimization_barrier(states.T), states)
    gram = jnp.block([[signals.corner, mixed], [mixed.T, own]])

    from_inputs = spread(signals.wiring, maps.input_to_output)
    from_states = spread(jnp.eye(count, dtype=gram.dtype), maps.state_to_output)
    last = np.zeros((len(gram), _CHUNK), gram.dtype)
    last[len(signals.corner) - clock.terms * np.arange(_CHUNK, 0, -1), np.arange(_CHUNK)] = 1
    weights = jnp.concatenate([jnp.concatenate([from_inputs, from_states]), last], axis=1).T
    # The last signal's weights only pick its rows out.
    picked = gram[len(signals.corner) - _CHUNK * clock.terms : len(signals.corner) : clock.terms]
    weighted = jnp.concatenate([_matmul(weights[: rows * _CHUNK], gram), picked])
    return _matmul(weighted.reshape(rows + 1, -1), weights.reshape(-1, _CHUNK * len(gram)).T)


def _cut(held: Float[Array, "rows samples terms"]) -> Float[Array, "rows chunks span"]:
    """Zeros go in front, where they change nothing for a system at rest."""
    rows, samples, terms = held.shape
    return jnp.pad(held, ((0, 0), (-samples % _CHUNK, 0), (0, 0))).reshape(rows, -1, _CHUNK * terms)


def _chunk_maps(system: StateSpace, dt: Float[Array, ""], terms: int) -> _ChunkMaps:
    step = expm1(system.generator * dt)[:, :-terms]
    count, order, _ = step.shape
    growth, drive = step[..., :order], step[..., order:]
    growths = jnp.stack([jnp.zeros_like(growth), growth])
    while len(growths) <= _CHUNK:
        growths = jnp.concatenate([growths, compose(growths[1:], growths[-1])])
    whole, growths = growths[-1], growths[:-1]
    from_state, feedthrough = system.readout[..., :order], system.readout[..., order:]
    driven = drive + product(growths, drive)
    observed = from_state + product(from_state, growths)
    markov = jnp.concatenate([feedthrough[None], product(from_state, driven[:-1])])
    lag = np.arange(_CHUNK) - np.arange(_CHUNK)[:, None]
    # A product with a constant builds the Toeplitz matrix, and transposes faster than a gather.
    places = (lag[..., None] == np.arange(_CHUNK)).astype(step.dtype)
    toeplitz = jnp.einsum("iod,dkct->kitco", places, markov, precision=_EXACT)
    return _ChunkMaps(
        whole,
        driven[::-1].transpose(1, 0, 3, 2).reshape(count, -1, order),
        toeplitz.reshape(count, _CHUNK * terms, -1, _CHUNK),
        observed.transpose(1, 3, 2, 0),
    )


def _first_states(
    growth: Float[Array, "blocks states states"], forcing: Float[Array, "chunks blocks states"]
) -> Float[Array, "chunks blocks states"]:
    def advance(state: Array, forcing: Array) -> tuple[Array, Array]:
        return state + (jnp.sum(growth * state[:, None], axis=-1) + forcing), state

    return lax.scan(advance, jnp.zeros_like(forcing[0]), forcing)[1]


def _delayed(
    system: StateSpace,
    held: Float[Array, "blocks samples terms"],
    dt: Float[Array, ""],
    delay: Float[Array, " blocks"],
) -> tuple[StateSpace, Float[Array, "blocks samples terms"]]:
    """Shift the input by whole samples, too far, and read the output ahead by the excess."""
    # A delay of whole samples must not gain one by rounding.
    whole = jnp.ceil(lax.stop_gradient(delay / dt) * (1 - 8 * jnp.finfo(dt.dtype).eps))
    ahead = expm1(system.generator * (whole * dt - delay)[:, None, None])
    source = (jnp.arange(held.shape[1]) - whole.astype(int)[:, None])[..., None]
    shifted = jnp.where(source >= 0, jnp.take_along_axis(held, source, 1, mode="clip"), 0)
    return system._replace(readout=system.readout + product(system.readout, ahead)), shifted
