"""Filters on uneven samples: each interval is discretised on its own.

The samples are taken a batch at a time. That keeps the matrices of a batch in cache, and with a
checkpoint reverse mode stores the squarings of only one.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxbcd._base.linear import matmul
from jaxbcd._filters.bank import StateSpace
from jaxbcd._filters.intervals import Series, applied, growths, taylor_series
from jaxbcd._filters.recursion import by_doubling, in_turn

_BATCH = 512
# A longer record has larger batches, so that the loop over them stays short on an accelerator.
_MOST_BATCHES = 32

Spans = Float[Array, "1 samples"]
Terms = Float[Array, "blocks terms samples"]
States = Float[Array, "blocks states samples"]
Vectors = Float[Array, "blocks width samples"]


def respond_uneven(
    system: StateSpace,
    held: Float[Array, "blocks samples terms"],
    t: Float[Array, " samples"],
    delay: Float[Array, " blocks"] | None,
) -> Float[Array, "blocks channels samples"]:
    """Every channel at every time stamp, from rest."""
    spans, terms = jnp.diff(t, append=t[-1:])[None], held.swapaxes(1, 2)
    series = taylor_series(system, terms.shape[1], spans.max())
    states = lax.platform_dependent(series, spans, terms, cpu=_in_order, default=_side_by_side)
    vectors = jnp.concatenate([states, terms], axis=1)
    return matmul(system.readout, vectors if delay is None else _delayed(series, vectors, t, delay))


def _in_order(series: Series, spans: Spans, terms: Terms) -> States:
    """A batch is a stretch of the record, and the state passes through its samples in turn."""

    @jax.checkpoint
    def through(state: Array, batch: tuple[Spans, Terms]) -> tuple[Array, States]:
        growth, order = growths(series, batch[0]), state.shape[1]
        forcing = applied(growth[:, :, order:], batch[1][:, None])
        last, states = in_turn(_to_front(growth[:, :, :order]), _to_front(forcing), state)
        return last, jnp.moveaxis(states, 0, -1)

    rest = jnp.zeros_like(series.coefficients[0, :, :, 0] * terms[:, :1, 0])
    _, states = lax.scan(through, rest, (_stretches(spans), _stretches(terms)))
    return _joined(states, spans.shape[-1])


def _side_by_side(series: Series, spans: Spans, terms: Terms) -> States:
    """A batch is one sample of each of many short chunks, which all advance at once.

    A first pass from rest gives what each chunk adds, and a second starts from the true states.
    """
    batches = tuple(_to_front(_split(x, -1, _batches(spans.shape[-1]))) for x in (spans, terms))

    @jax.checkpoint
    def advance(states: States, batch: tuple[Spans, Terms]) -> tuple[States, States]:
        vectors = jnp.concatenate([states, batch[1]], axis=1)
        return states + applied(growths(series, batch[0]), vectors[:, None]), states

    rest = jnp.zeros_like(series.coefficients[0, :, :, :1] * batches[1][0, :, :1])
    forcing, _ = lax.scan(advance, rest, batches)
    whole = growths(series, batches[0].sum(0))[:, :, : rest.shape[1]]
    first = by_doubling(_to_front(whole), _to_front(forcing))
    _, states = lax.scan(advance, jnp.moveaxis(first, 0, -1), batches)
    return jnp.moveaxis(states, 0, -1).reshape(*rest.shape[:2], -1)[..., : spans.shape[-1]]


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
