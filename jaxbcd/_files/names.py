"""What the name of a column tells: its unit, and whether it is time, an input or an output."""

import math
import re
import unicodedata

from jaxbcd._files.cells import KNOWN_UNIT
from jaxbcd._files.table import RISING, Column

_PREFIXES = {"": 1, "m": 1e-3, "k": 1e3, "M": 1e6, "G": 1e9}
RADIANS_PER_SECOND = {f"{prefix}Hz": 2 * math.pi * size for prefix, size in _PREFIXES.items()} | {
    "rad/s": 1.0,
    "rpm": 2 * math.pi / 60,
}
# For each unit of time: its length in seconds, and its spellings.
_TIME_UNITS = {
    "s": (1.0, r"s|secs?|seconds?|sek|sekunden"),
    "ms": (1e-3, r"ms|msecs?|millis|milliseconds?"),
    "µs": (1e-6, r"[uμ]s|[uμ]secs?|micros|microseconds?"),
    "ns": (1e-9, r"ns|nsecs?|nanoseconds?"),
    "min": (60.0, r"min|mins|minutes?"),
    "h": (3600.0, r"h|hrs?|hours?"),
    "d": (86400.0, r"d|days?"),
}
SECONDS = {unit: length for unit, (length, _) in _TIME_UNITS.items()}

_SUFFIX = r"([mnuμ]?s|m?secs?|(milli)?seconds?|min(ute)?s?|h|hrs?|hours?|days?|utc)"
_TIME_NAME = re.compile(
    r"(t|tout|time|times|(date|elapsed|unix|epoch)[ _]?time|time[ _]?stamps?|elapsed|seconds|zeit"
    rf"|temps|tiempo)([ _/]+{_SUFFIX}| ?[(\[]{_SUFFIX}[)\]])?"
)
_TIME_WORD = re.compile(r"time|\bt\b|^x[ _-]?(axis|value)$|^(tempo|tijd|tid|czas|время|时间|時間)")
_AXIS_NAME = re.compile(
    r"[#inkx]?|no\.?|nr\.?|id|idx|unnamed: 0|.*(index|sample|count|sequence|iteration|tick).*"
    r"|(row|point|scan|seq|step|record|frame|line|number)s?\b.*"
)
_COUNTER_NAME = re.compile(
    r"#|no\.?|nr\.?|idx|index|unnamed: 0|seq(uence)?|samples?([ _]?(no\.?|nr\.?|number|index))?"
)
_BRACKETED = re.compile(r"(?P<name>.*?)(?P<gap> ?)(?P<open>[(\[])(?P<unit>[^()\[\]]*)[)\]]")


def spaced(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).split())


def folded(name: str) -> str:
    return spaced(name).casefold()


def words_of(text: str) -> list[str]:
    """In lower case, and also those of magDB and Z''."""
    text = re.sub(
        r"(?<=[a-z]{2})(?=[A-Z])|(?<=[a-z])(?=dB)",
        " ",
        re.sub(r"dB|(?i:(?<![a-z])d[ _]b(?![a-z]))", " db", text),
    )
    text = re.sub(r"^(Re|Im)(?=[A-Z])", r"\1 ", spaced(text.replace("º", "°")))
    return re.findall(r"[^\W\d_]+|\d+|'+|[°∠|]", text.replace('"', "''").casefold())


def bare(name: str) -> str:
    """A name without what ends it in brackets, or the mark that made its line a comment."""
    parts = _BRACKETED.fullmatch(spaced(name))
    return (parts["name"] if parts else spaced(name)).lstrip("#% ")


def stem(column: Column) -> str:
    """The bare name, or that of its variable within a struct."""
    return bare(column.matrix.rpartition(".")[2] or column.name)


def name_and_unit(column: Column) -> tuple[str, str]:
    """Brackets need not hold a unit: V(out), G(s), log[2] and "Level (tank 2)" are whole names."""
    parts = _BRACKETED.fullmatch(column.name)
    if not parts or not parts["name"] or parts["unit"] in ("in", "out"):
        return column.name, column.unit
    unit = parts["unit"].strip()
    is_argument = re.fullmatch(r"[^t]\([a-z]\)", column.name)
    is_known = KNOWN_UNIT.fullmatch(unit) and not is_argument
    is_short = not re.search(r"[^\W\d]{4}|^\d+$", unit)
    if is_known or (parts["gap"] and (is_short or parts["open"] == "[")):
        return parts["name"], unit.strip("-") or column.unit
    return column.name, column.unit


def as_time_unit(spelling: str) -> str:
    """The usual symbol for a unit of time, or "" if it is none."""
    forms = _TIME_UNITS.items()
    return next((unit for unit, (_, form) in forms if re.fullmatch(form, folded(spelling))), "")


def time_unit_of(column: Column) -> str:
    """From the unit, or from the end of a name such as time_ms, TimeUS or millis."""
    if column.kind in ("date", "clock"):
        return "s"
    if unit := name_and_unit(column)[1]:
        return as_time_unit(unit)
    ending = re.split(r"[ _/]|time", folded(stem(column)))[-1]
    # Alone, h is sooner a height and d a distance.
    return "" if len(stem(column)) == 1 else as_time_unit(ending)


def is_time(column: Column, index: int) -> bool:
    if column.kind in ("date", "clock"):
        return True
    name = column.name.rpartition(".")[2] if column.matrix else column.name
    # Further right, a capital T is more likely a temperature.
    return bool(_TIME_NAME.fullmatch(folded(name))) and not (name == "T" and index > 0)


def hints_at_time(column: Column) -> bool:
    """Whether the unit or a part of the name suggests time, which the values must bear out."""
    if name_and_unit(column)[1]:
        return bool(time_unit_of(column))
    name = stem(column)
    is_symbol = name == "T" or bool(re.search(r"(?i)[_/][a-z]$", name) and name[0] not in "tT")
    return not is_symbol and bool(time_unit_of(column) or _TIME_WORD.search(folded(name)))


def may_be_time(column: Column) -> bool:
    return column.trend in (*RISING, "stairs") and hints_at_time(column)


def is_axis(column: Column) -> bool:
    """Whether it is a clock or a counter, and not a ramp that was applied on purpose."""
    if column.role or re.match(r"(?i)([uy][ _]?\d*$|input|output)", stem(column)):
        return False
    is_unnamed = column.matrix not in ("", column.name) or column.name.isdigit()
    has_axis_name = is_unnamed or bool(_AXIS_NAME.fullmatch(folded(stem(column))))
    is_counter = column.trend == "counts" or _numbers_the_rows(column)
    return is_counter or (column.trend == "steady" and has_axis_name)


def row_counter(columns: list[Column]) -> int | None:
    """The column that numbers the samples, and so shows where some were lost."""
    # Among named columns, a first one with no name is the index of a frame.
    if not columns[0].name and columns[0].trend in RISING and any(c.name for c in columns):
        return 0
    return next((i for i, column in enumerate(columns) if _numbers_the_rows(column)), None)


def _numbers_the_rows(column: Column) -> bool:
    return column.trend in RISING and bool(_COUNTER_NAME.fullmatch(folded(column.name)))
