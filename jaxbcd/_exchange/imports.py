"""Models from plain polynomials or matrices."""

from collections.abc import Iterable
from fractions import Fraction
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from jaxbcd._base.arrays import as_numbers, require_finite
from jaxbcd._exchange.export import trimmed
from jaxbcd._models.model import Model, TransferFunction

_MOST_STATES = 50
# A coefficient is zero if so small a relative change of the matrices could make it so.
_ROUNDING = 64 * np.finfo(float).eps
# Computed roots are conjugate to at least half their digits.
_CONJUGATE = np.finfo(float).eps ** 0.5


def from_fractions(fractions: Iterable[tuple[Any, Any]]) -> Model:
    """The model that has a numerator and a denominator for each input."""
    return Model.miso(*(TransferFunction(trimmed(np.ravel(num)), den) for num, den in fractions))


def from_roots(roots: Any) -> np.ndarray:
    """The polynomial, which is real if the roots are conjugate up to rounding, at any scale."""
    polynomial = np.atleast_1d(np.poly(roots))
    terms = np.atleast_1d(np.poly(-np.abs(roots)))
    return polynomial.real if np.all(abs(polynomial.imag) <= _CONJUGATE * terms) else polynomial


def from_matrices(*matrices: Any) -> Model:
    """The model of the matrices A, B, C and D, which have one output."""
    a, b, c, d = (np.asarray(as_numbers("The system", matrix), float) for matrix in matrices)
    for name, matrix in zip("ABCD", (a, b, c, d), strict=True):
        require_finite(name, matrix, "Check how the system was computed.")
    fractions = []
    for drive, direct in zip(b.T, d[0], strict=True):
        used = _reached(a, drive) & _reached(a.T, c[0])
        if used.sum() > _MOST_STATES:
            raise ValueError(
                f"One input drives {used.sum()} states, and a block can hold {_MOST_STATES}. "
                "Reduce the system, or build a Model.additive from its modes."
            )
        fractions.append(_fraction(a[np.ix_(used, used)], drive[used], c[0, used], direct))
    return from_fractions(fractions)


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
