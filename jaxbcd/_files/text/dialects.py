"""Text that programs and instruments write in their own way, made into a plain table.

Every line keeps its number, so that messages point into the user's file.
"""

import csv
import io
import re
from collections import Counter
from collections.abc import Callable
from itertools import takewhile
from typing import NamedTuple

from jaxbcd._files.cells import KNOWN_UNIT, NUMERAL, is_value
from jaxbcd._files.periods import period_in_lines
from jaxbcd._files.table import Period
from jaxbcd._files.text.rows import find_separator, is_comment, lines_of, split_rows, trimmed

_WITH_UNIT = re.compile(rf"\s*({NUMERAL})\s*([^\d\s.,:+-].{{0,15}}?)\s*")
_POLAR_CELL = re.compile(rf"\(({NUMERAL})(dB)?,({NUMERAL})[^\d\t)]*\)")
# The parts of a response and their units, for each form.
_PARTS = {
    "RI": {"real": "", "imag": ""},
    "MA": {"abs": "", "phase": "deg"},
    "DB": {"magnitude": "dB", "phase": "deg"},
}


class Plain(NamedTuple):
    """A table, and what its dialect said that a plain table has no place for."""

    text: bytes
    names: tuple[str, ...] = ()
    units: tuple[str, ...] = ()
    period: Period | None = None
    spare: tuple[int, ...] = ()


def rewritten(text: bytes, change: Callable[[int, str], str]) -> bytes:
    """`change` gets each line without its end, and its number from 1."""
    lines = enumerate(lines_of(text), 1)
    return "".join(change(number, line.rstrip("\n")) + "\n" for number, line in lines).encode()


def labview(text: bytes, head: list[str], notices: list[str]) -> Plain | None:
    """Export details that look like data, and a name for a column of comments that is not there."""
    top = next((n for n, line in enumerate(head, 1) if line.startswith("X_Value")), None)
    if not head[0].startswith("LabVIEW Measurement") or top is None:
        return None
    separator = head[top - 1][7:8]
    *details, names = (trimmed(line.rstrip("\n").split(separator)) for line in head[:top])
    names = names[:-1] if names[-1] == "Comment" else names
    by_key = {cells[0]: cells for cells in details if cells}
    units = ["", *by_key.get("Y_Unit_Label", [""])[1:], *[""] * len(names)]
    is_spectrum = "Frequency" in by_key.get("X_Dimension", [])
    x_name, x_unit = ("Frequency", "Hz") if is_spectrum else ("X_Value", "s")
    steps = [f"Delta_X (s)\t{step}" for step in by_key.get("Delta_X", [""])[1:]]

    keys = {*filter(None, by_key), "X_Value"}
    if (segments := text.count(b"\nX_Value")) > 1:
        notices.append(f"Joined its {segments} segments, as parts of one record.")

    def change(number: int, line: str) -> str:
        cells = line.split(separator)[: len(names)]
        is_header = number <= top or line == separator or cells[0] in keys
        return "" if is_header else separator.join(cells)

    return Plain(
        rewritten(text, change),
        tuple(x_name if name == "X_Value" else name for name in names),
        tuple(x_unit if n == "X_Value" else unit for n, unit in zip(names, units, strict=False)),
        None if is_spectrum else period_in_lines(steps),
    )


def rigol(text: bytes, head: list[str]) -> Plain | None:
    """Two more columns in the header alone, which hold the start and the period."""
    names, units = (trimmed(line.strip().split(",")) for line in [*head, ""][:2])
    if names[-2:] != ["Start", "Increment"] or len(units) != len(names):
        return None
    period = period_in_lines([f"Increment (s)\t{units[-1]}"])
    return Plain(
        rewritten(text, lambda number, line: line * (number > 2)),
        tuple(names[:-2]),
        tuple(units[:-2]),
        period and period._replace(counter=0),
    )


