"""Flags that give a time: the period with its unit, and the window of a record."""

from argparse import Namespace
from typing import Any

import numpy as np

from jaxbcd._base.arrays import to_device
from jaxbcd._cli.arguments import Time
from jaxbcd._files.names import SECONDS, as_time_unit
from jaxbcd._files.options import Options
from jaxbcd._files.reading import Reading
from jaxbcd._records.data import Data
from jaxbcd._results.wording import in_words

Window = tuple[float, float]

_FEWEST_SAMPLES = 10
# Of a period: a sample on the edge of the window is inside it, however its time was rounded.
_SLACK = 1e-6


def reading_flags(options: Namespace) -> dict[str, Any]:
    """For the reader. A period with a unit is in seconds, as is any that a file states."""
    flags = {name: getattr(options, name) for name in Options._fields}
    return flags | {"dt": options.dt and options.dt * SECONDS.get(_unit_of("--dt", options.dt), 1)}


def timed(reading: Reading, options: Namespace) -> tuple[Reading, Window | None]:
    """In the unit of `--dt` and within `--window`; and the first and the last time in that."""
    unit = _unit_of("--dt", options.dt) if options.dt else ""
    if unit and isinstance(data := reading.data, Data):
        data = data._replace(dt=to_device(np.array(options.dt), data.dt.dtype))
        reading = reading._replace(data=data, time_unit=unit)
    return _within(reading, options.window) if options.window else (reading, None)


def in_unit_of(reading: Reading, flag: str, time: Time) -> float:
    """A time with no unit is in that of the record already."""
    if not (unit := _unit_of(flag, time)):
        return float(time)
    if reading.time_unit not in SECONDS:
        raise ValueError(
            f"{flag} is in {unit}, but the record's unit of time is not known. Leave the unit out, "
            "or give the period with its own, as in --dt 9s."
        )
    return time * SECONDS[unit] / SECONDS[reading.time_unit]


def _unit_of(flag: str, time: Time) -> str:
    unit = as_time_unit(time.unit)
    if time.unit and not unit:
        raise ValueError(
            f"{flag} has the unit {time.unit!r}. The known ones are {in_words(SECONDS)}."
        )
    return unit


def _within(reading: Reading, ends: tuple[Time, Time]) -> tuple[Reading, Window]:
    if not isinstance(data := reading.data, Data):
        raise ValueError("--window is for time records, and this is a response. Use --band.")
    start, end = (in_unit_of(reading, "--window", time) for time in ends)
    times, slack = np.asarray(data.times), _SLACK * float(data.dt)
    inside = np.flatnonzero((times >= start - slack) & (times <= end + slack))
    if len(inside) < _FEWEST_SAMPLES:
        raise ValueError(
            f"--window holds {len(inside)} sample(s). Counted from the first sample, the record "
            f"runs from 0 to {times[-1]:g} {reading.time_unit or 'time units'}: choose a window "
            f"with {_FEWEST_SAMPLES} or more."
        )
    first, last = inside[0], inside[-1]
    return reading._replace(data=data[first : last + 1]), (float(times[first]), float(times[last]))
