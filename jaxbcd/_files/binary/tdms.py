"""LabVIEW's TDMS files: a column for each channel, with its scaling applied."""

import io
from collections import Counter
from typing import Any

import numpy as np

from jaxbcd._base.extras import extra
from jaxbcd._files.binary.arrays import ArrayTable
from jaxbcd._files.binary.channels import ChannelTable
from jaxbcd._files.binary.damage import damage_explained
from jaxbcd._files.limits import Budget
from jaxbcd._files.names import as_time_unit, is_time
from jaxbcd._files.options import Options
from jaxbcd._files.table import Column, Period, Table


def tdms_table(raw: bytes, options: Options, notices: list[str]) -> Table:
    nptdms, budget = extra("nptdms", "Reading a TDMS file"), Budget()
    with damage_explained("TDMS"), nptdms.TdmsFile.open(io.BytesIO(raw)) as file:
        every = (channel for group in file.groups() for channel in group.channels())
        channels = [one for one in every if len(one) > 1 and one.dtype.kind in "biufcM"]
        for channel in channels:
            budget.charge((len(channel),), channel.dtype.itemsize)
        signals = [channel[:] for channel in channels]
        if not signals:
            raise EOFError("it holds no samples")
        if file.file_status.incomplete_final_segment:
            notices.append("It ends sooner than it says, so it may have been cut short.")
        timings = _timings(channels)
    counts = Counter(channel.name for channel in channels)
    names = [f"{one.group_name}/" * (counts[one.name] > 1) + one.name for one in channels]
    units = [str(channel.properties.get("unit_string", "")) for channel in channels]
    axis_unit = str(channels[0].properties.get("wf_xunit_string", "")) or "s"
    # LabVIEW gives a channel of time stamps a period too, which means nothing.
    has_clock = any(
        values.dtype.kind == "M" or is_time(Column(channel.name, "number"), index)
        for index, (channel, values) in enumerate(zip(channels, signals, strict=True))
    )
    if len(set(timings)) > 1 and not has_clock and all(step for _, step in timings):
        timed = ChannelTable("time", axis_unit, options, notices)
        for name, values, unit, (start, step) in zip(names, signals, units, timings, strict=True):
            # Rounded, so that channels at different rates meet.
            timed.add_channel(
                name, np.round(start + step * np.arange(len(values)), 12), values, unit
            )
        return timed
    table, (start, step) = ArrayTable(), timings[0]
    for name, values, unit, channel in zip(names, signals, units, channels, strict=True):
        table.add(name, values, unit=unit, aliases=(f"{channel.group_name}/{channel.name}",))
    if step and len(set(timings)) == 1 and axis_unit.casefold() == "hz":
        table.add("frequency", start + step * np.arange(len(signals[0])), unit="Hz")
    elif step and len(set(timings)) == 1:
        table.period = Period(step, as_time_unit(axis_unit), "wf_increment")
    return table


def _timings(channels: list[Any]) -> list[tuple[float, float]]:
    """The start of each waveform, and its period, which is 0 if it is not stated."""
    starts = [channel.properties.get("wf_start_time") for channel in channels]
    are_dated = all(isinstance(start, np.datetime64) for start in starts)
    return [
        (
            float(channel.properties.get("wf_start_offset", 0))
            + (float((start - starts[0]) / np.timedelta64(1, "s")) if are_dated else 0),
            max(float(channel.properties.get("wf_increment", 0)), 0),
        )
        for channel, start in zip(channels, starts, strict=True)
    ]
