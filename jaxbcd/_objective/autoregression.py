"""Least-squares predictions of a signal from the recent past of several."""

import operator
from collections.abc import Sequence
from itertools import accumulate
from typing import Any

import numpy as np
from jaxtyping import Array, Bool, Float

from jaxbcd._base.arrays import Numbers, namespace
from jaxbcd._base.linear import gram, solve_where
from jaxbcd._filters import earlier
from jaxbcd._objective.problem import Record

# A record must have this many samples for each lag. Each then adds 5 % to a prediction's variance.
_SAMPLES_A_LAG = 20


def with_past(record: Record, lags: int) -> Float[Array, " samples"]:
    """One at the samples that were observed, and whose `lags` predecessors were."""
    return _observed_pasts(record, lags)[-1].astype(record.y.dtype)


def between_gaps(record: Record, lags: int) -> tuple[Bool[Numbers, " lags+1"], Array]:
    """The lags that half the observed samples have before a gap, and the samples that have them."""
    if record.weight is None:
        return np.ones(lags + 1, bool), with_past(record, lags)
    xp = namespace(record)
    pasts = xp.stack(_observed_pasts(record, lags))
    counts = pasts.sum(axis=1, dtype=np.int32)
    reached = 2 * counts >= counts[0] - np.arange(lags + 1)
    longest = xp.cumprod(reached).sum() - 1
    return np.arange(lags + 1) <= longest, pasts[longest].astype(record.y.dtype)


def _observed_pasts(record: Record, lags: int) -> list[Bool[Array, " samples"]]:
    if record.weight is None:
        return [record.seen & earlier(record.seen, range(lags, lags + 1))[0]]
    return list(accumulate(earlier(record.seen, range(lags + 1)), operator.and_))


def past_products(
    record: Record,
    signals: Float[Array, "signals samples"],
    lags: int,
    others: Sequence[Float[Array, " samples"]] = (),
) -> Float[Array, "size size"]:
    """Of each signal at the lags from 0 on, then of the `others` as they are, and of a constant.

    Those of the lags that do not fit `between_gaps` are zero.
    """
    xp, (reached, usable) = namespace(signals), between_gaps(record, lags)
    past = [rows for signal in signals for rows in earlier(signal, range(lags + 1))]
    rows = xp.stack([*past, *others, xp.ones_like(past[0])])
    rows *= usable
    kept = xp.concatenate([xp.tile(reached, len(signals)), np.ones(len(others) + 1, bool)])
    return gram(rows) * (kept[:, None] & kept)


def usable_lags(count: Float[Array, ""], lags: int) -> Bool[Array, " lags+1"]:
    return np.arange(lags + 1) * _SAMPLES_A_LAG <= namespace(count).maximum(count, _SAMPLES_A_LAG)


def predictor(
    products: Float[Array, "size size"], used: Bool[Array, "signals lags+1"], ridge: Any = 0.0
) -> tuple[Float[Array, "signals lags+1"], Float[Array, " others+1"]]:
    """The weights that predict the first signal: of the `used` lags, and of the other rows."""
    xp, diagonal = namespace(products, used), products.diagonal()
    free = xp.concatenate([used.ravel(), np.ones(len(products) - used.size, bool)])
    weights = solve_where(
        free & (np.arange(len(free)) > 0), ridged(products, ridge=ridge), products[0], diagonal
    )
    return weights[: used.size].reshape(used.shape), weights[used.size :]


def ridged(products: Array, diagonal: Array | None = None, ridge: Any = 0.0) -> Array:
    """Exact data, and sums of a few sinusoids, make the lags dependent."""
    xp, diagonal = namespace(products, ridge), products.diagonal() if diagonal is None else diagonal
    added = xp.maximum(ridge, 1e3 * np.finfo(products.dtype).eps) * diagonal
    return products + xp.diag(added).astype(products.dtype)


def error_filter(weights: Float[Array, "signals lags+1"]) -> Float[Array, " lags+1"]:
    """A(q): what is left of the first signal after its own past."""
    return (np.arange(weights.shape[1]) == 0) - weights[0]
