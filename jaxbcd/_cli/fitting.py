"""`jaxbcd fit`: read, fit, test, and hand over."""

import warnings
from argparse import Namespace
from contextlib import nullcontext
from pathlib import Path

import jax
import numpy as np

from jaxbcd._base.executables import silently
from jaxbcd._base.store import keep_compilations
from jaxbcd._cli.console import Console, in_flags
from jaxbcd._cli.document import Outcome, as_json
from jaxbcd._cli.files import check_destinations, write_report
from jaxbcd._cli.structure import as_flags, search_arguments
from jaxbcd._files.options import Options
from jaxbcd._files.read import read_with_details
from jaxbcd._files.reading import Reading
from jaxbcd._files.storage import save
from jaxbcd._models.structure import Structure
from jaxbcd._records.data import Data
from jaxbcd._results.status import FitWarning, Status
from jaxbcd._selection.selection import Interrupted, select
from jaxbcd._validation import validate, validate_rest

_FEWEST_IN_A_PART = 10


def run(options: Namespace, console: Console) -> str | None:
    """Do the work. Returns the cause and the remedy, if the fit did not converge."""
    jax.config.update("jax_enable_x64", True)
    with warnings.catch_warnings(), silently() if options.quiet else nullcontext():
        warnings.showwarning = lambda message, *_: console.notice(str(message))  # type: ignore
        # The status is reported in its own place.
        warnings.simplefilter("ignore", FitWarning)
        keep_compilations()
        # JAX's cache would save less, and does not check who can write to it.
        jax.config.update("jax_enable_compilation_cache", False)
        try:
            return _fit_file(options, console)
        except jax.errors.JaxRuntimeError as error:
            raise MemoryError(repr(error)) from None


def _fit_file(options: Namespace, console: Console) -> str | None:
    source = Path(options.file).expanduser()
    check_destinations(source, options.save, options.plot, options.overwrite)
    flags = {name: getattr(options, name) for name in Options._fields}
    reading = read_with_details(options.file, **flags)
    for notice in reading.notices:
        console.notice(notice)
    data = _fittable(reading)
    split, fitted = _split(data, options.validate)
    _check_excitation(fitted, reading, options, console)
    arguments, interrupted = search_arguments(options, len(reading.inputs)), False
    try:
        selection = select(fitted, progress=console.progress, **arguments)
    except Interrupted as stop:
        selection, interrupted = stop.selection, True
    if selection._note:
        console.notice(selection._note)
    result = selection.best
    if options.save:
        save(options.save, result)

    console.progress("Testing the residual")
    found = validate(result, fitted) if split is None else validate_rest(result, data, split)
    outcome = Outcome(options.file, reading, result, selection._in_turn, found, split)
    if options.json:
        console.result(as_json(outcome, [*console.notices, *map(in_flags, result.notices)]))
    else:
        console.result(_as_text(outcome))
    if options.plot:
        console.progress("Drawing the report")
        write_report(options.plot, result, reading, split, source.name)
    if interrupted:
        raise KeyboardInterrupt("Interrupted. The model above is the best so far.")
    return None if result.converged else _fault(Status(int(result.status)), options)


def _fittable(reading: Reading) -> Data:
    """The record, if it is of the one kind that the command fits."""
    data = reading.data
    if not isinstance(data, Data):
        raise ValueError("The file holds a frequency response, which the command cannot fit yet.")
    if len(reading.outputs) > 1:
        raise ValueError("The command cannot fit several outputs yet. Give --output one column.")
    if reading.references:
        raise ValueError("The command cannot fit with a reference yet. Drop --reference.")
    return data


def _split(data: Data, share: float | None) -> tuple[int | None, Data]:
    """The first sample that is held out, and the record to fit."""
    if share is None:
        return None, data
    split, seen = round((1 - share) * len(data)), data._observed
    if min(counts := (seen[:split].sum(), seen[split:].sum())) < _FEWEST_IN_A_PART:
        raise ValueError(
            f"--validate {share:g} leaves {counts[0]} outputs to fit and {counts[1]} to test. "
            f"Choose a share that gives each {_FEWEST_IN_A_PART} or more."
        )
    if data.hold != "periodic":
        return split, data[:split]
    # A cut would break the whole periods that this hold needs.
    early = seen & (np.arange(len(data)) < split)
    return split, Data(data.u, data.y, data.dt, mask=early, hold=data.hold)


def _check_excitation(data: Data, reading: Reading, options: Namespace, console: Console) -> None:
    """Where the defaults leave a gain open, say which flag settles it."""
    state = options.initial_state
    where = " the part that is fitted" if options.validate else " the record"
    if not np.ptp(np.asarray(data.y)[data._observed]):
        raise ValueError(f"The output {reading.output!r} never changes in{where}. Check --output.")
    for name, u in zip(reading.inputs, np.asarray(data.u).T, strict=True):
        changes = np.flatnonzero(np.diff(u))
        if not u.any():
            raise ValueError(f"The input {name!r} is zero throughout{where}. Check --inputs.")
        if not len(changes) and (state == "steady" or (state == "estimate" and options.offset)):
            raise ValueError(
                f"The input {name!r} is constant throughout{where}, so its gain cannot be told "
                "from the offset and the initial state. If it is a step from rest, pass "
                "--initial-state zero; if it was idle, leave it out of --inputs."
            )
        if len(changes) and changes[-1] < 0.05 * len(u) and state == "estimate":
            console.notice(
                f"The input {name!r} changes only at the very start, where its effect is hard to "
                "tell from the initial state. If the plant had settled before that, pass "
                "--initial-state steady."
            )


def _as_text(outcome: Outcome) -> str:
    reading, data = outcome.reading, _fittable(outcome.reading)
    inputs = ", ".join(
        f"{column} is {name!r}" for column, name in enumerate(reading.headings.inputs)
    )
    period = f"{'period' if data.t is None else 'uneven, mean period'} {float(data.dt):.6g}"
    chosen = f", the best of {len(outcome.attempts)} tried" * (len(outcome.attempts) > 1)
    where = "the fitted data" if outcome.split is None else "the held-out end of the record"
    return "\n".join(
        [
            f"{outcome.file}: {len(data)} samples, {period}",
            f"Input {inputs}; the output is {reading.headings.outputs[0]!r}",
            f"Structure: {as_flags(Structure.of(outcome.result.model))}{chosen}\n",
            in_flags(str(outcome.result)),
            f"\nValidation on {where}",
            str(outcome.validation),
        ]
    )


def _fault(status: Status, options: Namespace) -> str:
    message = f"The fit has not converged ({status}). {status.message}"
    if status in (Status.NOT_EXCITED, Status.UNIDENTIFIABLE):
        if options.initial_state == "estimate":
            message += " If the record starts settled, --initial-state zero or steady may help."
        if options.offset:
            message += " If the output has no offset, --no-offset may help."
    return message
