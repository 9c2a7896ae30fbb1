"""Turning a column of text into numbers, exactly, with either decimal mark."""

import re
from collections.abc import Iterable
from contextlib import suppress
from decimal import Decimal
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float

from jaxbcd._base.messages import Message, option
from jaxbcd._files.cells import MISSING, NUMBER, plain
from jaxbcd._files.options import OpenQuestion
from jaxbcd._files.table import Trend, quoted, trend_of

if TYPE_CHECKING:
    from pandas import Series

_OTHER_MARK = {".": ",", ",": "."}
_TO_PYTHON = {
    mark: str.maketrans(mark + "dD", ".ee", other + " '") for mark, other in _OTHER_MARK.items()
}
# From here up, a float64 holds a time stamp to worse than a tenth of a nanosecond.
_LATE_START = 1e6
# Words with no number but a code in brackets, as in "I/O Timeout" or "[-11059] No Good Data".
_STATUS = re.compile(r"(?!(?i:[-+]?inf))(?:\[-?\d+\])?\D*[^\W\d_]\D*|#DIV/0!")


def cell_error(cells: "Series", line: int, fault: str, **suggestion: Any) -> ValueError:
    """`cells` is named after its column, and indexed by line. `suggestion` has options to try."""
    message = f"Line {line} has {quoted(cells[line].strip())} in {cells.name}, " + fault
    return OpenQuestion(message, suggestion) if suggestion else ValueError(message)


def trend_in(cells: Iterable[str]) -> Trend:
    """That of the cells that are numbers, before their decimal mark is settled."""
    values = []
    for cell in cells:
        with suppress(ValueError):
            values.append(float(plain(cell).replace(",", ".")))
    return trend_of(np.array(values))


def shows_mark(cells: Iterable[str], mark: str) -> bool:
    """Whether a cell is a number only if `mark` is the decimal mark."""
    own, other = NUMBER[mark].fullmatch, NUMBER[_OTHER_MARK[mark]].fullmatch
    return any(own(cell) and not other(cell) for cell in map(plain, cells))


def signal_in(
    cells: "Series", decimal: str | None, commas_nearby: bool, is_maskable: bool, notices: list[str]
) -> Float[np.ndarray, " rows"]:
    try:
        return as_floats(python_numbers(cells, decimal, commas_nearby))
    except ValueError:
        words = {cell for cell in set(cells) if _STATUS.fullmatch(cell.strip())}
        is_status = cells.isin([word for word in words if plain(word).casefold() not in MISSING])
        if not is_maskable or not is_status.any():
            raise
    line = is_status.idxmax()
    notices.append(
        f"Took {is_status.sum()} cell(s) of {cells.name} with words in place of a number as "
        f"missing. The first is {quoted(cells[line].strip())}, on line {line}."
    )
    return as_floats(python_numbers(cells.mask(is_status, ""), decimal, commas_nearby))


def counts_in(cells: Iterable[str]) -> Float[np.ndarray, " rows"] | None:
    """Those of a counter, unless it is damaged."""
    try:
        return np.array([float(cell) for cell in cells])
    except ValueError:
        return None


def python_numbers(cells: "Series", decimal: str | None, commas_nearby: bool) -> "Series":
    """The cells as Python spells floats. `commas_nearby`: other columns have decimal commas."""
    # Most columns need no look at each cell.
    expected = decimal or ("," if commas_nearby else ".")
    joined = "".join(cells.tolist())
    if _OTHER_MARK[expected] not in joined and "_" not in joined:
        pointed = cells.str.replace(",", ".") if expected == "," else cells
        with suppress(ValueError):
            as_floats(pointed)
            return pointed
    cells = cells.map(plain)
    present = cells[[cell.casefold() not in MISSING for cell in cells.tolist()]]
    mark = decimal or _decimal_mark(present, commas_nearby)
    texts = present.tolist()
    for line, text in zip(present.index, texts, strict=True):
        if not NUMBER[mark].fullmatch(text):
            fault = "which is not a finite number. Mend it, or delete the line if it is no data."
            if NUMBER[_OTHER_MARK[mark]].fullmatch(text):
                fault = Message(
                    f"but the decimal mark is {mark!r}. Mend it, or set {option('decimal')}."
                )
            raise cell_error(cells, line, fault)
    respelt = present.map(lambda text: text.translate(_TO_PYTHON[mark]))
    return respelt.astype(object).reindex(cells.index, fill_value="nan")


def as_floats(numbers: "Series") -> Float[np.ndarray, " rows"]:
    # Python's own conversion rounds correctly, which that of pandas does not.
    return numbers.to_numpy(dtype=object).astype(float)


def _decimal_mark(cells: "Series", commas_nearby: bool) -> str:
    texts = cells.tolist()
    marked = {mark: [text for text in texts if mark in text] for mark in ".,"}
    shown = [mark for mark in ".," if shows_mark(marked[mark], mark)]
    if shown:
        mark = max(shown, key=lambda mark: len(marked[mark]))
    else:
        mark = "," if commas_nearby else "."
    # The other mark groups thousands, but only a cell like 1.234,5 or 1.234.567 proves it.
    other = _OTHER_MARK[mark]
    if not shows_mark(marked[other], mark):
        for text in marked[other]:
            if all(form.fullmatch(text) for form in NUMBER.values()):
                raise cell_error(
                    cells,
                    cells.index[texts.index(text)],
                    Message(
                        f"where {other!r} may mark decimals or thousands. Set {option('decimal')} "
                        "to the decimal mark, '.' or ','."
                    ),
                    decimal=other,
                )
    return mark


def as_times(numbers: "Series") -> Float[np.ndarray, " rows"]:
    """Time stamps; late ones, like Unix times, count from the first so as to keep every digit."""
    stamps = as_floats(numbers)
    if abs(stamps[0]) < _LATE_START or len(stamps) < 2 or not np.isfinite(stamps).all():
        return stamps
    first = Decimal(numbers.iloc[0])
    elapsed = np.array([float(Decimal(text) - first) for text in numbers.tolist()])
    # Stamps printed from floats carry their binary rounding, which is not jitter.
    even, period = np.linspace(0, elapsed[-1], len(elapsed), retstep=True)
    rounding = min(2 * np.spacing(abs(stamps[0])), 0.01 * period)
    is_rounded = (elapsed % 1).any() and np.abs(elapsed - even).max() <= rounding
    return even if is_rounded else elapsed
