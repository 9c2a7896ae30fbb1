"""Filters in discrete time, with polynomials in the delay q⁻¹."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxbcd._base.arrays import namespace
from jaxbcd._filters.chunks import lags_of
from jaxbcd._filters.even import CHUNK, by_chunks

Signals = Float[Array, "rows samples"]


def earlier(signals: Float[Array, "... samples"], lags: range) -> list[Float[Array, "... samples"]]:
    """The signals at each lag, with zeros before their first sample."""
    xp, samples, longest = namespace(signals), signals.shape[-1], max(lags, default=0)
    zeros = xp.zeros((*signals.shape[:-1], longest), signals.dtype)
    padded = xp.concatenate([zeros, signals], axis=-1)
    return [padded[..., longest - lag : longest - lag + samples] for lag in lags]


def moving_sum(taps: Float[Array, " lags"], signals: Float[Array, "... samples"]) -> Array:
    """taps_0 + taps_1 q⁻¹ + … of each signal, from rest."""
    past = earlier(signals, range(len(taps)))
    return sum((taps[lag] * past[lag] for lag in range(1, len(past))), taps[0] * past[0])


def state_space_response(
    step: Float[Array, "states states+1"], readout: Float[Array, "channels states+1"], rows: Signals
) -> Float[Array, "rows channels samples"]:
    """x⁺ − x = step·[x, u] and y = readout·[x, u], for each row u, from rest."""
    return by_chunks(lags_of(step[None], readout[None], 1, CHUNK), rows[..., None])


def all_pole(c: Float[Array, " order"], rows: Signals) -> Signals:
    """1 / (1 + c_1 q⁻¹ + …) of each row, from rest."""
    if not (order := len(c)):
        return rows
    readout = jnp.append(-c, 1)[None]
    shift = np.eye(order, order + 1, -1, dtype=c.dtype) - np.eye(order, order + 1, dtype=c.dtype)
    step = shift + np.eye(order, 1, dtype=c.dtype) * readout
    return state_space_response(step, readout, rows)[:, 0]


def is_invertible(c: Float[Array, "... order"]) -> Bool[Array, "..."]:
    """Schur and Cohn's test that 1 + c_1 q⁻¹ + … has all its roots inside the unit circle."""
    inside = namespace(c).ones(c.shape[:-1], bool)
    while c.shape[-1]:
        last, c = c[..., -1:], c[..., :-1]
        inside &= abs(last[..., 0]) < 1
        c = (c - last * c[..., ::-1]) / (1 - last**2)
    return inside
