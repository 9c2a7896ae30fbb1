"""One page that shows whether to trust a fit."""

import textwrap
from collections.abc import Sequence

import numpy as np

from jaxbcd._base.arrays import as_count
from jaxbcd._records.data import Data, as_records
from jaxbcd._results.result import Result
from jaxbcd._results.status import Status
from jaxbcd._validation import Validation, compare, validate, validate_rest
from jaxbcd.plot._bode import bode
from jaxbcd.plot._canvas import Figure, axes_for, literal, names_of_inputs, new_figure
from jaxbcd.plot._compare import draw_outputs
from jaxbcd.plot._poles_zeros import poles_zeros
from jaxbcd.plot._residuals import draw_correlations

SIZE = (13, 7.2)
_MOST_NOTICES = 3


def report(
    result: Result,
    data: Data | Sequence[Data],
    *,
    split: int | None = None,
    title: str = "",
    input_names: Sequence[str] | None = None,
    output_name: str = "output",
    figure: Figure | None = None,
) -> Figure:
    """Draw the outputs, the Bode plot, poles and zeros, the residual tests and the verdict.

    Args:
        result: The result of a fit.
        data: The records, fitted or fresh.
        split: Says that `data[:split]` was fitted. The simulation runs on through the rest, which
            is scored and tested apart.
        title: Goes before the status.
        input_names: A name for each column of u.
        output_name: The name of y.
        figure: An empty figure to draw on.
    """
    if not isinstance(result, Result):
        raise ValueError(f"A report is of the result of a fit, not of a {type(result).__name__}.")
    records = as_records(data)
    names = names_of_inputs(input_names, records[0].u.shape[1])
    if split is None:
        found = validate(result, records)
        shown, scores = found._comparison, f"Fit {found.fit_percent:.1f} %"
    else:
        if len(records) > 1 or as_count("split", split, 1) >= len(records[0]):
            raise ValueError(f"split is {split}. Pass one record, and a sample inside it.")
        found = validate_rest(result, records[0], split)
        shown = compare(result, records, "fitted", None)
        scores = f"Fit {result.fit_percent:.1f} %, and {found.fit_percent:.1f} % where held out"

    figure = new_figure(SIZE) if figure is None else figure
    mosaic = "ooo;gsi;psw"
    axes = figure.subplot_mosaic(mosaic, width_ratios=[2, 1, 1.2], height_ratios=[1, 1.1, 0.9])
    (top,) = axes_for(axes["o"], 1, SIZE)
    draw_outputs(top, shown, output_name)
    if split is not None:
        times = np.asarray(records[0].times)
        top.axvspan(times[split], times[-1], color="C2", alpha=0.1, linewidth=0)
    top.set_title(scores, loc="left")
    axes["p"].sharex(axes["g"])
    axes["g"].tick_params(which="both", labelbottom=False)
    bode(result, records, input_names=input_names, axes=[axes["g"], axes["p"]])
    axes["g"].set_title("Frequency response", loc="left", fontsize="medium")
    poles_zeros(result, input_names=input_names, ax=axes["s"])
    draw_correlations(axes_for([axes["i"], axes["w"]], 2, SIZE), found, names)

    status = str(result.status) if result.converged else f"not converged ({result.status})"
    heading = f"{literal(title)}: {status}" if title else status.capitalize()
    figure.suptitle(heading, weight="bold", color="k" if result.converged else "C3")
    figure.supxlabel(_verdict(result, found), x=0.01, ha="left", fontsize="medium")
    return figure


def _verdict(result: Result, found: Validation) -> str:
    tests = [found.independence, found.whiteness]
    tests += [found.no_feedback] * (found.no_feedback.p_value < found.level)
    status, notices = Status(int(result.status)), list(result.notices)
    if len(notices) > _MOST_NOTICES:
        notices[_MOST_NOTICES:] = [f"The result has {len(notices) - _MOST_NOTICES} more notice(s)."]
    paragraphs = [
        status.message * bool(status),
        *dict.fromkeys(test.verdict for test in tests),
        " ".join(notices),
    ]
    return "\n".join(textwrap.fill(text, 170) for text in paragraphs if text)
