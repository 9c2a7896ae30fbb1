"""Sums over the equal segments of a record, wherever its padding puts them."""

from functools import reduce
from operator import add
from typing import Any

import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxbcd._base.arrays import namespace
from jaxbcd._base.linear import gram, matmul
from jaxbcd._objective import Record

SEGMENTS = 32
_PIECE = 16
_GRAM_PIECES = 8


def products_and_late(signals: list[Array], record: Record) -> tuple[Array, Array]:
    """The inner products of the signals' rows, over the record and over its second half."""
    xp, samples = namespace(signals, record), len(record.y)
    middle = (record.clock.first + samples) // 2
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
        late += gram(piece(start) * ((start + np.arange(width) >= middle) & (start < middle)))
    return by_piece.sum(axis=0) + gram(head), late


def running_sums(
    rows: Float[Array, "rows samples"], record: Record
) -> Float[Array, "rows segments"]:
    """Up to the end of each segment: whole pieces of a fixed width, and a part of one more."""
    xp, samples, first = namespace(rows, record), rows.shape[1], record.clock.first
    whole, rest = divmod(xp.asarray(samples - first, "int32"), SEGMENTS)
    index = np.arange(1, SEGMENTS + 1, dtype=np.int32)
    ends = (first + whole * index + rest * index // SEGMENTS)[:, None]
    if xp is np:
        # NumPy has this built in, and is slow at short sums.
        begins = np.r_[first, ends[:-1, 0]]
        return xp.cumsum(xp.add.reduceat(rows, begins, axis=1) * (begins < ends[:, 0]), axis=1)
    # Without the barrier XLA would form the rows anew for each reader.
    rows, count = lax.optimization_barrier(rows), samples // _PIECE
    pieces = rows[:, : count * _PIECE].reshape(len(rows), count, _PIECE).sum(axis=-1)
    before = (xp.arange(count) < ends // _PIECE).astype(rows.dtype)
    places = ends // _PIECE * _PIECE + np.arange(_PIECE, dtype=np.int32)
    partly = xp.take(rows, places, axis=1, mode="clip") * (places < ends)
    return matmul(lax.optimization_barrier(pieces), before.T) + partly.sum(axis=-1)


def squares_of(record: Record, error: Array, seen: Array, has_offset: bool) -> list[Array]:
    """Of the residual, the output and the inputs. Beside an offset, y counts from its start."""
    y = record.y - record.y[namespace(seen).argmax(seen)] if has_offset else record.y
    return [error**2, y**2 * seen, reduce(add, (u**2 for u in record.u))]
