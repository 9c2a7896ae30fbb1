"""The top of a report on time records: outputs, their residuals and the inputs, against time."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxbcd._validation import Comparison
from jaxbcd.plot._canvas import Axes, Figure, axes_for, heading
from jaxbcd.plot._compare import draw_outputs
from jaxbcd.plot._signals import LONGEST_LINE, draw_signal, joined, mark_records, timeline
from jaxbcd.plot._text import Labels, with_unit

Inputs = Float[np.ndarray, "inputs samples"]

# The detail of a long record holds about this many swings, within these numbers of samples.
_SWINGS, _DETAIL = 30, (80, 1500)
_MOST_COLUMNS = 4


def draw_record(
    figure: Figure,
    place: Any,
    found: Comparison,
    outputs: Sequence[int],
    labels: Labels,
    split: int | None,
) -> list[Axes]:
    """A column for each output, whose top axes are returned. A long record also gets a detail."""
    t, inputs = timeline(found.records), inputs_of(found.records)
    columns = [(output, slice(None)) for output in outputs]
    if len(t) > LONGEST_LINE and len(columns) < _MOST_COLUMNS:
        worst = found.worst if found.worst in outputs else outputs[0]
        columns.append((worst, _detail(joined(found.outputs[worst].simulated), split or 0)))
    # The flat rows hold the legends.
    grid = place.subgridspec(5, len(columns), height_ratios=[0.01, 3, 1, 0.01, 1.3])
    cells = [figure.add_subplot(grid[row, at]) for row in (1, 2, 4) for at in range(len(columns))]
    tops, residuals, bottoms = axes_for(cells, len(cells), (0, 0)).reshape(3, -1)
    for top, residual, bottom, (output, window) in zip(
        tops, residuals, bottoms, columns, strict=True
    ):
        for ax in top, residual:
            ax.sharex(bottom)
            ax.tick_params(labelbottom=False)
        draw_outputs(top, residual, found.outputs[output], window)
        _draw_inputs(bottom, t, inputs, window, labels, found.records[0].hold == "zoh")
        top.set_ylabel(with_unit(labels.outputs[output], labels.output_units[output], "\n"))
        bottom.set_xlabel(labels.time)
    for top, (output, _) in zip(tops, columns[: len(outputs)], strict=False):
        if split is not None:
            style: dict[str, Any] = {"color": "C2", "alpha": 0.12, "linewidth": 0, "zorder": 0}
            top.axvspan(t[split], np.nanmax(t), label="held out", **style)
        for detailed, window in columns[len(outputs) :]:
            if detailed == output:
                ends = np.nanmin(t[window]), np.nanmax(t[window])
                top.axvspan(*ends, 0.97, 1, color="k", label="detail")
    for top in tops[len(outputs) :]:
        top.set_title("Detail", loc="left", fontsize="medium")
    heading(figure, grid[0, :], "", tops)
    if len(labels.inputs) > 1:
        heading(figure, grid[3, :], "", bottoms[:1])
    return list(tops[: len(outputs)])


def inputs_of(records: Sequence[Any]) -> Inputs:
    """Of all records, end to end."""
    columns = zip(*(np.asarray(data.u).T for data in records), strict=True)
    return np.array([joined(parts) for parts in columns])


def share_a_scale(inputs: Inputs) -> bool:
    """Whether one axis shows the movement of all."""
    ranges = np.nanmax(inputs, axis=1) - np.nanmin(inputs, axis=1)
    return bool(ranges.min() >= (np.nanmax(inputs) - np.nanmin(inputs)) / 5)


def _draw_inputs(
    ax: Axes, t: np.ndarray, inputs: Inputs, window: slice, labels: Labels, is_held: bool
) -> None:
    is_scaled = not share_a_scale(inputs)
    style: dict[str, Any] = {"linewidth": 0.8, "drawstyle": "steps-post" if is_held else "default"}
    for column, u in enumerate(inputs):
        name = with_unit(labels.inputs[column], labels.input_units[column])
        if is_scaled:
            low, high = np.nanmin(u), np.nanmax(u)
            u, name = (u - low) / (high - low or 1), f"{name}, {low:.3g} to {high:.3g}"
        draw_signal(ax, t[window], u[window], color=f"C{column}", label=name, **style)
    mark_records(ax, t[window])
    if len(inputs) > 1:
        ax.set_ylabel("inputs,\nscaled" if is_scaled else "inputs")
    else:
        name = with_unit(labels.inputs[0], labels.input_units[0], "\n")
        ax.set_ylabel(name, fontsize="small" if len(labels.inputs[0]) > 10 else "medium")


def _detail(y: np.ndarray, first: int) -> slice:
    """The stretch in which the output moves most, among the held-out samples if they suffice."""
    y = np.nan_to_num(
        y, nan=np.median(y[np.isfinite(y)]) if np.isfinite(y).any() else 0, posinf=0, neginf=0
    )
    crossings = int(np.diff(y > y.mean()).sum())
    length = int(np.clip(_SWINGS * len(y) / max(crossings, 1), *_DETAIL))
    moved, first = np.cumsum(np.abs(np.diff(y, prepend=y[0]))), min(first, len(y) - length - 1)
    start = first + int(np.argmax((moved[length:] - moved[:-length])[first:]))
    # What caused the movement lies a little before it.
    start = max(start - length // 10, first)
    return slice(start, start + length)
