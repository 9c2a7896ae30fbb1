"""Models from plain polynomials."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from jaxbcd._exchange.export import trimmed
from jaxbcd._models.model import Model, TransferFunction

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
