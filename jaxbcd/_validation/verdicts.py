"""The p-values of all outputs as one test of each kind, and its words."""

import numpy as np

from jaxbcd._base.messages import Message, setting
from jaxbcd._validation.comparison import Comparison
from jaxbcd._validation.findings import TESTS, Findings
from jaxbcd._validation.lines import has_std
from jaxbcd._validation.outcome import ResidualTest
from jaxbcd._validation.samples import lacks_reference, uses_references

# A fit above this leaves a quarter of a per cent of the variance.
_CLOSE_PERCENT = 95.0
# A residual of this size has half the stated variance.
_OVERSTATED = 0.7
_CLOSE_FIT = " The fit is close, so what is missed may be too small to matter."
_NOT_FOR_LINES = "A frequency response has no order in time, which this test needs."
_NO_REFERENCE = (
    "An unstable plant runs under feedback, where its inputs carry the noise. To test the "
    "model, pass the set point as " + Message("Data(reference=).", "--reference.")
)


def alike(found: Comparison, p_value: float, verdict: str) -> dict[str, ResidualTest]:
    """The tests, where one fact settles all that apply."""
    return dict.fromkeys(TESTS, ResidualTest(p_value, p_value == 1, verdict)) | _not_made(found)


def judged(found: Comparison, findings: list[Findings], level: float) -> dict[str, ResidualTest]:
    """Each is that of the worst output, with Bonferroni's correction for their number."""
    table = np.array([one[: len(TESTS)] for one in findings]).T
    # Among p-values that underflow, the lower fit decides.
    worst = np.lexsort((np.broadcast_to(found.fit_percents, table.shape), table))[:, 0]
    counts = np.isfinite(table).sum(axis=1)
    p_values = np.minimum(table[np.arange(len(TESTS)), worst] * counts, 1)
    misses = bool(p_values[0] < level)
    if found.is_spectral:
        words = _of_lines(findings[worst[0]], findings[worst[-1]], level)
    else:
        words = _of_samples(found, misses)
    tests = _not_made(found)
    if lacks_reference(found):
        untested = ResidualTest(np.nan, False, _NO_REFERENCE)
        tests |= {"independence": untested, "no_feedback": untested}
    for name, p_value, output in zip(TESTS, p_values.tolist(), worst.tolist(), strict=True):
        if name in tests:
            continue
        if np.isnan(p_value):
            kind = "lines" if found.is_spectral else "samples"
            tests[name] = ResidualTest(p_value, False, f"There are too few {kind} for this test.")
            continue
        verdict = words[name][p_value < level]
        if name == "independence" and misses and found.fit_percents[output] > _CLOSE_PERCENT:
            verdict += _CLOSE_FIT
        named = output if len(findings) > 1 else None
        tests[name] = ResidualTest(p_value, p_value >= level, verdict, named)
    return tests


def _not_made(found: Comparison) -> dict[str, ResidualTest]:
    reasons = {"noise_level": "A time record states no level of noise."}
    if found.is_spectral:
        reasons = {"whiteness": _NOT_FOR_LINES, "no_feedback": _NOT_FOR_LINES}
        if not has_std(found):
            reasons["noise_level"] = "The response has " + Message(
                "no std to hold the residual against.",
                "no stated noise to hold the residual against.",
            )
    return {name: ResidualTest(np.nan, False, reason) for name, reason in reasons.items()}


def _of_lines(smoothest: Findings, largest: Findings, level: float) -> dict[str, tuple[str, str]]:
    """The verdict of each test if it passes, and if it fails."""
    rough = "The residual is unrelated from line to line: no sign of missed dynamics."
    if smoothest.is_shared:
        rough = (
            "The residual is within the noise: no sign of missed dynamics. Neighbouring lines of "
            "an estimate share their errors, so smoothness alone does not count against the model."
        )
    smooth = "The residual is smooth across frequency, so the model misses something."
    if np.isnan(smoothest.noise_level) or smoothest.noise_level >= level:
        smooth += (
            " Lines that were smoothed, or estimated by the local polynomial method or under a "
            "window, share their errors and do the same."
        )
    size = f"The residual is {largest.excess:.3g} times " + Message(
        "what std leads one to expect", "what the response's stated noise leads one to expect"
    )
    std = Message("std", "that noise")
    within = size + (", so " + std + " seems overstated." if largest.excess < _OVERSTATED else ".")
    beyond = size + ". The model misses something, or " + std + " is too small."
    return {"independence": (rough, smooth), "noise_level": (within, beyond)}


def _of_samples(found: Comparison, misses: bool) -> dict[str, tuple[str, str]]:
    """The verdict of each test if it passes, and if it fails."""
    is_modelled, is_referred = found.noise is not None, uses_references(found)
    residual, inputs = "innovation" if is_modelled else "residual", "inputs"
    if is_referred:
        inputs = "references"
    missed = f"The {inputs} explain part of the {residual}, so the model misses something."
    coloured = (
        "The residual is coloured. That alone does not make the model wrong: the noise is not "
        "modelled, and the standard errors allow for its colour."
    )
    if is_modelled:
        coloured = Message(
            "The innovation is coloured, so the noise model is too simple: raise "
            f"{setting('noise')}."
        )
    if misses:
        coloured = f"The {residual} is coloured, by the noise or by what the model misses."
    related = f"The {residual} is related to future {inputs}. "
    if is_referred:
        related += "A reference must come from outside the loop; one logged late does the same"
    elif is_modelled:
        related += (
            "Under feedback that is expected, and the model is unbiased if the noise model "
            "is right; "
            + Message("Data(reference=)", "--reference")
            + " does not rely on that. Inputs that were logged late do the same"
        )
    else:
        related += (
            "If the record was made under feedback, the model may be biased: pass the set "
            "point as "
            + Message("Data(reference=)", "--reference")
            + Message(
                f", or model the noise with {setting('noise')}. Inputs that were logged late "
                "do the same"
            )
        )
    related += "."
    if misses:
        related = f"The {residual} is related to future {inputs}, as what a model misses can be."
    unrelated = f"The {residual} is unrelated to {{}} {inputs}: no sign of {{}}.".format
    return {
        "independence": (unrelated("past", "missed dynamics"), missed),
        "whiteness": (f"The {residual} looks like white noise.", coloured),
        "no_feedback": (unrelated("future", "feedback" + " to them" * is_referred), related),
    }
