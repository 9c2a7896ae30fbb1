"""What the name of a column tells in a table of frequencies: which part it is, and in what unit."""

import re
from typing import Literal

from jaxbcd._files.cells import KNOWN_UNIT
from jaxbcd._files.names import RADIANS_PER_SECOND, name_and_unit, words_of
from jaxbcd._files.table import Column

Part = Literal["", "complex", "real", "imag", "magnitude", "phase", "coherence", "std"]

_DEGREES, _RADIANS, _DECIBELS = r"deg|degs|degrees?|grad|°", r"rad|rads|radians?", r"db[a-z]{0,3}"
_LINEAR = r"abs|lin|linear|linmag|modulus|mod|zmod|ohms?|\|"
# In the order of precedence: "Phase std" is no phase.
_WORDS: dict[Part, str] = {
    "coherence": r"coh|coher\w*|kohärenz|gamma|γ",
    "std": r"std|stdev|stddev|sigma|σ",
    "imag": r"z?im|z?imag|imaginary|imaginär\w*|''",
    "real": r"z?re|z?real|realteil|'",
    "phase": r"phases?|ph|pha|phs|phi|φ|zphz|angle|ang|arg|fase|∠",
    "magnitude": r"(log|lin)?magn?|magnitudes?|gain|ampl?|amplitudes?|abs|z?mod|modulus|betrag|\|",
}
_FILLERS = "|".join([*_WORDS.values(), _DEGREES, _RADIANS, _DECIBELS, "part|lin|linear|log|of"])
_FREQUENCY = r"fr[eé][qc]u\w*|freqs?|frq|частота|频率|周波数"
_SPECTRUM = r"c?psd|[ac]sd|cps|cross|cross(power|spec\w*)|auto(power|spec\w*)|[psg][xyuf]{2}"
_HERTZ = re.compile(r"(?<![^\W\d_])([mkMKGg]?)(?i:hz|hertz)(?![^\W_])")


def _has(form: str, text: str) -> bool:
    return any(re.fullmatch(form, word) for word in words_of(text))


def _title(column: Column) -> str:
    return f"{column.name} {column.unit}"


def part_of(column: Column) -> Part:
    if column.kind != "number":
        return "complex" if column.kind == "complex" else ""
    name, unit = name_and_unit(column)
    # In "V(phi) magnitude" the first word only names the trace.
    for text in (re.sub(r"\S+\(\S+\) (?=\w)", "", name), name, unit):
        for part, form in _WORDS.items():
            if _has(form, text):
                return part
    if _has(_DECIBELS, _title(column)):
        return "magnitude"
    ending = unit.casefold() or "".join(words_of(name)[-1:])
    return "phase" if re.fullmatch(f"{_DEGREES}|{_RADIANS}", ending) else ""


def subject_of(column: Column) -> str:
    """What it is a part of: "CH2" for "CH2 Gain (dB)", and "V(out)" for "Re(V(out))"."""
    name = re.sub(r"/(?i:ohms?|deg|rad|db)$", "", name_and_unit(column)[0])
    rest = re.sub(rf"(?i)(?<![^\W\d_])(?:{_FILLERS})(?![^\W\d_])|['|]", "", name).strip(" _-:,./")
    rest = rest[1:-1] if rest.startswith("(") and rest.endswith(")") else rest
    return " ".join(rest.removesuffix("()").split())


def is_plain_std(column: Column) -> bool:
    """Whether it is the noise of a whole response or of its magnitude, and not of another part."""
    others = "|".join([_WORDS["phase"], _WORDS["real"], _WORDS["imag"], _DEGREES])
    return part_of(column) == "std" and not _has(others, _title(column))


def is_spectrum(column: Column) -> bool:
    """Whether it is named as a power spectrum or a cross-spectrum, such as PSD or Pxy."""
    return _has(_SPECTRUM, column.name) or bool(re.search(r"(?i)/ ?(√|sqrt|rt)?\(?hz", column.unit))


def is_negated(column: Column) -> bool:
    """Impedance analysers save -Im(Z) and -Phase."""
    return column.name.startswith(("-", "−"))


def in_decibels(column: Column) -> bool | None:
    """None where the header does not say."""
    if _has(_DECIBELS, _title(column)):
        return True
    unit = name_and_unit(column)[1]
    has_unit = KNOWN_UNIT.fullmatch(unit) or "/" in unit or column.name.endswith(("(-)", "[-]"))
    return False if has_unit or _has(_LINEAR, _title(column)) else None


def in_degrees(column: Column) -> bool | None:
    if _has(_DEGREES, _title(column)):
        return True
    return False if _has(_RADIANS, _title(column)) else None


def says_frequency(column: Column) -> bool:
    return column.kind == "number" and any(
        _has(_FREQUENCY, text) for text in (column.name, *column.aliases)
    )


def hints_at_frequency(column: Column) -> bool:
    """These also name forces and speeds."""
    return column.kind == "number" and bool(
        stated_frequency_unit(column) or usual_frequency_unit(column)
    )


def stated_frequency_unit(column: Column) -> str | None:
    if re.search(r"(?i)rad(ians)?( ?/ ?|_| per |_per_)s", _title(column)):
        return "rad/s"
    if _has("rpm", _title(column)):
        return "rpm"
    found = _HERTZ.search(re.sub(r"(?i)^(freq(uency)?|f)(?=[mkg]?hz)", "", _title(column)))
    # In lower case, mhz may be milli or mega.
    if not found or found[0] == "mhz":
        return None
    unit = {"K": "k", "g": "G"}.get(found[1], found[1]) + "Hz"
    return unit if unit in RADIANS_PER_SECOND else None


def usual_frequency_unit(column: Column) -> str | None:
    """By the convention that f is in Hz and ω in rad/s."""
    name = (column.matrix.rpartition(".")[2] or column.name).casefold()
    units = {"f": "Hz", "w": "rad/s", "wout": "rad/s", "omega": "rad/s", "ω": "rad/s"}
    return None if column.unit else units.get(name)
