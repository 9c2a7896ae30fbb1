"""How much it matters: what the model leaves unexplained, and whether its numbers can be used."""

from collections.abc import Iterator
from statistics import median

from jaxbcd._cli.outcome import Outcome, Trial
from jaxbcd._cli.phrases import quoted
from jaxbcd._models.modal_model import ModalModel
from jaxbcd._records.data import Data
from jaxbcd._selection.pruning import RESONANT_DAMPING
from jaxbcd._validation import ResidualTest

# Unexplained shares, in per cent, up to which a model that misses something is good, or a guide.
_SMALL, _MODERATE = 10.0, 30.0
_NEARLY_ALL = 80.0
# Held-out data that is missed this many times as far shows a fit to the noise, or a change.
_FAR_WORSE = 2.0


def verdict(outcome: Outcome) -> str:
    result, found = outcome.result, outcome.validation
    if not result.converged:
        return f"The fit did not converge ({result.status}), so do not rely on the values above."
    if not found.fit_percent > 0:
        return (
            "The model explains none of the data that it was tested on, so do not rely on the "
            "values above."
        )
    sentences = [_unexplained(outcome), _of_use(outcome, 100 - found.fit_percent)]
    return " ".join([*sentences, *_stand_ins(outcome)])


def check_verdict(trial: Trial) -> tuple[bool, str]:
    """Whether the record bears a saved model out, and that in words."""
    found, result = trial.validation, trial.validation._comparison.result
    share = 100 - found.fit_percent
    causes = "Either the plant has changed, or the columns or units are not those of the fit."
    if result is not None and not result.converged:
        return False, f"The saved fit did not converge ({result.status}), so do not rely on it."
    if not found.fit_percent > 0:
        return False, f"The model explains none of this record. {causes}"
    is_misfit = any(test.p_value < found.level for test in (found.independence, found.noise_level))
    is_worse = result is not None and share > _FAR_WORSE * (100 - float(result.fit_percent))
    if share > _NEARLY_ALL:
        holds, text = False, "That is nearly all, so this record cannot confirm the model."
    elif is_worse and share > _SMALL:
        cause = causes if is_misfit else "It may be a disturbance, or a change of the plant."
        holds, text = False, f"That is far more than where it was fitted. {cause}"
    elif is_misfit and share > _MODERATE:
        holds, text = False, "Part of that is more than noise, and it is large: do not rely on it."
    elif is_misfit:
        holds, text = True, "Part of that is more than noise, so it holds only to that accuracy."
    elif not found.independence.passed:
        holds, text = False, "There is too little data to test whether that is noise."
    else:
        holds, text = True, "It looks like noise, so the model holds on this record."
    same = " But this is the record that it was fitted to." * found._comparison.is_fitted
    return holds, f"{_unexplained(trial)} {text}{same * holds}"


def _stand_ins(outcome: Outcome) -> Iterator[str]:
    """Values that fit well, and yet may not be what their names say."""
    result, whole, found = outcome.result, outcome.record.whole, [q for q, _ in outcome.quantities]
    if any(map(outcome.is_too_fast, found)):
        yield (
            "A mode above half the sampling rate may stand in for something slower, so do not "
            "read it as a resonance. Try fewer poles, with --orders or --modes."
        )
    longest = max((one.value for one in found if one.kind == "time constant"), default=0)
    if isinstance(whole, Data) and result._trend < 2 and longest > len(whole) * float(whole.dt):
        yield (
            "A time constant that is longer than the record may stand in for a drift or an "
            "integrator. Try --drift, or --integrators 1."
        )
    is_shared = isinstance(result.model, ModalModel) and len(outcome.reading.outputs) > 1
    dampings = [one.value for one in found if one.kind == "damping"]
    if is_shared and dampings and median(dampings) > RESONANT_DAMPING:
        yield (
            "Most of these modes are no resonances, and may only stand in for lags and delays. "
            "For gains, time constants and delays, fit one --output at a time."
        )


def _unexplained(outcome: Trial) -> str:
    found, names = outcome.validation, outcome.reading.outputs
    variation = "output's variation" if len(names) == 1 else "outputs' variation"
    whole = "response" if outcome.record.is_response else variation
    where = "held-out " * (outcome.record.split is not None)
    text = f"The model leaves {_percent(found.fit_percent)} of the {where}{whole} unexplained (rms)"
    if len(names) == 1:
        return f"{text}."
    worst = found._comparison.worst
    return f"{text}, and at most {_percent(found.fit_percents[worst])}, for {quoted(names[worst])}."


def _of_use(outcome: Outcome, share: float) -> str:
    result, found = outcome.result, outcome.validation

    def fails(test: ResidualTest) -> bool:
        return test.p_value < found.level

    if share > _NEARLY_ALL:
        return "That is nearly all, so take the values above as a hint at most."
    if share > max(_SMALL, _FAR_WORSE * (100 - float(result.fit_percent))):
        return (
            "That is far more than where it was fitted, so the plant changed or the model follows "
            "the noise. Do not rely on the values above."
        )
    if fails(found.independence) or fails(found.noise_level):
        return f"Part of that is more than noise, {_of_misfit(share)}"
    # A noise model or a reference is the remedy for feedback.
    if fails(found.no_feedback) and result.noise is None and not outcome.reading.references:
        remedy = "or --noise auto" if len(outcome.reading.outputs) == 1 else "and --spectral"
        return (
            "It shows no missed dynamics, but it does show signs of feedback. If the loop was "
            f"closed, the values above may be biased: pass --reference {remedy}."
        )
    if not found.independence.passed:
        return "There is too little data to test whether that is noise, so check the values above."
    if result.notices:
        return "It looks like noise, but heed the notices before you use the values above."
    colour = ", and the errors allow for its colour" * fails(found.whiteness)
    return f"It looks like noise{colour}, so the values above can be used."


def _of_misfit(share: float) -> str:
    if share <= _SMALL:
        return (
            "but it is small. The values above can be used where that accuracy will do, though "
            "they may be off by more than their errors, which cover only the noise."
        )
    if share <= _MODERATE:
        return "so take the values above as a guide: they may be off by far more than their errors."
    return "and it is large. Do not rely on the values above until the model fits better."


def _percent(fit_percent: float) -> str:
    """What a fit leaves."""
    share = 100 - fit_percent
    return "under 0.01 %" if share < 0.01 else f"{share:.{1 + (share < 1)}f} %"
