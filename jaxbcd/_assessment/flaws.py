"""Outputs that a sensor or a logger spoilt: spikes, clipping, freezes and stale values.

Each test asks for what a plant cannot do, so that a model's own misfit is not blamed on the data.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from jaxbcd._base.arrays import is_traced, namespace
from jaxbcd._base.control import running_maximum
from jaxbcd._objective import Record

# In standard deviations of the rest of the residual. Gaussian noise never gets this far.
SPIKE = 6.0
# For Gaussian noise, the standard deviation over the median absolute deviation.
_MAD_TO_STD = 1.4826
# An output has one highest sample, or by rounding a few. Shorter runs of one value than the second
# are common in a coarse converter. `benchmarks/reliability.py` counts the false alarms of both.
_FEWEST_CLIPPED, _SHORTEST_FREEZE = 5, 8
# For the quick look. A Gaussian square exceeds this many times its mean once in 20 million
# samples. Its kurtosis is 3, and the second is six standard errors above that in 1,000 samples.
_WILD_SQUARE, _HEAVY_TAIL = 30.0, 3.9
# A run of one value is a freeze if chance would give it in fewer than this share of records.
_BY_CHANCE = 1e-4
# In steps of the converter, of which its rounding explains one or two: a change that is more than
# rounding, the swing of a model behind a clipped output, and a jump back to the model.
_BEYOND_ROUNDING, _SWING, _RECOVERY = 2.5, 4.0, 5.0
# A spike covers more than 1 / 2.5 of its height in one sample, on its way up and on its way down.
_SAMPLES_TO_RISE = 2.5
# An output is stale if this share of it repeats, as when one sample in five is not refreshed, and
# if it moves often enough to tell, mostly by more than three steps of the converter.
_STALE_SHARE, _FEWEST_MOVES, _COARSE = 0.2, 10, 3.0
# Without clipping, the highest level of a converter is reached less often than the one below it.
_CROWDED = 1.5


class Flaws(NamedTuple):
    """The samples of each kind, in the order of `_results.evidence.FLAWS`."""

    spikes: Bool[Array, " samples"]
    clipped: Bool[Array, " samples"]
    frozen: Bool[Array, " samples"]
    stale: Bool[Array, " samples"]


class Changes(NamedTuple):
    """How an output moves. Its `quantum` is its least step, as for a converter with few bits."""

    size: Float[Array, " samples"]
    paired: Bool[Array, " samples"]  # both it and the sample before were observed
    repeats: Bool[Array, " samples"]
    quantum: Float[Array, ""]


def may_have_flaws(
    record: Record, error: Float[Array, " samples"], total: Array
) -> Bool[Array, ""]:
    """A quick look, which a continuous output with Gaussian noise passes. `total` is Σe²."""
    xp, y, squares = namespace(error), record.y, error**2
    power = total / xp.maximum(record.observations, 1)
    # Both as one sum, in which a single outlier weighs as much as a heavy tail.
    tail = xp.where(squares > _WILD_SQUARE * power, 4 * total * power, squares**2).sum()
    alike = record.seen & ((y == _before(y)) | (y == y.max()) | (y == y.min()))
    return (tail > _HEAVY_TAIL * power * total) | (alike.sum(dtype=y.dtype) > _FEWEST_CLIPPED)


def find_flaws(record: Record, error: Float[Array, " samples"], floor: Float[Array, ""]) -> Flaws:
    """From the residual. Below `floor`, a size is rounding."""
    xp, seen, changes = namespace(error), record.seen, changes_of(record, floor)
    centre, std = centre_and_std(error, seen & ~changes.repeats)
    far = seen & (abs(error - centre) > SPIKE * xp.maximum(std, changes.quantum / 2))
    spikes = abrupt(far, error - centre, changes)
    # Where most of what lies far off got there smoothly, the model is at fault.
    spikes &= 2 * (spikes * error**2).sum() > (far * error**2).sum()

    first, last = runs(changes.repeats)
    # A record may well begin at rest, and without noise.
    idle = changes.repeats & (first <= record.clock.first + 1)
    clipped = _at_limit(record, record.y, error, spikes, idle | _after(idle), changes.quantum)
    clipped |= _at_limit(record, -record.y, error, spikes, idle | _after(idle), changes.quantum)

    repeats = changes.repeats & ~clipped & ~idle
    length, jumps = last - first + 1, abs(error - _before(error))
    elsewhere = (_count(repeats) - length + 1) / xp.maximum(_count(changes.paired) - length, 1)
    unlikely = length * xp.log(xp.clip(elsewhere, 1e-9, 1)) + xp.log(record.length) < np.log(
        _BY_CHANCE
    )
    # A plant settles by ever smaller steps, and does not jump back to where its model is.
    sudden = changes.size[xp.maximum(first - 1, 0)] > _BEYOND_ROUNDING * changes.quantum
    recovery = xp.minimum(_after(jumps), _after(changes.size))[last]
    recovers = recovery > xp.maximum(_RECOVERY * changes.quantum, abs(error[last]) / 2)
    recovers &= abs(_after(error)[last]) < abs(error[last]) / 2
    frozen = repeats & (length >= _SHORTEST_FREEZE) & unlikely & (sudden | recovers)
    frozen |= _after(frozen)

    repeats &= ~frozen & ~spikes
    moves = changes.paired & ~changes.repeats
    common = _count(repeats) > _STALE_SHARE * _count(changes.paired)
    coarse = _count(moves & (changes.size > _COARSE * changes.quantum)) > _count(moves) / 2
    stale = repeats & common & coarse & (_count(moves) > _FEWEST_MOVES)
    inexact = (error**2).sum() > record.observations * floor**2
    spikes &= ~frozen & (_count(stale) == 0)
    return Flaws(*(kind & inexact for kind in (spikes, clipped, frozen, stale)))


def changes_of(record: Record, floor: Float[Array, ""]) -> Changes:
    xp, size = namespace(record), abs(record.y - _before(record.y))
    # With no mask the rest is a constant, which XLA would take seconds to sum as it compiles.
    paired = record.seen & _before(record.seen) & xp.isfinite(size)
    repeats = paired & (size == 0)
    least = xp.where(paired & ~repeats, size, np.inf).min()
    # Without repeats, the least step is only the least of a few.
    quantum = xp.where(_count(repeats) > 0, least, 0)
    return Changes(size, paired, repeats, xp.maximum(quantum, floor))


def centre_and_std(values: Float[Array, " samples"], among: Array) -> tuple[Array, Array]:
    """From medians, so that outliers do not count."""
    centre = median(values, among)
    return centre, _MAD_TO_STD * median(abs(values - centre), among)


def median(values: Float[Array, "count ..."], among: Bool[Array, "count ..."]) -> Array:
    """Along the first axis, of the values `among`; infinite if there are none."""
    xp = namespace(values, among)
    ranked = xp.sort(xp.where(among, values, np.inf), axis=0)
    return xp.take_along_axis(ranked, _count(among).astype(np.int32)[None] // 2, axis=0)[0]


def abrupt(far: Bool[Array, " samples"], error: Array, changes: Changes) -> Bool[Array, " samples"]:
    """Those of the `far` samples to which the output jumped, and from which it jumped back."""
    xp, (first, last) = namespace(error), runs(far)
    jumps = xp.minimum(abs(error - _before(error)), 2 * changes.size)
    entry = xp.where(changes.paired, jumps, np.inf)
    leaving = xp.where(_after(changes.paired), _after(jumps), np.inf)
    return far & (abs(error) < _SAMPLES_TO_RISE * xp.minimum(entry[first], leaving[last]))


def runs(marked: Bool[Array, " samples"]) -> tuple[Array, Array]:
    """For each marked sample, the first and the last of its run."""
    xp, index = namespace(marked), np.arange(len(marked), dtype=np.int32)
    ends = xp.stack([marked & ~_before(marked), (marked & ~_after(marked))[::-1]])
    forward, backward = running_maximum(xp.where(ends, index, 0))
    return forward, len(marked) - 1 - backward[::-1]


def _at_limit(
    record: Record, y: Array, error: Array, spikes: Array, idle: Array, quantum: Array
) -> Bool[Array, " samples"]:
    """The samples at the top of `y`, if they crowd there while the model's output moves on."""
    xp, seen = namespace(error), record.seen & ~idle
    top = xp.where(record.seen, y, -np.inf).max()
    at_top, below = seen & (y == top), seen & (y < top) & (y > top - 1.5 * quantum)
    count = _count(at_top)
    swing = xp.where(at_top, error, -np.inf).max() - xp.where(at_top, error, np.inf).min()
    crowded = (count >= _FEWEST_CLIPPED) & (count > _CROWDED * _count(below))
    return at_top & crowded & (swing > _SWING * quantum) & (2 * _count(at_top & spikes) < count)


def _count(marked: Bool[Array, "count ..."]) -> Float[Array, "..."]:
    """Along the first axis. XLA compiles a sum of integers, but hands floats to a library."""
    return marked.sum(axis=0, dtype=np.float32 if is_traced(marked) else int)


def _before(signal: Array) -> Array:
    """Each sample's predecessor; zero for the first."""
    xp = namespace(signal)
    return xp.concatenate([xp.zeros_like(signal[:1]), signal[:-1]])


def _after(signal: Array) -> Array:
    xp = namespace(signal)
    return xp.concatenate([signal[1:], xp.zeros_like(signal[:1])])
