"""The units of a record, and of what is derived from it."""

import re
from typing import NamedTuple

import numpy as np

from jaxbcd._files.names import SECONDS
from jaxbcd._files.reading import Reading
from jaxbcd._records.frequency import FrequencyData
from jaxbcd._results.quantities import Quantity
from jaxbcd._results.wording import gain_unit, rate_unit


class Units(NamedTuple):
    """Each is "" if the file does not state it."""

    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    time: str

    @classmethod
    def of(cls, reading: Reading) -> "Units":
        return cls(reading.input_units, reading.output_units, reading.time_unit)

    @property
    def duration(self) -> str:
        return self.time or "time units"

    @property
    def frequency(self) -> str:
        return "Hz" if self.time in SECONDS else "cycles per time unit"

    @property
    def frequency_scale(self) -> float:
        """One cycle per unit of time, in `frequency`."""
        return 1 / SECONDS.get(self.time, 1.0)

    def band_of(self, response: FrequencyData) -> tuple[float, float]:
        lines = np.asarray(response.hertz) * self.frequency_scale
        return float(lines.min()), float(lines.max())

    def expressed(self, quantity: Quantity) -> tuple[Quantity, str]:
        """With its unit. Damping is a ratio."""
        if quantity.kind == "frequency":
            value, std = (self.frequency_scale * x for x in (quantity.value, quantity.std))
            return quantity._replace(value=value, std=std), self.frequency
        if quantity.kind == "gain":
            ratio = gain_unit(self.outputs[quantity.output or 0], self.inputs[quantity.input or 0])
            return quantity, rate_unit(ratio, self.time, quantity.integrators)
        return quantity, "" if quantity.kind == "damping" else self.duration

    def stated_in(self, text: str) -> str:
        """A notice of the library, which knows no unit of time and so takes it for seconds."""

        def converted(found: re.Match[str]) -> str:
            return f"({float(found[1]) * self.frequency_scale:.4g} {self.frequency})"

        text = re.sub(r"\((\d[\d.]*(?:e[-+]\d+)?) Hz\)", converted, text)
        return text.replace("rad per time unit", f"rad/{self.time}") if self.time else text
