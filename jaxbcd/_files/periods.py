"""The sampling period that a file states beside its data, as a period or as a rate."""

import math
import re
from collections.abc import Iterable

from jaxbcd._files.names import SECONDS, as_time_unit
from jaxbcd._files.table import Period

_SAMPLE = r"(?:sampl(?:e|ing)|scan)[ _]?"
_PERIOD = (
    rf"ts|dt|delta[ _]?[xt]|[xt]?[ _]?increment|[xt]inc|tinterval|hresolution|time[ _]?step"
    rf"|{_SAMPLE}(?:interval|period|time)"
)
_RATE = rf"fs|sr|srate|{_SAMPLE}(?:rate|freq(?:uency)?)"
_STATEMENT = re.compile(
    rf"(?:^|\t)[#%/ ]*(?P<name>{_PERIOD}|{_RATE}) ?(?:[(\[](?P<before>[^()\[\]]*)[)\]])?[:=\s]+"
    r"\+?(?P<value>\d*[.,]?\d+(?:e[-+]?\d+)?)(?![\d.,:/])"
    # The unit follows in the same cell, or is all of the next.
    r"(?:(?: ?|\t(?=\S+\s*(?:\t|$)))(?P<after>[^\W\d][\w/]*))?",
    re.IGNORECASE,
)
_RATE_UNIT = re.compile(r"(?:([kKMG]?)(?i:hz|sa?/s|sps|samples/s(?:ec)?))?")
_MULTIPLES = {None: 1, "": 1, "k": 1e3, "K": 1e3, "M": 1e6, "G": 1e9}


def names_a_period(name: str) -> bool:
    """Or a rate."""
    return bool(re.fullmatch(f"{_PERIOD}|rate|{_RATE}", name, re.IGNORECASE))


def period_in_variables(scalars: dict[str, float], units: dict[str, str]) -> Period | None:
    leaves = ((name, name.rpartition(".")[2], value) for name, value in scalars.items())
    return _agreed(_stated(name, leaf, value, units.get(name, "")) for name, leaf, value in leaves)


def period_in_lines(lines: Iterable[str]) -> Period | None:
    """From export details such as "Sample rate: 8 kHz", with tabs between their cells."""
    return _agreed(
        _stated(
            found["name"],
            found["name"],
            float(found["value"].replace(",", ".")),
            found["before"] or found["after"] or "",
        )
        for line in lines
        for found in _STATEMENT.finditer(line)
        # 1,000 may be one or a thousand.
        if not re.fullmatch(r"[1-9]\d{0,2},\d{3}", found["value"])
    )


def _stated(source: str, name: str, value: float, unit: str) -> Period | None:
    if not 0 < value < math.inf:
        return None
    if re.fullmatch(_PERIOD, name, re.IGNORECASE):
        if known := as_time_unit(unit):
            return Period(value * SECONDS[known], "s", source)
        return None if unit else Period(value, "", source)
    if names_a_period(name) and (per := _RATE_UNIT.fullmatch(unit)):
        return Period(1 / (value * _MULTIPLES[per[1]]), "s", source)
    return None


def _agreed(statements: Iterable[Period | None]) -> Period | None:
    """The first, unless another contradicts it."""
    periods = [period for period in statements if period]
    agree = all(math.isclose(period.value, periods[0].value, rel_tol=1e-3) for period in periods)
    return periods[0] if periods and agree else None
