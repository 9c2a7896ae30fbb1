"""Zeros in front of a record, which let records of similar length share their programs."""

from dataclasses import replace

import numpy as np
from jaxtyping import Array, Float

from jaxbcd._base.arrays import namespace
from jaxbcd._filters.clock import Clock, Hold
from jaxbcd._filters.products import quick_length

_SHORTEST = 512
# Padding a period makes its filters several times dearer, which only a short one can afford.
_LONGEST_PERIOD = 4096


def size_class(samples: int) -> int:
    """The next rung of the ladder of lengths. Each lies just above a round number.

    A short record costs little beside compiling, so its rungs are an octave apart. Above 2,048
    there are two to an octave, and above 4,096 four.
    """
    margin = quick_length(_SHORTEST) - _SHORTEST
    wanted = max(samples - margin, _SHORTEST)
    octave = 1 << (wanted - 1).bit_length() - 1
    rung = octave // (1 if octave < 2048 else 2 if octave < 4096 else 4)
    return quick_length(-(-wanted // rung) * rung)


def padded_length(samples: int, hold: Hold) -> int:
    """The length at which a record is filtered outside a transform."""
    is_power_of_two = samples & (samples - 1) == 0
    if hold == "periodic" and (samples > _LONGEST_PERIOD or is_power_of_two):
        return samples
    return size_class(samples)


def padded(signals: Float[Array, "... samples"], length: int) -> Float[Array, "... length"]:
    if length == signals.shape[-1]:
        return signals
    xp = namespace(signals)
    zeros = xp.zeros((*signals.shape[:-1], length - signals.shape[-1]), signals.dtype)
    return xp.concatenate([zeros, signals], axis=-1)


def padded_clock(clock: Clock, samples: int, length: int) -> Clock:
    """The clock of `samples` that are padded to `length`."""
    xp, dtype, extra = namespace(clock), clock.dt.dtype, length - samples
    clock = replace(clock, padding=xp.asarray(clock.first + extra, np.int32))
    if clock.t is not None:
        before = clock.dt * np.arange(-extra, 0).astype(dtype)
        return replace(clock, t=xp.concatenate([before, clock.t]))
    if clock.hold == "periodic":
        phase = np.arange(length, dtype=np.int64) ** 2 % (2 * samples) * (np.pi / samples)
        return replace(
            clock, chirp=xp.asarray(np.exp(-1j * phase), np.result_type(dtype, np.complex64))
        )
    return clock
