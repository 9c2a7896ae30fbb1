"""A record with the names and units of its signals."""

from collections.abc import Sequence
from typing import NamedTuple

from jaxbcd._files.names import name_and_unit
from jaxbcd._files.table import Column, Point, heading
from jaxbcd._records.data import Data
from jaxbcd._records.frequency import FrequencyData


class Signals(NamedTuple):
    """Some columns: their names without units, their units or "", and both as the file has them."""

    names: tuple[str, ...] = ()
    units: tuple[str, ...] = ()
    headings: tuple[str, ...] = ()
    points: tuple[Point | None, ...] = ()

    @classmethod
    def of(cls, columns: Sequence[Column], chosen: Sequence[int]) -> "Signals":
        """A column with no name is called "column 2"."""
        titled = [columns[index]._replace(name=heading(columns, index)) for index in chosen]
        return cls(
            *zip(
                *((*name_and_unit(column), column.name, column.point) for column in titled),
                strict=True,
            )
        )


class Headings(NamedTuple):
    """The names as the file has them, with any unit in brackets."""

    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    time: str | None = None


class Reading(NamedTuple):
    """A record, the names and units of its columns ("" if unknown), and what to tell the user."""

    data: Data | FrequencyData
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    input_units: tuple[str, ...]
    output_units: tuple[str, ...]
    time_unit: str
    headings: Headings
    time: str | None = None
    references: tuple[str, ...] = ()
    notices: tuple[str, ...] = ()
    # Where the inputs and the outputs are on a structure, if the file says.
    input_points: tuple[Point, ...] = ()
    output_points: tuple[Point, ...] = ()

    @classmethod
    def of(
        cls, data: Data | FrequencyData, inputs: Signals, outputs: Signals, time_unit: str
    ) -> "Reading":
        headings = Headings(inputs.headings, outputs.headings)
        return cls(
            data,
            inputs.names,
            outputs.names,
            inputs.units,
            outputs.units,
            time_unit,
            headings,
            input_points=tuple(filter(None, inputs.points)),
            output_points=tuple(filter(None, outputs.points)),
        )

    @property
    def output(self) -> str:
        """The name of the first output."""
        return self.outputs[0]
