"""The user's names and units, as text that a picture can hold."""

from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple, TypeVar

import numpy as np

from jaxbcd._results.wording import gain_unit
from jaxbcd.plot._canvas import matplotlib, width_of

Drawn = TypeVar("Drawn")

_LONGEST_NAME = 20
_LONGEST_UNIT = 10
# A page has room for this many outputs side by side.
_MOST_DETAILED = 4


class Labels(NamedTuple):
    """Names and units, made short and `literal`."""

    outputs: list[str]
    inputs: list[str]
    output_units: list[str]
    input_units: list[str]
    time_unit: str
    hertz: bool

    @classmethod
    def of(
        cls,
        shape: tuple[int, int],
        output_names: Any = None,
        input_names: Any = None,
        output_units: Any = None,
        input_units: Any = None,
        time_unit: str | None = None,
        hertz: bool = False,
    ) -> "Labels":
        return cls(
            names_of("output", output_names, shape[0]),
            names_of("input", input_names, shape[1]),
            _units_of("output", output_units, shape[0]),
            _units_of("input", input_units, shape[1]),
            literal(shortened(time_unit or "", _LONGEST_UNIT)),
            hertz,
        )

    @property
    def time(self) -> str:
        return with_unit("time", self.time_unit)

    @property
    def frequency_unit(self) -> str:
        if not self.time_unit:
            return f"{'cycles' if self.hertz else 'rad'} per time unit"
        if not self.hertz:
            return f"rad/{self.time_unit}"
        return {"s": "Hz", "ms": "kHz", "µs": "MHz"}.get(self.time_unit, f"cycles/{self.time_unit}")

    @property
    def frequency(self) -> str:
        return with_unit("frequency", self.frequency_unit)

    def scaled(self, omega: Any) -> Any:
        """In the unit of `frequency`."""
        return omega / (2 * np.pi if self.hertz else 1)

    def detailed(self, worst: int) -> list[int]:
        """The outputs that a report shows in detail: all of a few, or else the `worst`."""
        return list(range(len(self.outputs))) if len(self.outputs) <= _MOST_DETAILED else [worst]

    def gain_unit(self, output: int, column: int) -> str:
        """Empty unless the output's unit is known."""
        top = self.output_units[output]
        return top and gain_unit(top, self.input_units[column])


def with_unit(name: str, unit: str, between: str = " ") -> str:
    is_stated = name.endswith((f"({unit})", f"[{unit}]"))
    return f"{name}{between}({unit})" if unit and not is_stated else name


def literal(text: object) -> str:
    """The user's text, safe from being read as mathematics or as a hidden label."""
    escaped = str(text).replace("$", r"\$")
    return " " * escaped.startswith("_") + escaped


def shortened(text: object, most: int) -> str:
    """On one line. Long names would crowd out the picture, and their ends tell them apart."""
    line = "".join(letter if letter.isprintable() else " " for letter in str(text))
    if width_of(line) <= most:
        return line
    cuts = (f"{line[: n // 2]}…{line[len(line) - (n - 1) // 2 :]}" for n in range(most, 1, -1))
    return next(cut for cut in cuts if width_of(cut) <= most)


def tick_names(kind: str, names: Sequence[str]) -> list[str]:
    """For an axis that is labelled `kind`, on which "output 3" is just "3"."""
    return [str(n) if name == f"{kind} {n}" else name for n, name in enumerate(names)]


def names_of(kind: str, names: Sequence[str] | None, count: int) -> list[str]:
    if names is None:
        return [f"{kind} {number}" for number in range(count)] if count > 1 else [kind]
    names = [names] if isinstance(names, str) else list(names)
    if len(names) < count:
        raise ValueError(f"There are {len(names)} names for {count} {kind}s. Name each {kind}.")
    return [literal(shortened(name, _LONGEST_NAME + 4 * (count == 1))) for name in names[:count]]


def _units_of(kind: str, units: Sequence[str] | None, count: int) -> list[str]:
    units = [units or ""] * count if units is None or isinstance(units, str) else list(units)
    if len(units) < count:
        raise ValueError(
            f"There are {len(units)} units for {count} {kind}s. Give one, or one each."
        )
    return [literal(shortened(unit or "", _LONGEST_UNIT)) for unit in units[:count]]


def with_fonts(drawn: Drawn) -> Drawn:
    """Axes or a figure, in which characters that the font lacks fall back on one that has them."""
    fonts, first = matplotlib("font_manager"), np.ravel(np.array(drawn, object))[0]
    for text in first.figure.findobj(matplotlib("text").Text):
        if text.get_text().isascii():
            continue
        font = fonts.get_font(fonts.findfont(text.get_fontproperties()))
        lacking = {c for c in text.get_text() if not (c.isascii() or font.get_char_index(ord(c)))}
        if others := sorted({name for letter in lacking if (name := _family_with(letter))}):
            text.set_fontweight("normal")  # A bold face has fewer characters.
            text.set_fontfamily(list(dict.fromkeys([*text.get_fontfamily(), *others])))
    return drawn


@cache
def _family_with(letter: str) -> str | None:
    fonts = matplotlib("font_manager")
    plain = (f for f in fonts.fontManager.ttflist if f.style == "normal" and f.weight == 400)
    for entry in sorted(plain, key=lambda font: ("Sans" not in font.name, font.name)):
        # These hold placeholders, or TeX's symbols under the codes of other letters.
        if entry.name.replace(" ", "").startswith(("LastResort", "cm")):
            continue
        try:
            if fonts.get_font(entry.fname).get_char_index(ord(letter)):
                return entry.name
        except (OSError, RuntimeError):
            continue  # It was removed since matplotlib listed it, or has no outlines.
    return None
