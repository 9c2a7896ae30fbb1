"""What a periodic drive says of itself: its period, and the lines that it excites."""

import math
from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float

from jaxbcd._records.line_fit import FAINTEST, STANDS_OUT, below_nyquist
from jaxbcd._records.resampling import Signals

SHORTEST_PERIOD = 3
# The share of a measured drive's variance that may be noise, when its period is sought.
_NOISIEST = 0.1
_NEIGHBOURS = 64
# With no second period to show the noise, it is what lies below a gap of this ratio in power.
_GAP, _FEWEST_BELOW = 100, 4


def common_period(drives: Sequence[Signals]) -> int:
    """The fewest samples after which the drive of every record repeats."""
    lengths = [len(drive) for drive in drives]
    common = math.gcd(*lengths)
    powers = [np.abs(np.fft.rfft(drive, axis=0, norm="ortho")) ** 2 for drive in drives]
    candidates = np.arange(SHORTEST_PERIOD, common + 1)
    for period in candidates[common % candidates == 0]:
        if all(_repeats(power, n, n // period) for power, n in zip(powers, lengths, strict=True)):
            return int(period)
    raise ValueError(
        f"The records, of {lengths} samples, share no period of {SHORTEST_PERIOD} samples or more. "
        "Estimate the records of each period by themselves, or pass period=."
    )


def _repeats(power: Float[np.ndarray, "lines drives"], length: int, times: int) -> bool:
    """Whether there is only noise between the harmonics."""
    lines = below_nyquist(length)
    between = power[lines[lines % times > 0]]
    if not len(between) or between.max() < FAINTEST:
        return True
    if np.any(between.mean(0) > _NOISIEST * power.mean(0) + FAINTEST):
        return False
    # A weak sinusoid beside a strong one is no noise.
    bands = np.array_split(between, -(-len(between) // _NEIGHBOURS))
    return all(np.all(b.max(0) < STANDS_OUT * np.median(b, axis=0) + FAINTEST) for b in bands)


def excited_lines(
    power: Float[np.ndarray, "lines drives"], noise: Float[np.ndarray, "lines drives"] | None
) -> Bool[np.ndarray, "lines drives"]:
    """Where each drive stands above its own noise."""
    if noise is not None:
        return power > np.maximum(STANDS_OUT * noise, FAINTEST)
    floors = []
    for levels in np.sort(np.maximum(power, FAINTEST), axis=0)[_FEWEST_BELOW - 1 :].T:
        gaps = np.flatnonzero(levels[1:] > _GAP * levels[:-1])
        floors.append(levels[gaps[0]] if len(gaps) else FAINTEST)
    return power > np.array(floors)
