"""Excel workbooks. A sheet becomes text, so that titles, names and units are found as in a CSV."""

import csv
import datetime
import io
import re
import warnings
from collections.abc import Iterator
from itertools import islice
from typing import Any

from jaxbcd._base.extras import extra
from jaxbcd._base.messages import Message, option
from jaxbcd._files.binary.damage import damage_explained
from jaxbcd._files.cells import is_value
from jaxbcd._files.limits import require_within_limits
from jaxbcd._files.options import Options
from jaxbcd._files.table import listed, quoted
from jaxbcd._files.text.rows import HEAD_LINES, trimmed


def sheet_as_text(raw: bytes, options: Options, notices: list[str]) -> bytes:
    """A line for each row, with tabs between the cells."""
    openpyxl = extra("openpyxl", "Reading a workbook")
    # It warns of styles and extensions, which hold no data.
    with warnings.catch_warnings(action="ignore"):
        with damage_explained(".xlsx"):
            book = openpyxl.load_workbook(
                io.BytesIO(raw), read_only=True, data_only=True, keep_links=False
            )
            sheets = {sheet.title: sheet for sheet in book.worksheets}
            name = _fullest(sheets, notices) if options.sheet is None else None
        sheet = sheets[name or _named(list(sheets), options.sheet)]
        with damage_explained(".xlsx"):
            rows = list(_rows(sheet, options.decimal or "."))
    width = max(map(len, rows), default=0)
    require_within_limits(size=8 * width * len(rows))
    text = io.StringIO()
    writer = csv.writer(text, delimiter="\t", lineterminator="\n")
    writer.writerows(row and row + [""] * (width - len(row)) for row in rows)
    return text.getvalue().encode()


def _fullest(sheets: dict[str, Any], notices: list[str]) -> str:
    """The first visible sheet with the most rows of numbers at its top."""
    counts = {
        name: sum(sum(map(is_value, row)) > 1 for row in islice(_rows(sheet, "."), HEAD_LINES))
        for name, sheet in sheets.items()
    }
    name = max(counts, key=lambda n: (counts[n] > 1, sheets[n].sheet_state == "visible", counts[n]))
    if others := [quoted(other) for other in counts if other != name and counts[other] > 1]:
        notices.append(
            Message(
                f"Read sheet {quoted(name)}, and not {listed(others)}. Set {option('sheet')} "
                "to choose."
            )
        )
    return name


def _named(names: list[str], key: Any) -> str:
    by_name = [name for name in names if name.strip().casefold() == str(key).strip().casefold()]
    by_number = [name for number, name in enumerate(names) if str(number) == str(key)]
    if found := (by_name + by_number if isinstance(key, str) else by_number):
        return found[0]
    sheets = listed([f"{number} {quoted(name)}" for number, name in enumerate(names)], 40)
    raise ValueError(
        Message(f"There is no sheet {key!r}. Set {option('sheet')} to one of {sheets}.")
    )


def _rows(sheet: Any, decimal: str) -> Iterator[list[str]]:
    # Programs often declare a wrong size.
    sheet.reset_dimensions()
    size = 0
    in_percent: set[int] = set()
    for count, row in enumerate(sheet.iter_rows(), 1):
        values = [cell.value for cell in row]
        in_percent.update(i for i, v in enumerate(values) if isinstance(v, str) and "%" in v)
        # A cell that shows 51 % holds 0.51, which a heading in per cent would misname.
        for i in in_percent:
            if i < len(row) and isinstance(values[i], int | float) and _is_percentage(row[i]):
                values[i] = round(100 * values[i], 12)
        cells = trimmed([_as_text(value, decimal) for value in values])
        # One stored string can fill many cells, and one far cell makes a row long.
        size += max(8 * len(values), sum(map(len, cells)))
        require_within_limits(size=size, rows=count, columns=len(cells))
        yield cells


def _is_percentage(cell: Any) -> bool:
    """In quotes or after a backslash, the sign is only text."""
    return "%" in re.sub(r'"[^"]*"|\\.', "", cell.number_format)


def _as_text(value: Any, decimal: str) -> str:
    if isinstance(value, int | float):
        return repr(value + 0).replace(".", decimal)  # The sum makes 1 of True.
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return "" if value is None else " ".join(str(value).split())
