"""The measured and the simulated output as a table, for a spreadsheet."""

import csv
import io
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from jaxbcd._base.atomic import write_atomically
from jaxbcd._cli.outcome import Trial
from jaxbcd._cli.phrases import printable
from jaxbcd._records.data import Data
from jaxbcd._records.frequency import FrequencyData
from jaxbcd._validation import compare

Columns = Iterator[tuple[str, np.ndarray]]


def write_curves(path: Path, trial: Trial) -> None:
    """Every heading begins with a word of ours, so that no name can be taken for a formula."""
    whole, split, found = trial.record.whole, trial.record.split, trial.validation._comparison
    if split is not None:
        found = compare(found.result, whole, "fitted", None)  # type: ignore[arg-type]
    if isinstance(whole, Data):
        columns = list(_of_samples(trial, whole, found.scored[0]))
    else:
        columns = list(_of_lines(trial, whole, found.simulated[0]))
    if split is not None:
        columns.append(("held out", np.arange(len(whole)) >= split))
    headings, values = zip(*columns, strict=True)
    rows = np.column_stack(values)[np.argsort(values[0], kind="stable")]
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    # Where semicolons part the cells, one in a name would start a cell of the name's choosing.
    writer.writerow(printable(heading).replace(";", ",") for heading in headings)
    writer.writerows([f"{x:.15g}" if np.isfinite(x) else "" for x in row] for row in rows.tolist())
    content = text.getvalue()
    # Excel takes a file for UTF-8 only if it is marked.
    write_atomically(path, content.encode("utf-8" if content.isascii() else "utf-8-sig"))


def _of_samples(trial: Trial, data: Data, simulated: np.ndarray) -> Columns:
    reading, start = trial.reading, trial.window[0] if trial.window else 0
    yield _heading("time", reading.time_unit), start + np.asarray(data.times)
    for name, unit, u in zip(
        reading.inputs, reading.input_units, np.asarray(data.u).T, strict=True
    ):
        yield _heading(f"input {name}", unit), u
    both = {"measured": np.where(data._observed, data.y, np.nan), "simulated": simulated}
    for output, (name, unit) in enumerate(zip(reading.outputs, reading.output_units, strict=True)):
        for role, y in both.items():
            yield _heading(f"{role} {name}", unit), y.reshape(len(data), -1)[:, output]


def _of_lines(trial: Trial, response: FrequencyData, simulated: np.ndarray) -> Columns:
    reading, units = trial.reading, trial.units
    yield _heading("frequency", units.frequency), np.asarray(response.hertz) * units.frequency_scale
    both = {"measured": np.asarray(response.response), "simulated": simulated}
    for output, column in np.ndindex(response._shape):
        name = f"{reading.outputs[output]} from {reading.inputs[column]}"
        for role, matrix in both.items():
            values = matrix.reshape(-1, *response._shape)[:, output, column]
            yield f"{role} magnitude of {name}", abs(values)
            yield f"{role} phase of {name} (deg)", np.angle(values, deg=True)


def _heading(name: str, unit: str) -> str:
    return f"{name} ({unit})" if unit else name
