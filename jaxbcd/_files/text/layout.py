"""Telling titles, names and units from data, in the first lines of a text table."""

import re
from collections import Counter
from typing import NamedTuple

from jaxbcd._files.cells import UNIT, is_value, kind_of, plain, usual_kind
from jaxbcd._files.limits import require_within_limits
from jaxbcd._files.table import Column, Kind, listed
from jaxbcd._files.text.numbers import trend_in
from jaxbcd._files.text.rows import HEAD_LINES, Row, find_separator, is_comment, split_rows, trimmed

_DAMAGED_NUMBER = re.compile(r"[-+]?\d*[.,]\d.*|[-+]?\d[-+\d\seE.,;|]*|#[A-Z/0]+[!?]")


class Layout(NamedTuple):
    separator: str
    columns: list[Column]
    header_line: int | None
    first_rows: list[Row]  # The data among the first lines.
    row_length: int  # The usual number of cells, with empty ones after the last column.
    titles: list[list[str]]  # The last rows above the data, which each page may repeat.


def find_layout(head: list[str], notices: list[str]) -> Layout:
    separator = find_separator(head)
    rows = [row for row in split_rows(head, separator) if trimmed(row[1])]
    with_values = [cells for _, cells in rows if any(map(is_value, cells))]
    if not with_values:
        raise ValueError(
            f"It has no rows of numbers in its first {HEAD_LINES} lines. Save a table with a row "
            "for each sample, and commas, semicolons, tabs or spaces between its columns."
        )
    # The later half, as export details above the table can hold numbers too.
    later = with_values[(len(with_values) - 1) // 2 :]
    length = Counter(map(len, later)).most_common(1)[0][0]
    typical = [cells for cells in later if len(cells) == length]
    require_within_limits(columns=max(len(trimmed(cells)) for cells in typical))
    kinds = [usual_kind(cells) for cells in zip(*typical, strict=True)]
    start = _first_data_row(rows, kinds)
    width = max(len(trimmed(cells)) for _, cells in rows[start:] if len(cells) == length)
    first_line = rows[start][0]

    headers = _header_rows(head[: first_line - 1], rows[:start], separator, kinds, width)
    header_line, names = _names_among(headers)
    if header_line is None and separator != " ":
        header_line, names = _longer_header(head[: first_line - 1], separator, len(kinds), notices)
    if header_line is None and start and separator != " ":
        _refuse_misfit_header(rows[start - 1], width)
    skipped = [line for line, _ in rows[:start] if line != header_line]
    if skipped:
        notices.append(
            f"Skipped line(s) {listed(skipped)} as titles or units: "
            f"the data starts on line {first_line}."
        )
    units = _units_among([row for row in headers if row[0] != header_line])
    full_rows = [cells for _, cells in rows[start:] if len(cells) >= width]
    columns = [
        Column(
            " ".join(_cell(names, index).split()),
            kinds[index],
            tuple(_cell(cells, index) for _, cells in headers),
            unit=_cell(units, index),
            trend=trend_in(_cell(cells, index) for cells in full_rows),
        )
        for index in range(max(width, len(names)))
    ]
    titles = [cells for _, cells in rows[:start][-4:] if not any(map(is_value, cells))]
    return Layout(separator, columns, header_line, rows[start:], length, titles)


def _cell(cells: list[str], index: int) -> str:
    return cells[index] if index < len(cells) else ""


def _first_data_row(rows: list[Row], kinds: list[Kind]) -> int:
    """The first sound row, or the first of the damaged ones that lead up to it."""
    valued = [index for index, kind in enumerate(kinds) if kind not in ("missing", "text")]
    matches = [
        sum(kind_of(_cell(cells, index)) == kinds[index] for index in valued) for _, cells in rows
    ]
    # Two values will do, since an output may be missing for a long time.
    enough = min(2, max(matches))
    sound = (
        index
        for index, (_, cells) in enumerate(rows)
        if matches[index] >= enough
        and len(trimmed(cells)) <= len(kinds) <= len(cells)
        and all(kind_of(cells[column]) in (kinds[column], "missing") for column in valued)
    )
    start = next(sound, next(i for i, (_, cells) in enumerate(rows) if len(cells) == len(kinds)))
    # Export details start with a word. A full row that starts with a value is data gone wrong.
    for index, (_, cells) in enumerate(rows[1:start], 1):
        is_full = len(cells) == len(kinds) and len(trimmed(cells)) > 1
        if is_full and 0 in valued and kind_of(cells[0]) == kinds[0]:
            start = index
            break
    while start and _may_be_data(rows[start - 1][1], kinds, is_first=start == 1):
        start -= 1
    # Under its banner, the log of a terminal may start with half a line.
    has_banner = start and len(rows[start - 1][1]) == 1
    is_cut = has_banner and len(rows[start][1]) <= max(valued, default=0) and start + 1 < len(rows)
    return start + bool(is_cut and len(rows[start + 1][1]) == len(kinds))


def _may_be_data(cells: list[str], kinds: list[Kind], is_first: bool) -> bool:
    filled = [plain(cell) for cell in cells if cell.strip()]
    if all(map(UNIT.fullmatch, filled)):
        return False
    if all(kind_of(cell) == "missing" for cell in filled):
        return True
    if len(cells) != len(kinds):
        numbers = sum(bool(_DAMAGED_NUMBER.fullmatch(cell)) for cell in filled)
        return 2 * numbers > len(filled)
    if len(filled) > 1 and len(set(filled)) == 1 and not is_first:
        return True  # As in "ERR,ERR", which is neither names nor units.
    return any(
        kind_of(cell) == kind or (kind == "number" and _DAMAGED_NUMBER.fullmatch(plain(cell)))
        for cell, kind in zip(cells, kinds, strict=True)
        if kind not in ("missing", "text")
    )


def _header_rows(
    lines: list[str], rows: list[Row], separator: str, kinds: list[Kind], width: int
) -> list[Row]:
    """The rows above the data that have a label for each column of values, from the top down."""
    needed = max((i + 1 for i in range(width) if kinds[i] not in ("missing", "text")), default=1)

    def fitted(line: str, cells: list[str]) -> list[str]:
        cells = trimmed(cells)
        if separator == " " and len(cells) != width:
            # Names with spaces in them, or one name over both a date and its clock time.
            cells = re.split(r"\s{2,}|\t", line.strip())
            if len(cells) != width:
                cells = re.findall(r"\S+(?:\s+[(\[].*?[)\]])?", line)
            if len(cells) == width - 1 and kinds[:2] == ["date", "clock"]:
                cells = ["", *cells]
        elif len(cells) == 1 and len(aligned := re.split(r" {2,}", line.strip())) == width:
            cells = aligned
        fits = (width if separator == " " else needed) <= len(cells) <= len(kinds)
        return cells if fits and not cells[0].rstrip().endswith(":") else []

    found = [(number, fitted(lines[number - 1], cells)) for number, cells in rows]
    if not any(cells and not _is_units(cells) for _, cells in found):
        # NumPy and gnuplot write the names in a comment.
        for number, line in enumerate(lines, 1):
            if is_comment(line) and not line.lstrip('"').lower().startswith("sep="):
                line = line.lstrip("#%/* " + ("\t" if separator == " " else "")) or "\n"
                found.append((number, fitted(line, next(split_rows([line], separator))[1])))
    return sorted(row for row in found if row[1])


def _longer_header(
    lines: list[str], separator: str, width: int, notices: list[str]
) -> tuple[int | None, list[str]]:
    """The line above the data, if it names more columns than were logged."""
    number = max((n for n, line in enumerate(lines, 1) if line.strip()), default=0)
    if not number:
        return None, []
    names = trimmed(next(split_rows([lines[number - 1].lstrip("#%/* ") or "\n"], separator))[1])
    if len(names) <= width or any(map(is_value, names)) or not all(names[1:]):
        return None, []
    notices.append(
        f"Line {number} has {len(names)} names for {width} columns. Took the first {width}."
    )
    return number, names[:width]


def _is_units(cells: list[str]) -> bool:
    return all(UNIT.fullmatch(plain(cell)) for cell in cells)


def _names_among(headers: list[Row]) -> tuple[int | None, list[str]]:
    """The lowest header row that is not mostly units, since group titles go above the names."""
    for line, cells in reversed(headers):
        units = sum(bool(UNIT.fullmatch(plain(cell))) for cell in cells)
        if 2 * units < len(cells):
            return line, cells
    return min(reversed(headers), key=lambda row: _is_units(row[1]), default=(None, []))


def _units_among(headers: list[Row]) -> list[str]:
    """The lowest header row of which half or more is units, without their brackets."""
    for _, cells in reversed(headers):
        filled = [plain(cell) for cell in cells if cell.strip(" -=_")]
        if filled and 2 * sum(bool(UNIT.fullmatch(cell)) for cell in filled) >= len(filled):
            return [
                re.sub(r"^[(\[](.*)[)\]]$", r"\1", cell.strip()).strip(" -=_") for cell in cells
            ]
    return []


def _refuse_misfit_header(row: Row, width: int) -> None:
    line, names = row[0], trimmed(row[1])
    if len(names) > 1 and not any(map(is_value, names)) and not names[0].endswith(":"):
        raise ValueError(
            f"Line {line} has {len(names)} names, but the rows below have {width} cells. Give "
            "each column one name, and use semicolons between numbers with decimal commas."
        )
