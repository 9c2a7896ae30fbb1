"""From the names, numbers and ranges that a user gives to the columns that they stand for."""

import re
from collections.abc import Iterable
from itertools import groupby
from numbers import Integral

from jaxbcd._files.names import bare, folded, spaced
from jaxbcd._files.options import Key
from jaxbcd._files.table import Listing, listed, quoted

_RANGE = re.compile(r"(-?\d+)?:(-?\d+)?(?::(-?[1-9]\d*))?")


def contents(table: Listing) -> str:
    """The sentence that lists the columns."""
    columns = table.columns
    names = []
    for matrix, group in groupby(range(len(columns)), lambda index: columns[index].matrix):
        indices = list(group)
        if matrix and len(indices) > 3:
            names.append(f"{indices[0]} to {indices[-1]} {quoted(matrix)}")
        else:
            names += [
                f"{index} {quoted(columns[index].name)}"
                + " (empty)" * (columns[index].kind == "missing")
                for index in indices
            ]
    unnamed = f"0 to {len(columns) - 1}, with no names"
    listing = listed(names, 40) if any(column.name for column in columns) else unnamed
    return f"The columns are {listing}." + table.naming_hint


def refusal(table: Listing, message: str) -> ValueError:
    return ValueError(message + " " + contents(table))


def find_all(table: Listing, keys: Iterable[Key]) -> list[int]:
    return [index for key in keys for index in find(table, key)]


def find_one(table: Listing, key: Key, role: str) -> int:
    found = find(table, key)
    if len(found) > 1:
        raise refusal(table, f"The {role} is one column, but {key!r} has several. Choose one.")
    return found[0]


def find(table: Listing, key: Key) -> list[int]:
    """The column that a name or number stands for, or those of a range or a matrix."""
    count = len(table.columns)
    if isinstance(key, str):
        if found := named(table, key):
            return found
        if ends := _RANGE.fullmatch(key.replace(" ", "")):
            key = slice(*(end and int(end) for end in ends.groups()))
        elif not re.fullmatch(r"\s*-?\d+\s*", key):
            raise refusal(table, f"No column is named {quoted(key)}. {_remedy(table, key)}")
    elif not isinstance(key, Integral | slice) or isinstance(key, bool):
        raise refusal(table, f"A {type(key).__name__} is no column. Use a name or a number.")
    if isinstance(key, slice):
        is_whole = all(isinstance(end, Integral | None) for end in (key.start, key.stop, key.step))
        if not is_whole or not range(count)[key]:
            raise refusal(table, "The range holds no column. Count from 0, and leave its end out.")
        return list(range(count)[key])
    if not -count <= int(key) < count:
        raise refusal(table, f"There is no column {int(key)}. Count from 0.")
    return [int(key) % count]


def _remedy(table: Listing, key: str) -> str:
    """A log can have more columns than a message can list."""
    alike = [quoted(c.name) for c in table.columns if key.strip() and folded(key) in folded(c.name)]
    return (
        f"These have it in their names: {listed(alike, 40)}."
        if alike
        else "Use a name or a number."
    )


def named(table: Listing, key: str) -> list[int]:
    """The columns with this name, if any."""
    columns = table.columns
    if whole := [i for i, column in enumerate(columns) if key and column.matrix == key]:
        return whole
    wanted = folded(key).lstrip("#% ")
    # From the strictest match down, so that "t" and "T" can be told apart.
    for matches in (
        [spaced(column.name) == spaced(key) for column in columns],
        [folded(column.name) == wanted for column in columns],
        [folded(column.matrix) == wanted for column in columns],
        [bare(column.name).casefold() == wanted for column in columns],
        [not wanted.isdigit() and wanted in map(folded, c.aliases) for c in columns],
    ):
        found = [index for index, match in enumerate(matches) if match and key.strip()]
        matrices = {columns[index].matrix for index in found}
        if len(found) > 1 and (len(matrices) > 1 or "" in matrices):
            raise refusal(table, f"Several columns are named {quoted(key)}. Choose them by number.")
        if found:
            return found
    return []


def key_for(table: Listing, index: int) -> Key:
    """What to suggest for a column: its name, if that is its own and easy to type."""
    names = [folded(column.name) for column in table.columns]
    name = table.columns[index].name
    is_plain = re.fullmatch(r"\w[\w .()/\[\]]{0,60}", name) and names.count(names[index]) == 1
    return name if is_plain else index
