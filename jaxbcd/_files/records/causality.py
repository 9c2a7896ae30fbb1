"""Which signals drive which, as far as the samples show it.

One signal drives another if its past helps to predict the other, and not the reverse (Granger's
test). A clean signal also helps to predict a noisy copy of itself, but it does so just as well
backwards in time, so the test is repeated on the reversed record.

`benchmarks/reading.py` measures how often the thresholds here decide, and how often wrongly.
"""

from collections.abc import Sequence
from itertools import permutations

import numpy as np
from jaxtyping import Float

FEWEST_SAMPLES, MOST_SIGNALS = 30, 40
_MOST_ROWS = 20_000
_SINGLE_LAGS, _LONGEST_LAG = 4, 1024
_ROWS_PER_REGRESSOR = 4
# How often chance alone may pass for a link between two signals.
_FALSE_ALARM = 1e-4
# Signals that wander, and noise that is not normal, give small gains however long the record is.
_LEAST_GAIN = 0.02
# An input tells this many times more about another signal than all the others tell about it.
_ONE_WAY = 5.0
# The share of its gain that must be lost when time runs backwards.
_LOST_IN_REVERSE = 0.5
# White noise keeps all its variance, whatever it is predicted from, but for chance.
_WHITE = 0.9
# What is left of a signal's variance when it is predicted exactly, as printed to five digits.
_EXACT = 1e-9
# A controller that adds no noise leaves at most this share of its output's innovation unexplained.
_DETERMINED = 0.05


