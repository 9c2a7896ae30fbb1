"""Filters on uneven samples: each interval is discretised on its own."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxbcd._filters.bank import StateSpace
from jaxbcd._filters.exponential import MOST_FUSED_WORK, expm1, product


def respond_uneven(
    system: StateSpace,
    held: Float[Array, "blocks samples terms"],
    t: Float[Array, " samples"],
    delay: Float[Array, " blocks"] | None,
) -> Float[Array, "blocks channels samples"]:
    """Every channel at every time stamp, from rest."""
    count, samples, terms = held.shape

    def advance(state: Array, interval: tuple[Array, Array]) -> tuple[Array, Array]:
        growth, values = interval
        full = jnp.concatenate([state, values], axis=-1)
        return state + jnp.sum(growth[:, :-terms] * full[:, None], axis=-1), full

    spans = jnp.broadcast_to(jnp.diff(t, append=t[-1:])[:, None], (samples, count))
    rest = jnp.zeros_like(system.generator[:, 0, :-terms])
    _, states = lax.scan(advance, rest, (_growths(system, spans), held.swapaxes(0, 1)))
    if delay is not None:
        wanted = t[:, None] - delay
        slack = 8 * jnp.finfo(t.dtype).eps * t[:, None]
        before = jnp.searchsorted(t, lax.stop_gradient(wanted + slack), side="right") - 1
        begun, before = before >= 0, jnp.maximum(before, 0)
        states = jnp.take_along_axis(states, before[..., None], axis=0) * begun[..., None]
        ahead = _growths(system, (wanted - t[before]) * begun)
        states += product(ahead, states[..., None])[..., 0]
    return product(system.readout, states.transpose(1, 2, 0))


def _growths(
    system: StateSpace, spans: Float[Array, "samples blocks"]
) -> Float[Array, "samples blocks width width"]:
    # The checkpoint keeps reverse mode from storing every squaring of every interval.
    over = jax.checkpoint(lambda batch: expm1(system.generator * batch[..., None, None]))
    samples, count = spans.shape
    size = max(1, MOST_FUSED_WORK // (count * system.generator.shape[-1] ** 3))
    batches = jnp.pad(spans, ((0, -samples % size), (0, 0))).reshape(-1, size, count)
    return lax.map(over, batches).reshape(-1, *system.generator.shape)[:samples]
