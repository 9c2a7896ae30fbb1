"""The measured output against the simulated one."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxbcd import _validation
from jaxbcd._records.measurements import Measured
from jaxbcd._validation import Comparison, Source, Start
from jaxbcd.plot._canvas import (
    GUIDE,
    MEASURED,
    Axes,
    axes_below,
    axes_for,
    chosen,
    figure_legend,
    grid_for,
    in_last_row,
    legend,
    log_frequency,
    note_omissions,
)
from jaxbcd.plot._nonparametric import measured_points
from jaxbcd.plot._response import decibels
from jaxbcd.plot._signals import draw_signal, joined, mark_records, timeline
from jaxbcd.plot._text import Labels, with_fonts

_MOST_DOTS = 600
_MOST_OUTPUTS = 32


def compare(
    result_or_model: Source,
    data: Measured,
    *,
    initial_state: Start | None = None,
    offset: bool | None = None,
    outputs: int | Sequence[int] | None = None,
    output_name: str = "output",
    output_names: Sequence[str] | None = None,
    ax: Any = None,
) -> Any:
    """Draw the measured and the simulated output, and below them the residual.

    Records go end to end, and the residual takes the lowest quarter of the axes. For a response it
    draws magnitudes, summed in squares over the inputs. Several outputs, of which `outputs` picks
    some, take and return an array of axes. `initial_state` and `offset` are as in `validate`.
    """
    found = _validation.compare(result_or_model, data, initial_state, offset)
    shape = found.records[0]._shape
    names = [output_name] if output_names is None and shape[0] == 1 else output_names
    labels, rows = Labels.of(shape, names), chosen("outputs", outputs, shape[0], _MOST_OUTPUTS)
    alone = len(rows) == 1
    cell = 9 if len(rows) <= 3 else 4.5, 1.9 if found.is_spectral else 2.7
    axes = axes_for(ax, 1, (9, 4.2)) if alone else grid_for(ax, len(rows), cell, sharex=True)
    last_row = in_last_row(axes)
    for one, row in zip(axes, rows, strict=True):
        shown, name, lowest = found.outputs[row], labels.outputs[row], one
        if found.is_spectral:
            _draw_magnitudes(one, shown)
        else:
            draw_outputs(one, lowest := axes_below(one, "residual"), shown)
        if one in last_row:
            lowest.set_xlabel(labels.frequency if found.is_spectral else labels.time)
        elif ax is None:
            lowest.tick_params(which="both", labelbottom=False)
        if alone:
            one.set_title(f"Fit {shown.fit_percent:.1f} %", loc="left")
            one.set_ylabel(f"{name} (dB)" if found.is_spectral else name)
        else:
            one.set_title(f"{name}: fit {shown.fit_percent:.1f} %", loc="left", fontsize="medium")
    if alone or ax is not None:
        legend(axes[0])
    else:
        figure_legend(axes, "lower right")
        axes[0].figure.supylabel("magnitude (dB)" * found.is_spectral, fontsize="medium")
        note_omissions(axes[0], "outputs", outputs, len(rows), shape[0])
    return with_fonts(axes[0] if alone else axes)


def draw_outputs(ax: Axes, below: Axes, found: Comparison, window: slice = slice(None)) -> None:
    """One output on `ax`, and its residual on `below`, at a scale of its own."""
    pairs = zip(found.records, found.observed, strict=True)
    whole = joined([np.where(seen, data.y, np.nan) for data, seen in pairs])
    t, measured = timeline(found.records)[window], whole[window]
    simulated, residual = (joined(part)[window] for part in (found.scored, found.residuals))
    short, gappy = len(t) <= _MOST_DOTS, np.isnan(measured).sum() > np.isnan(t).sum()
    # A line would hide the samples that stand alone between gaps.
    form, size = "." if short else ".-" if gappy else "-", 4 if short else 2
    draw_signal(ax, t, measured, form, color=MEASURED, markersize=size, label="measured")
    draw_signal(ax, t, simulated, color="C0", linewidth=1.4 if short else 0.8, label="simulated")
    mark_records(ax, t, "next record")
    below.axhline(0, color=GUIDE, linewidth=0.6)
    draw_signal(below, t, residual, ".-" if gappy else "-", color="C1", linewidth=0.6, markersize=2)
    mark_records(below, t)
    below.set_ylabel("residual", fontsize="small")


def _draw_magnitudes(ax: Axes, found: Comparison) -> None:
    for frf, simulated in zip(found.records, found.simulated, strict=True):
        omega, response, std, counts = measured_points(frf, None)
        modelled = measured_points(frf._replace(response=simulated, _weighting=None), None).response
        curves: list[tuple[str, Any, str, dict[str, Any]]] = [
            ("measured", response, ".", {"color": MEASURED, "markersize": 5, "mew": 0}),
            ("model", modelled, "-", {"color": "C0", "linewidth": 1.2}),
            ("residual", response - modelled, "-", {"color": "C1", "linewidth": 0.6}),
            ("noise level", std, ":", {"color": GUIDE, "linewidth": 1}),
        ]
        for name, values, form, style in curves:
            if values is not None:
                size = decibels(np.linalg.norm(np.where(counts, values, 0), axis=(1, 2)))
                ax.plot(omega[:, 0], size, form, label=name * (frf is found.records[0]), **style)
    log_frequency(ax)