class _Prediction:
    """Least-squares predictions of each signal from the past of others."""

    def __init__(self, signals: Float[np.ndarray, "rows signals"]) -> None:
        rows, count = signals.shape
        times = np.arange(_SINGLE_LAGS, rows)[:: -(-rows // _MOST_ROWS)]
        # The last few samples, then means over ever longer spans, for delays and slow plants.
        edges = [*range(_SINGLE_LAGS + 1)]
        while 2 * edges[-1] <= min(rows // 6, _LONGEST_LAG):
            edges.append(2 * edges[-1])
        edges = edges[: max(1, len(times) // (_ROWS_PER_REGRESSOR * count)) + 1]
        padded = np.concatenate([np.repeat(signals[:1], edges[-1] + 1, axis=0), signals])
        sums = np.cumsum(padded, axis=0)[times[:, None] + edges[-1] - np.array(edges)]
        past = -np.diff(sums, axis=1) / np.diff(edges)[:, None]
        columns = np.concatenate([signals[times, None], past], axis=1).reshape(len(times), -1)
        columns = columns - columns.mean(axis=0)
        self._products = columns.T @ columns / len(times) + _EXACT * np.eye(columns.shape[1])
        self._solved: dict[tuple[int, ...], tuple[float, np.ndarray]] = {}
        self._count, self._lags, self._rows = count, len(edges) - 1, len(times)

    def regression(
        self, target: int, past: Sequence[int], present: Sequence[int] = ()
    ) -> tuple[float, np.ndarray]:
        """The variance that is left, and the weights of the `present` values."""
        used = [
            *present,
            *(lag * self._count + i for lag in range(1, self._lags + 1) for i in past),
        ]
        if (key := (target, *used)) not in self._solved:
            products = self._products
            weights = np.linalg.solve(products[np.ix_(used, used)], products[used, target])
            left = max(products[target, target] - products[target, used] @ weights, _EXACT)
            self._solved[key] = left * self._rows / (self._rows - len(used) - 1), weights
        left, weights = self._solved[key]
        return left, weights[: len(present)]

    def gain(self, sources: Sequence[int], target: int, known: Sequence[int] = ()) -> float:
        """The log of the factor by which the past of `sources` lowers the variance that is left."""
        before = self.regression(target, [target, *known])[0]
        return float(np.log(before / self.regression(target, [target, *known, *sources])[0]))

    def by_chance(self, sources: int) -> float:
        """The largest gain that so many unrelated signals may give."""
        from scipy.special import fdtri

        added, free = sources * self._lags, self._rows - self._count * self._lags - 1
        ratio = fdtri(added, free, 1 - _FALSE_ALARM)
        return max(float(np.log((free + added * ratio) / (free + added))), _LEAST_GAIN)


class Causality:
    """The links among signals that all vary, and have no missing values."""

    def __init__(self, signals: Float[np.ndarray, "rows signals"]) -> None:
        self._signals, self._all = signals, range(signals.shape[1])
        self._is_stepped = list(map(_is_stepped, signals.T))
        self._scales = signals.std(axis=0)
        scaled = (signals - signals.mean(axis=0)) / self._scales
        self._forward, self._backward = _Prediction(scaled), _Prediction(scaled[::-1])

    def sources(self) -> list[int]:
        """The signals that drive another, and that nothing drives."""
        found = [i for i in self._all if any(self.drives(i, j) for j in self._all if j != i)]
        # A weak input shows only once the strong ones are allowed for.
        driven = self.driven_by(found)
        rest = [i for i in self._all if i not in (*found, *driven)]
        found += [i for i in rest if any(self.drives(i, j, found) for j in driven)]
        # Two signals may be linked only through a third.
        return sorted(i for i in found if any(self._adds(i, j) for j in driven))

    def driven_by(self, sources: Sequence[int]) -> list[int]:
        return [
            j
            for j in self._all
            if sources
            and not (j in sources or self._is_stepped[j])
            and self._forward.gain(sources, j) > self._forward.by_chance(len(sources))
        ]

    def is_complete(self, sources: Sequence[int], driven: Sequence[int]) -> bool:
        """Whether nothing points to an input that was missed, or to one that is an output."""
        for one in sources:
            # One output may lead another, and so pass for an input.
            if one in self.driven_by([i for i in sources if i != one]):
                return False
        for one, other in permutations(driven, 2):
            lead = self._forward.gain([one], other, sources)
            if lead > _ONE_WAY * self._forward.gain(sources, one):
                return False
        rest = [i for i in self._all if i not in (*sources, *driven)]
        return not any(self._adds(i, j) for i in rest for j in driven)

    def moves(self, source: int, target: int, known: int) -> bool:
        """Whether `source` tells of `target`, now or later, what `known` does not."""
        without = self._forward.regression(target, [target, known], [known])[0]
        left = self._forward.regression(target, [target, known, source], [known, source])[0]
        return bool(np.log(without / left) > self._forward.by_chance(1))

    def tracks(self, signal: int, reference: int) -> bool:
        """Whether it stays nearer to the reference than the reference does to its own mean."""
        error = self._signals[:, signal] - self._signals[:, reference]
        return bool(np.abs(error).mean() < 0.75 * self._scales[reference])

    def controls(self, signal: int, reference: int, output: int) -> bool:
        """Whether it acts on the difference between the two, as a controller's output does."""
        loop, pair = [signal, reference, output], [reference, output]
        left, weights = self._forward.regression(signal, loop, pair)
        on_reference, on_output = weights * self._scales[signal] / self._scales[pair]
        is_the_error = np.allclose(np.abs([on_reference, on_output]), 1, rtol=1e-3)
        is_opposed = abs(on_reference + on_output) < 0.5 * abs(on_reference - on_output)
        is_determined = left < _DETERMINED * self._forward.regression(signal, loop)[0]
        # The past of a smooth input also tells its present, but then it drives the reference too.
        gain = self._forward.gain
        is_outside = _ONE_WAY**2 * gain([signal], reference) < gain([reference], output)
        return bool(is_opposed and is_determined and is_outside and not is_the_error)

    def _adds(self, source: int, target: int) -> bool:
        others = [i for i in self._all if i not in (source, target)]
        return self._forward.gain([source], target, others) > self._forward.by_chance(1)

    def drives(self, source: int, target: int, known: Sequence[int] = ()) -> bool:
        forward, backward = self._forward, self._backward
        given = forward.gain([source], target, known)
        if self._is_stepped[target] or given <= forward.by_chance(1):
            return False
        if self._is_stepped[source]:
            # Steps that come at regular times can be foretold from the response.
            return given > forward.gain([target], source)
        if given < _ONE_WAY * max(forward.gain([i], source) for i in self._all if i != source):
            return False
        # With no set point to move it, a loop shows its controller and not its plant.
        pair = [source, target]
        at_once = forward.regression(target, pair, [source])[0]
        if at_once < _DETERMINED * forward.regression(target, pair)[0]:
            return False
        # Nothing foretells white noise, so it is no clean copy of the target.
        if forward.regression(source, pair)[0] > _WHITE:
            return True
        return backward.gain([source], target, known) < (1 - _LOST_IN_REVERSE) * given


def _is_stepped(values: Float[np.ndarray, " rows"]) -> bool:
    """Whether it rests and jumps. A coarse sensor rests too, but creeps from level to level."""
    jumps = np.abs(np.diff(values))
    return bool(np.mean(jumps == 0) > 0.8 and np.median(jumps[jumps > 0]) > 0.2 * np.ptp(values))
