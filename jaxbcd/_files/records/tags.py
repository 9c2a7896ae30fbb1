"""A historian's export, which has a row for each tag and time."""

import re

import numpy as np

from jaxbcd._files.binary.channels import ChannelTable
from jaxbcd._files.limits import require_within_limits
from jaxbcd._files.names import folded, is_axis, is_time, may_be_time, name_and_unit, time_unit_of
from jaxbcd._files.options import Options
from jaxbcd._files.table import Column, Table, label

_TAG = r"(tag|point|item|signal|channel|sensor|variable|entity|topic|_?field)([ _]?(name|id))?|name"
_VALUE = r"_?value|val|wert|valeur|valor|reading|state"
_QUALITY, _UNIT = r"quality|status", r"units?|uom"


def by_tag(table: Table, options: Options, notices: list[str]) -> Table:
    """With a column for each tag. Any other table is returned as it is."""
    columns = table.columns
    clocks = [i for i, column in enumerate(columns) if is_time(column, i)]
    clocks = clocks or [i for i, column in enumerate(columns) if may_be_time(column)]
    if [columns[i].kind for i in clocks] != ["date", "clock"]:
        clocks = clocks[-1:]
    rest = [i for i, column in enumerate(columns) if i not in clocks and not is_axis(column)]
    numbers = [i for i in rest if columns[i].kind == "number"]
    values = [i for i in _called(columns, _VALUE) if i in numbers] or numbers
    named = [
        i
        for i in _called(columns, _TAG)
        if columns[i].kind == "text" or folded(columns[i].name).endswith("id")
    ]
    tags = [i for i in named or rest if i not in values and (named or columns[i].kind == "text")]
    if not clocks or len(values) != 1 or not tags or _names_its_columns(columns, options):
        return table
    try:
        tag = next(i for i in tags if len(set(table.texts(i))) > 1)
        samples = table.load(values, clocks, maskable=values)
    except (StopIteration, ValueError):
        return table  # Any fault is told when the columns have been chosen.
    assert samples.time is not None
    # A column of remarks or states also has few different texts, but its rows share no stamps.
    if not (named and len(numbers) == 1) and (np.diff(samples.time) > 0).all():
        return table
    readings = samples.signals[0].astype(float)
    for index in _called(columns, _QUALITY):
        is_bad = np.array([folded(text).startswith("bad") for text in table.texts(index)])
        readings[is_bad] = np.nan
    units = [table.texts(index) for index in _called(columns, _UNIT)]
    rows_of: dict[str, list[int]] = {}
    for row, name in enumerate(table.texts(tag)):
        rows_of.setdefault(name, []).append(row)
    require_within_limits(columns=len(rows_of))
    clock = columns[clocks[-1]]
    wide = ChannelTable(name_and_unit(clock)[0], time_unit_of(clock), options, notices)
    for name, rows in rows_of.items():
        unit = units[0][rows[0]] if units else ""
        wide.add_channel(name, samples.time[rows], readings[rows], unit)
    notices.append(f"Took each name in {label(columns, tag)} for a signal.")
    return wide


def _called(columns: list[Column], form: str) -> list[int]:
    return [i for i, column in enumerate(columns) if re.fullmatch(form, folded(column.name))]


def _names_its_columns(columns: list[Column], options: Options) -> bool:
    names = {folded(column.name) for column in columns}
    return any(folded(str(key)) in names for key in (*options.inputs, *options.output))
