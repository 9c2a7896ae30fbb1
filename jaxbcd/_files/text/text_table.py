"""Text tables: CSV, TSV and columns between spaces."""

import re
from collections.abc import Sequence
from functools import partial
from itertools import islice
from operator import itemgetter
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from jaxbcd._base.extras import extra
from jaxbcd._base.messages import Message, option
from jaxbcd._files.cells import kind_of
from jaxbcd._files.names import row_counter
from jaxbcd._files.options import Options
from jaxbcd._files.periods import period_in_lines
from jaxbcd._files.table import Column, Kind, Period, Samples, label, listed, quoted
from jaxbcd._files.text.dialects import (
    Plain,
    labview,
    ltspice,
    rigol,
    row_names,
    units_in_cells,
    yokogawa,
)
from jaxbcd._files.text.layout import Layout, find_layout
from jaxbcd._files.text.numbers import as_times, counts_in, python_numbers, shows_mark, signal_in
from jaxbcd._files.text.rows import Row, head_of, is_comment, lines_of, split_rows, trimmed
from jaxbcd._files.text.serial_logs import serial_log
from jaxbcd._files.text.tables import one_table

if TYPE_CHECKING:
    from pandas import Series

_SUMMARY = re.compile(r"(grand )?(totals?|sum|summe|mean|average|avg|min|max):?", re.IGNORECASE)
_WORD = re.compile(r"[^\W\d_]{2}")
_DETAILS_BESIDE = 5


def stamps_in(
    cells: list["Series"], kind: Kind, options: Options, commas_nearby: bool, notices: list[str]
) -> Float[np.ndarray, " rows"]:
    """Time from one column of text, or from one of dates and one of clock times."""
    if kind not in ("date", "clock"):
        return as_times(python_numbers(cells[0], options.decimal, commas_nearby))
    from jaxbcd._files.text.dates import as_seconds, joined

    return as_seconds(joined(*cells) if len(cells) == 2 else cells[0], options.dayfirst, notices)


def _as_plain(text: bytes, options: Options, is_sheet: bool, notices: list[str]) -> Plain:
    if not (head := head_of(text)):
        return Plain(text)
    dialects = (
        partial(labview, notices=notices),
        rigol,
        yokogawa,
        ltspice,
        partial(serial_log, notices=notices),
        row_names,
        units_in_cells,
    )
    plain = next(filter(None, (dialect(text, head) for dialect in dialects)), None)
    return plain or Plain(one_table(text, options, is_sheet, notices))


def _described(columns: list[Column], plain: Plain) -> list[Column]:
    """With the names and units that the dialect took out of the text."""
    names, units = dict(enumerate(plain.names)), dict(enumerate(plain.units))
    return [
        column._replace(
            name=names.get(index, column.name),
            unit=units.get(index) or column.unit,
            spare=index in plain.spare,
        )
        for index, column in enumerate(columns)
    ]


def _stated_period(head: list[str], layout: Layout) -> Period | None:
    """From the export details above the data, or beside its first rows."""
    lines = head[: layout.first_rows[0][0] + _DETAILS_BESIDE]
    if layout.separator != " ":
        lines = [line.replace(layout.separator, "\t") for line in lines]
    return period_in_lines(line.replace('"', "") for line in lines)


