"""`jaxbcd fit`: read, fit, test, and hand over."""

from argparse import Namespace
from pathlib import Path

from jaxbcd._cli.answer import as_text
from jaxbcd._cli.choice import progress_in_words
from jaxbcd._cli.console import Console
from jaxbcd._cli.curves import write_curves
from jaxbcd._cli.document import as_json
from jaxbcd._cli.files import check_destinations, write_report
from jaxbcd._cli.outcome import Outcome
from jaxbcd._cli.record import Record, excitation_notices, record_to_fit
from jaxbcd._cli.shapes import uff_arguments, with_measured_points
from jaxbcd._cli.structure import is_searched, needs_balance, search_arguments
from jaxbcd._cli.times import reading_flags, timed
from jaxbcd._cli.tuning import controller_for, tuning_arguments
from jaxbcd._exchange.storage import save
from jaxbcd._exchange.universal import to_uff
from jaxbcd._files.read import read_with_details
from jaxbcd._files.reading import Reading
from jaxbcd._records.data import Data
from jaxbcd._selection.ranking import Selection
from jaxbcd._selection.selection import Interrupted, select
from jaxbcd._validation import validate, validate_rest
from jaxbcd._validation.judgement import failure


def fit_file(options: Namespace, console: Console) -> str | None:
    """Returns the cause and the remedy, if the fit did not converge or has no controller."""
    source = Path(options.file).expanduser()
    destinations = options.save, options.plot, options.overwrite, options.uff, options.csv
    check_destinations(source, *destinations)
    reading = read_with_details(options.file, **reading_flags(options))
    reading, window = timed(reading, options)
    for notice in reading.notices:
        console.notice(notice)
    options = with_measured_points(options, reading)
    options.uff_arguments = uff_arguments(options, reading, console) if options.uff else {}
    record, interrupted = record_to_fit(reading, options), False
    tuning = tuning_arguments(options, reading)
    try:
        selection = _search(reading, record, options, console)
    except Interrupted as stop:
        selection, interrupted = stop.selection, True
    if selection._note:
        console.notice(selection._note)
    result = selection.best
    if options.save:
        save(options.save, result)

    console.progress("Testing the residual")
    whole, split = record.whole, record.split
    found = validate(result, whole) if split is None else validate_rest(result, whole, split)
    controller, refusal = controller_for(result, tuning)
    trial = options.file, reading, window, record, found
    outcome = Outcome(*trial, selection, is_searched(options), controller, refusal)
    _hand_over(outcome, options, console)
    if interrupted:
        raise KeyboardInterrupt("Interrupted. The model above is the best so far.")
    return refusal if result.converged else outcome.reworded(failure(result))


def _search(reading: Reading, record: Record, options: Namespace, console: Console) -> Selection:
    arguments = search_arguments(options, record.whole._shape, record.is_response)
    if isinstance(record.fitted, Data):
        if needs_balance(record.fitted, options, arguments):
            arguments["drift"] = True
            console.notice(
                "The input never comes to zero, so the level at which the integrator stands still "
                "is estimated, as a drift."
            )
        is_part = record.split is not None
        for notice in excitation_notices(record.fitted, reading, arguments, is_part):
            console.notice(notice)

    def progress(text: str) -> None:
        console.progress(progress_in_words(text, reading.inputs))

    return select(record.fitted, progress=progress, **arguments)


def _hand_over(outcome: Outcome, options: Namespace, console: Console) -> None:
    if options.uff and (unit := outcome.units.time) != "s":
        console.notice(
            f"The poles in --uff are in radians per {unit or 'time unit'}, and other programs take "
            "that for a second. If it is not, give --rate."
        )
    try:
        console.result(
            as_json(outcome, console.notices) if options.json else as_text(outcome, options.details)
        )
    finally:
        # Even if the reader of the text has gone, as `head` does.
        if options.csv:
            write_curves(options.csv, outcome)
        if options.plot:
            console.progress("Drawing the report")
            write_report(options.plot, outcome)
        if options.uff:
            to_uff(options.uff, outcome.result, **options.uff_arguments)