def yokogawa(text: bytes, head: list[str]) -> Plain | None:
    """Export details with a value for each channel, above rows whose first cell is empty."""
    top = list(takewhile(lambda line: not line.lstrip().startswith(","), head))
    if len(top) == len(head) or not any(line.startswith('"HResolution') for line in top):
        return None
    rows = ([cell.strip() for cell in cells] for _, cells in split_rows(top, ",") if cells)
    details = {key: values for key, *values in rows}
    is_in_seconds = details.get("HUnit", ["s"])[:1] == ["s"]
    steps = [f"HResolution (s)\t{step}" for step in details.get("HResolution", [])]
    return Plain(
        rewritten(text, lambda number, line: line * (number > len(top))),
        ("", *details.get("TraceName", [])),
        ("", *details.get("VUnit", [])),
        period_in_lines(steps) if is_in_seconds else None,
    )


def ltspice(text: bytes, head: list[str]) -> Plain | None:
    """Both parts of a response in one cell: (-3dB,-45°) or 0.5,-0.5."""
    first, *traces = head[0].rstrip().split("\t")
    if first != "Freq." or not traces:
        return None
    body = [line for line in head[1:] if line.strip() and not line.startswith("Step Information")]
    if not body or body[0].count(",") != len(traces) or len(body[0].split()) != len(traces) + 1:
        return None
    if text.count(b"\nStep Information") > 1:
        raise ValueError("It holds several runs of a stepped simulation. Export one step.")
    polar = _POLAR_CELL.search(body[0])
    if not polar and "." not in body[0].split()[1]:
        return None  # These are decimal commas.

    def change(number: int, line: str) -> str:
        is_data = number > 1 and not line.startswith("Step Information")
        return _POLAR_CELL.sub(r"\1,\3", line).replace(",", "\t") * is_data

    form = "RI" if not polar else "DB" if polar[2] else "MA"
    names = [f"{trace} {part}" for trace in traces for part in _PARTS[form]]
    units = [*_PARTS[form].values()] * len(traces)
    return Plain(rewritten(text, change), ("Frequency", *names), ("Hz", *units))


def row_names(text: bytes, head: list[str]) -> Plain | None:
    """R starts each row with its name, and gives that column no heading."""
    if len(head) < 3 or not head[1].startswith(('"', "1")):
        return None
    separator = find_separator(head)
    names, *rows = (cells for _, cells in split_rows(head[:20], separator) if cells)
    firsts = [cells[0] for cells in rows]
    are_counted = firsts == [str(number + 1) for number in range(len(rows))] and len(rows) > 7
    are_quoted = head[0][0] == head[1][0] == '"' and len(set(firsts)) == len(firsts)
    # A file that quotes everything would not show which cells are names.
    are_quoted = are_quoted and head[1].count('"') < 2 * len(rows[0])
    if any(map(is_value, names)) or {len(trimmed(cells)) for cells in rows} != {len(names) + 1}:
        return None
    return Plain(b'""' + separator.encode() + text) if are_counted or are_quoted else None


def units_in_cells(text: bytes, head: list[str]) -> Plain | None:
    """Columns such as "0.5 %". A cell in another unit stays as it is, and so is refused."""
    later = [line for line in head[len(head) // 2 :] if line.strip() and not is_comment(line)][:50]
    separator = next((s for s in "\t;|," if later and all(s in line for line in later[:-1])), None)
    if separator is None:
        return None
    columns = zip(*(_split(line, separator) for line in later[:-1] or later), strict=False)
    units = tuple(map(_usual_unit, columns))
    if not any(units):
        return None

    def change(_: int, line: str) -> str:
        cells = _split(line, separator)
        for index, unit in enumerate(units[: len(cells)]):
            if unit and (found := _WITH_UNIT.fullmatch(cells[index])) and found[2] == unit:
                cells[index] = found[1]
        if cells == _split(line, separator):
            return line
        row = io.StringIO()
        csv.writer(row, delimiter=separator, lineterminator="").writerow(cells)
        return row.getvalue()

    spare = tuple(index for index, unit in enumerate(units) if unit)
    return Plain(rewritten(text, change), units=units, spare=spare)


def _split(line: str, separator: str) -> list[str]:
    try:
        return next(csv.reader([line], delimiter=separator))
    except csv.Error:
        return [line]  # It is refused later, with its line number.


def _usual_unit(cells: tuple[str, ...]) -> str:
    units = Counter(found[2] for found in map(_WITH_UNIT.fullmatch, cells) if found)
    unit = max(units, key=units.__getitem__, default="")
    return unit if 2 * units.total() > len(cells) and KNOWN_UNIT.fullmatch(unit) else ""
