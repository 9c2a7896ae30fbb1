"""The response in the complex plane."""

from typing import Any

from jaxbcd._models.physical import of_record
from jaxbcd._records.measurements import Measured, Records
from jaxbcd._validation import Source, single_model
from jaxbcd.plot._canvas import GUIDE, MEASURED, Axes, axes_for, chosen, legend
from jaxbcd.plot._nonparametric import measured_points
from jaxbcd.plot._response import frequencies, model_and_records, response_of
from jaxbcd.plot._text import with_fonts


def nyquist(
    result_or_model: Source | Measured | None,
    data: Measured | None = None,
    *,
    omega: Any = None,
    output: int = 0,
    input: int = 0,
    impedance: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """Draw the imaginary part of one response against its real part, on equal scales.

    Args:
        result_or_model: Data in its place is drawn alone.
        data: Responses, drawn as dots; or records, whose estimate is.
        omega: The frequencies, in radians per unit of time. By default, those the data cover.
        output: The number of the output, and `input` that of the input.
        impedance: Draw minus the imaginary part, as is usual for an impedance.
    """
    model, records = model_and_records(result_or_model, data)
    shape = model._shape if model else records[0]._shape
    channel = chosen("output", output, shape[0])[0], chosen("input", input, shape[1])[0]
    (axes,) = axes_for(ax, 1, (6, 4.5))
    draw_nyquist(axes, model and result_or_model, records, channel, omega, impedance)
    return with_fonts(axes)


def draw_nyquist(
    ax: Axes, source: Any, records: Records, channel: tuple[int, int], omega: Any, impedance: bool
) -> None:
    """A model with conditions gets a curve for each record."""
    model, sign = source and model_and_records(source, None)[0], -1 if impedance else 1
    grid = frequencies(model, records, omega)
    for number, record in enumerate(records):
        points = measured_points(record, model)
        at = points.omega[:, channel[1]]
        shown = points.is_certain[:, *channel] & (at >= grid[0]) & (at <= grid[-1])
        dots = points.response[shown, *channel]
        (line,) = ax.plot(dots.real, sign * dots.imag, ".", color=MEASURED, markersize=6, mew=0)
        line.set_label(None if number else "data")
    whole = source and single_model(source)
    curves = len(getattr(whole, "_conditions", [None])) if model else 0
    for number in range(curves):
        curve = response_of(of_record(whole, number), grid)[:, *channel]
        label = f"model of record {number}" if curves > 1 else "model"
        ax.plot(curve.real, sign * curve.imag, linewidth=1.2, label=label)
    ax.axhline(0, color=GUIDE, linewidth=0.6)
    ax.set(xlabel="real part", ylabel="− " * impedance + "imaginary part")
    ax.set_aspect("equal", adjustable="datalim")
    ax.locator_params(nbins=6)
    legend(ax)
