"""The command's last word: whether to use a fit, and whether a saved model holds."""

from jaxbcd._cli.outcome import Outcome, Trial
from jaxbcd._validation.judgement import (
    MODERATE,
    NEARLY_ALL,
    Judgement,
    fails_its_tests,
    is_far_worse,
    judge,
    unexplained,
)


def verdict(outcome: Outcome) -> Judgement:
    is_held_out, note = outcome.record.split is not None, outcome.selection._note
    judgement = judge(outcome.result, outcome.validation, is_held_out, [note] * bool(note))
    return judgement.worded(outcome.reworded(judgement))


def check_verdict(trial: Trial) -> tuple[bool, str]:
    """Whether the record bears a saved model out, and that in words."""
    found, result = trial.validation, trial.validation._comparison.result
    share = 100 - found.fit_percent
    causes = "Either the plant has changed, or the columns or units are not those of the fit."
    if result is not None and not result.converged:
        return False, f"The saved fit did not converge ({result.status}), so do not rely on it."
    if not found.fit_percent > 0:
        return False, f"The model explains none of this record. {causes}"
    is_misfit = fails_its_tests(found)
    if share > NEARLY_ALL:
        holds, text = False, "That is nearly all, so this record cannot confirm the model."
    elif result is not None and is_far_worse(found, result):
        cause = causes if is_misfit else "It may be a disturbance, or a change of the plant."
        holds, text = False, f"That is far more than where it was fitted. {cause}"
    elif is_misfit and share > MODERATE:
        holds, text = False, "Part of that is more than noise, and it is large: do not rely on it."
    elif is_misfit:
        holds, text = True, "Part of that is more than noise, so it holds only to that accuracy."
    elif not found.independence.passed:
        holds, text = False, "There is too little data to test whether that is noise."
    else:
        holds, text = True, "It looks like noise, so the model holds on this record."
    same = " But this is the record that it was fitted to." * found._comparison.is_fitted
    return holds, f"{trial.reworded(unexplained(found, False))} {text}{same * holds}"
