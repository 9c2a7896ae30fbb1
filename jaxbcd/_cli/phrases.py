"""Numbers, counts and names, as they are printed."""

import math

_MOST_DIGITS = 7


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


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}" + "s" * (count != 1)


def printable(text: str) -> str:
    """The user's text, less any power over the terminal."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def quoted(name: str) -> str:
    return f"'{printable(name)}'"


def _exponent(number: float, digits: int) -> int:
    """Its power of ten, once it is rounded to these digits."""
    return int(f"{number:.{digits - 1}e}".partition("e")[2])
