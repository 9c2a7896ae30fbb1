"""Notices of other explanations that the records cannot rule out."""

from collections.abc import Iterator, Sequence
from itertools import combinations
from typing import Any

import numpy as np

from jaxbcd._base.messages import Message, setting
from jaxbcd._models.model import Model
from jaxbcd._results.evidence import Evidence
from jaxbcd._results.report import formula
from jaxbcd._results.wording import in_words

# A rival's Σe² is within this many noise variances: it is at most 150 times less likely.
_ABOUT_AS_WELL = 10.0
# A block is quite different if a parameter is off by this many standard errors, and its response
# by this share of its peak or its delay by this share of a sample.
_DEVIATIONS, _SHARE = 4.0, 0.2
# An input that others explain but for this share has errors 30 times those it would have alone.
_COLLINEAR = 1e-3
# A correlation above this makes a gain's error seven times larger. It matters if that error is
# above the second, as a share of the gain.
_CONFOUNDED = 0.99
_DOUBTFUL_GAIN = 0.1
# Above this share of the output, the initial state explains more than the inputs do.
_MOST = 0.5
_AT_REST = Message(
    "If the plant was at rest until the first input was applied, set "
    f"{setting('initial_state', 'zero')}."
)
_CONFOUNDERS = (
    "that of another input, with which its own is nearly collinear. Move the inputs apart in time, "
    "or leave one out.",
    "the offset or the drift, with which its input is nearly collinear. Move that input more, or "
    "subtract a known offset and estimate none.",
    "the initial state. " + _AT_REST,
)


def rival_notices(
    model: Model, covariance: np.ndarray, evidence: Any, numbers: Sequence[int]
) -> Iterator[str]:
    std = np.sqrt(np.abs(covariance.diagonal()))
    if evidence.state_share > _MOST:
        yield (
            "Most of the output is put down to the initial state and not to the inputs, so gains, "
            "delays and slow poles may be far off. " + _AT_REST
        )
    if not collinear_inputs(model.inputs, evidence.input_novelty):
        yield from _confounded_gains(model, std, evidence, numbers)
    yield from _exchangeable_poles(model, numbers)
    periodic = list(_periodic_delays(model, evidence, numbers))
    yield from periodic or _other_minimum(model, std, evidence)


def collinear_inputs(inputs: Any, novelty: Any) -> list[str]:
    columns = np.unique(np.array(inputs)[(novelty > 0) & (novelty < _COLLINEAR)])
    if len(columns) < 2:
        return []
    return [
        f"Inputs {in_words(columns)} are collinear, so the "
        "record cannot tell which has which effect. Move them apart in time, or leave one out."
    ]


def _confounded_gains(
    model: Model, std: np.ndarray, evidence: Any, numbers: Sequence[int]
) -> Iterator[str]:
    params = np.asarray(model._params)
    for index, correlations in enumerate(np.asarray(evidence.gain_correlations)):
        place = model.param_names.index(f"b0[{index}]")
        if correlations.max() > _CONFOUNDED and std[place] > _DOUBTFUL_GAIN * abs(params[place]):
            other = _CONFOUNDERS[np.argmax(correlations)]
            yield f"The record cannot separate the gain of block {numbers[index]} from " + other


def _exchangeable_poles(model: Model, numbers: Sequence[int]) -> Iterator[str]:
    """A block with a full numerator is a sum of fractions, and two such can trade real ones."""
    traders = [
        (numbers[index], (column, float(block.delay)), block.order.poles)
        for index, (block, column) in enumerate(zip(model.blocks, model.inputs, strict=True))
        if block.order.zeros >= block.order._degree - 1
        and np.any(np.roots(block.den[: block.order.poles + 1]).imag == 0)
    ]
    for (first, path, poles), (second, other_path, others) in combinations(traders, 2):
        if path == other_path and poles + others > 2:
            yield (
                f"Blocks {first} and {second} could exchange real poles and fit exactly as well, "
                "so only their sum is determined. Give each real pole a block of its own."
            )
            return


def _periodic_delays(model: Model, evidence: Any, numbers: Sequence[int]) -> Iterator[str]:
    for index, (block, period) in enumerate(zip(model.blocks, evidence.input_periods, strict=True)):
        low, high = block.delay_range or (np.inf, -np.inf)
        if period > 0 and (block.delay - period >= low or block.delay + period <= high):
            yield (
                f"The input of block {numbers[index]} is periodic: it repeats, or changes sign, "
                f"every {period:.4g}. The delay is known only up to multiples of that, and with it "
                "the sign of the gain. Narrow the range of the delay, or use an input with no "
                "period."
            )


def _other_minimum(model: Model, std: np.ndarray, evidence: Any) -> Iterator[str]:
    for params, excess in zip(evidence.runners_up, evidence.runner_up_excess, strict=True):
        close = excess * evidence.samples < _ABOUT_AS_WELL * evidence.noise_at_input
        if close and _differs(model, np.asarray(params), std, evidence):
            rival = " + ".join(map(formula, model._with_params(params).blocks))
            yield (
                f"A quite different model fits about as well: {rival}. The standard errors do "
                "not cover it. "
                + Message(
                    "Rule one out with bounds, or record more; see result.runners_up.",
                    "Rule one out with --delay or --orders, or record more.",
                )
            )
            return


def _differs(model: Model, rival: np.ndarray, std: np.ndarray, evidence: Evidence) -> bool:
    """Whether some block has no counterpart in the rival, among the blocks that are like it."""
    params, places = np.asarray(model._params), model._block_places
    band = 1j * np.geomspace(0.1 / evidence.duration, np.pi / evidence.period, 400)
    others = model._with_params(rival).blocks

    def are_alike(ours: int, theirs: int) -> bool:
        block, other = model.blocks[ours], others[theirs]
        if (block.order, model.inputs[ours]) != (other.order, model.inputs[theirs]):
            return False
        if np.all(
            abs(rival[places[theirs]] - params[places[ours]]) <= _DEVIATIONS * std[places[ours]]
        ):
            return True
        own, its = (np.polyval(b.num, band) / np.polyval(b.den, band) for b in (block, other))
        same_delay = abs(block.delay - other.delay) <= _SHARE * evidence.period
        return bool(same_delay and abs(own - its).max() <= _SHARE * abs(own).max())

    indices = range(len(model.blocks))
    return not all(any(are_alike(ours, theirs) for theirs in indices) for ours in indices)
