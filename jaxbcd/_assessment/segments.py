"""Sums over the equal segments of a record, wherever its padding puts them."""

import numpy as np
from jaxtyping import Array, Float

from jaxbcd._base.arrays import namespace
from jaxbcd._base.linear import gram, matmul
from jaxbcd._objective import Record

SEGMENTS = 32
_PIECE = 32


def running_sums(
    rows: Float[Array, "rows samples"], record: Record
) -> Float[Array, "rows segments"]:
    """Up to the end of each segment: whole pieces of a fixed width, and a part of one more."""
    xp, samples = namespace(rows, record), rows.shape[1]
    pieces = with_margins(rows, 0, -samples % _PIECE).reshape(len(rows), -1, _PIECE)
    share = np.arange(1, SEGMENTS + 1, dtype=rows.dtype) / SEGMENTS
    ends = record.clock.first + xp.round(record.length * share).astype("int32")
    whole = xp.minimum(ends // _PIECE, pieces.shape[1] - 1)
    before = (np.arange(pieces.shape[1]) < whole[:, None]).astype(rows.dtype)
    partly = pieces[:, whole] * (np.arange(_PIECE) < (ends - _PIECE * whole)[:, None])
    return gram(matmul(pieces, xp.ones(_PIECE, rows.dtype)), before) + partly.sum(axis=-1)


def with_margins(rows: Float[Array, "rows samples"], before: int, after: int) -> Array:
    """With zeros on either side. NumPy's `pad` is slow."""
    if not before and not after:
        return rows
    xp = namespace(rows)
    zeros = (xp.zeros((len(rows), count), rows.dtype) for count in (before, after))
    return xp.concatenate([next(zeros), rows, next(zeros)], axis=1)
