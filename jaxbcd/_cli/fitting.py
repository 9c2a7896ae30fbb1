"""`jaxbcd fit`: read, fit, test, and hand over."""

from argparse import Namespace
from pathlib import Path

import numpy as np

from jaxbcd._cli.console import Console, in_flags
from jaxbcd._cli.document import Outcome, as_json
from jaxbcd._cli.files import check_destinations, write_report
from jaxbcd._files.read import Reading, read_with_details
from jaxbcd._files.storage import save
from jaxbcd._records.data import Data
from jaxbcd._results.result import Result
from jaxbcd._results.status import Status
from jaxbcd._selection.search import Search
from jaxbcd._selection.structure import Channels, Structure
from jaxbcd._validation import observed_in, validate, validate_rest

_READING = ("inputs", "output", "time", "dt", "hold", "decimal", "dayfirst", "encoding")
_FEWEST_IN_A_PART = 10


def run(options: Namespace, console: Console) -> str | None:
    """Do the work. Returns the cause and the remedy, if the fit did not converge."""
    if options.orders and options.zeros is not None:
        raise ValueError("--zeros goes with --modes. Give --orders as POLES,ZEROS, such as 2,1.")
    source = Path(options.file).expanduser()
    check_destinations(source, options.save, options.plot)
    reading = read_with_details(options.file, **{name: getattr(options, name) for name in _READING})
    for notice in reading.notices:
        console.notice(notice)
    split, fitted = _split(reading.data, options.validate)
    _check_excitation(fitted, reading, options, console)
    channels = Channels.of(options, len(reading.inputs))
    search = Search(fitted, channels, options.offset, options.initial_state, console.progress)
    result = _fit(search, options)
    if options.save:
        save(options.save, result)

    console.progress("Testing the residual")
    found = (
        validate(result, fitted) if split is None else validate_rest(result, reading.data, split)
    )
    outcome = Outcome(options.file, reading, result, search.attempts, found, split)
    if options.json:
        console.result(as_json(outcome, [*console.notices, *map(in_flags, result.notices)]))
    else:
        console.result(_as_text(outcome))
    if options.plot:
        console.progress("Drawing the report")
        write_report(options.plot, result, reading, split, source.name)
    return None if result.converged else _fault(Status(int(result.status)), options)


def _fit(search: Search, options: Namespace) -> Result:
    if options.orders:
        return search.fit(search.channels.with_blocks(options.orders))
    if options.modes == "auto":
        return search.modes(options.max_modes, options.zeros)
    if options.modes:
        zeros = 1 if options.zeros is None else options.zeros
        return search.fit(search.channels.with_modes(options.modes, zeros))
    return search.automatic(options.max_modes, options.zeros, finds_delay=options.delay is None)


def _split(data: Data, share: float | None) -> tuple[int | None, Data]:
    """The first sample that is held out, and the record to fit."""
    if share is None:
        return None, data
    split, seen = round((1 - share) * len(data)), observed_in(data)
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
    if not np.ptp(np.asarray(data.y)[observed_in(data)]):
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
    reading, data = outcome.reading, outcome.reading.data
    inputs = ", ".join(f"{column} is {name!r}" for column, name in enumerate(reading.inputs))
    period = f"{'period' if data.t is None else 'uneven, mean period'} {float(data.dt):.6g}"
    chosen = f", the best of {len(outcome.attempts)} tried" * (len(outcome.attempts) > 1)
    where = "the fitted data" if outcome.split is None else "the held-out end of the record"
    return "\n".join(
        [
            f"{outcome.file}: {len(data)} samples, {period}",
            f"Input {inputs}; the output is {reading.output!r}",
            f"Structure: {Structure.of(outcome.result.model)}{chosen}\n",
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
