"""From the response between samples to that of the continuous system, when the input was held.

A held input has images above the Nyquist frequency, and sampling folds the response to them back:

    H_sampled(ω) = Σ_k G(ω + k ω_s) hold(ω + k ω_s).

Dividing by hold(ω) leaves G(ω) and the aliases, k ≠ 0. Those of a direct term D are large at every
frequency, about D ω dt/2 under a zero-order hold. No line shows its own aliases, so they are taken
from a rational model of all lines, and only if the data determine them.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from jaxtyping import Complex, Float

from jaxbcd._filters import Hold
from jaxbcd._records.rational import (
    Lines,
    Poles,
    Rational,
    Terms,
    fit_rational,
    fractions,
    real_terms,
    with_poles,
)

Angles = Float[np.ndarray, " lines"]

# Aliases are removed if they are this many times their own error. `benchmarks/estimates.py` shows
# how often other values help and harm.
_SIGNIFICANT = 2
# That error is judged in a larger model, so that it covers a wrong order too. It has a second pole
# close to each one, which lets that move, and two fast poles for what lies above the excited band.
_NEARBY, _FAST_POLES = 1.001, np.array([0.1, 0.3]) - 1


def hold_response(angles: np.ndarray, hold: Hold) -> np.ndarray:
    """What the hold does to the input at the frequency itself, given in radians a sample."""
    if hold == "periodic":
        return np.ones_like(angles)
    sinc = np.sinc(angles / (2 * np.pi))
    return sinc**2 if hold == "foh" else sinc * np.exp(-0.5j * angles)


def aliases_in(sampled: Lines, hold: Hold) -> Complex[np.ndarray, " lines"]:
    """The aliases in one sampled response: all, or those of its direct term, or else none."""
    lines = sampled.thinned()
    fit = fit_rational(lines)
    larger = with_poles(lines, np.concatenate([fit.poles, _NEARBY * fit.poles, _FAST_POLES]))
    # Under a linear hold, c also holds half of the next sample of a smooth response.
    may_be_direct = hold == "zoh" or abs(fit.coefficients[0]) > abs(_impulse_response(fit, 1))
    for kind, applies in (_of_all_terms, _is_smooth(fit, hold)), (_of_direct_term, may_be_direct):
        if applies and _is_determined(partial(kind, lines.angles, hold=hold), lines, fit, larger):
            return kind(sampled.angles, fit.poles, hold) @ fit.coefficients
    return np.zeros_like(sampled.values)


def _is_smooth(fit: Rational, hold: Hold) -> bool:
    """Whether the model's continuous counterpart can be trusted between the samples.

    It cannot with a pole beyond the Nyquist frequency, nor where poles imitate a delay. Those
    cancel at the first samples and swing wildly between them. At a low frequency ω, the aliases of
    a smooth response are about ω dt/12 times its first sample, and so well below the bound here.
    """
    if np.any(fit.poles == -1) or np.any(np.abs(np.log(1 + _NEARBY * fit.poles)) >= np.pi):
        return False
    low = np.array([0.1])
    terms = _of_all_terms(low, fit.poles, hold) - _of_direct_term(low, fit.poles, hold)
    bound = low / 2 * (abs(_impulse_response(fit, 1)) + abs(_impulse_response(fit, 2)))
    return bool(abs(terms @ fit.coefficients) <= bound)


def _impulse_response(fit: Rational, sample: int) -> float:
    terms = real_terms(lambda pole: (1 + pole[None]) ** (sample - 1), fit.poles)
    return float(terms[0].real @ fit.coefficients[1:])


def _of_direct_term(angles: Angles, poles: Poles, hold: Hold) -> Terms:
    """The aliases of each term of the model, if only the constant has any."""
    terms = np.zeros_like(fractions(angles, poles))
    terms[:, 0] = 1 - hold_response(angles, hold)
    return terms


def _of_all_terms(angles: Angles, poles: Poles, hold: Hold) -> Terms:
    """Each term of the model, less the hold times the continuous system that it samples."""
    from scipy.special import log1p

    def continuous(pole: Poles) -> Terms:
        """The system whose samples give 1/(z − p), with time in samples."""
        pole = np.where(pole == 0, -1e-12, pole)
        rate = log1p(pole)
        lag = rate / pole / (1j * angles[:, None] - rate)
        return lag if hold == "zoh" else lag * rate / pole - (pole - rate) / pole**2

    systems = np.hstack([np.ones((len(angles), 1)), real_terms(continuous, poles)])
    return fractions(angles, poles) - hold_response(angles, hold)[:, None] * systems


def _is_determined(
    aliases: Callable[[Poles], Terms], lines: Lines, fit: Rational, larger: Rational
) -> bool:
    """Whether the aliases exceed their noise in the larger model, and their change in it."""
    design = lines.weighted(fractions(lines.angles, larger.poles))
    if (freedom := design.shape[0] - design.shape[1]) < 1:
        return False
    sizes = np.linalg.norm(design, axis=0)
    _, singular, directions = np.linalg.svd(design / sizes, full_matrices=False)
    kept = singular > singular[0] * np.finfo(float).eps * len(design)
    terms = aliases(larger.poles)
    noise = np.sum((lines.weighted(terms) / sizes @ directions[kept].T / singular[kept]) ** 2)
    # What the model misses is alike at neighbouring lines, and so does not average out.
    errors = larger.errors
    alike = abs(np.vdot(errors[1:], errors[:-1])) / max(np.vdot(errors, errors).real, 1e-300)
    noise *= max(larger.misfit * len(design) / freedom * (1 + alike) / (1 - alike), lines.overlap)
    found = aliases(fit.poles) @ fit.coefficients
    both = np.column_stack([found, found - terms @ larger.coefficients])
    size, change = np.sum(lines.weighted(both) ** 2, axis=0)
    return bool(size > _SIGNIFICANT**2 * (noise + change))
