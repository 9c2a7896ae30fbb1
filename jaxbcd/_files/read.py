"""From a file or a frame to a `Data` or a `FrequencyData`."""

import os
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Literal

from jaxbcd._base.messages import Message, message_of, option
from jaxbcd._files.formats import is_frame, open_table
from jaxbcd._files.options import Form, Key, OpenQuestion, checked_options
from jaxbcd._files.reading import Reading
from jaxbcd._files.records.domain import frequency_column
from jaxbcd._files.records.frequency_record import frequency_record
from jaxbcd._files.records.tags import by_tag
from jaxbcd._files.records.time_record import time_record
from jaxbcd._filters import Hold
from jaxbcd._records.data import Data
from jaxbcd._records.frequency import FrequencyData
from jaxbcd._results.wording import in_words

if TYPE_CHECKING:
    from pandas import DataFrame


def read(
    path: "str | os.PathLike[str] | DataFrame",
    *,
    inputs: Key | Sequence[Key] | None = None,
    output: Key | Sequence[Key] | None = None,
    reference: Key | Sequence[Key] | None = None,
    time: Key | None = None,
    dt: float | None = None,
    rate: float | None = None,
    hold: Hold = "zoh",
    frequency: Key | None = None,
    frequency_unit: str | None = None,
    form: Form | None = None,
    sheet: str | int | None = None,
    decimal: Literal[".", ","] | None = None,
    dayfirst: bool | None = None,
    encoding: str | None = None,
) -> Data | FrequencyData:
    """Read a time record or a frequency response from a file or a pandas frame.

    Columns go by name, in any letter case, by number from 0, or by a range such as `"2:30"`, which
    leaves its end out. Empty output cells are masked. Whatever is skipped, masked or assumed comes
    with a warning.

    Args:
        path: A text table, an Excel workbook, a .mat, HDF5, .npy, .npz, Parquet, WAV, TDMS,
            ULog, Touchstone or Universal file, or a pandas frame.
        inputs: The input column, or a list of them. Of two signals, the one that drives the
            other is the default, and the first if that does not show.
        output: The output column, or a list of them.
        reference: The columns from outside a feedback loop, as in `Data`.
        time: The column of time stamps, unless its name, unit or dates make it obvious.
        dt: The sampling period, in place of a time column or the period that the file states.
        rate: The samples per second, in place of `dt`.
        hold: The input between samples, as in `Data`.
        frequency: The column of frequencies, unless its name makes it obvious.
        frequency_unit: `"Hz"`, `"mHz"`, `"kHz"`, `"MHz"`, `"GHz"`, `"rad/s"` or `"rpm"`, where the
            header leaves it open.
        form: What the two columns of a response hold, where the header leaves it open.
        sheet: The sheet of a workbook, or one of several tables in a text file, by name or by
            number from 0.
        decimal: The decimal mark, where a number like 1,234 leaves it open.
        dayfirst: Whether 01/02/2024 is in February, where the dates leave it open.
        encoding: The encoding of a text table, if its names come out garbled.

    Raises:
        ValueError: The file is damaged, ambiguous or too large. The message has the line.
        ImportError: The format needs a library. The message has the command that installs it.
    """
    reading = read_with_details(**locals())
    for notice in reading.notices:
        warnings.warn(notice, stacklevel=2)
    return reading.data


def read_with_details(path: "str | os.PathLike[str] | DataFrame", **given: Any) -> Reading:
    """As `read`, but notices are returned. They and the errors are one line, led by the path."""
    is_file = isinstance(path, str | os.PathLike)
    if not is_file and not is_frame(path):
        raise ValueError(
            f"path is a {type(path).__name__}. Pass the name of a file, or a pandas frame."
        )
    options = checked_options(**given)
    source = " ".join(os.fspath(path).splitlines()) if is_file else "frame"
    notices: list[str] = []
    try:
        table = by_tag(open_table(path, options, notices), options, notices)
        if (axis := frequency_column(table, options, notices)) is None:
            reading = time_record(table, options, notices)
        else:
            reading = frequency_record(table, axis, options, notices)
    except OpenQuestion as question:
        call = _call(repr(source) if is_file else source, given | question.suggestion)
        raise OpenQuestion(f"{source}: " + question.cause, question.suggestion, call) from None
    except ValueError as error:
        raise ValueError(f"{source}: " + message_of(error)) from None
    if len(kinds := dict.fromkeys(filter(None, (p.quantity for p in reading.output_points)))) > 1:
        notices.append(
            Message(
                f"Its outputs mix {in_words(kinds)}, so a mode shape would mix them too. Set "
                f"{option('output')} to those of one kind."
            )
        )
    # Columns that are looked at before they are chosen give their notices twice.
    return reading._replace(notices=tuple(f"{source}: " + text for text in dict.fromkeys(notices)))


def _call(source: str, options: dict[str, Any]) -> str:
    arguments = [
        f"{name}={value.tolist() if hasattr(value, 'tolist') else value!r}"
        for name, value in options.items()
        if value is not None and (name != "hold" or value != "zoh")
    ]
    return f"jaxbcd.read({', '.join([source, *arguments])})"
