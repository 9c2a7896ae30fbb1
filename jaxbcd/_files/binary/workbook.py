"""Excel workbooks. A sheet becomes text, so that titles, names and units are found as in a CSV."""

import csv
import datetime
import io
import re
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from itertools import islice
from typing import Any, NamedTuple

from jaxbcd._base.extras import extra
from jaxbcd._base.messages import Message, option
from jaxbcd._files.binary.damage import damage_explained
from jaxbcd._files.cells import is_value
from jaxbcd._files.limits import require_within_limits
from jaxbcd._files.options import Options
from jaxbcd._files.table import listed, quoted
from jaxbcd._files.text.rows import HEAD_LINES, trimmed

# In days. A workbook counts dates from 1900 or 1904, so one in its first years is a duration.
_LONGEST_DURATION = 1000


class _Sheet(NamedTuple):
    """`rows` gives the values of each row, and the number format of a cell by its column."""

    is_visible: bool
    rows: Callable[[], Iterator[tuple[list[Any], Callable[[int], str]]]]


def sheet_as_text(raw: bytes, options: Options, notices: list[str]) -> bytes:
    """A line for each row, with tabs between the cells."""
    is_zip = raw.startswith(b"PK")
    library = extra("openpyxl" if is_zip else "xlrd", "Reading a workbook")
    # openpyxl warns of styles and extensions, which hold no data.
    with warnings.catch_warnings(action="ignore"):
        with damage_explained(".xlsx" if is_zip else ".xls"):
            sheets = (_xlsx_sheets if is_zip else _xls_sheets)(library, raw)
            name = _fullest(sheets, notices) if options.sheet is None else None
        sheet = sheets[name or _named(list(sheets), options.sheet)]
        with damage_explained(".xlsx" if is_zip else ".xls"):
            rows = list(_rows(sheet, options.decimal or "."))
    width = max(map(len, rows), default=0)
    require_within_limits(size=8 * width * len(rows))
    text = io.StringIO()
    writer = csv.writer(text, delimiter="\t", lineterminator="\n")
    writer.writerows(row and row + [""] * (width - len(row)) for row in rows)
    return text.getvalue().encode()


def _xlsx_sheets(openpyxl: Any, raw: bytes) -> dict[str, _Sheet]:
    book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True, keep_links=False)

    def value(cell: Any) -> Any:
        if isinstance(cell.value, datetime.datetime):
            days = openpyxl.utils.datetime.to_excel(cell.value, book.epoch)
            return datetime.timedelta(days) if days < _LONGEST_DURATION else cell.value
        return cell.value

    def rows(sheet: Any) -> Iterator[tuple[list[Any], Callable[[int], str]]]:
        # Programs often declare a wrong size.
        sheet.reset_dimensions()
        for row in sheet.iter_rows():
            yield list(map(value, row)), partial(lambda row, i: row[i].number_format, row)

    return {s.title: _Sheet(s.sheet_state == "visible", partial(rows, s)) for s in book.worksheets}


def _xls_sheets(xlrd: Any, raw: bytes) -> dict[str, _Sheet]:
    settings = {"formatting_info": True, "ragged_rows": True, "logfile": io.StringIO()}
    book = xlrd.open_workbook(file_contents=raw, on_demand=True, **settings)

    def number_format(row: list[Any], column: int) -> str:
        return str(book.format_map[book.xf_list[row[column].xf_index].format_key].format_str)

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_DATE and cell.value < _LONGEST_DURATION:
            return datetime.timedelta(cell.value)
        if cell.ctype == xlrd.XL_CELL_DATE:
            return xlrd.xldate_as_datetime(cell.value, book.datemode)
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        # Whole numbers are stored as floats, and some are names.
        return (
            int(cell.value) if isinstance(cell.value, float) and cell.value % 1 == 0 else cell.value
        )

    def rows(name: str) -> Iterator[tuple[list[Any], Callable[[int], str]]]:
        for row in book.sheet_by_name(name).get_rows():
            yield list(map(value, row)), partial(number_format, row)

    sheets = {}
    for name in book.sheet_names():
        sheets[name] = _Sheet(not book.sheet_by_name(name).visibility, partial(rows, name))
        # A sheet has at most 65,536 rows of 256 cells, but a workbook may have many.
        book.unload_sheet(name)
    return sheets


def _fullest(sheets: dict[str, _Sheet], notices: list[str]) -> str:
    """The first visible sheet with the most rows of numbers at its top."""
    counts = {
        name: sum(sum(map(is_value, row)) > 1 for row in islice(_rows(sheet, "."), HEAD_LINES))
        for name, sheet in sheets.items()
    }
    name = max(counts, key=lambda n: (counts[n] > 1, sheets[n].is_visible, counts[n]))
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


def _rows(sheet: _Sheet, decimal: str) -> Iterator[list[str]]:
    size = 0
    in_percent: set[int] = set()
    for count, (values, format_of) in enumerate(sheet.rows(), 1):
        in_percent.update(i for i, v in enumerate(values) if isinstance(v, str) and "%" in v)
        # A cell that shows 51 % holds 0.51, which a heading in per cent would misname.
        for i in in_percent:
            if (
                i < len(values)
                and isinstance(values[i], int | float)
                and _is_percentage(format_of(i))
            ):
                values[i] = round(100 * values[i], 12)
        cells = trimmed([_as_text(value, decimal) for value in values])
        # One stored string can fill many cells, and one far cell makes a row long.
        size += max(8 * len(values), sum(map(len, cells)))
        require_within_limits(size=size, rows=count, columns=len(cells))
        yield cells


def _is_percentage(number_format: str) -> bool:
    """In quotes or after a backslash, the sign is only text."""
    return "%" in re.sub(r'"[^"]*"|\\.', "", number_format)


def _as_text(value: Any, decimal: str) -> str:
    if isinstance(value, int | float):
        return repr(value + 0).replace(".", decimal)  # The sum makes 1 of True.
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(round(value.total_seconds(), 6), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return "" if value is None else " ".join(str(value).split())
