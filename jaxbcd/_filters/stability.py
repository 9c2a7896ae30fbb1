"""Stability of A = 1 + a_1 p + … + a_n pⁿ without finding its roots, which accelerators cannot."""

import math

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxbcd._base.arrays import namespace
from jaxbcd._base.control import scan, set_at


def is_stable(
    a: Float[Array, "... order"], poles: Int[Array, " ..."], margin: Float[Array, ""] | None = None
) -> Bool[Array, " ..."]:
    """Routh's test that every pole has a real part below zero, or below `-margin`.

    `a` holds a_1, a_2 …, padded with zeros beyond a_poles.
    """
    xp, order = namespace(a, poles, margin), a.shape[-1]
    polynomial = xp.concatenate([xp.ones_like(a, shape=(*a.shape[:-1], 1)), a], axis=-1)
    if margin is not None:
        polynomial = _shifted(polynomial, -margin)
    positive = xp.all((polynomial > 0) | (np.arange(order + 1) > poles[..., None]), axis=-1)
    if order <= 2:
        return positive

    # The table runs from the lowest power, so it tests the reciprocals of the poles.
    def reduce(row: Array, _: int) -> tuple[Array, Array]:
        ratio = row[..., :1] / row[..., 1:2]
        padded = xp.concatenate([row, xp.zeros_like(row[..., :2])], axis=-1)
        odd = np.arange(order + 1) % 2 == 1
        return padded[..., 1:-1] - xp.where(odd, ratio * padded[..., 2:], 0), row[..., 1]

    pivots = xp.moveaxis(scan(reduce, polynomial, np.arange(order))[1], 0, -1)
    return positive & xp.all((pivots > 0) | (np.arange(order) >= poles[..., None]), axis=-1)


def mirrored(a: Float[Array, "... order"], poles: Int[Array, " ..."]) -> Float[Array, "... order"]:
    """Reflect unstable poles in the imaginary axis. Above two poles, only make `a` positive."""
    xp = namespace(a, poles)
    if a.shape[-1] < 2:
        return xp.abs(a)
    opposed = (poles == 2) & (a[..., 1] < 0)
    spread = xp.sqrt(xp.where(opposed, a[..., 0] ** 2 - 4 * a[..., 1], 1))
    return set_at(xp.abs(a), (..., 0), xp.where(opposed, spread, xp.abs(a[..., 0])))


def mean_time_constant(a: Float[Array, "... order"], poles: Int[Array, " ..."]) -> Array:
    """The geometric mean over the poles; 1 if there are none."""
    xp = namespace(a, poles)
    leading = xp.where(np.arange(1, a.shape[-1] + 1) == poles[..., None], a, 0).sum(axis=-1)
    return xp.where(leading != 0, abs(leading), 1) ** (1 / xp.maximum(poles, 1)).astype(a.dtype)


def _shifted(polynomial: Float[Array, "... size"], shift: Float[Array, ""]) -> Array:
    """The coefficients of A(p + shift)."""
    power = np.arange(polynomial.shape[-1])
    binomial = np.array([[math.comb(j, i) for j in power] for i in power], polynomial.dtype)
    excess = np.maximum(power - power[:, None], 0)
    return (binomial * shift**excess * polynomial[..., None, :]).sum(axis=-1)
