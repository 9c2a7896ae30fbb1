"""From a file to a `Data`."""

import os
import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np

from jaxbcd._files.choosing import Choice, Key, choose
from jaxbcd._files.encoding import as_utf8
from jaxbcd._files.limits import require_within_limits
from jaxbcd._files.table import Column, Samples, Table, label
from jaxbcd._files.text import TextTable
from jaxbcd._files.variables import VariableTable, mat_variables, npz_variables
from jaxbcd._filters import Hold
from jaxbcd._records.data import Data


class Reading(NamedTuple):
    """A record, the names of its columns ("column 2" if it has none), and what to tell the user."""

    data: Data
    inputs: tuple[str, ...]
    output: str
    time: str | None
    notices: tuple[str, ...]


def read(
    path: str | os.PathLike[str],
    *,
    inputs: Key | Sequence[Key] | None = None,
    output: Key | None = None,
    time: Key | None = None,
    dt: float | None = None,
    hold: Hold = "zoh",
    decimal: Literal[".", ","] | None = None,
    dayfirst: bool | None = None,
    encoding: str | None = None,
) -> Data:
    """Read a record from a text table (CSV, TSV, spaces), a .mat file or a .npz file.

    Columns go by name, in any letter case, or by number from 0. Empty output cells are masked.
    Whatever is skipped, masked or assumed comes with a warning.

    Args:
        path: The file. Text tables need pandas.
        inputs: The input column, or a list of them. Of two signals, the first is the default.
        output: The output column. Of two signals, the second is the default.
        time: The column of time stamps, unless its name or its dates make it obvious.
        dt: The sampling period, in place of a time column.
        hold: The input between samples, as in `Data`.
        decimal: The decimal mark, where a number like 1,234 leaves it open.
        dayfirst: Whether 01/02/2024 is in February, where the dates leave it open.
        encoding: The encoding of a text table, if its names come out garbled.

    Raises:
        ValueError: The file is damaged, ambiguous or too large. The message has the line.
    """
    reading = read_with_details(
        path,
        inputs=inputs,
        output=output,
        time=time,
        dt=dt,
        hold=hold,
        decimal=decimal,
        dayfirst=dayfirst,
        encoding=encoding,
    )
    for notice in reading.notices:
        warnings.warn(notice, stacklevel=2)
    return reading.data


def read_with_details(
    path: str | os.PathLike[str],
    *,
    inputs: Key | Sequence[Key] | None = None,
    output: Key | None = None,
    time: Key | None = None,
    dt: float | None = None,
    hold: Hold = "zoh",
    decimal: str | None = None,
    dayfirst: bool | None = None,
    encoding: str | None = None,
) -> Reading:
    """As `read`, but notices are returned. They and the errors are one line, led by the path."""
    if not isinstance(path, str | os.PathLike):
        raise ValueError(f"path is a {type(path).__name__}. Pass the name of a file.")
    if time is not None and dt is not None:
        raise ValueError("The time and dt options are both set. Set only one of them.")
    if decimal not in (None, ".", ","):
        raise ValueError(f"The decimal option is {decimal!r}. Set it to '.' or ','.")
    if dayfirst not in (None, True, False):
        raise ValueError(f"The dayfirst option is {dayfirst!r}. Set it to True or False.")
    keys = _as_keys(inputs)
    source = " ".join(os.fspath(path).splitlines())
    notices: list[str] = []
    try:
        raw = _contents(Path(path).expanduser())
        table: Table
        if raw.startswith((b"PK\x03\x04", b"PK\x05\x06")):
            table = VariableTable(npz_variables(raw), notices)
        elif _is_mat(raw, source):
            table = VariableTable(mat_variables(raw), notices)
        else:
            names = [key for key in (*keys, output, time) if isinstance(key, str)]
            table = TextTable(*as_utf8(raw, encoding, names), decimal, dayfirst, notices)
        choice = choose(table, keys, output, time, dt is not None, notices)
        samples = table.load([*choice.inputs, choice.output], choice.time)
        _check_values(samples, table.columns, choice)
        mask = _mask(samples, label(table.columns, choice.output), notices)
        *u, y = samples.signals
        data = Data(np.column_stack(u), y, dt, t=samples.time, mask=mask, hold=hold)
    except ValueError as error:
        raise ValueError(f"{source}: {error}") from None
    titles = [column.name or f"column {index}" for index, column in enumerate(table.columns)]
    return Reading(
        data,
        tuple(titles[index] for index in choice.inputs),
        titles[choice.output],
        titles[choice.time[-1]] if choice.time else None,
        tuple(f"{source}: {notice}" for notice in notices),
    )


def _as_keys(inputs: Key | Sequence[Key] | None) -> list[Key]:
    if inputs is None:
        return []
    keys = [inputs] if isinstance(inputs, str) or not isinstance(inputs, Iterable) else list(inputs)
    if not keys:
        raise ValueError("The inputs option is empty. Name one input column or more.")
    return keys


def _contents(path: Path) -> bytes:
    try:
        require_within_limits(size=path.stat().st_size)
        if not path.is_file():
            raise ValueError("It is a folder or a device. Give the path of a file.")
        raw = path.read_bytes()
    except OSError as error:
        raise ValueError(f"It cannot be opened ({error.strerror}). Check the path.") from None
    if not raw:
        raise ValueError("It is empty. Save or export it again.")
    return raw


def _is_mat(raw: bytes, name: str) -> bool:
    """By its contents, since `save -ascii` writes text under the name .mat."""
    # Version 4 has no signature, but starts with a small 32-bit number.
    is_version_4 = name.lower().endswith(".mat") and b"\0\0" in raw[:4]
    has_signature = raw.startswith(b"MATLAB") and b"MAT-file" in raw[:24]
    return is_version_4 or has_signature or raw.startswith(b"\x89HDF")


def _check_values(samples: Samples, columns: list[Column], choice: Choice) -> None:
    """Refuse what `Data` would, but with the place in the file."""
    checked = list(zip([*choice.inputs, choice.output], samples.signals, strict=True))
    if samples.time is not None:
        checked.append((choice.time[-1], samples.time))
    for index, values in checked:
        faulty = np.isinf(values) if index == choice.output else ~np.isfinite(values)
        if faulty.any():
            row = int(faulty.argmax())
            raise ValueError(
                f"{samples.place(row).capitalize()} has "
                f"{'no' if np.isnan(values[row]) else 'an infinite'} value in "
                f"{label(columns, index)}. Fill in a number: only the output may be left empty."
            )
    if len(samples.places) < 2:
        raise ValueError(f"Its only sample is on {samples.place(0)}. Save the whole record.")
    if samples.time is not None and (stalls := samples.time[1:] <= samples.time[:-1]).any():
        row = int(stalls.argmax()) + 1
        fault = "repeats" if samples.time[row] == samples.time[row - 1] else "goes backwards"
        raise ValueError(
            f"The time in {label(columns, choice.time[-1])} {fault} on {samples.place(row)}. "
            "Sort the rows and drop duplicates, or set the dt option in place of the time."
        )


def _mask(samples: Samples, output: str, notices: list[str]) -> np.ndarray | None:
    missing = np.isnan(samples.signals[-1])
    if missing.all():
        raise ValueError(f"The output, {output}, has no values. Choose another column.")
    if not missing.any():
        return None
    notices.append(
        f"Masked {missing.sum()} of {len(missing)} outputs that are missing from {output}, "
        f"the first on {samples.place(int(missing.argmax()))}."
    )
    return ~missing
