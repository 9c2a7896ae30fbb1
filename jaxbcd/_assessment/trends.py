"""Score tests for an offset and a drift in the output of one record."""

import numpy as np
from jaxtyping import Array, Float

from jaxbcd._assessment.statistics import Residual, Statistics
from jaxbcd._base.arrays import namespace
from jaxbcd._base.linear import matmul
from jaxbcd._objective import Problem, Record

# The noise at the lowest frequencies is judged from this many batches, less two degrees of freedom.
_BATCHES = 8
# The point of F(1, 6) that one sound record in 1,000 exceeds. Its tail falls as the cube.
_BEYOND_CHANCE = 35.0


def trend_gains(
    problem: Problem, record: Record, residual: Residual, found: Statistics
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """The fall in Σe² from a constant; and from a slope, unless slow noise could bring as much.

    The slope is a staircase, with a step for each segment, so the sums by segment suffice.
    """
    xp, sums, energies = namespace(residual), residual.sums, residual.energies
    assert sums is not None and energies is not None
    sums = sums - xp.concatenate([xp.zeros_like(sums[:, :1]), sums[:, :-1]], axis=1)
    errors, counts, times = sums[-3:]
    mean_times = times / xp.maximum(counts, 1)
    shapes = xp.stack([xp.ones_like(times), mean_times - times.sum() / xp.maximum(counts.sum(), 1)])
    novel, scores = shapes * counts, matmul(shapes, errors)
    if len(sums) > 3:
        # What the fitted unknowns can imitate of a constant and of a slope is taken out of each.
        slopes = problem.spread(sums[:-3], record, axes=1)
        imitations = matmul(matmul(shapes, slopes.T), found.inverse)
        novel -= matmul(imitations, slopes)
        scores -= matmul(imitations, found.sums.descent)
    overlap, whole = matmul(novel, shapes.T), (shapes**2 * counts).sum(axis=1)
    least = xp.finfo(sums.dtype).eps ** 0.6 * whole

    per_constant = xp.where(overlap[0, 0] > least[0], 1 / xp.maximum(overlap[0, 0], least[0]), 0)
    share = overlap[0, 1] * per_constant
    size, score = overlap[1, 1] - share * overlap[0, 1], scores[1] - share * scores[0]
    slope = xp.where(size > least[1], score / xp.maximum(size, least[1]), 0)
    left = errors - scores[0] * per_constant * novel[0] - slope * (novel[1] - share * novel[0])
    batches, sizes = xp.stack([left, counts]).reshape(2, _BATCHES, -1).sum(axis=2)
    slow_noise = (batches**2 / xp.maximum(sizes, 1)).sum() / (_BATCHES - 2)
    gain = slope * score
    white_noise = (energies[0, -1] - gain) / xp.maximum(record.observations, 1)
    threshold = _BEYOND_CHANCE * np.cbrt(problem.layout.records * problem.layout.outputs).item()
    drift = xp.where(gain > threshold * xp.maximum(slow_noise, white_noise), gain, 0)
    return scores[0] ** 2 * per_constant, drift
