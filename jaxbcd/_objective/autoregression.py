"""Least-squares predictions of a signal from the recent past of several."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Array, Bool, Float

from jaxbcd._base.arrays import namespace
from jaxbcd._base.linear import gram, solve_where
from jaxbcd._filters import earlier
from jaxbcd._objective.problem import Record

# A record must have this many samples for each lag that is used.
_SAMPLES_A_LAG = 20


def with_past(record: Record, lags: int) -> Float[Array, " samples"]:
    """One at the samples that were observed, and whose `lags` predecessors were."""
    return (record.seen & earlier(record.seen, range(lags, lags + 1))[0]).astype(record.y.dtype)


def past_products(
    record: Record,
    signals: Float[Array, "signals samples"],
    lags: int,
    others: Sequence[Float[Array, " samples"]] = (),
) -> Float[Array, "size size"]:
    """Of each signal at the lags from 0 on, then of the `others` as they are, and of a constant."""
    xp = namespace(signals)
    past = [rows for signal in signals for rows in earlier(signal, range(lags + 1))]
    rows = xp.stack([*past, *others, xp.ones_like(past[0])])
    rows *= with_past(record, lags)
    return gram(rows)


def usable_lags(count: Float[Array, ""], lags: int) -> Bool[Array, " lags+1"]:
    return np.arange(lags + 1) * _SAMPLES_A_LAG <= namespace(count).maximum(count, _SAMPLES_A_LAG)


def predictor(
    products: Float[Array, "size size"], used: Bool[Array, "signals lags+1"], ridge: Any = 0.0
) -> tuple[Float[Array, "signals lags+1"], Float[Array, " others+1"]]:
    """The weights that predict the first signal: of the `used` lags, and of the other rows."""
    xp, diagonal = namespace(products, used), products.diagonal()
    free = xp.concatenate([used.ravel(), np.ones(len(products) - used.size, bool)])
    # Exact data, and sums of a few sinusoids, make the lags dependent.
    ridged = products + xp.diag(
        xp.maximum(ridge, 1e3 * np.finfo(products.dtype).eps) * diagonal
    ).astype(products.dtype)
    weights = solve_where(free & (np.arange(len(free)) > 0), ridged, products[0], diagonal)
    return weights[: used.size].reshape(used.shape), weights[used.size :]


def error_filter(weights: Float[Array, "signals lags+1"]) -> Float[Array, " lags+1"]:
    """A(q): what is left of the first signal after its own past."""
    return (np.arange(weights.shape[1]) == 0) - weights[0]
