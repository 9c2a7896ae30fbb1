"""From a table to a `FrequencyData`."""

from itertools import combinations, islice, product
from typing import Any

import numpy as np
from jaxtyping import Bool, Complex, Float

from jaxbcd._base.messages import Message, joined, option
from jaxbcd._files.names import RADIANS_PER_SECOND
from jaxbcd._files.options import OpenQuestion, Options
from jaxbcd._files.reading import Reading, Signals
from jaxbcd._files.records.finding import contents, refusal
from jaxbcd._files.records.forms import as_complex, evident_form
from jaxbcd._files.records.parts import (
    in_decibels,
    in_degrees,
    is_negated,
    is_plain_std,
    part_of,
    stated_frequency_unit,
    usual_frequency_unit,
)
from jaxbcd._files.records.responses import Response, arranged, responses_in
from jaxbcd._files.records.tidying import without_overloads
from jaxbcd._files.table import Column, Samples, Table, label
from jaxbcd._records.frequency import FrequencyData

Values = dict[int, np.ndarray]  # By column.

# In radians and nepers: what printing to five digits leaves, and what is plainly more than that.
_SAME_PHASE, _VARIES = 1e-4, 1e-2
# Every pair is compared, and a file of many responses has no spectra among them.
_MOST_COMPARED = 20


def frequency_record(table: Table, axis: int, options: Options, notices: list[str]) -> Reading:
    columns = table.columns
    for name in ("time", "dt", "rate", "reference"):
        if getattr(options, name) not in (None, []):
            raise ValueError(
                Message(
                    f"It is a frequency response, with frequencies in {label(columns, axis)}, "
                    f"and no time record. Drop {option(name)}."
                )
            )
    grid = arranged(table, axis, options, notices)
    responses = [response for row in grid for response in row]
    noise, coherence = (_companions(columns, grid, part, notices) for part in ("std", "coherence"))
    needed = [axis, *(index for response in responses for index in response.columns)]
    chosen = list(dict.fromkeys([*needed, *noise, *coherence]))
    samples = without_overloads(table.load(chosen, []), notices)
    kept = _whole_lines(samples, len(set(needed)), notices)
    kept &= _filled_lines(samples, chosen, responses, columns, options, notices)
    values = {index: column[kept] for index, column in zip(chosen, samples.signals, strict=True)}
    _require_units(table, axis, responses, values, options)

    def matrix(flat: list[np.ndarray]) -> np.ndarray:
        return np.stack(flat, axis=1).reshape(len(flat[0]), *_shape(grid))

    measured = [_as_complex(columns, response, values, options) for response in responses]
    if not options.output and len(grid[0]) == 1 and _are_one_measurement(measured):
        notices.append(
            Message(
                f"Took the response that starts in {label(columns, responses[0].columns[0])} "
                f"alone, since the rest repeat or invert it. Set {option('output')} to choose."
            )
        )
        grid, measured, coherence = grid[:1], measured[:1], coherence[:1]
    if not options.output and not any(columns[r.columns[0]].route for r in responses):
        _refuse_cross_spectra(table, responses, measured)
    # A spread in dB is a share of the magnitude.
    spreads = [
        values[i] * (np.abs(response) * np.log(10) / 20 if in_decibels(columns[i]) else 1)
        for i, response in zip(noise, measured, strict=False)
    ]
    shared = len(set(coherence)) == 1
    data = FrequencyData(
        matrix(measured),
        omega=values[axis] * RADIANS_PER_SECOND[_frequency_unit(columns, axis, options, notices)],
        std=matrix(spreads) if spreads else None,
        weight="relative" if any(response.is_polar for response in responses) else None,
        coherence=(values[coherence[0]] if shared else matrix([values[i] for i in coherence]))
        if coherence
        else None,
    )
    outputs = [
        row[0].output._replace(
            name=row[0].output.name or f"output {i}" * (len(grid) > 1) or "output"
        )
        for i, row in enumerate(grid)
    ]
    inputs = [response.input for response in grid[0]]
    sides = (Signals.of(side, range(len(side))) for side in (inputs, outputs))
    return Reading.of(data, next(sides), next(sides), "s")


