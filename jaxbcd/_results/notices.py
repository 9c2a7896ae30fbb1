"""What a user should be told about a fit, in plain words. Causes come before their symptoms.

A notice says what was seen. Its last sentence is the next step, if one follows from that.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from jaxbcd._base.arrays import on_host
from jaxbcd._base.messages import Message, for_command, setting
from jaxbcd._models.modal_model import AnyModel, ModalModel
from jaxbcd._models.model import Model
from jaxbcd._models.physical import Physical
from jaxbcd._results.evidence import FLAWS, LISTED_RUNS, Evidence
from jaxbcd._results.gravity import Gravity, graded, gravity_of
from jaxbcd._results.physical import doubts, misses_something
from jaxbcd._results.report import listed_runs
from jaxbcd._results.response_notices import disagreeing_channels, reversed_phase
from jaxbcd._results.rivals import collinear_inputs, rival_notices
from jaxbcd._results.spare_terms import spare_shared_terms, spare_terms
from jaxbcd._results.status import Status
from jaxbcd._results.wording import in_words

# In per cent. Below the first, most of an output is unexplained, and below the second most of its
# variance too. Fitted to noise alone, an output stays below the third.
_HALF_PERCENT, _POOR_PERCENT, _DEAD_PERCENT = 50.0, 29.3, 2.0
# An offset or a transient is named once it is this share of Σe², and so would move the estimates.
_OFFSET_SHARE, _TRANSIENT_SHARE = 0.1, 0.3
# Spikes that hold this share of Σe² move the estimates as a seventh of the noise would.
_SLIGHT_SHARE = 0.02
# In standard errors. A parameter that is truly zero stays below this 997 times in 1,000.
_STANDS_OUT = 3.0
# Noise alone leaves out far fewer samples than the larger of this count and this share.
_FEW_OUTLIERS, _FEW_OUTLIERS_SHARE = 5, 0.005
# Below this damping a mode has a peak of 5 dB, which no inverse of a usual controller has.
_RINGS = 0.3
_DEPENDS = "The residual still depends on the input, and the standard errors do not cover that."
_REVERSED = (
    "The output leads the input, and not the reverse. So input and output seem swapped, or the "
    "record shows only a controller that answers a disturbance. Exchange the two columns, unless "
    "the loop was closed."
)
_CONTROLLED = (
    "The input follows from the output within the same sample and with next to no noise, as it "
    "does from a controller. If the loop was closed, the record shows only that controller, and "
    "this model is minus its inverse. Record again, and move the set point or add a test signal."
)
_FEEDBACK = (
    "The input follows the residual, as under feedback, which biases this model. In open loop, a "
    "missing direct term looks the same. Pass the set point or the injected signal as "
    + Message("Data(reference=...)", "--reference")
    + Message(f", or set {setting('noise', 'auto')}.")
)
_WANDERS = (
    "The residual wanders about as slowly as the record is long, so the standard errors are too "
    "small, perhaps several times. Move the input back and forth more often."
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


def notices(result: Any) -> tuple[str, ...]:
    """Of one `Result`, whose numbers can be read."""
    if not result._paths:
        return tuple(_of_fit(result, range(len(result.model.param_names))))
    return tuple(
        graded(f"Output {output}: " + notice, gravity_of(notice))
        for output, part in enumerate(result._paths)
        for notice in (
            *[f"The fit has not converged ({part.status})."] * bool(part._status),
            *_of_fit(part, result.model._blocks_of_output(output)),
        )
    )


def _of_fit(result: Any, numbers: Sequence[int]) -> list[str]:
    """`numbers` are those by which the user knows the blocks."""
    if result.status is Status.NOT_FINITE:
        return []
    model, evidence, percents = on_host((result.model, result._evidence, result._percents))
    flaws = list(_flaws(evidence, len(percents)))
    if result.status is Status.NOT_EXCITED and not result._is_physical:
        lacks = *_unseen_steps(result, evidence), *_inputs(model, evidence)
        return [*(graded(lack, Gravity.FAULT) for lack in lacks), *flaws]
    # Beside these, all else is a symptom, and its remedy would mislead.
    if _shows_a_controller(result, model, evidence):
        return [graded(_CONTROLLED, Gravity.FAULT)]
    if evidence.reversed:
        return [graded(_REVERSED, Gravity.FAULT)]
    if evidence.conjugate_percent:
        return [reversed_phase(evidence)]

    remarks = [flaw for flaw in flaws if gravity_of(flaw) is Gravity.REMARK]
    causes = [*_dead_outputs(percents), *_unseen_steps(result, evidence)]
    causes += [flaw for flaw in flaws if flaw not in remarks]
    # The bias that feedback brings would pass for an offset or a drift.
    causes += _feedback(result, model, evidence, numbers) or _missing_options(result, evidence)
    wandering = [_WANDERS] if evidence.wanders and not (causes or evidence.depends) else []
    for place in np.flatnonzero(evidence.at_bound):
        causes.append(_at_bound(_renumbered(model, model.param_names[place], numbers)))
    if isinstance(model, Physical) and (evidence.depends or evidence.black_box_share < 1):
        causes.append(graded(misses_something(model, evidence, result._spectral), Gravity.MISFIT))
    elif evidence.depends and causes:
        causes[0] = _before_its_remedy(_DEPENDS, causes[0])
    elif evidence.depends:
        causes.append(graded(_misfit(model, evidence, result._spectral), Gravity.MISFIT))
    found = [*causes, *_inputs(model, evidence)]
    if isinstance(model, Physical):
        found = [*doubts(model, np.asarray(result.std), result._covariance, evidence), *found]
    elif evidence.significance is not None:
        found = [*spare_shared_terms(model, evidence), *found]
    else:
        # On exact data the residual is rounding, whose standard errors would vouch for anything.
        eps = float(np.finfo(result._covariance.dtype).eps)
        widening = max(1, eps**0.6 / max(1 - percents[0] / 100, eps))
        spread = np.asarray(result._covariance, float) * widening**2
        with np.errstate(all="ignore"):
            found += rival_notices(model, spread, evidence, numbers)
            found += spare_terms(model, spread, evidence, result._spectral, numbers)
    return [
        *disagreeing_channels(evidence),
        *found,
        *_unexplained(percents, evidence),
        *wandering,
        *remarks,
    ]


def _shows_a_controller(result: Any, model: AnyModel, evidence: Evidence) -> bool:
    """Unless the model shows a plant: one that rings, or that lags and fits."""
    if not evidence.controlled:
        return False
    if evidence.feedback or not result.converged or result.fit_percent < _HALF_PERCENT:
        return True
    rings = np.any(np.asarray(result.modes().damping) < _RINGS)
    return not rings and bool(evidence.depends or _direct_terms(model, np.asarray(result.std)))


def _unseen_steps(result: Any, evidence: Evidence) -> Iterator[str]:
    """An output that starts from zero, as the model does, shows that the step came just then."""
    if evidence.constant_inputs is None or not np.any(evidence.constant_inputs):
        return
    offset, std, eps = *on_host((result.offset, result.offset_std)), np.finfo(result.std.dtype).eps
    rounding = eps**0.5 * abs(np.asarray(result.params)).max()
    starts_at_zero = np.all(abs(offset) <= _STANDS_OUT * std + rounding)
    misfits = (
        evidence.depends,
        evidence.offset_share,
        evidence.transient_share,
        evidence.flaws.any(),
    )
    if starts_at_zero and not any(misfits) and result.converged:
        return
    for column in np.flatnonzero(evidence.constant_inputs):
        yield (
            f"Input {column} is constant, so the record does not show when it stepped. If the step "
            "came before the first sample, the gain is too small or the delay too short. Start "
            "the record before the step."
        )


def _feedback(
    result: Any, model: AnyModel, evidence: Evidence, numbers: Sequence[int]
) -> list[str]:
    if not evidence.feedback:
        return []
    if result._noise is None:
        return [_FEEDBACK]
    names = _direct_terms(model, np.asarray(result.std))[:1]
    return [_DIRECT_UNDER_FEEDBACK.format(_renumbered(model, name, numbers)) for name in names]


def _before_its_remedy(sentence: str, notice: str) -> str:
    wordings = (text.rpartition(". ") for text in (notice, for_command(notice)))
    return Message(*(f"{seen}. {sentence} {remedy}" for seen, _, remedy in wordings))


def _inputs(model: Any, evidence: Evidence) -> Iterator[str]:
    novelty = np.asarray(evidence.input_novelty)
    columns = np.arange(len(novelty)) if evidence.block_shares is None else np.array(model.inputs)
    for column in np.unique(columns[novelty == 0]):
        yield f"Input {column} never moves. Leave it out."
    yield from collinear_inputs(columns, novelty)


def _direct_terms(model: AnyModel | Physical, std: np.ndarray) -> list[str]:
    """The names of those that were estimated, differ from zero, and act with no delay."""
    if isinstance(model, Physical):
        return []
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


def _unexplained(percents: np.ndarray, evidence: Evidence) -> Iterator[str]:
    is_poor = (percents < _HALF_PERCENT) & np.asarray(evidence.structured, bool)
    if len(percents) > 1:
        is_poor &= percents >= _DEAD_PERCENT
    if is_poor.any():
        which = f"output(s) {in_words(np.flatnonzero(is_poor))}" * (len(percents) > 1)
        yield (
            f"The model explains little of {which or 'the output'}, and what it leaves has a "
            "pattern. Check that the inputs are the right ones, and that none is missing."
        )
    elif percents.max() < _POOR_PERCENT:
        yield (
            "The model explains little of the output. Unless the noise is that large, check that "
            "the inputs are the right ones."
        )


def _misfit(model: AnyModel, evidence: Evidence, spectral: bool) -> str:
    seen = f"{_DEPENDS} The model misses something"
    if spectral:
        seen = "Unless the response was smoothed, the model misses something: the residual is "
        seen += "smooth across frequency, and the standard errors do not cover that"
    if evidence.chosen:
        return f"{seen}. No other structure that was tried did better."
    if isinstance(model, ModalModel):
        return f"{seen}. " + Message("Let Modal() count the modes.", "Give --modes auto.")
    return f"{seen}. " + Message(
        'Let select(data, "auto") compare other structures.',
        "Leave out --orders and --modes, to compare other structures.",
    )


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


def _flaws(evidence: Evidence, outputs: int) -> Iterator[str]:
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
            notice = _OF_FLAW[kind].format("; ".join(places[:3]) + others)
            is_slight = kind == "spikes" and 0 < (evidence.spoilt_share or 0) < _SLIGHT_SHARE
            yield graded(notice, Gravity.REMARK) if is_slight else notice
    if evidence.smooth_outliers > max(_FEW_OUTLIERS, _FEW_OUTLIERS_SHARE * float(evidence.samples)):
        yield (
            f"{evidence.smooth_outliers:.0f} of the outliers that were left out lie in smooth "
            "stretches, and may be what the model misses. Try more poles, or a delay."
        )


def _missing_options(result: Any, evidence: Evidence) -> Iterator[str]:
    if evidence.drift_share > 0:
        yield Message(
            "The output seems to drift, as under a slow disturbance or a biased input to "
            f"an integrator. Set {setting('drift', True)}."
        )
    elif evidence.offset_share > _OFFSET_SHARE:
        yield Message(
            "The output seems to have an offset that is not modelled. "
            f"Set {setting('offset', True)}."
        )
    # A flaw near the start would pass for a transient. A true one shows once the flaw is mended.
    is_early = evidence.transient_share > _TRANSIENT_SHARE and not evidence.flaws.any()
    if is_early and result.initial_state != "estimate":
        yield Message(
            "The misfit is largest at the start, as when the transient of a step before the "
            f"record has not died out. Set {setting('initial_state', 'estimate')}."
        )
