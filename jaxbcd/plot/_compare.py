"""The measured output against the simulated one."""

from collections.abc import Sequence

import numpy as np

from jaxbcd import _validation
from jaxbcd._models.model import Model, TransferFunction
from jaxbcd._records.data import Data
from jaxbcd._results.result import Result
from jaxbcd._validation import Comparison, Start
from jaxbcd.plot._canvas import GUIDE, MEASURED, Axes, axes_for, legend_above, literal

_MOST_DOTS = 600


def compare(
    result_or_model: Result | Model | TransferFunction,
    data: Data | Sequence[Data],
    *,
    initial_state: Start | None = None,
    offset: bool | None = None,
    output_name: str = "output",
    ax: Axes | None = None,
) -> Axes:
    """Draw the measured and the simulated output, and their difference. Records go end to end.

    `initial_state` and `offset` are as in `validate`.
    """
    found = _validation.compare(result_or_model, data, initial_state, offset)
    (axes,) = axes_for(ax, 1, (9, 3.6))
    draw_outputs(axes, found, output_name)
    axes.set_title(f"Fit {found.fit_percent:.1f} %", loc="left")
    return axes


def draw_outputs(ax: Axes, found: Comparison, output_name: str) -> None:
    start, times = 0.0, []
    for data in found.records:
        if start:
            ax.axvline(start, color=GUIDE, linewidth=0.8)
        times.append(start + np.asarray(data.times, float))
        start = times[-1][-1] + float(data.dt)

    def joined(signals: Sequence[np.ndarray]) -> np.ndarray:
        return np.concatenate([np.append(signal, np.nan) for signal in signals])

    t, simulated, residual = map(joined, (times, found.simulated, found.residuals))
    pairs = zip(found.records, found.observed, strict=True)
    measured = joined([np.where(seen, data.y, np.nan) for data, seen in pairs])
    short, gappy = len(t) <= _MOST_DOTS, found.samples < sum(map(len, times))
    # A line would hide the samples that stand alone between gaps.
    style = "." if short else ".-" if gappy else "-"
    ax.plot(t, measured, style, color=MEASURED, markersize=4 if short else 2, label="measured")
    ax.plot(t, simulated, color="C0", linewidth=1.4 if short else 0.8, label="simulated")
    # Around an operating point, a residual near zero would squeeze the outputs flat.
    if np.nanmin(measured) <= 0 <= np.nanmax(measured):
        ax.plot(t, residual, color="C1", linewidth=0.6, label="residual")
    ax.set(xlabel="time", ylabel=literal(output_name))
    ax.margins(x=0)
    legend_above(ax, 3)
