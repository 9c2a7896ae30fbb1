"""The verdict on a fit: one answer, the main doubt, and one next step.

It weighs the status, the notices and the residual tests in one place, so that the command and
the report cannot disagree with them or with each other.
"""

from collections.abc import Sequence
from enum import Enum

from jaxbcd._base.messages import Message, for_command, joined, setting
from jaxbcd._results.gravity import Gravity, gravity_of
from jaxbcd._results.result import Result
from jaxbcd._results.status import Status
from jaxbcd._validation.outcome import Validation
from jaxbcd._validation.samples import uses_references

# Unexplained shares, in per cent. A model that misses something is good up to the first, which is
# 1 % of the variance, and a guide up to the second, which is a tenth. The third is two thirds.
SMALL, MODERATE, NEARLY_ALL = 10.0, 30.0, 80.0
# Fresh data that is missed this many times as far shows a fit to the noise, or a change.
FAR_WORSE = 2.0
_CHECK_INPUTS = "That is nearly all. Check that the inputs are the right ones."
_WORSE = (
    "That is far more than where it was fitted, so the plant changed or the model follows the "
    "noise. Fit each part of the record by itself, and compare."
)
_SMALL_MISFIT = (
    "Part of that is more than noise, but it is small. The errors cover only the noise, so the "
    "values may be off by more."
)
_MISFIT = (
    "Part of that is more than noise, so the model misses something that its errors do not cover. "
    + Message("See where, with plot.compare.", "See where, with --plot.")
)
_FEEDBACK = (
    "It is related to later inputs, as under feedback, which would bias the model. If the loop "
    "was closed, pass the set point as "
    + Message("Data(reference=...)", "--reference")
    + Message(f", or set {setting('noise', 'auto')}.")
)
_UNTESTED = "There is too little data to test whether that is noise. Record more."


class Answer(Enum):
    """What to do with the values: in a few words for a title, and as a sentence."""

    USE = "usable", "The values can be used."
    CARE = "use with care", "Use the values with care."
    REJECT = "not reliable", "Do not rely on the values."


class Judgement(Message):
    """The verdict in words, with its `answer`, and the notices that it does not quote."""

    answer: Answer
    unquoted: tuple[str, ...]

    def worded(self, text: str) -> "Judgement":
        """The same verdict in other words."""
        return _judgement(text, self.answer, self.unquoted)


def judge(
    result: Result, found: Validation, is_held_out: bool, others: Sequence[str] = ()
) -> Judgement:
    """`found` is the result's validation, and `others` are notices from outside the fit."""
    notices = (*result.notices, *others)
    answer, doubt = _weighed(result, found, notices)
    text = joined([answer.value[1], unexplained(found, is_held_out), doubt])
    return _judgement(text, answer, tuple(notice for notice in notices if notice not in doubt))


def unexplained(found: Validation, is_held_out: bool) -> str:
    is_one = len(found.fit_percents) == 1
    variation = "output's variation" if is_one else "outputs' variation"
    whole = "held-out " * is_held_out + ("response" if found._comparison.is_spectral else variation)
    text = f"The model leaves {_percent(found.fit_percent)} of the {whole} unexplained (rms)"
    if is_one:
        return f"{text}."
    worst = found._comparison.worst
    return f"{text}, and at most {_percent(found.fit_percents[worst])}, for output {worst}."


def failure(result: Result) -> str:
    """Why a fit has not converged. A fault of the record is the cause, if it has one."""
    status = Status(int(result.status))
    failed = [f" for output {i}" for i, part in enumerate(result._paths) if not part.converged]
    faults = (notice for notice in result.notices if gravity_of(notice) is Gravity.FAULT)
    cause = next(faults, result._status_message)
    return f"The fit{''.join(failed[:1])} has not converged ({status}). " + cause


def fails_its_tests(found: Validation) -> bool:
    """Those that judge the model, and not the noise or the experiment."""
    return any(test.p_value < found.level for test in (found.independence, found.noise_level))


def is_far_worse(found: Validation, result: Result) -> bool:
    return 100 - found.fit_percent > max(SMALL, FAR_WORSE * (100 - float(result.fit_percent)))


def _weighed(result: Result, found: Validation, notices: Sequence[str]) -> tuple[Answer, str]:
    """The answer, and the main doubt with its next step."""
    share = 100 - found.fit_percent

    def first(*kinds: Gravity) -> str:
        return next((notice for notice in notices if gravity_of(notice) in kinds), "")

    doubt, cause = first(Gravity.DOUBT), first(Gravity.DOUBT, Gravity.MISFIT)
    misfits = fails_its_tests(found) or bool(first(Gravity.MISFIT))
    if not result.converged:
        return Answer.REJECT, failure(result)
    if fault := first(Gravity.FAULT):
        return Answer.REJECT, fault
    if not share <= NEARLY_ALL:
        return Answer.REJECT, cause or _CHECK_INPUTS
    if is_far_worse(found, result):
        return Answer.REJECT, cause or _WORSE
    if misfits and share > SMALL:
        return Answer.REJECT if share > MODERATE else Answer.CARE, cause or _MISFIT
    if doubt:
        return Answer.CARE, doubt
    if misfits:
        return Answer.USE, _SMALL_MISFIT
    # A noise model or a reference is the remedy for feedback.
    is_open = result.noise is None and not uses_references(found._comparison)
    if is_open and found.no_feedback.p_value < found.level:
        return Answer.CARE, _FEEDBACK
    if not found.independence.passed:
        return Answer.CARE, _UNTESTED
    return Answer.USE, "That looks like noise."


def _judgement(text: str, answer: Answer, unquoted: tuple[str, ...]) -> Judgement:
    judgement = Judgement(text, for_command(text))
    judgement.answer, judgement.unquoted = answer, unquoted
    return judgement


def _percent(fit_percent: float) -> str:
    """What a fit leaves."""
    share = 100 - fit_percent
    return "under 0.01 %" if share < 0.01 else f"{share:.{1 + (share < 1)}f} %"
