"""Notices of poles, zeros and blocks that the data do not need or cannot determine."""

from collections.abc import Iterator, Sequence
from itertools import combinations
from typing import Any

import numpy as np

from jaxbcd._base.messages import Message
from jaxbcd._models.modal_model import AnyModel, ModalModel
from jaxbcd._models.model import Model
from jaxbcd._results.evidence import Evidence
from jaxbcd._results.gravity import Gravity, graded
from jaxbcd._results.wording import in_words

# The squared number of standard errors that a search through pure noise can reach.
BY_CHANCE = 30.0
# A pole this many times above the band shifts the phase there by two degrees.
_BEYOND_BAND = 30.0
# A zero cancels a pole if it is within the first share of the pole's distance from the axis, which
# is rounding; or within the second of its size, where it halves the pole's effect, and not beyond
# chance.
_COINCIDENT, _NEAR = 1e-4, 0.3
# Over a record, a pole this slow in radians bends a ramp by a tenth.
_TOO_SLOW = 0.2
# A block with this share of the output's variation is needed, however uncertain its gain.
_NEEDED_SHARE = 0.1
# Two poles within this share of their distance from the axis differ by 5 % at any frequency.
_SHARED = 0.05
_SPARE_BLOCK = "Block {} adds nothing that stands out from the noise. Remove it."


def spare_shared_terms(model: AnyModel, evidence: Evidence) -> Iterator[str]:
    """From the `significance` of each block."""
    is_spare = (np.asarray(evidence.significance) < 1) & (not evidence.chosen)
    if not isinstance(model, ModalModel):
        yield from map(_SPARE_BLOCK.format, np.flatnonzero(is_spare))
        return
    hertz, first = np.asarray(model.modes().hertz), 1 + model.structure.rigid

    def named(which: np.ndarray) -> str:
        return in_words([f"{i} ({hertz[i]:.4g} Hz)" for i in np.flatnonzero(which[first:])])

    if is_spare[1:first].any():
        yield "A rigid-body mode adds nothing that stands out from the noise. Use fewer."
    if is_spare[first:].any():
        yield (
            f"Mode(s) {named(is_spare)} may be spare, and add nothing that stands out from "
            "the noise. "
            + Message("Use fewer modes, or let Modal() count them.", "Give --modes a lower number.")
        )
    if (stand_ins := np.asarray(evidence.stand_ins) & ~is_spare)[first:].any():
        yield graded(
            f"Mode(s) {named(stand_ins)} lie outside the band, or beyond what the data resolve, "
            "and stand in for what is there. Do not read them as modes.",
            Gravity.REMARK,
        )


def spare_terms(
    model: Model, covariance: np.ndarray, evidence: Evidence, spectral: bool, numbers: Sequence[int]
) -> Iterator[str]:
    for index in range(len(model.blocks)):
        yield from _of_block(model, index, covariance, evidence, spectral, numbers[index])
    yield from _twins(model, numbers)


def _of_block(
    model: Model, index: int, covariance: np.ndarray, evidence: Any, spectral: bool, number: int
) -> Iterator[str]:
    block, names = model.blocks[index], model.param_names
    order, first = block.order, names.index(f"b0[{index}]")
    own = slice(first - order.poles, first + order.zeros + 1)
    theta, covariance = np.asarray(model._params, float)[own], covariance[own, own]
    a, b = theta[: order.poles], theta[order.poles :]
    # Where `select` fitted the model without a term and kept it, that outweighs these tests.
    may_be_spare = not evidence.chosen
    is_faint = len(model.blocks) > 1 and _is_chance(b, covariance[order.poles :, order.poles :])
    if may_be_spare and is_faint:
        if evidence.block_shares[index] < _NEEDED_SHARE:
            yield _SPARE_BLOCK.format(number)
        else:
            yield (
                f"The gain of block {number} is poorly determined, because other terms could take "
                "its place. Use fewer blocks or options, or more data."
            )
        return
    den, num = np.r_[a[::-1], 1], b[::-1]
    poles, zeros = np.roots(den), np.roots(num)
    nyquist, explained = np.pi / float(evidence.period), False
    for pole in poles[poles.imag >= 0]:
        # How B(pole) changes with θ: through the pole, and directly.
        shift = -(pole ** np.arange(1, len(a) + 1)) / np.polyval(np.polyder(den), pole)
        slope = np.r_[np.polyval(np.polyder(num), pole) * shift, pole ** np.arange(len(b))]
        variance = np.abs(slope.conj() @ covariance @ slope)
        gap = np.abs(zeros - pole).min(initial=np.inf)
        faint = not abs(np.polyval(num, pole)) ** 2 > BY_CHANCE * variance
        where = f"Block {number} has a pole at {abs(pole):.4g} rad per time unit"
        if gap < _COINCIDENT * abs(pole.real) or (
            may_be_spare and gap < _NEAR * abs(pole) and faint
        ):
            yield f"{where} that a zero cancels, within the noise. Use fewer poles and zeros."
        elif spectral and not _TOO_SLOW / evidence.duration < abs(pole) < _BEYOND_BAND * nyquist:
            yield f"{where}, far outside the band. " + _fewer_poles_or("widen the band", evidence)
        elif abs(pole) > nyquist and not spectral:
            yield (
                f"{where}, beyond the Nyquist frequency of {nyquist:.4g}. "
                + _fewer_poles_or("sample faster", evidence)
            )
        elif abs(pole) * evidence.duration < _TOO_SLOW and may_be_spare:
            yield (
                f"{where}, too slow for this record to show. "
                + Message("Use Order(..., integrators=1)", "Use --integrators 1")
                + " in its place, or record for longer."
            )
        elif abs(pole) * evidence.duration < 1 and not spectral:
            yield (
                f"{where}, whose time constant is longer than the record, so the gain is an "
                "extrapolation. Record for longer."
            )
        else:
            continue
        explained = True
    # With unstable poles, a lower coefficient may well be zero.
    judged = np.all(poles.real < 0) | (np.arange(len(a)) == len(a) - 1)
    if not explained and np.any(judged & ~(np.diag(covariance)[: len(a)] < a**2 / 4)):
        yield (
            f"The poles of block {number} are poorly determined: a standard error exceeds half "
            "its coefficient. " + _fewer_poles_or("record more data", evidence)
        )


def _fewer_poles_or(remedy: str, evidence: Evidence) -> str:
    """`select` has tried fewer."""
    return f"{remedy.capitalize()}." if evidence.chosen else f"Use fewer poles, or {remedy}."


def _is_chance(b: np.ndarray, covariance: np.ndarray) -> bool:
    """Wald's test that a numerator is zero."""
    std = np.sqrt(np.diag(covariance))
    if np.any((std == 0) & (b != 0)):
        return False
    if not np.isfinite(covariance).all():
        return True
    free = std > 0
    scores, correlation = (b / std)[free], (covariance / np.outer(std, std))[np.ix_(free, free)]
    return bool(scores @ np.linalg.pinv(correlation) @ scores < BY_CHANCE)


def _twins(model: Model, numbers: Sequence[int]) -> Iterator[str]:
    poles = [np.roots(np.trim_zeros(np.asarray(block.den, float), "b")) for block in model.blocks]
    for first, second in combinations(range(len(poles)), 2):
        gaps = np.abs(poles[first][:, None] - poles[second])
        if model.inputs[first] == model.inputs[second] and np.any(
            gaps < -_SHARED * poles[second].real
        ):
            yield (
                f"Blocks {numbers[first]} and {numbers[second]} share a pole, and may cancel. "
                + "Remove or merge one."
            )
