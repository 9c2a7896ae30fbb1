"""Turning a column of dates and clock times into seconds since the first."""

import re
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxbcd._base.messages import Message, option
from jaxbcd._files.cells import STAMP, plain
from jaxbcd._files.text.numbers import cell_error

_DAY = 86_400
_NANOSECONDS = 1e9
_OFFSET = re.compile(r"(?:UTC|GMT|Z)?(?:([-+])(\d\d):?(\d\d)?)?", re.IGNORECASE)
_MIDNIGHT = r"[ T](?:0?0:00(?::00(?:\.0+)?)?|12:00(?::00)? ?AM)$"
_DAY_FIRST = ("%d %m %Y", "%d %m %y")
_MONTH_FIRST = ("%m %d %Y", "%m %d %y")
_SELF_EVIDENT = ("%Y %m %d", "%Y%m%d", "%d %b %Y", "%d %B %Y", "%d %b %y", "%b %d %Y", "%B %d %Y")
_REWRITE = Message(
    f"Write stamps like 2024-01-31 13:45:00, or set {option('dt')} in place of the time."
)


def as_seconds(
    cells: pd.Series, dayfirst: bool | None, notices: list[str]
) -> Float[np.ndarray, " rows"]:
    """`cells` is named after its column, and indexed by line."""
    parts = pd.DataFrame(
        [
            stamp.groups("") if (stamp := STAMP.fullmatch(plain(cell))) else ("",) * 4
            for cell in cells.tolist()
        ],
        index=cells.index,
        columns=list(STAMP.groupindex),
        dtype=object,
    )
    dated = parts["date"] != ""
    _refuse(cells, ~dated & (parts["clock"] == ""), "which is not a time stamp. " + _REWRITE)
    _refuse(cells, dated != dated.iloc[0], "but only some stamps have a date. " + _REWRITE)
    clock = _clock_nanoseconds(cells, parts, dated.iloc[0])
    seconds = -_zone_seconds(cells, parts["zone"])
    if dated.iloc[0]:
        seconds += _date_seconds(cells, parts["date"], dayfirst, notices)
    else:
        before, after = clock[:-1] / _NANOSECONDS, clock[1:] / _NANOSECONDS
        midnights = (before - after > _DAY / 2) & (before < _DAY)
        if midnights.any():
            notices.append(f"The clock passes midnight on line {cells.index[1:][midnights][0]}.")
        seconds[1:] += _DAY * np.cumsum(midnights)
    return ((seconds - seconds[0]) * _NANOSECONDS + (clock - clock[0])) / _NANOSECONDS


def joined(dates: pd.Series, clocks: pd.Series) -> pd.Series:
    """Spreadsheets give a date the time of midnight. Dates with other times need no `clocks`."""
    days = dates.str.strip().str.replace(_MIDNIGHT, "", regex=True)
    return dates if days.str.contains(":").any() else (days + " " + clocks).rename(clocks.name)


def _refuse(
    cells: pd.Series, faulty: pd.Series | np.ndarray, fault: str, **suggestion: Any
) -> None:
    if faulty.any():
        raise cell_error(cells, cells.index[np.argmax(faulty)], fault, **suggestion)


def _clock_nanoseconds(cells: pd.Series, parts: pd.DataFrame, dated: bool) -> np.ndarray:
    clocks, halves = parts["clock"].tolist(), parts["half"].to_numpy(dtype=str)
    twelve_hour = halves != ""
    if not dated:
        _refuse(
            cells,
            np.array([clock.replace(":", "", 1).isdigit() for clock in clocks]) & ~twelve_hour,
            "which may be hours and minutes, or minutes and seconds. " + _REWRITE,
        )
    full = [_in_full(clock.replace(",", ".")) for clock in clocks]
    durations = pd.to_timedelta(full, errors="coerce")
    _refuse(cells, durations.isna(), "which is no time. " + _REWRITE)
    nanoseconds = durations.as_unit("ns").to_numpy().astype(np.int64)
    if dated:
        _refuse(cells, nanoseconds > _DAY * _NANOSECONDS, "which is no time of day. " + _REWRITE)
    half_day = int(_DAY * _NANOSECONDS) // 2
    afternoon = np.char.lower(halves) == "pm"
    return np.where(twelve_hour, nanoseconds % half_day + half_day * afternoon, nanoseconds)


def _in_full(clock: str) -> str:
    """Hours, minutes and seconds, with colons between them."""
    match clock.count(":"):
        case 0:
            return f"{clock[:2]}:{clock[2:4]}:{clock[4:]}" if clock else "00:00:00"
        case 1:
            return f"00:{clock}" if "." in clock else f"{clock}:00"
        case 3:
            return ".".join(clock.rsplit(":", 1))
    return clock


def _zone_seconds(cells: pd.Series, zones: pd.Series) -> np.ndarray:
    """The offset of each stamp from UTC. One zone throughout needs none."""
    codes, names = pd.factorize(zones)
    if len(names) == 1:
        return np.zeros(len(zones))
    offsets = []
    for name in names:
        if not name or not (offset := _OFFSET.fullmatch(name)):
            raise cell_error(
                cells,
                (zones != names[0]).idxmax(),
                "in another time zone than the first. Give each stamp an offset such as +01:00.",
            )
        sign, hours, minutes = offset.groups("0")
        offsets.append((-60.0 if sign == "-" else 60.0) * (60 * int(hours) + int(minutes)))
    return np.array(offsets)[codes]


def _date_seconds(
    cells: pd.Series, dates: pd.Series, dayfirst: bool | None, notices: list[str]
) -> np.ndarray:
    """The start of each day, if all the date formats that fit agree on the time between them."""
    codes, spellings = pd.factorize(dates)
    fields = [" ".join(re.findall(r"\w+", spelling)) for spelling in spellings]
    orders = {True: _DAY_FIRST, False: _MONTH_FIRST, None: (*_DAY_FIRST, *_MONTH_FIRST, "%y %m %d")}
    readings = {
        form: pd.to_datetime(fields, format=form, errors="coerce")
        .to_numpy()
        .astype("datetime64[D]")
        for form in (*_SELF_EVIDENT, *orders[dayfirst])
    }
    fitting = {form: days - days[0] for form, days in readings.items() if not np.isnat(days).any()}
    valid = [days.astype(float) for days in fitting.values()]
    # Those who write dots put the day first, unless the year is.
    is_dotted = "." in spellings[0] and _DAY_FIRST[0] in fitting
    if is_dotted and np.ptp(valid, axis=0).any():
        notices.append(
            "Took the dotted dates as day first. "
            + Message("If not, set the dayfirst option.", "If not, pass --no-dayfirst.")
        )
        valid = [fitting[_DAY_FIRST[0]].astype(float)]
    if not valid:
        closest = min(map(np.isnat, readings.values()), key=np.sum)
        _refuse(cells, closest[codes], "which is no date in the order of the others. " + _REWRITE)
    _refuse(
        cells,
        (np.ptp(valid, axis=0) > 0)[codes],
        "which may have the day or the month first. "
        + Message(
            "Set the dayfirst option to say which.",
            "Pass --dayfirst or --no-dayfirst to say which.",
        ),
        # In the wrong order, each midnight would skip a month.
        dayfirst=min(fitting, key=lambda form: abs(fitting[form]).max()) not in _MONTH_FIRST,
    )
    return _DAY * valid[0][codes]
