"""A quick rational fit to one sampled spectrum, c + Σ r/(z − p), of an order that the data choose.

Estimates use it for what no single line can show: the aliases of a held input, and the ringing that
goes on after a record ends. The poles come from vector fitting (Gustavsen and Semlyen, 1999).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

# Each is p − 1, which keeps its digits when sampling is fast. A complex pair is listed once.
Poles = Complex[np.ndarray, " poles"]
Terms = Complex[np.ndarray, "lines terms"]

# These three limit the work. The fit only supplies corrections, so it need not be the best one.
_ORDERS = (1, 2, 3, 4, 5, 6, 8, 10, 12, 16, 20, 24, 32)
_LINES_OF_EACH_KIND = 300
_RELOCATIONS = 4
# Nor need it be closer than this share of each value.
_PRECISION = 1e-4
# Noise is this many standard deviations large about once in ten million lines.
_ABOVE_NOISE = 4
# A mean squared error, in variances of the noise, below which no large feature is missing.
_ADEQUATE = 2
# A plant that grows by half in each sample could not have been measured. Such a pole is spurious.
_LARGEST_POLE = 1.5


class Lines(NamedTuple):
    """Values of a spectrum at rising `angles`, in radians a sample.

    Attributes:
        overlap: How many neighbouring lines hold as much as one independent line would.
    """

    angles: Float[np.ndarray, " lines"]
    values: Complex[np.ndarray, " lines"]
    std: Float[np.ndarray, " lines"]
    overlap: float

    def thinned(self) -> "Lines":
        """Lines spread evenly on a linear and on a logarithmic axis, and the strongest ones."""
        count, strength = len(self.angles), np.abs(self.values) / self.std
        strongest = np.argsort(strength)[-_LINES_OF_EACH_KIND:]
        spread = [space(1, count, _LINES_OF_EACH_KIND) - 1 for space in (np.linspace, np.geomspace)]
        chosen = [*np.rint(spread).astype(int), strongest[strength[strongest] > _ABOVE_NOISE]]
        kept = np.unique(np.concatenate(chosen))
        overlap = len(kept) / len(np.unique(kept // self.overlap))
        std = np.maximum(self.std, _PRECISION * np.abs(self.values))
        return Lines(self.angles[kept], self.values[kept], std[kept], overlap)

    def weighted(self, terms: Terms) -> Float[np.ndarray, "rows terms"]:
        """Real rows for least squares, in which the noise has unit variance."""
        scaled = terms * (np.sqrt(2) / self.std[:, None])
        return np.concatenate([scaled.real, scaled.imag])


class Rational(NamedTuple):
    """The least-squares fit with given poles.

    Attributes:
        coefficients: c, and then the residues in the order of `real_terms`.
        errors: The residual at each line, in standard deviations.
    """

    poles: Poles
    coefficients: Float[np.ndarray, " terms"]
    errors: Complex[np.ndarray, " lines"]

    @property
    def misfit(self) -> float:
        return float(np.mean(np.abs(self.errors) ** 2))


def fit_rational(lines: Lines) -> Rational:
    """Add poles where the error is largest, and keep the order with the best BIC."""
    independent = max(2 * len(lines.angles) / lines.overlap, 2)

    def bic(fit: Rational) -> float:
        # An error of a tenth of the noise counts as none, or exact data would take every order.
        misfit = max(fit.misfit, 0.01)
        return independent * np.log(misfit) + 2 * len(fit.coefficients) * np.log(independent)

    best = fit = with_poles(lines, np.zeros(0, complex))
    failures = 0
    for order in (order for order in _ORDERS if order + 2 <= len(lines.angles)):
        poles = np.append(fit.poles, _new_poles(lines, fit, order + 1 - len(fit.coefficients)))
        for _ in range(_RELOCATIONS):
            poles = _relocated(lines, poles)
        fit = with_poles(lines, poles)
        best, failures = (fit, 0) if bic(fit) < bic(best) else (best, failures + 1)
        if failures >= 2 and best.misfit < _ADEQUATE:
            break
    return best


def with_poles(lines: Lines, poles: Poles) -> Rational:
    terms = fractions(lines.angles, poles)
    coefficients = _least_squares(lines, terms)
    return Rational(poles, coefficients, (lines.values - terms @ coefficients) / lines.std)


def fractions(angles: Float[np.ndarray, " lines"], poles: Poles) -> Terms:
    """The terms of the model: 1, and then those of 1/(z − p)."""
    step = np.expm1(1j * angles)[:, None]
    return np.hstack([np.ones_like(step), real_terms(lambda pole: 1 / (step - pole), poles)])


def real_terms(term: Callable[[Poles], Terms], poles: Poles) -> Terms:
    """Columns that take real coefficients: one for each real pole, and two for each pair."""
    pairs = poles[poles.imag > 0]
    upper, lower = term(pairs), term(pairs.conj())
    return np.hstack([term(poles[poles.imag == 0]), upper + lower, 1j * (upper - lower)])


def _new_poles(lines: Lines, fit: Rational, count: int) -> Poles:
    """Lightly damped pairs at the lines that are fitted worst, and a real pole if one is left."""
    worst = np.argsort(-np.abs(fit.errors))[: (count + 1) // 2]
    angles = lines.angles[worst]
    pairs = np.expm1((1j - 0.01) * angles[: count // 2])
    return np.append(pairs, np.expm1(-angles[count // 2 :]))


def _relocated(lines: Lines, poles: Poles) -> Poles:
    """Fit H (1 + Σ d/(z − p)) = c + Σ r/(z − p). The zeros of the bracket are better poles."""
    terms = fractions(lines.angles, poles)
    both = np.hstack([terms, -lines.values[:, None] * terms[:, 1:]])
    bracket = _least_squares(lines, both)[terms.shape[1] :]
    real, pairs = poles[poles.imag == 0].real, poles[poles.imag > 0]
    a = np.diag(np.concatenate([real, pairs.real, pairs.real]))
    first = len(real) + np.arange(len(pairs))
    a[first, first + len(pairs)], a[first + len(pairs), first] = pairs.imag, -pairs.imag
    b = np.repeat([1, 2, 0], [len(real), len(pairs), len(pairs)])
    zeros = np.linalg.eigvals(a - np.outer(b, bracket)).astype(complex)
    zeros = zeros[zeros.imag >= 0]
    spurious = np.abs(1 + zeros) > _LARGEST_POLE
    zeros[spurious] = 1 / (1 + zeros[spurious]).conj() - 1
    # A pole exactly on a line would divide by zero.
    return zeros - np.finfo(float).eps * np.abs(zeros)


def _least_squares(lines: Lines, terms: Terms) -> Float[np.ndarray, " terms"]:
    design = lines.weighted(terms)
    sizes = np.maximum(np.linalg.norm(design, axis=0), np.finfo(float).tiny)
    target = lines.weighted(lines.values[:, None])[:, 0]
    return np.linalg.lstsq(design / sizes, target, rcond=None)[0] / sizes
