"""From a table to a `Data`."""

import math

import numpy as np
from jaxtyping import Bool, Real

from jaxbcd._base.messages import Message, option
from jaxbcd._files.names import time_unit_of
from jaxbcd._files.options import Options
from jaxbcd._files.reading import Reading, Signals
from jaxbcd._files.records.choosing import Choice, choose
from jaxbcd._files.records.stamps import with_mended_stamps
from jaxbcd._files.records.tidying import tidied
from jaxbcd._files.table import (
    FEWEST_FOR_A_CLOCK,
    RISING,
    Column,
    Period,
    Samples,
    Table,
    label,
    quoted,
    trend_of,
)
from jaxbcd._records.data import Data
from jaxbcd._records.timing import as_period

# Spreadsheets count days from 1900, and these are the years 1968 to 2064.
_SPREADSHEET_DAYS = (25_000, 60_000)


def time_record(table: Table, options: Options, notices: list[str]) -> Reading:
    columns, choice = table.columns, choose(table, options, notices)
    chosen = [*choice.inputs, *choice.outputs, *choice.references]
    samples = tidied(table.load(chosen, choice.time, maskable=choice.outputs), notices)
    of_outputs = slice(len(choice.inputs), len(choice.inputs) + len(choice.outputs))
    are_dates = any(columns[index].kind in ("date", "clock") for index in choice.time)
    samples = with_mended_stamps(samples, of_outputs, are_dates, notices)
    values = dict(zip(chosen, samples.signals, strict=True))
    _check_values(samples, values, columns, choice)
    masks = [_mask(samples, values[i], label(columns, i), notices) for i in choice.outputs]
    for index in [] if options.inputs else choice.inputs:
        _note_ramp(values[index], label(columns, index), notices)
    stamps = samples.time
    dt: float | None
    if stamps is None:
        dt, unit = _period(table.period, options, notices)
        if (counts := _counts_with_gaps(samples, notices)) is not None:
            dt, stamps = None, counts * float(as_period(dt))
    else:
        dt, unit = None, time_unit_of(columns[choice.time[-1]])
        _note_odd_stamps(stamps, label(columns, choice.time[-1]), unit, notices)

    def stacked(indices: list[int]) -> Real[np.ndarray, "rows columns"]:
        return np.column_stack([values[index] for index in indices])

    data = Data(
        stacked(choice.inputs),
        stacked(choice.outputs),
        dt,
        t=stamps,
        mask=None if np.all(masks) else np.column_stack(masks),
        hold=options.hold,
        reference=stacked(choice.references) if choice.references else None,
    )
    inputs, outputs, references, time = (Signals.of(columns, role) for role in choice)
    reading = Reading.of(data, inputs, outputs, unit)._replace(references=references.names)
    if not choice.time:
        return reading
    headings = reading.headings._replace(time=time.headings[-1])
    return reading._replace(time=time.names[-1], headings=headings)


def _period(stated: Period | None, options: Options, notices: list[str]) -> tuple[float, str]:
    """The sampling period and its unit: the user's, or else the file's."""
    given = options.dt if options.rate is None else 1 / options.rate
    if given is None:
        assert stated is not None  # Or `choose` would have asked.
        notices.append(f"Took the sampling period, {stated.value:g}, from {quoted(stated.source)}.")
        return stated.value, stated.unit
    unit = "s" * (options.rate is not None)
    if stated and isinstance(given, int | float):
        if math.isclose(given, stated.value, rel_tol=1e-3):
            return given, unit or stated.unit
        notices.append(
            f"The sampling period is {given:g} as set, though {quoted(stated.source)} in the file "
            f"makes it {stated.value:g}."
        )
    return given, unit


def _counts_with_gaps(samples: Samples, notices: list[str]) -> Real[np.ndarray, " rows"] | None:
    """The periods since the first sample, if the numbers of the samples show that some are lost."""
    if samples.numbers is None:
        return None
    steps = np.diff(samples.numbers.astype(float))
    # Every other row of a record is no gap, and has the period that the user gives.
    if not steps.min() >= 1 or not np.ptp(steps) or (steps % steps.min()).any():
        return None
    counts = np.r_[0, np.cumsum(steps / steps.min())]
    notices.append(
        f"The numbers of the rows show that {counts[-1] + 1 - len(counts):.0f} are missing, the "
        f"first before {samples.place(int(np.argmax(steps > steps.min())) + 1)}. Kept those gaps "
        "in the time. If no sample is lost, number the rows anew."
    )
    return counts


def _note_ramp(values: Real[np.ndarray, " rows"], column: str, notices: list[str]) -> None:
    if len(values) >= FEWEST_FOR_A_CLOCK and trend_of(values) in RISING:
        notices.append(
            Message(
                f"The {column} only rises, and was taken as the input. If it is time or a "
                f"counter, the model will mean nothing: set {option('inputs')}."
            )
        )


def _note_odd_stamps(
    stamps: Real[np.ndarray, " rows"], column: str, unit: str, notices: list[str]
) -> None:
    if unit:
        return
    step = float(np.median(np.diff(stamps)))
    if _SPREADSHEET_DAYS[0] < stamps[0] < _SPREADSHEET_DAYS[1] and step < 1:
        notices.append(
            Message(
                f"The time in {column} looks like spreadsheet dates. If so, it and the model "
                f"are in days; for seconds, set {option('dt')} to {86400 * step:.6g}."
            )
        )
    if trend_of(stamps) == "spreads":
        notices.append(
            Message(
                f"The time in {column} is spaced logarithmically, as frequencies are. If this "
                f"is a frequency response, set {option('frequency')} in place of the time."
            )
        )


def _check_values(
    samples: Samples, signals: dict[int, np.ndarray], columns: list[Column], choice: Choice
) -> None:
    """Refuse what `Data` would, but with the place in the file."""
    stamps = {} if samples.time is None else {choice.time[-1]: samples.time}
    for index, values in (signals | stamps).items():
        faulty = np.isinf(values) if index in choice.outputs else ~np.isfinite(values)
        if faulty.any():
            row = int(faulty.argmax())
            raise ValueError(
                f"{samples.place(row).capitalize()} has "
                f"{'no' if np.isnan(values[row]) else 'an infinite'} value in "
                f"{label(columns, index)}. Fill in a number: only the output may be left empty."
            )
    if len(samples.places) < 2:
        raise ValueError(f"Its only sample is on {samples.place(0)}. Save the whole record.")
    if samples.time is not None and (stalls := samples.time[1:] <= samples.time[:-1]).any():
        row = int(stalls.argmax()) + 1
        fault = "repeats" if samples.time[row] == samples.time[row - 1] else "goes backwards"
        raise ValueError(
            Message(
                f"The time in {label(columns, choice.time[-1])} {fault} on "
                f"{samples.place(row)}. Sort the rows and drop duplicates or, if they are in "
                f"order, set {option('dt')}."
            )
        )


def _mask(
    samples: Samples, values: Real[np.ndarray, " rows"], output: str, notices: list[str]
) -> Bool[np.ndarray, " rows"]:
    missing = np.isnan(values)
    if missing.all():
        raise ValueError(f"The output, {output}, has no values. Choose another column.")
    if missing.any():
        notices.append(
            f"Masked {missing.sum()} of {len(missing)} outputs that are missing from {output}, "
            f"the first on {samples.place(int(missing.argmax()))}."
        )
    return ~missing
