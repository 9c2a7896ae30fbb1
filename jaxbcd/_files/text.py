"""Text tables: CSV, TSV and columns between spaces."""

import re
from collections.abc import Sequence
from itertools import islice
from operator import itemgetter
from typing import TYPE_CHECKING

import numpy as np

from jaxbcd._files.cells import kind_of
from jaxbcd._files.layout import find_layout, trimmed
from jaxbcd._files.numbers import as_floats, as_times, python_numbers, shows_mark
from jaxbcd._files.rows import Row, head_of, is_comment, lines_of, split_rows
from jaxbcd._files.table import Samples, label, listed, quoted

if TYPE_CHECKING:
    from pandas import Series

_SUMMARY = re.compile(r"(grand )?(totals?|sum|summe|mean|average|avg|min|max):?", re.IGNORECASE)


class TextTable:
    """A table in UTF-8, whose layout is judged from its first lines."""

    def __init__(
        self,
        text: bytes,
        code_page: str | None,
        decimal: str | None,
        dayfirst: bool | None,
        notices: list[str],
    ) -> None:
        self._text, self._decimal, self._dayfirst, self._notices = text, decimal, dayfirst, notices
        self._layout = find_layout(head_of(text), notices)
        self.columns = self._layout.columns
        line = self._layout.header_line
        self.naming_hint = f" The names are from line {line}." if line else ""
        if code_page and not all(column.name.isascii() for column in self.columns):
            self.naming_hint += f" If they are garbled, set the encoding option (now {code_page})."

    def load(self, signals: Sequence[int], time: Sequence[int]) -> Samples:
        cells = self._cells([*signals, *time])
        commas = any(
            shows_mark((row[index] for _, row in self._layout.first_rows if index < len(row)), ",")
            for index, column in enumerate(self.columns)
            if column.kind == "number"
        )
        values = [as_floats(python_numbers(cells[i], self._decimal, commas)) for i in signals]
        stamps = None
        if time and self.columns[time[0]].kind in ("date", "clock"):
            from jaxbcd._files.dates import as_seconds

            written = cells[time[0]]
            if len(time) == 2:
                written = (written.str.strip() + " " + cells[time[1]]).rename(cells[time[1]].name)
            stamps = as_seconds(written, self._dayfirst, self._notices)
        elif time:
            stamps = as_times(python_numbers(cells[time[0]], self._decimal, commas))
        return Samples(values, stamps, cells[signals[0]].index.to_numpy(), "line")

    def _cells(self, chosen: list[int]) -> dict[int, "Series"]:
        """The text of the chosen columns, indexed by line."""
        try:
            import pandas as pd
        except ImportError:
            raise ImportError(
                "Reading a text table needs pandas. Install it with pip install pandas, or with "
                'pip install ".[files]" in the folder of jaxbcd.'
            ) from None
        layout, pick = self._layout, itemgetter(*chosen)
        last = layout.first_rows[0]
        padded = layout.row_length > len(self.columns)
        lines, picked = [], []
        body = islice(lines_of(self._text), last[0] - 1, None)
        for row in split_rows(body, layout.separator, last[0]):
            line, cells = row
            if not "".join(cells).strip():
                continue
            if padded or len(cells) != layout.row_length:
                self._require_full(row)
            lines.append(line)
            picked.append(pick(cells))
            last = row
        self._note_gaps(np.array(lines))
        for row in dict([layout.first_rows[0], last]).items():
            self._check_edge(row)
        frame = pd.DataFrame(picked, index=lines, columns=chosen, dtype=object)
        return {index: frame[index].rename(label(self.columns, index)) for index in chosen}

    def _require_full(self, row: Row) -> None:
        """Refuse a row whose cells may have slipped into other columns."""
        line, cells = row
        filled, width, length = len(trimmed(cells)), len(self.columns), self._layout.row_length
        if filled != width and not (filled < width and len(cells) >= length):
            raise ValueError(
                f"Line {line} has {filled} cell(s), but the table has {width} columns: "
                f"{quoted(self._layout.separator.join(cells))}. Mend it, or delete the line if "
                "it is no data."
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
        is_top = line == self._layout.first_rows[0][0] and self._layout.header_line is None
        if words or (is_top and counted == [str(index) for index in range(len(counted))]):
            self._notices.append(
                f"Line {line} was read as a sample, but may be a row of labels: "
                f"{quoted(', '.join(cells))}. If so, delete it."
            )