def _are_one_measurement(measured: list[np.ndarray]) -> bool:
    """Analysers save each trace of their screen, and an admittance beside its impedance."""
    first, *others = measured
    return bool(others) and all(
        np.allclose(other, first, 1e-6, 0) or np.allclose(other * first, 1, 1e-3)
        for other in others
    )


def _refuse_cross_spectra(
    table: Table, responses: list[Response], measured: list[np.ndarray]
) -> None:
    """A cross-spectrum is the response times the power of the input, so their phases agree."""
    for (one, first), (other, second) in combinations(
        islice(zip(responses, measured, strict=False), _MOST_COMPARED), 2
    ):
        with np.errstate(all="ignore"):
            spread = np.ptp(np.log(abs(second / first)))
        is_in_phase = any(
            abs(np.angle(h * first.conj())).max() < _SAME_PHASE for h in (second, second.conj())
        )
        if is_in_phase and min(spread, np.ptp(np.angle(first))) > _VARIES:
            names = " and ".join(label(table.columns, r.columns[0]) for r in (one, other))
            raise refusal(
                table,
                Message(
                    f"The responses that start in {names} have the same phase, so one of them "
                    f"seems to be a cross-spectrum. Set {option('output')} to the other."
                ),
            )


def _shape(grid: list[list[Response]]) -> tuple[int, ...]:
    """That of one line. A variable of shape (F,) or (F, inputs) keeps it."""
    outputs, inputs, first = len(grid), len(grid[0]), grid[0][0].output
    if outputs == inputs == 1:
        return ()
    return (inputs,) if outputs == 1 and first.name == first.matrix else (outputs, inputs)


def _companions(
    columns: list[Column], grid: list[list[Response]], part: str, notices: list[str]
) -> list[int]:
    """The column of std or coherence for each chosen response, or none at all."""
    found = [
        index
        for index, column in enumerate(columns)
        if (is_plain_std(column) if part == "std" else part_of(column) == part)
    ]
    if not found:
        return []
    chosen = [response for row in grid for response in row]
    every = responses_in(columns)
    every = every if set(chosen) <= set(every) else chosen
    outputs = list(dict.fromkeys(response.output for response in every))
    if len(found) == len(every):
        return list(map(dict(zip(every, found, strict=True)).__getitem__, chosen))
    if len(found) in (1, len(outputs)):
        return [found[outputs.index(response.output) % len(found)] for response in chosen]
    notices.append(f"Left out the {len(found)} columns of {part}, for {len(every)} response(s).")
    return []


def _whole_lines(samples: Samples, needed: int, notices: list[str]) -> Bool[np.ndarray, " rows"]:
    """The rows with a frequency and all responses, which are the first `needed` signals."""
    kept = np.all([np.isfinite(values) for values in samples.signals[:needed]], axis=0)
    if not kept.any():
        raise ValueError("No row has a frequency and a whole response. Choose other columns.")
    if not kept.all():
        notices.append(
            f"Left out {np.sum(~kept)} of {len(kept)} frequencies where a value is missing, the "
            f"first on {samples.place(int(kept.argmin()))}."
        )
    return kept


def _filled_lines(
    samples: Samples,
    chosen: list[int],
    responses: list[Response],
    columns: list[Column],
    options: Options,
    notices: list[str],
) -> Bool[np.ndarray, " rows"]:
    """Analysers write zeros for the lines that they did not measure."""
    values = dict(zip(chosen, samples.signals, strict=True))
    is_blank = np.all([values[i] == 0 for response in responses for i in response.columns], axis=0)
    if is_blank.all():
        return is_blank
    if not all(str(_form(columns, r, options)).startswith(("real", "abs")) for r in responses):
        # A sweep may well start at 0 dB and 0°, though at 0 Hz only once.
        is_leading = np.logical_and.accumulate(is_blank)
        is_blank &= ~is_leading | (
            (samples.signals[0] == 0) & (np.sum(samples.signals[0] == 0) > 1)
        )
    if is_blank.any():
        notices.append(
            f"Left out {is_blank.sum()} of {len(is_blank)} frequencies where the response is all "
            f"zeros, the first on {samples.place(int(is_blank.argmax()))}."
        )
    return ~is_blank


