"""Choosing one of several tables in a text file."""

import re
from itertools import islice
from typing import NamedTuple

from jaxbcd._base.messages import Message, option
from jaxbcd._files.cells import is_value
from jaxbcd._files.names import bare, folded
from jaxbcd._files.options import Options, named_columns
from jaxbcd._files.records.parts import hints_at_frequency, part_of, says_frequency
from jaxbcd._files.table import Column, listed, quoted
from jaxbcd._files.text.rows import find_separator, split_rows, trimmed

_FEWEST_ROWS, _MOST_RUNS, _HEADER_LINES = 3, 10_000, 3
# Lines in a row that start with a number.
_RUN = re.compile(rb"^(?:[ \t,;|\"]*+[-+.]*+\d.*+\n?)++", re.MULTILINE)


class _Table(NamedTuple):
    """`start` is the offset of the lines above its header, and `end` that after its last row."""

    title: str
    names: list[str]
    first_cell: str
    header_line: int
    start: int
    end: int


def one_table(text: bytes, options: Options, is_sheet: bool, notices: list[str]) -> bytes:
    """The text with all other tables blanked, so that each line keeps its number."""
    tables = _tables_in(text)
    if len(tables) < 2:
        return text
    listing = listed([f"{number} {quoted(table.title)}" for number, table in enumerate(tables)], 40)
    if options.sheet is not None and not is_sheet:
        key = folded(str(options.sheet))
        fitting = (t for n, t in enumerate(tables) if key in (str(n), folded(t.title)))
        if (chosen := next(fitting, None)) is None:
            raise ValueError(
                Message(
                    f"There is no table {options.sheet!r}. "
                    f"Set {option('sheet')} to one of {listing}."
                )
            )
    else:
        wanted = {folded(key) for key in named_columns(options)}
        chosen = max(tables, key=lambda table: _merit(text, table, wanted))
        remedy = "." if is_sheet else Message(f", or set {option('sheet')}.")
        notices.append(
            f"It has the tables {listing}. Read the one whose names are on line "
            f"{chosen.header_line}. For another, name its columns" + remedy
        )
    return b"\n" * text.count(b"\n", 0, chosen.start) + text[chosen.start : chosen.end]


def _merit(text: bytes, table: _Table, wanted: set[str]) -> tuple[int, bool, int]:
    """First the names that were asked for, then a frequency response, then the length."""
    columns = [Column(name, "number") for name in table.names]
    has_axis = any(says_frequency(column) or hints_at_frequency(column) for column in columns)
    is_response = has_axis and any(part_of(column) in ("imag", "phase") for column in columns)
    names = {folded(form) for name in table.names for form in (name, bare(name))}
    return len(wanted & names), is_response, text.count(b"\n", table.start, table.end)


def _tables_in(text: bytes) -> list[_Table]:
    runs = [run.span() for run in islice(_RUN.finditer(text), _MOST_RUNS)]
    if not 1 < len(runs) < _MOST_RUNS:
        return []
    tables: list[_Table] = []
    top: set[str] = set()  # The lines above the latest table.
    above, line = 0, 1
    for start, end in runs:
        gap = text[above:start].decode().split("\n")[:-1]
        table = _table_below(gap, text[start : min(end, start + 20_000)], line, above, end)
        if table and (not tables or _is_another(table, tables[-1], gap, top)):
            # Export details above the first table may hold numbers too.
            tables.append(table if tables else table._replace(start=0))
            top = {"", *map(str.strip, gap)}
        elif tables:
            tables[-1] = tables[-1]._replace(end=end)
        line += text.count(b"\n", above, end)
        above = end
    return tables


def _table_below(gap: list[str], body: bytes, line: int, start: int, end: int) -> _Table | None:
    """None unless one of the last lines of the gap has a name for each column."""
    rows = body.decode(errors="ignore").splitlines(keepends=True)[:20]
    if len(rows) < _FEWEST_ROWS:
        return None
    separator = find_separator(rows)

    def cells_of(text: str) -> list[str]:
        try:
            return trimmed([c.strip() for c in next(split_rows([text + "\n"], separator))[1]])
        except ValueError:
            return []

    first = cells_of(rows[0].rstrip("\n"))
    filled = [index for index, text in enumerate(gap) if text.strip(' \t\f,;|"')]
    for index in filled[-_HEADER_LINES:]:
        names = cells_of(gap[index].lstrip("#% "))
        if len(names) == len(first) > 1 and len(set(names)) > 1 and not any(map(is_value, names)):
            titles = [cells_of(gap[i].lstrip("#% ")) for i in filled if i < index]
            title = next(filter(None, titles[-1] if titles else ()), ", ".join(filter(None, names)))
            return _Table(title, names, next(filter(None, first)), line + index, start, end)
    return None


def _is_another(table: _Table, last: _Table, gap: list[str], top: set[str]) -> bool:
    """A header may only start a new page, and one line of words may be a damaged row."""
    if table.names == last.names:
        return table.first_cell == last.first_cell or not top >= set(map(str.strip, gap))
    return len(gap) > 1 or len(table.names) != len(last.names)
