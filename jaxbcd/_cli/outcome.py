"""All that a run of the command found."""

from dataclasses import dataclass
from functools import cached_property

from jaxbcd._base.messages import for_command
from jaxbcd._cli.phrases import printable, quoted
from jaxbcd._cli.record import Record
from jaxbcd._cli.times import Window
from jaxbcd._cli.units import Units
from jaxbcd._files.reading import Reading
from jaxbcd._records.data import Data
from jaxbcd._results.quantities import Quantity, quantities
from jaxbcd._results.result import Result
from jaxbcd._results.wording import with_names
from jaxbcd._selection.ranking import Selection
from jaxbcd._tuning.controller import Controller
from jaxbcd._tuning.wording import LoopUnits
from jaxbcd._validation import Validation


@dataclass(frozen=True)
class Trial:
    """A model tested on a record. The reading holds only the times within `window`, if any."""

    file: str
    reading: Reading
    window: Window | None
    record: Record
    validation: Validation

    @property
    def units(self) -> Units:
        return Units.of(self.reading)

    def reworded(self, advice: str) -> str:
        """The library's advice, with flags, and with the record's units and names."""
        text = self.units.stated_in(for_command(advice))
        return with_names(
            text, list(map(quoted, self.reading.inputs)), list(map(quoted, self.reading.outputs))
        )


@dataclass(frozen=True)
class Outcome(Trial):
    """That of a fit.

    Attributes:
        is_searched: Whether the structure was chosen from the data, and not given.
        refusal: Why there is no `controller`, if one was asked for.
    """

    selection: Selection
    is_searched: bool
    controller: Controller | None
    refusal: str | None

    @property
    def result(self) -> Result:
        return self.selection.best

    @property
    def loop_units(self) -> LoopUnits:
        return LoopUnits(
            *map(printable, (self.units.inputs[0], self.units.outputs[0], self.units.time))
        )

    @cached_property
    def quantities(self) -> list[tuple[Quantity, str]]:
        """Each with its unit."""
        return list(map(self.units.expressed, quantities(self.result)))

    def is_too_fast(self, quantity: Quantity) -> bool:
        """Whether it is a frequency above half the sampling rate, which may be an alias."""
        if quantity.kind != "frequency" or not isinstance(data := self.reading.data, Data):
            return False
        return quantity.value > self.units.frequency_scale / (2 * float(data.dt))
