"""The transfer functions of known matrices."""

from fractions import Fraction
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from jaxbcd._models.transfer_function import TransferFunction

_MOST_STATES = 50
# A coefficient is zero if so small a relative change of the matrices could make it so.
_ROUNDING = 64 * np.finfo(float).eps


def block_of(
    a: Float[np.ndarray, "states states"],
    b: Float[np.ndarray, " states"],
    c: Float[np.ndarray, "outputs states"],
    d: Float[np.ndarray, " outputs"],
    delay: float,
) -> TransferFunction:
    """From one input, without the states that it does not reach or that no output sees."""
    used = _reached(a, b) & _reached(a.T, np.asarray(c.any(axis=0)))
    if used.sum() > _MOST_STATES:
        raise ValueError(
            f"One input drives {used.sum()} states, and a block can hold {_MOST_STATES}. "
            "Reduce the system, or build a Model.additive from its modes."
        )
    rows = zip(c[:, used], d, strict=True)
    fractions = [_fraction(a[np.ix_(used, used)], b[used], *row) for row in rows]
    nums = np.array([num for num, _ in fractions])
    first = np.argmax(np.append(nums[:, :-1].any(axis=0), True))
    return TransferFunction(nums[:, first:], fractions[0][1], delay)


def _reached(
    a: Float[np.ndarray, "states states"], start: Float[np.ndarray, " states"]
) -> Bool[np.ndarray, " states"]:
    """The states to which a path of entries that are not zero leads."""
    reached, links = start != 0, a != 0
    while (more := reached | links @ reached).sum() > reached.sum():
        reached = more
    return reached


def _fraction(
    a: Float[np.ndarray, "states states"],
    b: Float[np.ndarray, " states"],
    c: Float[np.ndarray, " states"],
    d: float,
) -> tuple[Float[np.ndarray, " states+1"], Float[np.ndarray, " states+1"]]:
    """c·(pI − a)⁻¹·b + d by the Faddeev-LeVerrier recursion, in exact integers.

    Floating point would bury tiny coefficients in rounding, and invent zeros.
    """
    system = np.block([[a, b[:, None]], [c, d]])
    unit = max(Fraction(entry).denominator for entry in system.flat)
    exact = np.array([[int(Fraction(entry) * unit) for entry in row] for row in system], object)
    a, b, c, d = exact[:-1, :-1], exact[:-1, -1], exact[-1, :-1], exact[-1, -1]

    def rounded(value: int, terms: Any, power: int) -> float:
        return value / unit**power if abs(value) > Fraction(_ROUNDING) * terms else 0.0

    identity = np.eye(len(a), dtype=object)
    adjugate, num, den = identity, [d / unit], [1.0]
    for power in range(1, len(a) + 1):
        product = a @ adjugate
        coefficient = -np.trace(product) // power
        den.append(rounded(coefficient, np.abs(a * adjugate.T).sum(), power))
        terms = np.abs(c) @ np.abs(adjugate) @ np.abs(b) + abs(d * coefficient)
        num.append(rounded(c @ adjugate @ b + d * coefficient, terms, power + 1))
        adjugate = product + coefficient * identity
    return np.array(num), np.array(den)
