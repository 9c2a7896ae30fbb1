"""Filters on even samples.

Within a chunk, each channel is a linear map of the chunk's inputs and its first state. So the
scan takes one step a chunk, and all other work is matrix products.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxbcd._base.linear import matmul, transposed
from jaxbcd._filters.bank import StateSpace
from jaxbcd._filters.bounded import Matrices, beyond_harmless, bounded_states, unstable_part
from jaxbcd._filters.chunks import Lags, cut, over_lags
from jaxbcd._filters.clock import Clock
from jaxbcd._filters.exponential import expm1, product
from jaxbcd._filters.recursion import states_from_rest

CHUNK = 16


def respond_even(
    system: StateSpace,
    held: Float[Array, "#blocks samples terms"],
    clock: Clock,
    delay: Float[Array, " blocks"] | None,
) -> Float[Array, "blocks channels samples"]:
    """Every channel at every sample, from rest."""
    (_, samples, terms), unstable = held.shape, None
    if delay is not None:
        system, held = delayed(system, held, clock.dt, delay)
    if clock.is_bounded:
        rates = system.generator[:, :-terms, :-terms]
        unstable = unstable_part(beyond_harmless(rates, clock.dt * (samples - clock.first)))
    return by_chunks(over_lags(system, clock.dt, terms, CHUNK), held, unstable)


def by_chunks(
    lags: Lags, held: Float[Array, "#blocks samples terms"], unstable: Matrices | None = None
) -> Float[Array, "blocks channels samples"]:
    """One system, or one input, may serve all blocks. Its `unstable` part runs backwards."""
    count, samples, inputs = len(lags.whole), held.shape[1], cut(held, CHUNK)
    states = first_states(lags, inputs, unstable)
    inputs = jnp.broadcast_to(inputs, (max(count, len(inputs)), *inputs.shape[1:]))
    known = jnp.concatenate([inputs, states.swapaxes(0, 1)], axis=-1)
    to_output = jnp.concatenate([toeplitz(lags.markov), lags.observed.swapaxes(1, 2)], 1)
    # Without the barrier XLA transposes the long factor, and then the product again.
    by_chunk = lax.optimization_barrier(matmul(known, to_output.reshape(count, known.shape[2], -1)))
    signals = by_chunk.reshape(*known.shape[:2], -1, CHUNK).swapaxes(1, 2)
    return signals.reshape(*signals.shape[:2], -1)[..., -samples:]


def first_states(
    lags: Lags, inputs: Float[Array, "#blocks chunks span"], unstable: Matrices | None = None
) -> Float[Array, "chunks blocks states"]:
    """The state at the start of each chunk."""
    if len(inputs) == 1:
        weights = transposed(lags.to_next_state.reshape(-1, inputs.shape[2]))
        forcing = matmul(inputs[0], weights).reshape(inputs.shape[1], len(lags.whole), -1)
    else:
        forcing = matmul(inputs, lags.to_next_state.swapaxes(1, 2)).swapaxes(0, 1)
    if unstable is None:
        return states_from_rest(lags.whole, forcing)
    return bounded_states(lags.whole, forcing, unstable)


def toeplitz(
    markov: Float[Array, "blocks channels terms chunk"],
) -> Float[Array, "blocks span channels chunk"]:
    """The map from the inputs of a chunk to its outputs."""
    count, channels, _, chunk = markov.shape
    # Rows of 2·chunk, read back one shorter, each start a lag later. A gather is slower to
    # transpose, and a product with a constant is one that XLA cannot compile for some GPUs.
    padded = jnp.pad(markov.swapaxes(1, 2), ((0, 0), (0, 0), (0, 0), (0, chunk)))
    repeated = jnp.tile(padded, chunk)[..., :-chunk].reshape(*padded.shape[:3], chunk, -1)
    return repeated[..., :chunk].swapaxes(2, 3).reshape(count, -1, channels, chunk)


def delayed(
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
