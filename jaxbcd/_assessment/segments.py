"""Sums over the equal segments of a record, wherever its padding puts them."""

from functools import partial, reduce
from operator import add
from typing import Any

import jax
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxbcd._base.arrays import namespace
from jaxbcd._base.linear import gram, matmul
from jaxbcd._objective import Record

SEGMENTS = 32
_WIDTHS = (64, 80, 48, 40, 32)
_GRAM_PIECES = 8


def products_and_late(signals: list[Array], record: Record) -> tuple[Array, Array]:
    """The inner products of the signals' rows, over the record and over its second half."""
    xp, samples = namespace(signals, record), len(record.y)
    middle = second_half(record)
    if xp is np:
        rows = xp.concatenate(signals)
        late = gram(rows[:, middle:])
        return gram(rows[:, :middle]) + late, late
    # XLA is several times quicker with a piece at a time, whose buffers it need not page in.
    width = max(samples // _GRAM_PIECES, 1)
    starts = np.arange(samples % width, samples, width, dtype=np.int32)

    def piece(start: Any) -> Array:
        return xp.concatenate([lax.dynamic_slice_in_dim(rows, start, width, 1) for rows in signals])

    by_piece = lax.map(lambda start: gram(piece(start)), starts)
    head = xp.concatenate([rows[:, : starts[0]] for rows in signals])
    late = ((starts >= middle)[:, None, None] * by_piece).sum(axis=0)
    if record.clock.padding is not None or middle not in starts:
        start = middle - (middle - starts[0]) % width
        late += gram(
            xp.where((start + np.arange(width) >= middle) & (start < middle), piece(start), 0)
        )
    return by_piece.sum(axis=0) + gram(head), late


def segment_ends(record: Record) -> Int[Array, " segments"]:
    first, index = record.clock.first, np.arange(1, SEGMENTS + 1, dtype=np.int32)
    whole, rest = divmod(namespace(first).asarray(len(record.y) - first, "int32"), SEGMENTS)
    return first + whole * index + rest * index // SEGMENTS


def second_half(record: Record) -> Int[Array, ""] | int:
    """The sample at which it begins."""
    return (record.clock.first + len(record.y)) // 2


def running_sums(signals: list[Array], record: Record) -> Float[Array, "rows segments"]:
    """Of the signals' rows, up to the end of each segment."""
    xp, samples, first = namespace(signals, record), len(record.y), record.clock.first
    ends = xp.asarray(segment_ends(record))
    # Stacked first, the signals would be written out, and push the rest from the cache.
    signals = [rows.reshape(-1, samples) for rows in signals]
    if xp is np:
        # NumPy has this built in, and is slow at short sums.
        begins = np.r_[first, ends[:-1]]
        sums = np.concatenate([np.add.reduceat(rows, begins, axis=1) for rows in signals])
        return xp.cumsum(sums * (begins < ends), axis=1)
    # Whole pieces of a fixed width, and a part of one more.
    # A width that leaves a remainder costs a copy.
    width = next((w for w in _WIDTHS if samples % w == 0), min(_WIDTHS[0], samples))
    count, begins = samples // width, ends // width * width
    starts = xp.minimum(begins, samples - width)
    places = starts[:, None] + np.arange(width, dtype=np.int32)
    is_part = (places >= begins[:, None]) & (places < ends[:, None])
    # Without the barrier XLA would form the slopes anew for each reader.
    signals[0] = lax.optimization_barrier(signals[0])
    pieces = [rows[:, : count * width].reshape(-1, count, width).sum(axis=2) for rows in signals]
    at_starts = jax.vmap(partial(lax.dynamic_slice_in_dim, slice_size=width, axis=1), (None, 0))
    masked = [at_starts(rows, starts) * is_part[:, None] for rows in signals]
    parts = [matmul(part, np.ones(width, part.dtype)).T for part in masked]
    before = xp.cumsum(xp.pad(xp.concatenate(pieces), ((0, 0), (1, 0))), axis=1)
    return before[:, ends // width] + xp.concatenate(parts)


def squares_of(record: Record, error: Array, seen: Array, has_offset: bool) -> list[Array]:
    """Of the residual, the output and the inputs. Beside an offset, y counts from its start."""
    y = record.y - record.y[namespace(seen).argmax(seen)] if has_offset else record.y
    return [error**2, y**2 * seen, reduce(add, (u**2 for u in record.u))]
