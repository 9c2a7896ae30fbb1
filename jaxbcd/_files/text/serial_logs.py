"""What a serial monitor shows, made into a plain table: stamps before lines, and name:value."""

import re
from collections import Counter

from jaxbcd._files.cells import KNOWN_UNIT, NUMERAL, is_value
from jaxbcd._files.names import hints_at_time, is_time
from jaxbcd._files.table import Column, listed
from jaxbcd._files.text.dialects import Plain, rewritten
from jaxbcd._files.text.rows import find_separator

_AFTER_ARROW = re.compile(r"(\d\d?:\d\d:\d\d)[.,:](\d{3}) ?-> ?(.*)")
_AFTER_BRACKETS = re.compile(r"\[((?:[-/.\d]{8,10}[ T])?\d+:\d\d:\d\d(?:\.\d+)?)\] ?(.*)")
_PAIR = re.compile(
    rf"[\s,;|>]*(?P<name>[^\W\d][^:=,;|\t]{{0,40}}?)\s*[:=]\s*(?P<value>{NUMERAL}|nan)(?![\d:])"
    # Before a single space, an unknown word is part of the next name.
    rf"(?: ?(?P<unit>[^\s\d:=,;|.+-][^\s:=,;|]*(?=\s*$|\s*[,;|\t]|\s\s)"
    rf"|{KNOWN_UNIT.pattern}(?= \w)))?"
)

Labels = tuple[tuple[str, str], ...]  # The name and the unit of each value of a line.


def serial_log(text: bytes, head: list[str], notices: list[str]) -> Plain | None:
    """The monitor's stamps become a last column, so that the others keep their numbers."""
    stamps, lines = zip(*(_stamp_and_rest(line.rstrip("\n")) for line in head), strict=True)
    later = [line for line in lines[len(lines) // 2 :] if line.strip()]
    is_stamped = 2 * sum(map(bool, stamps)) > sum(bool(line.strip()) for line in head)
    usual = Counter(_labelled(line)[0] for line in later[:50]).most_common(1)
    labels = usual[0][0] if usual and 2 * usual[0][1] > len(later[:50]) else ()
    if len(labels) < 2 and not is_stamped:
        return None
    separator = "\t" if labels else find_separator([line + "\n" for line in lines])
    if separator == " ":
        # The stamps are a column already.
        return Plain(rewritten(text, lambda _, line: _AFTER_BRACKETS.sub(r"\1 \2", line)))

    def cells_of(line: str) -> list[str]:
        if not labels:
            return line.rstrip().rstrip(separator).split(separator)
        own, values = _labelled(line)
        # A line that is cut short has the first of the labels.
        return values if own and own == labels[: len(own)] else [line]

    width = len(labels) or Counter(len(cells_of(line)) for line in later).most_common(1)[0][0]
    rows = list(map(cells_of, lines))
    top = next((n for n, row in enumerate(rows) if len(row) == width and is_value(row[0])), None)
    if top is None:
        return None
    headers = [n for n in range(top) if len(rows[n]) == width and not labels][-1:]
    if skipped := [n + 1 for n in range(top) if n not in headers and lines[n].strip()]:
        notices.append(f"Skipped line(s) {listed(skipped)}: the data starts on line {top + 1}.")
    names = [name for name, _ in labels] or [c.strip() for n in headers for c in rows[n]]
    columns = [Column(name, "number") for name in names]
    # The device's own clock is better than the time at which its lines arrived.
    has_clock = any(is_time(c, index) or hints_at_time(c) for index, c in enumerate(columns))
    keeps_stamps = is_stamped and not has_clock

    def change(number: int, line: str) -> str:
        stamp, rest = _stamp_and_rest(line)
        if number <= top or not rest.strip():
            return ""
        cells = cells_of(rest)
        if labels and not _labelled(rest)[0]:
            return rest.replace("\t", " ")
        return separator.join(cells + [stamp] * (keeps_stamps and len(cells) == width))

    names += ["time"] * (keeps_stamps and bool(names))
    return Plain(rewritten(text, change), tuple(names), tuple(unit for _, unit in labels))


def _stamp_and_rest(line: str) -> tuple[str, str]:
    if parts := _AFTER_ARROW.match(line):
        return f"{parts[1]}.{parts[2]}", parts[3]
    parts = _AFTER_BRACKETS.match(line)
    return (parts[1], parts[2]) if parts else ("", line)


def _labelled(line: str) -> tuple[Labels, list[str]]:
    """The labels and values of a line that holds nothing but name:value pairs."""
    pairs, end = [], 0
    while pair := _PAIR.match(line, end):
        pairs.append(pair)
        end = pair.end()
    if line[end:].strip(" \t,;|"):
        return (), []
    return tuple((p["name"], p["unit"] or "") for p in pairs), [p["value"] for p in pairs]
