"""Which way a record runs, from input to output or back. It takes no model to see.

One signal leads another if its past helps to predict the other (Granger's test). A plant makes its
input lead, and a controller its output.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from jaxbcd._base.arrays import namespace
from jaxbcd._base.control import map_rows, running_maximum
from jaxbcd._base.linear import gram, matmul, solve_where
from jaxbcd._objective import Problem, Record, summed

# The lags at which each regressor begins: the present, the last four samples, and then octaves,
# which reach long delays and slow plants cheaply.
_EDGES = np.array([0, 1, 2, 3, 4, 5, 9, 17, 33, 65, 129, 257])
_SPANS = len(_EDGES) - 1
# A span is used if the record is this many times as long, and has this many samples for each.
_SAMPLES_A_LAG = 6
# Signals that wander or are band-limited show a small gain however long the record is. These two
# are the reader's, whose mistakes `benchmarks/reading.py` counts.
_LEAST_GAIN, _ONE_WAY = 0.02, 5.0
# χ² in up to ten spans exceeds this once in 10,000 trials.
_BY_CHANCE = 36.0
# A controller adds no noise, so the output alone tells the input better than the past of both does,
# even with a logger's noise as large as the input's innovation. A plant with no lag looks the same,
# and mostly has a positive gain, so a law with that sign must leave less.
_DETERMINED, _DETERMINED_IF_POSITIVE = 0.7, 0.1
# A sweep's mean square is half its amplitude's square, to within the first share, and its own past
# predicts it but for the second. A sensor's noise of 0.5 % would spoil both.
_SINUSOIDAL, _SMOOTH = 0.1, 1e-4
# Its past explains less than this share of white noise, in any record long enough to test.
_WHITE = 0.1
# A signal is a series of steps, set by a person or a program, if it repeats its value this often
# and its mean jump is this share of its range.
_RESTS, _ABRUPT = 0.6, 0.2
# The changes of a PID controller's two signals have at least this correlation, whatever its gains.
_IN_STEP = 0.5


class Direction(NamedTuple):
    """Each is true if it holds for some pair of an input and an output.

    Attributes:
        answers: The output leads the input, whether or not the input leads it too.
        answers_at_once: Likewise, counting the present output, which a direct term also explains.
        reversed: Only the output leads.
        controlled: The output alone determines the input, within the same sample.
    """

    answers: Bool[Array, ""]
    answers_at_once: Bool[Array, ""]
    reversed: Bool[Array, ""]
    controlled: Bool[Array, ""]


def may_run_backwards(problem: Problem) -> Bool[Array, ""]:
    """A quick look for what even a close fit can hide: one output, stepped or in step."""

    def of_record(record: Record) -> Array:
        # Every batch pays for this, and XLA is quickest with one signal at a time, in floats.
        paired = (record.seen[1:] & record.seen[:-1]).astype(record.y.dtype)
        *inputs, output = ((s[1:] - s[:-1]) * paired for s in (*record.u, record.y.ravel()))
        found = (output != 0).sum(dtype=paired.dtype) < (1 - _RESTS) * paired.sum()
        for steps in inputs:
            most = matmul(steps, steps) * matmul(output, output)
            found |= matmul(steps, output) ** 2 > _IN_STEP**2 * most
        return found

    return problem.total(of_record) > 0


def direction(problem: Problem, misfits: Bool[Array, ""]) -> Direction:
    """Of time records. With several outputs, none is called reversed or controlled.

    `misfits` says that the model fails. If not, any lead of the input clears the record.
    """
    xp, outputs = namespace(problem), problem.layout.outputs
    stacks = problem.each_output(_lagged_products)
    by_output = summed(tuple(s.reshape(-1, outputs, *s.shape[1:]) for s in stacks))

    def shapes(record: Record) -> Bool[Array, "2 inputs+1"]:
        signals = xp.concatenate([record.u, record.y.reshape(outputs, -1)[:1]])
        return xp.stack([_rests(record, signals), _swings_evenly(record, signals)])

    is_stepped, is_even = problem.total(shapes) == problem.layout.records
    found = map_rows(partial(_of_output, is_stepped, is_even, misfits), by_output)
    answers, at_once, *others = (flags.any() for flags in found)
    return Direction(answers, at_once, *(flag & (outputs == 1) for flag in others))


def _rests(record: Record, signals: Float[Array, "... samples"]) -> Bool[Array, "..."]:
    """A coarse sensor rests too, but creeps from level to level."""
    paired = record.seen[1:] & record.seen[:-1]
    jumps = abs(signals[..., 1:] - signals[..., :-1]) * paired
    moves = (jumps > 0).sum(axis=-1)
    low, high = _range(record, signals)
    is_abrupt = jumps.sum(axis=-1) >= _ABRUPT * moves * (high - low)
    return (moves < (1 - _RESTS) * paired.sum()) & is_abrupt


def _swings_evenly(record: Record, signals: Float[Array, "rows samples"]) -> Bool[Array, " rows"]:
    """As a sinusoid does, whatever its frequency."""
    low, high = _range(record, signals)
    squares = ((signals - (low + high)[:, None] / 2) ** 2 * record.seen).sum(axis=1)
    return abs(8 * squares / (record.observations * (high - low) ** 2) - 1) < _SINUSOIDAL


def _range(record: Record, signals: Float[Array, "... samples"]) -> tuple[Array, Array]:
    where = namespace(record, signals).where
    return where(record.seen, signals, np.inf).min(-1), where(record.seen, signals, -np.inf).max(-1)


def _lagged_products(record: Record) -> Float[Array, "size size"]:
    """Of the inputs and then the output, each over every span of lags.

    Three more rows are the output's integral, the time, and a constant.
    """
    xp, samples = namespace(record), len(record.y)
    index, first = np.arange(samples, dtype=np.int32), record.clock.first
    # Before the record a signal stays at its first value, and in a gap the output at its last.
    last_seen = running_maximum(xp.where(record.seen, index, xp.argmax(record.seen)))
    signals = xp.concatenate([record.u, record.y[last_seen][None]])
    signals = (signals - signals[:, first, None]) * record.clock.present(samples)
    integrals = xp.cumsum(signals, axis=1)
    padded = xp.pad(integrals, ((0, 0), (_EDGES[-1], 0)))
    past = xp.stack([padded[:, start : start + samples] for start in _EDGES[-1] - _EDGES], axis=1)
    is_used = _SAMPLES_A_LAG * (_EDGES[1:] - 1) <= record.length
    spans = ((past[:, :-1] - past[:, 1:]) * is_used[:, None]).reshape(-1, samples)
    rows = xp.concatenate([spans, integrals[-1:], record.clock.times(samples)[None]])
    # The first samples have no past, and would set a start in mid-run against all the rest.
    counts = (record.seen & (index >= first + _EDGES[4])).astype(rows.dtype)
    mean = matmul(rows, counts)[:, None] / xp.maximum(counts.sum(), 1)
    return gram(xp.concatenate([rows - mean, xp.ones_like(rows[:1])]) * counts)


def _of_output(is_stepped: Array, is_even: Array, misfits: Array, products: Array) -> Direction:
    """With an entry for each input."""
    xp, count, products = namespace(products), products[-1, -1], products[:-1, :-1]
    signal, span = np.divmod(np.arange(len(products)), _SPANS)
    inputs = len(is_stepped) - 1
    past, present = (span > 0) & (signal <= inputs), (span == 0) & (signal <= inputs)
    # On exact data the lags are dependent, and what they leave is rounding.
    floor = np.finfo(products.dtype).eps ** 0.6 * products.diagonal()
    products = products + xp.diag(floor)

    def left(regression: tuple[Array, Array]) -> tuple[Array, Array]:
        target, used = regression
        weights = solve_where(used, products, products[target], products.diagonal())
        return abs(products[target, target] - matmul(weights, products[target])), weights

    regressions = [(inputs, past & (signal == inputs)), (inputs, past)]
    for column in range(inputs):
        kinds = past & (signal < inputs), past, signal >= inputs, past & (signal == column)
        regressions += [(column, used) for used in (*kinds, past | (signal == inputs))]
    targets, masks = (xp.asarray(np.array(part)) for part in zip(*regressions, strict=True))
    sums, weights = map_rows(left, (targets * _SPANS, masks))
    sums = sums + np.finfo(sums.dtype).tiny
    by_inputs, by_all, by_law, by_itself, with_present = sums[2:].reshape(inputs, -1).T
    forward, backward = xp.log(sums[0] / sums[1]), xp.log(by_inputs / by_all)

    spare = count - (floor > 0).sum().astype(count.dtype)
    variations = products.diagonal()[present]
    is_set = is_stepped | (is_even & (xp.append(by_itself, sums[0]) < _SMOOTH * variations))
    is_free = ~is_set[:-1] & (2 * spare > count)
    gains = xp.stack([backward, xp.log(by_inputs / with_present)])
    answers, at_once = is_free & (gains > _LEAST_GAIN) & (gains * spare > _BY_CHANCE)
    is_coloured = by_itself < (1 - _WHITE) * variations[:-1]
    is_negative = weights[4::5, inputs * _SPANS] < 0
    is_law = by_law < xp.where(is_negative, _DETERMINED, _DETERMINED_IF_POSITIVE) * by_all
    is_one_way = (backward > _ONE_WAY * forward) & (misfits | (forward * spare < _BY_CHANCE))
    is_reversed = answers & (is_set[-1] | is_one_way)
    return Direction(answers, at_once, is_reversed, is_free & is_coloured & is_law)
