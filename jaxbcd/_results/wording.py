"""Numbers, counts, units and paragraphs, as results, the command and pictures all write them."""

import math
import re
import textwrap
from collections.abc import Sequence
from typing import Any

_MOST_DIGITS = 7
_NUMBERED = re.compile(r"(?<![\w'])((?i:in|out)put(?:s|\(s\))?) (\d+(?:(?:, | and )\d+)*)\b")


def wrapped(text: str, width: int, first: str = "", rest: str = "  ") -> list[str]:
    """A flag is never broken at its hyphens, nor a number parted from its per cent sign."""
    joined = text.replace(" %", "\N{NO-BREAK SPACE}%")
    lines = textwrap.wrap(
        joined, width, initial_indent=first, subsequent_indent=rest, break_on_hyphens=False
    )
    return [line.replace("\N{NO-BREAK SPACE}%", " %") for line in lines]


def paragraph(text: str, first: str = "  ", rest: str = "  ") -> str:
    return "\n".join(wrapped(text, 96, first, rest))


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}" + "s" * (count != 1)


def gain_unit(output: str, drive: str) -> str:
    """Each unit is "" if it is not known."""
    if output and drive:
        return "/".join(f"({u})" if set(u) & set("/ ·*") else u for u in (output, drive))
    return f"per {drive}" if drive else output and f"{output} per unit of input"


def rate_unit(unit: str, time: str, power: int) -> str:
    """That of a derivative in time."""
    per = f" per {time or 'time unit'}" + f"^{power}" * (power > 1)
    return (unit + per * bool(power)).strip()


def in_words(items: Any) -> str:
    """As in "1, 2 and 3"."""
    *first, last = map(str, items)
    return f"{', '.join(first)} and {last}" if first else last


def with_names(text: str, inputs: Sequence[str], outputs: Sequence[str]) -> str:
    """A notice calls signals by their numbers, as in "outputs 1 and 2". These are their names."""

    def named(found: re.Match[str]) -> str:
        names = inputs if found[1].lower().startswith("in") else outputs
        known = {str(number): name for number, name in enumerate(names)}
        return f"{found[1]} " + re.sub(r"\d+", lambda at: known.get(at[0], at[0]), found[2])

    return _NUMBERED.sub(named, text)


def with_error(value: float, std: float) -> str:
    """The error to two digits, and the value to the same place. An error of zero is none."""
    if not (math.isfinite(value) and math.isfinite(std)):
        return f"{value:.3g} ± unknown"
    if not std:
        return f"{value:.6g}"
    size, place = _exponent(max(abs(value), std), _MOST_DIGITS), _exponent(std, 2) - 1
    if size - place >= _MOST_DIGITS:
        return f"{value:.{_MOST_DIGITS}g} ± {std:.1g}"
    power = 0 if -4 <= size < _MOST_DIGITS - 1 else size
    pair = (round(x, -place) / 10.0**power + 0.0 for x in (value, std))
    text = " ± ".join(f"{x:.{max(power - place, 0)}f}" for x in pair)
    return f"({text})e{power}" if power else text


def _exponent(number: float, digits: int) -> int:
    """Its power of ten, once it is rounded to these digits."""
    return int(f"{number:.{digits - 1}e}".partition("e")[2])
