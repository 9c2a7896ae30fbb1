"""Touchstone files of any number of ports, in versions 1 and 2."""

import re
from itertools import islice
from typing import Any

import numpy as np
from jaxtyping import Complex

from jaxbcd._files.binary.arrays import ArrayTable
from jaxbcd._files.limits import Budget, require_within_limits
from jaxbcd._files.records.forms import as_complex
from jaxbcd._files.table import Column, quoted
from jaxbcd._files.text.rows import HEAD_LINES, lines_of

_SETTING = r"(?P<unit>[KMG]?HZ)|(?P<kind>[SYZGH])|(?P<form>RI|MA|DB)|R (?P<ohms>[-+.\dE]+)"
_DEFAULTS = {"unit": "GHZ", "kind": "S", "form": "MA", "ohms": "50"}
_FORMS = {"RI": "real-imag", "MA": "abs-deg", "DB": "db-deg"}
_KEYWORD = re.compile(r"\[([^\]]*)\]\s*(.*)")
# Version 1 divides each parameter by this power of the reference resistance.
_POWERS: dict[str, Any] = {"S": 0, "Z": 1, "Y": -1, "H": [[1, 0], [0, -1]], "G": [[-1, 0], [0, 1]]}
_NOISE_VALUES = 5

Rows = list[tuple[int, list[float]]]  # Each with the number of its line.


def touchstone_table(text: bytes, name: str, notices: list[str]) -> ArrayTable | None:
    """None if it is no such file. Up to two ports, each parameter is an output."""
    if (settings := _settings(text, name)) is None:
        return None
    keywords, rows = _parsed(text)
    is_first_version = "VERSION" not in keywords
    # In version 1, noise parameters follow those of a two-port with no keyword.
    if is_first_version and len(rows[0][1]) == 9:
        noise = [row for row in rows if len(row[1]) == _NOISE_VALUES]
        if noise and rows[-len(noise) :] == noise and noise[0][1][0] <= rows[-len(noise) - 1][1][0]:
            rows, keywords["NOISE DATA"] = rows[: -len(noise)], ""
    if "NOISE DATA" in keywords:
        notices.append("Left out its noise parameters.")
    hertz, matrix = _network(rows, keywords, _FORMS[settings["form"]])
    kind, ports = settings["kind"], matrix.shape[-1]
    if is_first_version and np.shape(_POWERS[kind]) in ((), (ports, ports)):
        matrix = matrix * float(settings["ohms"]) ** np.array(_POWERS[kind])
    table = ArrayTable()
    table.add("Frequency", hertz, unit=settings["unit"])
    for source, target in np.ndindex(ports, ports):
        title, values = (
            f"{kind}{target + 1}{'_' * (ports > 9)}{source + 1}",
            matrix[:, target, source],
        )
        if ports > 2:
            route = tuple(Column(f"port {port + 1}", "complex") for port in (target, source))
            table.add(title, values, route=route)
        elif settings["form"] == "RI":
            table.add(f"{title} real", values.real)
            table.add(f"{title} imag", values.imag)
        else:
            table.add(f"{title} abs", abs(values))
            table.add(f"{title} phase", np.angle(values, deg=True), unit="deg")
    return table


def _content(line: str) -> str:
    return " ".join(line.partition("!")[0].upper().split())


def _settings(text: bytes, name: str) -> dict[str, str] | None:
    """From a line such as "# MHz S DB R 50", any part of which may be left out."""
    contents = filter(None, map(_content, islice(lines_of(text), 10 * HEAD_LINES)))
    first = next(contents, "")
    is_declared = first.startswith("[VERSION]")
    line = next(contents, "") if is_declared else first
    if not line.startswith("#") or re.sub(_SETTING, "", line[1:]).strip():
        return None
    found = {str(m.lastgroup): m[str(m.lastgroup)] for m in re.finditer(_SETTING, line)}
    is_named = re.search(r"(?i)\.[syzgh]\d+p$", name)
    return _DEFAULTS | found if is_declared or is_named or len(found) >= 3 else None


def _parsed(text: bytes) -> tuple[dict[str, str], Rows]:
    keywords: dict[str, str] = {}
    rows: Rows = []
    is_data, size = True, 0
    for number, line in enumerate(map(_content, lines_of(text)), 1):
        if keyword := _KEYWORD.match(line):
            keywords[keyword[1]], is_data = keyword[2], keyword[1] == "NETWORK DATA"
        elif line and is_data and not line.startswith("#"):
            size += 8 * (line.count(" ") + 1)
            require_within_limits(size=size)
            try:
                rows.append((number, list(map(float, line.replace(",", ".").split()))))
            except ValueError:
                raise ValueError(
                    f"Line {number} has {quoted(line)}, which is no row of numbers. Mend it."
                ) from None
    if not rows:
        raise ValueError("It is a Touchstone file with no data. Export it again.")
    return keywords, rows


def _network(
    rows: Rows, keywords: dict[str, str], form: str
) -> tuple[np.ndarray, Complex[np.ndarray, "lines ports ports"]]:
    shape = keywords.get("MATRIX FORMAT", "FULL")
    if keywords.get("NUMBER OF PORTS", "").isdigit():
        ports = int(keywords["NUMBER OF PORTS"])
    else:
        # Parameters come in pairs, so only a line that starts with a frequency has an odd count.
        end = next((i for i, (_, row) in enumerate(rows) if i and len(row) % 2), len(rows))
        ports = round((sum(len(row) for _, row in rows[:end]) // 2) ** 0.5)
    width = 1 + (2 * ports**2 if shape == "FULL" else ports * (ports + 1))
    require_within_limits(columns=2 * ports**2)
    ends = np.cumsum([len(row) for _, row in rows])
    is_misfit = (ends - 1) // width != np.r_[0, ends[:-1]] // width
    if not ports or is_misfit.any() or ends[-1] % width:
        line = rows[int(is_misfit.argmax()) if is_misfit.any() else -1][0]
        raise ValueError(
            f"Up to line {line}, its numbers do not add up to the {width} that each frequency of "
            f"{ports} port(s) has. Mend it, or export it again."
        )
    Budget().charge((int(ends[-1]) // width, width))
    numbers = np.concatenate([row for _, row in rows]).reshape(-1, width)
    values = as_complex(numbers[:, 1::2], numbers[:, 2::2], form)
    if shape == "FULL":
        matrix = values.reshape(-1, ports, ports)
        is_by_column = ports == 2 and keywords.get("TWO-PORT DATA ORDER") != "12_21"
        return numbers[:, 0], matrix.swapaxes(1, 2) if is_by_column else matrix
    matrix = np.zeros((len(values), ports, ports), complex)
    targets, sources = np.tril_indices(ports) if shape == "LOWER" else np.triu_indices(ports)
    matrix[:, targets, sources] = matrix[:, sources, targets] = values
    return numbers[:, 0], matrix