def _form(columns: list[Column], response: Response, options: Options) -> str | None:
    """As the form option spells it, or None if neither that nor the header says."""
    if len(response.columns) == 1 or not response.is_polar:
        return "real-imag"
    size, angle = (columns[index] for index in response.columns)
    is_db, is_degrees = in_decibels(size), in_degrees(angle)
    if options.form or is_db is None or is_degrees is None:
        return options.form
    return f"{'db' if is_db else 'abs'}-{'deg' if is_degrees else 'rad'}"


def _require_units(
    table: Table, axis: int, responses: list[Response], values: Values, options: Options
) -> None:
    """Ask for all that the header leaves open, at once."""
    columns = table.columns
    causes: list[str] = []
    suggestion: dict[str, Any] = {}
    known = stated_frequency_unit(columns[axis]) or usual_frequency_unit(columns[axis])
    if not known and not options.frequency_unit:
        causes.append(
            Message(
                f"The header does not give the unit of {label(columns, axis)}. Set "
                f"{option('frequency_unit')}, such as to Hz or rad/s."
            )
        )
        suggestion["frequency_unit"] = "Hz"
    if vague := [response for response in responses if not _form(columns, response, options)]:
        size, angle = vague[0].columns
        causes.append(
            Message(
                f"The header does not say in full what {label(columns, size)} and "
                f"{label(columns, angle)} hold. Set {option('form')} to real-imag, or for "
                "magnitude and phase to db-deg, db-rad, abs-deg or abs-rad."
            )
        )
        suggestion["form"] = _evident_form(columns, axis, vague[0], values)
        if suggestion["form"] is None and min(values[size].min(), values[angle].min()) >= 0:
            causes.append(
                "If both are magnitudes or power spectra, they lack the phase that a fit needs."
            )
    if causes:
        if options.frequency is None and not columns[axis].name:
            causes.append(
                Message(f"If {label(columns, axis)} is time instead, set {option('time')} to it.")
            )
        cause = joined(["It looks like a frequency response.", *causes, contents(table)])
        raise OpenQuestion(cause, suggestion) if all(suggestion.values()) else ValueError(cause)


def _evident_form(
    columns: list[Column], axis: int, response: Response, values: Values
) -> str | None:
    """Of the forms that the header allows, the one that the values bear out."""
    size, angle = (columns[index] for index in response.columns)
    is_named = part_of(size) == "magnitude" or part_of(angle) == "phase"
    forms = ["real-imag"] * (not is_named) + [
        f"{'db' if is_db else 'abs'}-{'deg' if is_degrees else 'rad'}"
        for is_db, is_degrees in product((True, False), repeat=2)
        if in_decibels(size) in (None, is_db) and in_degrees(angle) in (None, is_degrees)
    ]
    first, second = (_signed(columns[index], values[index]) for index in response.columns)
    return evident_form(values[axis].astype(float), first, second, forms)


def _frequency_unit(columns: list[Column], axis: int, options: Options, notices: list[str]) -> str:
    if unit := options.frequency_unit or stated_frequency_unit(columns[axis]):
        return unit
    unit = str(usual_frequency_unit(columns[axis]))
    notices.append(
        Message(
            f"Took {label(columns, axis)} to be in {unit}. If not, set {option('frequency_unit')}."
        )
    )
    return unit


def _as_complex(
    columns: list[Column], response: Response, values: Values, options: Options
) -> Complex[np.ndarray, " lines"]:
    if len(response.columns) == 1:
        return values[response.columns[0]]
    first, second = (_signed(columns[index], values[index]) for index in response.columns)
    form = str(_form(columns, response, options))
    size, angle = form.split("-")
    if size == "abs" and first.min() < 0:
        raise ValueError(
            Message(
                f"The magnitude in {label(columns, response.columns[0])} is negative in "
                f"places. If it is in dB, set {option('form')} to db-{angle}."
            )
        )
    return as_complex(first, second, form)


def _signed(column: Column, values: np.ndarray) -> Float[np.ndarray, " lines"]:
    return values * (-1.0 if is_negated(column) else 1.0)
