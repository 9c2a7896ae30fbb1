"""Finding the hits of a hammer, or other brief pulses, in the inputs of a record."""

from typing import NamedTuple

import numpy as np

from jaxbcd._records.resampling import Signals

# A hit exceeds this share of the strongest one, and this many standard deviations of the noise,
# which chance does once in 500 million samples.
_WEAKEST, _ABOVE_NOISE = 0.05, 6
# The standard deviation of Gaussian noise, over its median absolute value.
_STD_PER_MEDIAN = 1.4826
# Pulses closer than this share of the longest pause are one hit that bounced. A hit must also be
# over within this share of the time until the next one.
_BRIEF = 0.1
# The response that follows must give enough lines to show its noise.
SHORTEST_DECAY = 64


class Hit(NamedTuple):
    """The samples from `start` up to `stop` belong to it, and its force to `onset` up to `end`."""

    start: int
    onset: int
    end: int
    stop: int


def find_hits(inputs: Signals) -> list[Hit]:
    """The hits, in order. There are none unless the inputs rest between brief pulses."""
    force = _from_rest(inputs)
    threshold = np.maximum(_WEAKEST * np.abs(force).max(), _ABOVE_NOISE * _noise(force))
    active = np.flatnonzero((np.abs(force) > threshold).any(axis=1))
    if not len(active):
        return []
    # An early step also differs from the rest of its record at first. Only a unit pulse may.
    if active[0] == 0 and (1 in active or np.any(np.abs(inputs - force)[0] > threshold)):
        return []
    pauses = np.diff(active, append=len(force))
    is_last = pauses > _BRIEF * pauses.max()
    is_last[-1] = True
    onsets, ends = active[np.roll(is_last, 1)], active[is_last] + 1
    # Each begins a little early, since a filtered force rises before its peak.
    starts = np.append(0, onsets[1:] - (_BRIEF / 2 * (onsets[1:] - ends[:-1])).astype(int))
    stops = np.append(starts[1:], len(force))
    are_brief = (ends - onsets <= _BRIEF * (stops - onsets)) & (stops - ends >= SHORTEST_DECAY)
    return list(map(Hit, starts, onsets, ends, stops)) if are_brief.all() else []


def force_of(inputs: Signals, hit: Hit) -> Signals:
    """The force of one hit, with zeros in place of the noise before and after it."""
    force = _from_rest(inputs[hit.start : hit.stop])
    for column, noise in zip(force.T, _noise(force), strict=True):
        strong = np.flatnonzero(np.abs(column) > _ABOVE_NOISE * noise)
        kept = np.zeros(len(column), bool)
        if len(strong):
            # The flanks of the pulse lie below the noise, and are kept by a margin.
            margin = strong[-1] + 1 - strong[0]
            kept[max(strong[0] - margin, 0) : strong[-1] + 1 + margin] = True
        column[~kept] = 0
    return force


def force_noise(inputs: Signals, hit: Hit) -> np.ndarray:
    """The energy of the noise that is left in each column of `force_of`."""
    kept = np.count_nonzero(force_of(inputs, hit), axis=0)
    return kept * _noise(_from_rest(inputs[hit.start : hit.stop])) ** 2


def is_rounded(inputs: Signals, hit: Hit) -> bool:
    """Whether the pulse rises and falls gradually, as a hammer's does and a held one does not."""
    pulse = _from_rest(inputs)[hit.onset : hit.end].sum(axis=1)
    is_one_sided = abs(pulse.sum()) > np.abs(pulse).sum() / 2
    return bool(is_one_sided and abs(pulse[0]) < np.abs(pulse).max() / 2)


def _from_rest(inputs: Signals) -> Signals:
    return inputs - np.median(inputs, axis=0)


def _noise(force: Signals) -> np.ndarray:
    """The standard deviation of each column at rest."""
    return _STD_PER_MEDIAN * np.median(np.abs(force), axis=0)
