"""What every file format offers: a list of columns, and the numbers of the chosen ones."""

from collections.abc import Sequence
from typing import Literal, NamedTuple, Protocol

import numpy as np
from jaxtyping import Int, Real

Kind = Literal["number", "date", "clock", "missing", "text"]


class Column(NamedTuple):
    """A column of a file. `aliases` are its labels in the other header rows, if any."""

    name: str
    kind: Kind
    aliases: tuple[str, ...] = ()
    matrix: str = ""  # The variable that it is one column of.


class Samples(NamedTuple):
    """The chosen columns, with NaN for what is missing, and where each row is in the file."""

    signals: list[Real[np.ndarray, " rows"]]
    time: Real[np.ndarray, " rows"] | None
    places: Int[np.ndarray, " rows"]
    place_word: Literal["line", "sample"]

    def place(self, row: int) -> str:
        return f"{self.place_word} {self.places[row]}"


class Table(Protocol):
    """An opened file."""

    columns: list[Column]
    naming_hint: str  # What to add when a name is not found, or is there twice.

    def load(self, signals: Sequence[int], time: Sequence[int]) -> Samples:
        """`time` is no column, one column, or a column of dates and one of clock times."""


def label(columns: Sequence[Column], index: int) -> str:
    """A column as messages name it."""
    return f"column {quoted(columns[index].name) if columns[index].name else index}"


def quoted(text: str) -> str:
    """A user's text, short and on one line."""
    return repr(text if len(text) <= 60 else text[:57] + "...")


def listed(items: Sequence[object], most: int = 5) -> str:
    """The first few items, and how many more there are."""
    more = f" and {len(items) - most} more" if len(items) > most else ""
    return ", ".join(map(str, items[:most])) + more
