"""The ways in which a cell can spell a number, a time stamp, a unit or a missing value."""

import re
from collections import Counter
from collections.abc import Iterable

from jaxbcd._files.table import Kind

MISSING = frozenset(
    ["", "-", "--", "---", "?", "na", "n/a", "n.a.", "#n/a", "#nv", "<na>"]
    + ["nan", "+nan", "-nan", "nat", "null", "none"]
)
_LOOKALIKES = str.maketrans("−–‒﹣－＋．，’\xa0\u2009\u202f", "-----+.,'   ")


def _number(decimal: str, thousands: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{thousands} ']\d{{3}})+)"
    return re.compile(rf"[-+]?(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eEdD][-+]?\d+)?")


NUMBER = {".": _number(".", ","), ",": _number(",", ".")}
NUMERAL = r"[-+]?\d+(?:[.,]\d+)?(?:[eE][-+]?\d+)?"  # Within a longer cell.
_INFINITY = re.compile(r"[-+]?inf(inity)?", re.IGNORECASE)

_DATE = (
    r"\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}|\d{8}(?=T)"
    r"|\d{1,2}\.?[- ][a-z]{3,9}\.?[- ]\d{2,4}|[a-z]{3,9}\.? \d{1,2},? \d{4}"
)
STAMP = re.compile(
    rf"(?:(?P<date>{_DATE})(?:,? +|[T_]|$))?"
    r"(?:(?P<clock>(?:(?:\d+ days? )?\d+:[0-5]\d(?::[0-5]\d(?::\d{3})?)?|(?<=T)\d{6})(?:[.,]\d+)?)"
    r" ?(?P<half>[ap]m)? ?(?P<zone>(?:UTC|GMT)?[-+]\d\d(?::?\d\d)?|[a-z]{1,5})?)?",
    re.IGNORECASE,
)

_SYMBOL = r"[pnuµμmcdhkMG]?(?:s|m|g|A|V|W|N|J|K|F|H|T|L|l|Pa|Hz|Nm|Wh|bar|rad|mol|Ω)"
_WORD = (
    r"(?i:(?:milli|micro|kilo|m)?(?:sec|second|min|minute|h|hr|hour|day|volt|amp|ampere|watt|ohm"
    r"|meter|metre|newton|count|degree|unit)s?|deg ?[CFK]?|[°º]? ?[CFK]|°|%|percent|pct|celsius"
    r"|kelvin|rpm|psi|ppm|dB|ft|in|lbf?|gpm|pH|a\.?u\.?|p\.?u\.?|ts|rn|smp|avg)"
)
_FACTOR = rf"(?:{_SYMBOL}|{_WORD})(?:\^?-?[1-4]|[²³])?"
KNOWN_UNIT = re.compile(rf"(?:1/)?{_FACTOR}(?:[/*·. ]{_FACTOR}){{0,4}}")
UNIT = re.compile(rf"\[.*\]|\(.*\)|[-=_ ]*|{KNOWN_UNIT.pattern}")


def plain(cell: str) -> str:
    """A cell without surrounding space, and with ASCII signs."""
    return (cell if cell.isascii() else cell.translate(_LOOKALIKES)).strip()


def kind_of(cell: str) -> Kind:
    cell = plain(cell)
    if cell.casefold() in MISSING:
        return "missing"
    if any(form.fullmatch(cell) for form in (*NUMBER.values(), _INFINITY)):
        return "number"
    if stamp := STAMP.fullmatch(cell):
        return "date" if stamp["date"] else "clock"
    return "text"


def usual_kind(cells: Iterable[str]) -> Kind:
    counts: Counter[Kind] = Counter(kind for kind in map(kind_of, cells) if kind != "missing")
    return max(counts, key=lambda kind: (counts[kind], kind != "text"), default="missing")


def is_value(cell: str) -> bool:
    return kind_of(cell) not in ("missing", "text")
