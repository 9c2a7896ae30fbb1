"""What a user should be told about a fit, in plain words. Causes come before their symptoms."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from jaxbcd._base.arrays import on_host
from jaxbcd._base.messages import Message, setting
from jaxbcd._models.modal_model import AnyModel, ModalModel
from jaxbcd._models.model import Model
from jaxbcd._models.physical import Physical
from jaxbcd._objective import InitialState
from jaxbcd._results.evidence import FLAWS, LISTED_RUNS, Evidence
from jaxbcd._results.physical import doubts, misses_something
from jaxbcd._results.report import listed_runs
from jaxbcd._results.rivals import collinear_inputs, rival_notices
from jaxbcd._results.spare_terms import spare_shared_terms, spare_terms
from jaxbcd._results.wording import in_words

# In per cent. Below the first, a model explains about a third of the variance. Fitted to noise
# alone, an output stays below the second.
_POOR_FIT_PERCENT, _DEAD_PERCENT = 20.0, 2.0
# An offset or a transient is named once it is this share of Σe², and so would move the estimates.
_OFFSET_SHARE, _TRANSIENT_SHARE = 0.1, 0.3
# In standard errors. A parameter that is truly zero stays below this 997 times in 1,000.
_STANDS_OUT = 3.0
_DEPENDS = "The residual still depends on the input, and the standard errors do not cover that."
_MISSING_OFFSET = Message(
    f"The output seems to have an offset that is not modelled. Set {setting('offset', True)}."
)
_FEEDBACK = (
    "The input follows the residual, as under feedback, which biases this model. Pass the "
    "set point or the injected signal as "
    + Message("Data(reference=...)", "--reference")
    + Message(
        f", or set {setting('noise', 'auto')}. If the loop was open, the model may lack a "
        "direct term."
    )
)
_DIRECT_UNDER_FEEDBACK = (
    "The input follows the noise, as under feedback. A noise model allows for that only if the "
    "loop holds a sample of delay, and this model has a direct term. If the controller answers "
    "within a sample, the model is biased: pass a reference, or "
    + Message("hold {} at zero with fixed=.", "use a model with no direct term.")
)
_ROBUST = Message(f"Set {setting('robust', True)}, or ") + Message("mask them", "empty their cells")
_OF_FLAW = {
    "spikes": "The output has spikes or dropouts at {}. " + _ROBUST + ".",
    "clipped": "The output is clipped, as by a saturated sensor, at {}. Gains are then too low. "
    + _ROBUST
    + ".",
    "frozen": "The output is frozen, as by a stalled logger or a dropout, at {}. "
    + _ROBUST
    + "; if the inputs froze too, fit the parts on either side"
    + Message(" as two records.", ", each from its own file."),
    "stale": "The output is refreshed only every few samples, and merely repeated at {}. That "
    "looks like a delay. " + _ROBUST + ".",
}


def notices(
    model: AnyModel | Physical,
    covariance: Any,
    evidence: Evidence,
    percents: np.ndarray,
    initial_state: InitialState,
    spectral: bool,
    numbers: Sequence[int],
    std: np.ndarray,
    has_noise_model: bool,
) -> tuple[str, ...]:
    """`numbers` are those by which the user knows the blocks."""
    model, evidence = on_host(model), on_host(evidence)
    # The bias that feedback brings would pass for an offset or a drift.
    causes = list(_missing_options(evidence, initial_state))
    if evidence.feedback and not has_noise_model:
        causes = [_FEEDBACK]
    elif (
        evidence.feedback
        and not isinstance(model, Physical)
        and (direct := _direct_terms(model, std))
    ):
        causes = [_DIRECT_UNDER_FEEDBACK.format(_renumbered(model, direct[0], numbers))]
    found = [*_dead_outputs(percents), *flaw_notices(evidence, len(percents)), *causes]
    for place in np.flatnonzero(evidence.at_bound):
        found.append(_at_bound(_renumbered(model, model.param_names[place], numbers)))
    if evidence.depends and isinstance(model, Physical):
        found.append(misses_something(model, evidence))
    elif evidence.depends and found:
        found[0] += f" {_DEPENDS}"
    elif evidence.depends:
        found.append(_misses_something(model, spectral))
    found += input_notices(model, evidence)
    if isinstance(model, Physical):
        found = [*doubts(model, std, covariance, evidence), *found]
    elif evidence.significance is not None:
        found = [*spare_shared_terms(model, evidence), *found]
    else:
        assert not isinstance(model, ModalModel)
        # On exact data the residual is rounding, whose standard errors would vouch for anything.
        eps = float(np.finfo(covariance.dtype).eps)
        spread = (
            np.asarray(covariance, float) * max(1, eps**0.6 / max(1 - percents[0] / 100, eps)) ** 2
        )
        with np.errstate(all="ignore"):
            found += rival_notices(model, spread, evidence, numbers)
            found += spare_terms(model, spread, evidence, spectral, numbers)
    if percents.max() < _POOR_FIT_PERCENT:
        found.append(
            "The model explains little of the output. Unless the noise is that large, check the "
            "input columns, the orders and the delay, and whether feedback was active."
        )
    return tuple(found)


def input_notices(model: Any, evidence: Evidence) -> Iterator[str]:
    novelty = np.asarray(evidence.input_novelty)
    columns = np.arange(len(novelty)) if evidence.block_shares is None else np.array(model.inputs)
    for column in np.unique(columns[novelty == 0]):
        yield f"Input {column} never moves. Leave it out."
    yield from collinear_inputs(columns, novelty)


def _direct_terms(model: AnyModel, std: np.ndarray) -> list[str]:
    """The names of those that were estimated, differ from zero, and act with no delay."""
    if isinstance(model, ModalModel):
        starts = ["direct["] * (not model.delay > 0)
    else:
        blocks = [(i, b.order) for i, b in enumerate(model.blocks) if not b.delay > 0]
        tops = [f"b{order.zeros}[{i}" for i, order in blocks if order.zeros == order._degree]
        starts = [top + end for top in tops for end in "],"]
    stands_out = (std > 0) & (abs(np.asarray(model.params)) > _STANDS_OUT * std)
    return [str(n) for n in np.array(model.param_names)[stands_out] if n.startswith(tuple(starts))]


def _dead_outputs(percents: np.ndarray) -> Iterator[str]:
    if len(percents) > 1 and len(dead := np.flatnonzero(percents < _DEAD_PERCENT)):
        yield (
            f"Output(s) {in_words(dead)} do not respond to the inputs, as with a dead or loose "
            "sensor. Check them, or leave them out."
        )


def _misses_something(model: AnyModel, spectral: bool) -> str:
    terms = "modes" if isinstance(model, ModalModel) else "poles or zeros"
    advice = f"model misses something: try more {terms}, or a delay."
    if spectral:
        return (
            f"The residual is smooth across frequency, so the {advice} If the response was "
            "smoothed, " + Message("pass its std.", "give its file a column of std.")
        )
    return f"{_DEPENDS} The {advice} The plant may also be non-linear, or under feedback."


def _renumbered(model: AnyModel, name: str, numbers: Sequence[int]) -> str:
    kind, _, index = name.removesuffix("]").partition("[")
    is_of_block = index.isdigit() and isinstance(model, Model)
    return f"{kind}[{numbers[int(index)]}]" if is_of_block else name


def _at_bound(name: str) -> str:
    cause = f"{name} is at its bound. Widen the range"
    if name.startswith("delay["):
        block = name.removeprefix("delay[").removesuffix("]")
        cause = Message(
            cause, f"The delay of block {block} is at its bound. Widen the range of --delay"
        )
    return cause + " unless physics sets it."


def flaw_notices(evidence: Evidence, outputs: int) -> Iterator[str]:
    flaws = np.asarray(evidence.flaws)
    for kind, by_record in zip(FLAWS, flaws.swapaxes(0, 1), strict=True):
        places = [
            listed_runs(samples, runs, np.reshape(edges, (LISTED_RUNS, 2)))
            + f" of output {number % outputs}" * (outputs > 1)
            + f" of record {number // outputs}" * (len(flaws) > outputs)
            for number, (samples, runs, *edges) in enumerate(by_record.tolist())
            if samples
        ]
        if places:
            others = f"; and in {len(places) - 3} more signal(s)" * (len(places) > 3)
            yield _OF_FLAW[kind].format("; ".join(places[:3]) + others)
    if evidence.smooth_outliers > max(5, 0.005 * float(evidence.samples)):
        yield (
            f"{evidence.smooth_outliers:.0f} of the outliers that were left out lie in smooth "
            "stretches, and may be what the model misses. Try more poles, or a delay."
        )


def _missing_options(evidence: Evidence, initial_state: InitialState) -> Iterator[str]:
    if evidence.offset_share > _OFFSET_SHARE:
        yield _MISSING_OFFSET
    if evidence.drift_share > 0:
        yield (
            Message(
                "The output seems to drift, as under a slow disturbance or a biased input to "
                f"an integrator. Set {setting('drift', True)}."
            )
        )
    # A flaw near the start would pass for a transient. A true one shows once the flaw is mended.
    if (
        evidence.transient_share > _TRANSIENT_SHARE
        and initial_state != "estimate"
        and not evidence.flaws.any()
    ):
        yield (
            Message(
                "The misfit is largest at the start, as when a record begins with a "
                f"transient. Set {setting('initial_state', 'estimate')}."
            )
        )
