"""The next simpler sum of modes to try, from the standard errors of a fit."""

import numpy as np

from jaxbcd._models.model import Model
from jaxbcd._models.transfer_function import TransferFunction
from jaxbcd._results.result import Result

# A parameter within this many standard errors of zero is worth trying without.
_DOUBTFUL = 3.0
# A model that leaves less than a twentieth is as good as a linear model of a real plant gets.
CLOSE_FIT_PERCENT = 95.0
# Below this a step overshoots by a sixth or more.
RESONANT_DAMPING = 0.5
# Below this a mode rings for several periods. Poles that imitate lags and delays do not.
SHARP_DAMPING = 0.1


def _scores(result: Result) -> dict[str, float]:
    """How many standard errors each parameter is from zero."""
    with np.errstate(all="ignore"):
        scores = np.nan_to_num(np.abs(np.asarray(result.params)) / np.asarray(result.std))
    return dict(zip(result.model.param_names, scores.tolist(), strict=True))


def gain_scores(result: Result) -> list[float]:
    """For each block, the squared standard errors by which its numerator is from zero."""
    scores = _scores(result)
    return [
        sum(scores[f"b{power}[{index}]"] ** 2 for power in range(block.order.zeros + 1))
        for index, block in enumerate(result.model.blocks)
    ]


def with_fewer_zeros(result: Result) -> Model | None:
    """The modes without their highest zeros, if none of those stands out from the noise."""
    blocks, scores = result.model.blocks, _scores(result)
    most = max(block.order.zeros for block in blocks)
    highest = [i for i, block in enumerate(blocks) if block.order.zeros == most]
    exact = float(result.fit_percent) > 99.999
    if not most or (not exact and any(scores[f"b{most}[{i}]"] >= _DOUBTFUL for i in highest)):
        return None
    lower = (
        TransferFunction(np.asarray(b.num)[-most:], b.den, b.delay, delay_range=b.delay_range)
        for b in blocks
    )
    return Model(lower, result.model.inputs)