class TextTable:
    """A table in UTF-8, whose layout is judged from its first lines."""

    def __init__(
        self,
        text: bytes,
        code_page: str | None,
        options: Options,
        notices: list[str],
        is_sheet: bool = False,
    ) -> None:
        plain = _as_plain(text, options, is_sheet, notices)
        self._loaded: dict[int, Series] = {}
        self._text, self._options, self._notices = plain.text, options, notices
        head = head_of(plain.text)
        self._layout = find_layout(head, notices)
        self._has_names = bool(plain.names or self._layout.header_line)
        self.columns = _described(self._layout.columns, plain)
        self.period = plain.period or _stated_period(head, self._layout)
        line = self._layout.header_line
        self.naming_hint = f" The names are from line {line}." if line else ""
        self.naming_hint += self._near_numbers()
        if code_page and not all(column.name.isascii() for column in self.columns):
            self.naming_hint += Message(
                f" If they are garbled, set {option('encoding')} (now {code_page})."
            )

    def _near_numbers(self) -> str:
        """Say why a column of cells such as (5.2) or 5.2- is not one of numbers."""
        for index, column in enumerate(self.columns):
            for line, cells in self._layout.first_rows[:20] if column.kind == "text" else ():
                cell = "".join(cells[index : index + 1]).strip()
                if re.search(r"\d[.,]\d", cell) and kind_of(cell) == "text":
                    where = label(self.columns, index)
                    return f" Line {line} has {quoted(cell)} in {where}, which is no plain number."
        return ""

    def load(
        self, signals: Sequence[int], time: Sequence[int], maskable: Sequence[int] = ()
    ) -> Samples:
        counter = None if time else row_counter(self.columns)
        cells = self._cells([*signals, *time, *[counter or 0] * (counter is not None)])
        commas = any(
            shows_mark((row[index] for _, row in self._layout.first_rows if index < len(row)), ",")
            for index, column in enumerate(self.columns)
            if column.kind == "number"
        )
        decimal, stamps = self._options.decimal, None
        values = [
            signal_in(cells[i], decimal, commas, i in maskable, self._notices) for i in signals
        ]
        if time:
            written, kind = [cells[index] for index in time], self.columns[time[0]].kind
            stamps = stamps_in(written, kind, self._options, commas, self._notices)
        numbers = None if counter is None else counts_in(cells[counter])
        return Samples(values, stamps, cells[signals[0]].index.to_numpy(), "line", numbers)

    def texts(self, index: int) -> list[str]:
        return [cell.strip() for cell in self._cells([index])[index]]

    def _cells(self, chosen: list[int]) -> dict[int, "Series"]:
        """The text of the chosen columns, indexed by line."""
        if unread := [index for index in dict.fromkeys(chosen) if index not in self._loaded]:
            self._loaded |= self._read(unread)
        return self._loaded

    def _read(self, chosen: list[int]) -> dict[int, "Series"]:
        pd = extra("pandas", "Reading a table")
        layout, pick = self._layout, itemgetter(*chosen)
        last = layout.first_rows[0]
        padded = layout.row_length > len(self.columns)
        lines: list[int] = []
        picked, misfit, repeated, chatter = [], None, [], []
        body = islice(lines_of(self._text), last[0] - 1, None)
        for row in split_rows(body, layout.separator, last[0]):
            line, cells = row
            if not "".join(cells).strip():
                continue
            if cells in layout.titles:
                repeated.append(line)
                continue
            fits = (not padded and len(cells) == layout.row_length) or self._is_full(cells)
            if not (fits and cells[0][-1:].isdigit()) and self._is_chatter(cells, fits):
                chatter.append(row)
                continue
            if misfit:
                raise self._misfit_error(misfit)
            if not fits:
                misfit = row
                continue
            lines.append(line)
            picked.append(pick(cells))
            last = row
        if misfit:
            # A logger that is stopped leaves half a line.
            if len(misfit[1]) >= len(self.columns) or not lines:
                raise self._misfit_error(misfit)
            self._notices.append(
                f"Left out the last line, {misfit[0]}, which is cut short: "
                f"{quoted(layout.separator.join(misfit[1]))}."
            )
        if repeated:
            self._notices.append(
                f"Skipped line(s) {listed(repeated)}, which repeat the header. If another run "
                "starts there, save each in a file of its own."
            )
        if chatter:
            self._notices.append(
                f"Skipped line(s) {listed([line for line, _ in chatter])} among the data, as "
                f"messages. The first is {quoted(layout.separator.join(chatter[0][1]))}."
            )
        if not lines:
            raise ValueError("It has no whole row of numbers. Save a row for each sample.")
        self._note_gaps(np.array(lines))
        for row in dict([layout.first_rows[0], last]).items():
            self._check_edge(row)
        frame = pd.DataFrame(picked, index=lines, columns=chosen, dtype=object)
        return {index: frame[index].rename(label(self.columns, index)) for index in chosen}

    def _is_chatter(self, cells: list[str], fits: bool) -> bool:
        """Whether it is a message of the device, such as "WiFi connected", and no damaged row."""
        words = [cell.strip() for cell in cells if kind_of(cell) == "text"]
        if not any(_WORD.search(word) for word in words) or _SUMMARY.fullmatch(words[0]):
            return False
        numbers = sum(kind_of(cell) == "number" for cell in cells)
        if not fits:
            expected = sum(column.kind == "number" for column in self.columns)
            return 2 * numbers <= expected or numbers < len(words)
        # A sentence may happen to have a piece for each column.
        is_prose = self._layout.separator == " " or any(" " in word for word in words)
        starts_wrong = self.columns[0].kind != "text" and kind_of(cells[0]) == "text"
        return starts_wrong and is_prose and len(set(words)) > max(numbers, 1)

    def _is_full(self, cells: list[str]) -> bool:
        """Whether no cell can have slipped into another column."""
        filled, width = len(trimmed(cells)), len(self.columns)
        return filled == width or (filled < width and len(cells) >= self._layout.row_length)

    def _misfit_error(self, row: Row) -> ValueError:
        line, cells = row
        return ValueError(
            f"Line {line} has {len(trimmed(cells))} cell(s), but the table has "
            f"{len(self.columns)} columns: {quoted(self._layout.separator.join(cells))}. Mend it, "
            "or delete the line if it is no data."
        )

    def _note_gaps(self, lines: np.ndarray) -> None:
        """Tell of lines among the data that may have been samples."""
        gaps = np.setdiff1d(np.arange(lines[0], lines[-1]), lines, assume_unique=True)
        between = set(gaps.tolist())
        if not between:
            return
        blank = " \n" + self._layout.separator + '"'
        skipped = [
            number
            for number, line in enumerate(lines_of(self._text), 1)
            if number in between
            and (is_comment(line) or line.strip(" \n") and not line.strip(blank))
        ]
        if skipped:
            self._notices.append(
                f"Skipped line(s) {listed(skipped)} among the data, as comments or empty rows."
            )

    def _check_edge(self, row: Row) -> None:
        """Names that are numbers, and totals, could pass for the first and the last sample."""
        line, cells = row[0], [cell.strip() for cell in row[1][: len(self.columns)]]
        words = [
            cell
            for cell, column in zip(cells, self.columns, strict=True)
            if column.kind not in ("text", "missing") and kind_of(cell) == "text"
        ]
        if words and _SUMMARY.fullmatch(words[0]):
            raise ValueError(
                f"Line {line} has {quoted(words[0])}, so it is a summary and not a sample. "
                "Delete the line."
            )
        counted = cells[1:] if not cells[0] else cells
        is_top = line == self._layout.first_rows[0][0] and not self._has_names
        if words or (is_top and counted == [str(index) for index in range(len(counted))]):
            self._notices.append(
                f"Line {line} was read as a sample, but may be a row of labels: "
                f"{quoted(', '.join(cells))}. If so, delete it."
            )
