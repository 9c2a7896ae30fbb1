"""Filters on uneven samples: each interval is discretised on its own.

The samples are taken a batch at a time. That keeps the matrices of a batch in cache, and with a
checkpoint reverse mode stores the squarings of only one.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxbcd._base.linear import matmul
from jaxbcd._filters.bank import StateSpace
from jaxbcd._filters.intervals import Growths, Series, applied, growths, taylor_series
from jaxbcd._filters.recursion import State, advanced, by_doubling

_BATCH = 512
# A longer record has larger batches, so that the loop over them stays short on an accelerator.
_MOST_BATCHES = 32

Spans = Float[Array, "1 samples"]
Terms = Float[Array, "blocks terms samples"]
States = Float[Array, "blocks states samples"]
Vectors = Float[Array, "blocks width samples"]
Reader = Callable[[States, Terms], Float[Array, "blocks rows samples"]]


def respond_uneven(
    system: StateSpace,
    held: Float[Array, "blocks samples terms"],
    t: Float[Array, " samples"],
    delay: Float[Array, " blocks"] | None,
) -> Float[Array, "blocks channels samples"]:
    """Every channel at every time stamp, from rest."""
    spans, terms = jnp.diff(t, append=t[-1:])[None], held.swapaxes(1, 2)
    series = taylor_series(system, terms.shape[1], spans.max())
    # A delay needs the whole vectors, and reads them afterwards.
    read = partial(_read, system.readout) if delay is None else _as_vectors
    in_order, side_by_side = partial(_in_order, read), partial(_side_by_side, read)
    found = lax.platform_dependent(series, spans, terms, cpu=in_order, default=side_by_side)
    return found if delay is None else matmul(system.readout, _delayed(series, found, t, delay))


def _read(readout: Float[Array, "blocks channels width"], states: States, terms: Terms) -> Array:
    of_states, of_terms = jnp.split(readout[..., None], [states.shape[1]], axis=2)
    return applied(of_states, states[:, None]) + applied(of_terms, terms[:, None])


def _as_vectors(states: States, terms: Terms) -> Vectors:
    return jnp.concatenate([states, terms], axis=1)


def _in_order(read: Reader, series: Series, spans: Spans, terms: Terms) -> Array:
    """A batch is a stretch of the record, and the state passes through its samples in turn."""

    @jax.checkpoint
    def through(state: Array, batch: tuple[Spans, Terms]) -> tuple[Array, Array]:
        growth = growths(series, batch[0])
        forcing = applied(growth[:, :, state.shape[1] :], batch[1][:, None])
        last, states = _through_batch(growth, forcing, state)
        return last, read(states, batch[1])

    rest = jnp.zeros_like(series.coefficients[0, :, :, 0] * terms[:, :1, 0])
    _, found = lax.scan(through, rest, (_stretches(spans), _stretches(terms)))
    return _joined(found, spans.shape[-1])


@jax.custom_jvp
def _through_batch(growth: Growths, forcing: States, start: State) -> tuple[State, States]:
    """The last state, and the state before each step."""

    def advance(state: State, step: tuple[Array, State]) -> tuple[State, State]:
        # Reading each growth where it lies saves transposing them all.
        own = lax.dynamic_index_in_dim(growth, step[0], 3, keepdims=False)[..., : state.shape[1]]
        return advanced(own, state, step[1]), state

    last, states = lax.scan(advance, start, (jnp.arange(growth.shape[3]), _to_front(forcing)))
    return last, jnp.moveaxis(states, 0, -1)


@_through_batch.defjvp
def _through_batch_tangent(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    """A change of the growths acts as a forcing, so reverse mode never indexes into them."""
    (last, states), (growth, forcing, start) = _through_batch(*primals), tangents
    forcing += applied(growth[:, :, : states.shape[1]], states[:, None])
    return (last, states), _through_batch(primals[0], forcing, start)


def _side_by_side(read: Reader, series: Series, spans: Spans, terms: Terms) -> Array:
    """A batch is one sample of each of many short chunks, which all advance at once.

    A first pass from rest gives what each chunk adds, and a second starts from the true states.
    """
    batches = tuple(_to_front(_split(x, -1, _batches(spans.shape[-1]))) for x in (spans, terms))

    @jax.checkpoint
    def advance(states: States, batch: tuple[Spans, Terms]) -> tuple[States, States]:
        vectors = _as_vectors(states, batch[1])
        return states + applied(growths(series, batch[0]), vectors[:, None]), states

    rest = jnp.zeros_like(series.coefficients[0, :, :, :1] * batches[1][0, :, :1])
    forcing, _ = lax.scan(advance, rest, batches)
    whole = growths(series, batches[0].sum(0))[:, :, : rest.shape[1]]
    first = by_doubling(_to_front(whole), _to_front(forcing))
    _, states = lax.scan(advance, jnp.moveaxis(first, 0, -1), batches)
    states = jnp.moveaxis(states, 0, -1).reshape(*rest.shape[:2], -1)
    return read(states[..., : spans.shape[-1]], terms)


def _delayed(
    series: Series, vectors: Vectors, t: Float[Array, " samples"], delay: Float[Array, " blocks"]
) -> Vectors:
    """The vectors at t − delay: those of the stamp before, carried ahead."""
    wanted = t - delay[:, None]
    # A delay that ends on a stamp must not miss it by rounding.
    slack = 8 * jnp.finfo(t.dtype).eps * jnp.maximum(jnp.abs(t), jnp.abs(wanted))
    before = jnp.searchsorted(t, lax.stop_gradient(wanted + slack), side="right") - 1
    begun, before = before >= 0, jnp.maximum(before, 0)
    vectors = jnp.take_along_axis(vectors, before[:, None], axis=2, mode="clip") * begun[:, None]
    spans = (wanted - t[before]) * begun

    @jax.checkpoint
    def ahead(batch: tuple[Spans, Vectors]) -> Vectors:
        spans, vectors = batch
        change = applied(growths(series, spans), vectors[:, None])
        # Of the terms of a hold, each moves at the rate that the next one gives.
        moved = vectors[:, change.shape[1] + 1 :] * spans[:, None]
        return vectors + jnp.concatenate([change, moved, jnp.zeros_like(change[:, :1])], axis=1)

    return _joined(lax.map(ahead, (_stretches(spans), _stretches(vectors))), len(t))


def _batches(samples: int) -> int:
    return min(-(-samples // _BATCH), _MOST_BATCHES)


def _split(signals: Float[Array, "*rows samples"], *shape: int) -> Float[Array, "*rows _ _"]:
    """The last axis as two. Padding is spans of zero, over which nothing changes."""
    *rows, samples = signals.shape
    padding = [(0, 0)] * len(rows) + [(0, -samples % _batches(samples))]
    return jnp.pad(signals, padding).reshape(*rows, *shape)


def _stretches(signals: Float[Array, "*rows samples"]) -> Float[Array, "batches *rows batch"]:
    return jnp.moveaxis(_split(signals, _batches(signals.shape[-1]), -1), -2, 0)


def _joined(
    stretches: Float[Array, "batches *rows batch"], samples: int
) -> Float[Array, "*rows samples"]:
    return jnp.moveaxis(stretches, 0, -2).reshape(*stretches.shape[1:-1], -1)[..., :samples]


def _to_front(array: Float[Array, "*rows last"]) -> Float[Array, "last *rows"]:
    return jnp.moveaxis(array, -1, 0)
