"""Choosing the input, output and time columns: by name, by number, or by a safe default."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from numbers import Integral
from typing import NamedTuple

from jaxbcd._files.table import Table, label, listed, quoted

Key = str | int

_TIME_UNIT = r"([mnuμ]?s|m?secs?|(milli)?seconds?|min(ute)?s?|h|hrs?|hours?|days?|utc)"
_TIME_NAME = re.compile(
    r"(t|tout|time|times|(date|elapsed|unix|epoch)[ _]?time|time[ _]?stamps?|elapsed|seconds|zeit"
    rf"|temps|tiempo)([ _/]+{_TIME_UNIT}| ?[(\[]{_TIME_UNIT}[)\]])?"
)
_BRACKETED_UNIT = re.compile(r" ?[(\[][^()\[\]]*[)\]]$")


class Choice(NamedTuple):
    inputs: list[int]
    output: int
    time: list[int]  # None, one, or a column of dates and one of clock times.


def choose(
    table: Table,
    inputs: Sequence[Key] | None,
    output: Key | None,
    time: Key | None,
    has_dt: bool,
    notices: list[str],
) -> Choice:
    columns = table.columns
    ins = [index for key in inputs or () for index in _find(table, key)]
    outs = [] if output is None else _find_one(table, output, "output")
    times = [] if time is None else _find_one(table, time, "time")
    named = [*ins, *outs, *times]
    if repeated := [index for index in named if named.count(index) > 1]:
        raise _refusal(table, f"The {label(columns, repeated[0])} is chosen twice. Choose it once.")
    free = [index for index in range(len(columns)) if index not in named]
    timelike = [index for index in free if _is_time(table, index)]
    if has_dt and timelike:
        notices.append(f"The dt option is used in place of {label(columns, timelike[0])}.")
    elif not has_dt:
        times = _time_columns(table, times, timelike)

    # Among named columns, one with no name is a row index.
    has_names = any(column.name for column in columns)
    candidates = [
        index
        for index in free
        if index not in timelike
        and columns[index].kind == "number"
        and (columns[index].name or index or not has_names)
    ]
    if not ins or not outs:
        ins, outs = _default_signals(table, ins, outs, candidates)
        guessed = [index for index in (*ins, *outs) if index not in named]
        for index in guessed:
            if columns[index].name:
                _find(table, columns[index].name)  # Refuses a name that is there twice.
        unused = set(free) - {*guessed, *timelike}
        if (len(guessed) > 1 and outs[0] < max(ins)) or any(columns[i].name for i in unused):
            notices.append(
                f"Took {listed([label(columns, index) for index in ins])} as input and "
                f"{label(columns, outs[0])} as output. Set the inputs and output options to choose."
            )
    for index in (*ins, *outs):
        if columns[index].kind in ("date", "clock"):
            raise _refusal(table, f"The {label(columns, index)} holds times. Choose a signal.")
    return Choice(ins, outs[0], times)


def _refusal(table: Table, message: str) -> ValueError:
    columns = table.columns
    names = [f"{index} {quoted(column.name)}" for index, column in enumerate(columns)]
    unnamed = f"0 to {len(columns) - 1}, with no names"
    contents = listed(names, 40) if any(column.name for column in columns) else unnamed
    return ValueError(f"{message} The columns are {contents}.{table.naming_hint}")


def _spaced(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).split())


def _folded(name: str) -> str:
    return _spaced(name).casefold()


def _bare(name: str) -> str:
    """A name without its unit, or the mark that made its line look like a comment."""
    return _BRACKETED_UNIT.sub("", _spaced(name)).lstrip("#% ")


def _find(table: Table, key: Key) -> list[int]:
    """The column that a name or number stands for, or all the columns of a matrix."""
    columns = table.columns
    if isinstance(key, str):
        if whole := [i for i, column in enumerate(columns) if key and column.matrix == key]:
            return whole
        wanted = _folded(key).lstrip("#% ")
        # From the strictest match down, so that "t" and "T" can be told apart.
        for matches in (
            [_spaced(column.name) == _spaced(key) for column in columns],
            [_folded(column.name) == wanted for column in columns],
            [_folded(column.matrix) == wanted for column in columns],
            [_bare(column.name).casefold() == wanted for column in columns],
            [not wanted.isdigit() and wanted in map(_folded, c.aliases) for c in columns],
        ):
            found = [index for index, match in enumerate(matches) if match and key.strip()]
            matrices = {columns[index].matrix for index in found}
            if len(found) > 1 and (len(matrices) > 1 or "" in matrices):
                raise _refusal(
                    table, f"Several columns are named {quoted(key)}. Choose them by number."
                )
            if found:
                return found
        if not re.fullmatch(r"\s*-?\d+\s*", key):
            raise _refusal(table, f"No column is named {quoted(key)}. Use a name or a number.")
    elif not isinstance(key, Integral) or isinstance(key, bool):
        raise _refusal(table, f"A {type(key).__name__} is no column. Use a name or a number.")
    if not -len(columns) <= int(key) < len(columns):
        raise _refusal(table, f"There is no column {int(key)}. Count from 0.")
    return [int(key) % len(columns)]


def _find_one(table: Table, key: Key, role: str) -> list[int]:
    found = _find(table, key)
    if len(found) > 1:
        raise _refusal(table, f"The {role} is one column, but {key!r} has several. Choose one.")
    return found


def _is_time(table: Table, index: int) -> bool:
    name, kind = table.columns[index].name, table.columns[index].kind
    if kind in ("date", "clock"):
        return True
    # Further right, a capital T is more likely a temperature.
    return bool(_TIME_NAME.fullmatch(_folded(name))) and not (name == "T" and index > 0)


def _time_columns(table: Table, named: list[int], timelike: list[int]) -> list[int]:
    """The time column, after the column of its dates if those are kept apart."""
    stamps = sorted({*named, *timelike}, key=lambda index: table.columns[index].kind != "date")
    pair = [index for index in stamps if table.columns[index].kind in ("date", "clock")]
    is_pair = [table.columns[index].kind for index in pair] == ["date", "clock"]
    if is_pair and set(named or timelike) <= set(pair):
        return pair
    if len(named or timelike) == 1:
        return named or timelike
    raise _refusal(
        table,
        f"{'Several columns look' if timelike else 'No column looks'} like time. Set the time "
        "option to the time column, or the dt option to the sampling period.",
    )


def _default_signals(
    table: Table, ins: list[int], outs: list[int], candidates: list[int]
) -> tuple[list[int], list[int]]:
    names = {index: _bare(table.columns[index].name) for index in (*candidates, *outs)}
    inputlike = _named_like_inputs(names.items())
    if not outs:
        others = [index for index in candidates if index not in inputlike]
        if len(others) == 1 and (len(candidates) > 1 or ins):
            outs = others
        elif len(candidates) == (1 if ins else 2):
            outs = candidates[-1:]
    rest = [index for index in candidates if index not in outs]
    if not ins and outs and (len(rest) == 1 or set(rest) <= inputlike):
        ins = rest
    if ins and outs:
        return ins, outs
    if len(candidates) < (not ins) + (not outs):
        raise _refusal(table, "It has too few columns of numbers. Save an input and an output.")
    raise _refusal(
        table, "It is not clear which columns to use. Set the inputs and output options."
    )


def _named_like_inputs(names: Iterable[tuple[int, str]]) -> set[int]:
    names = list(names)
    # A capital U is a voltage, unless it comes with a Y.
    letter = "[uU]" if any(name in ("y", "Y") for _, name in names) else "u"
    return {i for i, name in names if re.fullmatch(rf"{letter}[ _]?\d*|(?i:input).*", name)}
