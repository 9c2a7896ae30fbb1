"""What a user should be told about a fit, in plain words. Causes come before their symptoms."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Array, Float

from jaxbcd._base.arrays import on_host
from jaxbcd._base.messages import Message, setting
from jaxbcd._models.model import Model
from jaxbcd._objective import InitialState
from jaxbcd._results.evidence import FLAWS, LISTED_RUNS, Evidence
from jaxbcd._results.report import listed_runs
from jaxbcd._results.rivals import rival_notices
from jaxbcd._results.spare_terms import spare_terms

_POOR_FIT_PERCENT = 20.0
DEPENDS = "The residual still depends on the input, and the standard errors do not cover that."
MISSING_OFFSET = Message(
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
    model: Model,
    covariance: Float[Array, "parameters parameters"],
    evidence: Evidence,
    fit_percent: float,
    initial_state: InitialState,
    spectral: bool,
) -> tuple[str, ...]:
    model, evidence, spread = on_host(model), on_host(evidence), np.asarray(covariance, float)
    # On exact data the residual is rounding, whose standard errors would vouch for anything.
    eps = float(np.finfo(covariance.dtype).eps)
    spread = spread * max(1, eps**0.6 / max(1 - fit_percent / 100, eps)) ** 2
    # The bias that feedback brings would pass for an offset or a drift.
    causes = [_FEEDBACK] if evidence.feedback else _missing_options(evidence, initial_state)
    found = [*flaw_notices(evidence), *causes]
    for name in np.array(model.param_names)[np.asarray(evidence.at_bound)]:
        found.append(_at_bound(str(name)))
    if evidence.depends and found:
        found[0] += f" {DEPENDS}"
    elif evidence.depends and spectral:
        found.append(
            "The residual is smooth across frequency, so the model misses something: try "
            "more poles or zeros, or a delay. If the response was smoothed, "
            + Message("pass its std.", "give its file a column of std.")
        )
    elif evidence.depends:
        found.append(
            f"{DEPENDS} The model misses something: try more poles or zeros, or a delay. The "
            "plant may also be non-linear, or under feedback."
        )
    with np.errstate(all="ignore"):
        found += rival_notices(model, spread, evidence)
        found += spare_terms(model, spread, evidence, spectral)
    if fit_percent < _POOR_FIT_PERCENT:
        found.append(
            "The model explains little of the output. Unless the noise is that large, check the "
            "input columns, the orders and the delay, and whether feedback was active."
        )
    return tuple(found)


def _at_bound(name: str) -> str:
    cause = f"{name} is at its bound. Widen the range"
    if name.startswith("delay["):
        block = name.removeprefix("delay[").removesuffix("]")
        cause = Message(
            cause, f"The delay of block {block} is at its bound. Widen the range of --delay"
        )
    return cause + " unless physics sets it."


def flaw_notices(evidence: Evidence) -> Iterator[str]:
    flaws = np.asarray(evidence.flaws)
    for kind, by_record in zip(FLAWS, flaws.swapaxes(0, 1), strict=True):
        places = [
            listed_runs(samples, runs, np.reshape(edges, (LISTED_RUNS, 2)))
            + f" of record {number}" * (len(flaws) > 1)
            for number, (samples, runs, *edges) in enumerate(by_record.tolist())
            if samples
        ]
        if places:
            others = f"; and in {len(places) - 3} more record(s)" * (len(places) > 3)
            yield _OF_FLAW[kind].format("; ".join(places[:3]) + others)
    if evidence.smooth_outliers > max(5, 0.005 * float(evidence.samples)):
        yield (
            f"{evidence.smooth_outliers:.0f} of the outliers that were left out lie in smooth "
            "stretches, and may be what the model misses. Try more poles, or a delay."
        )


def _missing_options(evidence: Evidence, initial_state: InitialState) -> Iterator[str]:
    if evidence.offset_share > 0.1:
        yield MISSING_OFFSET
    if evidence.drift_share > 0:
        yield (
            Message(
                "The output seems to drift, as under a slow disturbance or a biased input to "
                f"an integrator. Set {setting('drift', True)}."
            )
        )
    # A flaw near the start would pass for a transient. A true one shows once the flaw is mended.
    if evidence.transient_share > 0.3 and initial_state != "estimate" and not evidence.flaws.any():
        yield (
            Message(
                "The misfit is largest at the start, as when a record begins with a "
                f"transient. Set {setting('initial_state', 'estimate')}."
            )
        )
