"""What every file format offers: a list of columns, and the numbers of the chosen ones."""

from collections.abc import Sequence
from typing import Literal, NamedTuple, Protocol

import numpy as np
from jaxtyping import Int, Num, Real

Kind = Literal["number", "complex", "date", "clock", "missing", "text"]
# "steady" rises evenly, as a clock does, and "counts" does so in whole steps of one.
# "spreads" rises by even ratios, as the frequencies of a sweep do. "stairs" rises but repeats, as
# a rounded clock does.
Trend = Literal["", "falls", "rises", "steady", "counts", "spreads", "stairs"]

RISING = ("rises", "steady", "counts", "spreads")
FEWEST_FOR_A_CLOCK = 8


class Point(NamedTuple):
    """Where on a structure a signal was measured, and what was measured there."""

    node: int
    direction: int  # ±1 to ±3 along X, Y and Z, ±4 to ±6 about them, and 0 for none.
    quantity: str = ""


class Column(NamedTuple):
    """A column of a file. `aliases` are its labels in the other header rows, if any."""

    name: str
    kind: Kind
    aliases: tuple[str, ...] = ()
    matrix: str = ""  # The variable that it is one column of.
    unit: str = ""  # Where the file gives it apart from the name.
    trend: Trend = ""
    role: Literal["", "input", "output"] = ""  # Where the format says so.
    spare: bool = False  # No default takes it while the other columns will do.
    route: "tuple[Column, Column] | None" = None  # The output and the input of a response.
    point: Point | None = None


class Period(NamedTuple):
    """A sampling period that a file states, and the name under which it does."""

    value: float
    unit: str
    source: str
    counter: int | None = None  # The column that counts these periods.


class Samples(NamedTuple):
    """The chosen columns, with NaN for what is missing, and where each row is in the file.

    `numbers` are those of the samples, where the file counts them.
    """

    signals: list[Num[np.ndarray, " rows"]]
    time: Real[np.ndarray, " rows"] | None
    places: Int[np.ndarray, " rows"]
    place_word: Literal["line", "sample"]
    numbers: Real[np.ndarray, " rows"] | None = None

    def place(self, row: int) -> str:
        return f"{self.place_word} {self.places[row]}"

    def rows(self, kept: slice | np.ndarray) -> "Samples":
        time, numbers = (None if axis is None else axis[kept] for axis in (self.time, self.numbers))
        signals = [values[kept] for values in self.signals]
        return Samples(signals, time, self.places[kept], self.place_word, numbers)


class Listing(Protocol):
    """Columns to choose from."""

    columns: list[Column]
    naming_hint: str  # What to add when a name is not found, or is there twice.


class Table(Listing, Protocol):
    """An opened file."""

    period: Period | None

    def load(
        self, signals: Sequence[int], time: Sequence[int], maskable: Sequence[int] = ()
    ) -> Samples:
        """`time` is no column, one column, or a column of dates and one of clock times.

        In the `maskable` signals, a status in words counts as a missing value.
        """

    def texts(self, index: int) -> list[str]:
        """A column as text, in the rows that `load` gives."""


def trend_of(values: Real[np.ndarray, " rows"]) -> Trend:
    """How a column moves, which tells an axis from a signal where its name does not."""
    values = values[np.isfinite(values)].astype(float)
    if len(values) < 2 or np.abs(values).max() > 1e300:
        return ""
    steps = np.diff(values)
    if len(values) >= FEWEST_FOR_A_CLOCK and steps.min() >= 0 and steps.any():
        if (steps == 1).all() and values[0] % 1 == 0:
            return "counts"
        line, step = np.linspace(values[0], values[-1], len(values), retstep=True)
        if np.abs(values - line).max() <= min(2, 0.02 * len(values)) * step:
            return "steady"
        if not steps.all():
            levels = np.count_nonzero(steps)
            is_straight = np.abs(values - line).max() <= steps.max() + 2 * step and levels > 3
            return "stairs" if is_straight or levels > 0.9 * len(steps) else ""
        if values[-1] > 10 * values[0] > 0:
            ratios = np.diff(np.log(values))
            if np.ptp(ratios) < 0.5 * np.median(ratios):
                return "spreads"
    return "rises" if steps.min() > 0 else "falls" if steps.max() < 0 else ""


def is_ordered(column: Column) -> bool:
    return column.trend not in ("", "stairs")


def heading(columns: Sequence[Column], index: int) -> str:
    """A column as results name it."""
    return columns[index].name or f"column {index}"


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
