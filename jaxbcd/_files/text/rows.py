"""Splitting text into rows that know their line, and finding the separator to do it with.

The `csv` module splits the rows, as `pandas.read_csv` pads short ones and keeps no line numbers.
"""

import csv
import io
import re
from collections.abc import Iterable, Iterator
from itertools import islice

from jaxbcd._files.cells import kind_of
from jaxbcd._files.limits import MAX_COLUMNS, require_within_limits

Row = tuple[int, list[str]]

HEAD_LINES = 1000
_HEAD_CHARACTERS = 300_000
_SEPARATORS = "\t;,| "
_DECLARATION = re.compile(r'"?sep=(.)"?[,;\t ]*$', re.IGNORECASE)
# Spreadsheet errors (#N/A, #DIV/0!, ####) start like comments, but stand in rows of data. So
# does the unit of a count, in a row of units.
_COMMENT = re.compile(
    r"\s*(?:%|//|```|\*(?: +[^\W\d]|\s*$)"
    r"|#(?!N/A|NV\b|[A-Z/0]+[!?]|#+\s*[,;\t]|#+ +[-+.\d]|(?<=\t#)\t))"
)
_JOINED_NUMBERS = re.compile(r"[-+.\d][-+.:\deE]*(?:[\s;,|]+[-+.:\deE]*)+")


def lines_of(text: bytes) -> Iterator[str]:
    return io.TextIOWrapper(io.BytesIO(text), encoding="utf-8", newline="\n")


def head_of(text: bytes) -> list[str]:
    """The first lines, from which the layout is judged: fewer of them if they are long."""
    head: list[str] = []
    characters = 0
    # The lines of another table above this one are blank.
    blank = len(text) - len(text.lstrip(b"\n"))
    for line in islice(lines_of(text), blank + HEAD_LINES):
        if len(line) > MAX_COLUMNS:
            explicit = max(map(line.count, _SEPARATORS.strip(" ")))
            require_within_limits(columns=explicit or len(line.split()))
        head.append(line)
        characters += len(line)
        if characters > _HEAD_CHARACTERS + blank and len(head) >= blank + 10:
            break
    return head


def is_comment(line: str) -> bool:
    return bool(_COMMENT.match(line) or _DECLARATION.match(line))


def split_rows(lines: Iterable[str], separator: str, first: int = 1) -> Iterator[Row]:
    """Each row with the number of its first line. Comments and empty lines have no cells."""
    lines = ("\n" if not line[0].isdigit() and is_comment(line) else line for line in lines)
    if separator == " ":
        lines = (" ".join(line.split()) + "\n" for line in lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    line = first
    try:
        for cells in reader:
            following = first + reader.line_num
            if following > line + 1 and _swallows_rows(cells, separator):
                raise csv.Error("it runs on into the next rows")
            yield line, cells
            line = following
    except csv.Error as error:
        raise ValueError(
            f"Line {line} has an unclosed quote or an overlong cell ({error}). Mend that cell."
        ) from None


def trimmed(cells: list[str]) -> list[str]:
    """The cells up to the last that is not blank."""
    end = len(cells)
    while end and not cells[end - 1].strip():
        end -= 1
    return cells[:end]


def _swallows_rows(cells: list[str], separator: str) -> bool:
    """Whether a cell of several lines holds data, and not just a long remark."""
    inner_lines = (line for cell in cells for line in cell.split("\n")[1:])
    return any(separator in line and _is_data(line.split(separator)) for line in inner_lines)


def _is_data(cells: list[str]) -> bool:
    kinds = [kind_of(cell) for cell in cells]
    texts = kinds.count("text")
    return len(kinds) - texts >= 2 and texts + kinds.count("missing") < len(kinds)


def find_separator(head: list[str]) -> str:
    """The separator that the file declares, or else the first to split most lines into values."""
    if head and (declared := _DECLARATION.match(head[0])):
        return declared[1]
    scores = {mark: sum(_splits_well(line, mark) for line in head) for mark in _SEPARATORS}
    best = max(scores.values())
    if not best:
        return max(_SEPARATORS, key=lambda mark: sum(mark in line for line in head))
    return next(mark for mark, score in scores.items() if score > 0.6 * best)


def _splits_well(line: str, separator: str) -> bool:
    if separator not in (line.expandtabs() if separator == " " else line):
        return False
    try:
        _, cells = next(split_rows([line], separator))
    except ValueError:
        return False  # It is refused later, with its line number.
    return _is_data(cells) and not any(_is_miscut(cell.strip(), separator) for cell in cells)


def _is_miscut(cell: str, separator: str) -> bool:
    """Splitting "1,5 2,5" at commas gives two numbers, but leaves "5 2" between them."""
    if separator == " " and cell.endswith((",", ";")):
        return True
    if not _JOINED_NUMBERS.fullmatch(cell):
        return False
    # Between commas, "5 200" is two numbers sooner than one with its thousands set off.
    kind = kind_of(cell)
    return kind == "text" or (kind == "number" and separator == "," and " " in cell)
