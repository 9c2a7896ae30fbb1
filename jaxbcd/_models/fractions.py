"""Partial fractions with real coefficients."""

import numpy as np
from numpy.polynomial import polynomial

# Poles closer than this many of their own rounding errors are one repeated pole.
_REPEATED = 1e5


def partial_fractions(num: np.ndarray, den: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """Fractions (num, den) that sum to num/den, slowest first. Highest power first throughout."""
    dtype, num, den = den.dtype, num.astype(float), den.astype(float)
    groups = _pole_groups(den, float(np.finfo(dtype).eps))
    if len(groups) < 2:
        return [(num.astype(dtype), den.astype(dtype))]
    fractions = []
    for index, poles in enumerate(groups):
        factor = np.poly(poles).real
        # Multiplying by this matrix is multiplying by p, modulo the factor.
        p = polynomial.polycompanion(factor[::-1])
        identity = np.eye(len(p))
        remainder = np.zeros(len(p))
        for coefficient in num / den[0]:
            remainder = p @ remainder + coefficient * identity[0]
        for pole in np.concatenate(groups[:index] + groups[index + 1 :]):
            remainder = np.linalg.solve(p - pole * identity, remainder)
        top = remainder.real[::-1]
        if index == 0 and len(num) == len(den):
            top = np.polyadd(top, num[0] / den[0] * factor)
        fractions.append((top.astype(dtype), factor.astype(dtype)))
    return fractions


def _pole_groups(den: np.ndarray, eps: float) -> list[np.ndarray]:
    """The poles, in groups that hold their own conjugates and repeats."""
    poles = np.roots(den)
    poles = poles[np.argsort(np.abs(poles))]
    slopes = np.maximum(np.abs(np.polyval(np.polyder(den), poles)), np.finfo(float).tiny ** 0.5)
    errors = np.polyval(np.abs(den), np.abs(poles)) / slopes
    folded = poles.real + 1j * np.abs(poles.imag)
    reach = max(_REPEATED * np.finfo(float).eps, 10 * eps) * np.minimum.outer(errors, errors)
    together = np.abs(folded[:, None] - folded) <= np.minimum(reach, 0.2 * np.abs(poles))
    labels = np.arange(len(poles))
    for _ in poles:
        labels = np.where(together | together.T, labels, len(poles)).min(axis=1)
    return [poles[labels == label] for label in np.unique(labels)]
