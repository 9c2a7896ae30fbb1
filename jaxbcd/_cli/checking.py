"""`jaxbcd check`: whether a saved model holds on another record."""

from argparse import Namespace
from pathlib import Path

from jaxbcd._cli.answer import check_as_text
from jaxbcd._cli.console import Console
from jaxbcd._cli.curves import write_curves
from jaxbcd._cli.document import check_as_json
from jaxbcd._cli.files import check_destinations
from jaxbcd._cli.outcome import Trial
from jaxbcd._cli.record import record_to_fit
from jaxbcd._cli.times import reading_flags, timed
from jaxbcd._cli.verdict import check_verdict
from jaxbcd._exchange.storage import load
from jaxbcd._files.read import read_with_details
from jaxbcd._validation import single_model, validate


def check_file(options: Namespace, console: Console) -> str | None:
    """Returns the cause, if the record does not bear the model out."""
    saved, source = (Path(name).expanduser() for name in (options.model, options.file))
    for path in saved, source:
        check_destinations(path, None, None, options.overwrite, curves=options.csv)
    try:
        model = load(saved)
    except (ValueError, OSError) as error:
        cause = getattr(error, "strerror", None)
        cause = f"{saved}: {cause}." if cause else str(error).partition(" Pass a file")[0]
        raise ValueError(
            f"{cause} Name first the model that --save wrote, then the record."
        ) from None
    reading = read_with_details(options.file, **reading_flags(options))
    reading, window = timed(reading, options)
    for notice in reading.notices:
        console.notice(notice)
    record = record_to_fit(reading, options)
    if (shape := single_model(model)._shape) != record.whole._shape:
        raise ValueError(
            f"The model has {shape[1]} input(s) and {shape[0]} output(s), and the record "
            f"{len(reading.inputs)} and {len(reading.outputs)}. Choose the columns of the fit, in "
            "its order, with --inputs and --output."
        )
    # Another day has another operating point, so the offset is found anew.
    offset = None if record.is_response else options.offset is not False
    console.progress("Testing the residual")
    found = validate(model, record.whole, initial_state=options.initial_state, offset=offset)
    trial = Trial(options.file, reading, window, record, found)
    holds, verdict = check_verdict(trial)
    try:
        if options.json:
            console.result(check_as_json(trial, options.model, holds, verdict, console.notices))
        else:
            console.result(check_as_text(trial, options.model, verdict))
    finally:
        # Even if the reader of the text has gone, as `head` does.
        if options.csv:
            write_curves(options.csv, trial)
    return None if holds else "This record does not bear the model out."
