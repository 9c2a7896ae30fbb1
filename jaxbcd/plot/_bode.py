"""The Bode plot: the model, its confidence band, its blocks, and what the data say alone."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtri

from jaxbcd._base.arrays import as_chance
from jaxbcd._models.model import TransferFunction
from jaxbcd._models.response import Frequencies, block_response, blocks_on
from jaxbcd._records.measurements import Measured
from jaxbcd._validation import Source
from jaxbcd._validation.outputs import Output, each_output, inputs_read
from jaxbcd.plot._canvas import (
    GUIDE,
    MEASURED,
    Axes,
    axes_for,
    chosen,
    figure_legend,
    legend,
    log_frequency,
    matplotlib,
    new_figure,
    note_omissions,
)
from jaxbcd.plot._nonparametric import Points, measured_points
from jaxbcd.plot._response import (
    DECIBELS,
    decibels,
    frequencies,
    has_poles,
    model_and_records,
    response_of,
)
from jaxbcd.plot._text import Labels, with_fonts

_MOST_CELLS = 64
_CELL = (2.5, 2.0)


def bode(
    result_or_model: Source | Measured | None,
    data: Measured | None = None,
    *,
    omega: Any = None,
    hertz: bool = False,
    confidence: float = 0.95,
    shares: bool = True,
    outputs: int | Sequence[int] | None = None,
    inputs: int | Sequence[int] | None = None,
    input_names: Sequence[str] | None = None,
    output_names: Sequence[str] | None = None,
    axes: Sequence[Axes] | np.ndarray | None = None,
) -> np.ndarray:
    """Draw magnitude and phase: for one output on two axes, in a colour for each input.

    Several outputs make a grid, whose axes have the shape (outputs, inputs, 2).

    Args:
        result_or_model: A result that converged also gets a confidence band. Data in its place
            is drawn alone.
        data: Responses, drawn as dots with their noise level; or records, whose estimate is.
        omega: The frequencies, in radians per unit of time. By default, those the data cover.
        hertz: Label the axis in cycles per unit of time.
        confidence: The chance that the band holds the truth, at each frequency.
        shares: Draw the magnitude of each block, where an input has several. A grid has none.
        outputs: The numbers of the outputs to draw. By default all, up to 64 plots.
        inputs: Those of the inputs.
        input_names: A name for each input, and `output_names` for each output.
        axes: The axes for magnitude and for phase; for a grid, those of each plot in turn.
    """
    model, records = model_and_records(result_or_model, data)
    confidence = as_chance("confidence", confidence, 0.95)
    shape = model._shape if model else records[0]._shape
    labels = Labels.of(shape, output_names, input_names, hertz=hertz)
    columns = chosen("inputs", inputs, shape[1])
    if model and inputs is None:
        columns = inputs_read(model)
    rows = chosen("outputs", outputs, shape[0], max(_MOST_CELLS // len(columns), 1))
    points = [measured_points(record, model) for record in records]
    plot = Bode(points, frequencies(model, records, omega), labels, confidence, len(rows) > 1)
    source: Any = result_or_model
    models = each_output(source, rows) if model else [None] * len(rows)
    if len(rows) == 1:
        pair = axes_for(axes, 2, (7.5, 5.5), sharex=True)
        plot.draw(pair, *models, rows[0], columns, shares)  # type: ignore[call-arg,arg-type]
        plot.label(pair)
        if shape[0] > 1 or output_names is not None:
            pair[0].set_title(labels.outputs[rows[0]], loc="left", fontsize="medium")
        return with_fonts(pair)
    cells = _new_grid(len(rows), len(columns), labels) if axes is None else axes
    cells = axes_for(cells, 2 * len(rows) * len(columns), _CELL).reshape(len(rows), -1, 2)
    for row, output, pairs in zip(rows, models, cells, strict=True):
        for column, pair in zip(columns, pairs, strict=True):
            plot.draw(pair, output, row, [column], False)
            title = labels.outputs[row] + f" / {labels.inputs[column]}" * (shape[1] > 1)
            pair[0].set_title(title, loc="left", fontsize="small", pad=3)
            pair[1].yaxis.set_major_locator(_turns(pair[1], 2))
    if axes is None:
        figure_legend(cells[..., 0].ravel(), "upper right")
        note_omissions(cells[0, 0, 0], "outputs", outputs, len(rows), shape[0])
    else:
        legend(cells[0, 0, 0])
    return with_fonts(cells)


@dataclass(frozen=True)
class Bode:
    """What all plots of one picture share. In a grid they are small, so the phase is wrapped."""

    points: list[Points]
    grid: Frequencies
    labels: Labels
    confidence: float = 0.95
    is_grid: bool = False

    def draw(
        self, pair: np.ndarray, output: Output | None, row: int, columns: list[int], shares: bool
    ) -> None:
        earlier, levels = pair[0].get_ylim() if pair[0].has_data() else (), [np.zeros(0)]
        for column in columns:
            is_first, name = column == columns[0], self.labels.inputs[column]
            alone, phase, colour = len(columns) == 1, None, f"C{columns.index(column)}"
            if output is not None and column in output.inputs:
                label = "model" if alone else name
                gain, phase, colour = self._model(pair, output, column, label, is_first, shares)
                levels.append(gain)
            style: dict[str, Any] = {"color": colour, "alpha": 0.4 if output else 0.7}
            if alone and output:
                style = {"color": MEASURED, "alpha": 0.7}
            # The legend names the first record that has anything to show.
            first = next((p for p in self.points if p.is_certain[:, row, column].any()), None)
            for points in self.points:
                label = name if output is None and not alone else "data" * is_first
                named = points is first
                texts = label * named, "noise level" * (named and is_first)
                levels += self._data(pair, points, (row, column), phase, style, texts)
        for ax in pair:
            log_frequency(ax)
        # The limits follow the model and the data, not faint blocks or a wide band.
        if len(finite := np.concatenate(levels)[np.isfinite(np.concatenate(levels))]):
            limits = [finite.min() - 5 - 0.1 * np.ptp(finite), finite.max() + 5, *earlier]
            pair[0].set_ylim(min(limits), max(limits))

    def label(self, pair: np.ndarray) -> None:
        pair[0].set_ylabel("magnitude (dB)")
        pair[1].set(ylabel="phase (degrees)", xlabel=self.labels.frequency)
        pair[1].yaxis.set_major_locator(_turns(pair[1], 6))
        legend(pair[0])

    def _model(
        self,
        pair: np.ndarray,
        output: Output,
        column: int,
        label: str,
        is_first: bool,
        shares: bool,
    ) -> tuple[Frequencies, Frequencies, Any]:
        grid, at = self.grid, self.labels.scaled(self.grid)
        with np.errstate(all="ignore"):
            blocks = (
                list(blocks_on(output.blocks, column).values()) if has_poles(output.model) else []
            )
            parts = [block_response(block, grid) for block in blocks]
            if output.row is not None:
                parts = [response_of(output.model, grid)[:, output.row, column]]
            total = np.sum(parts, axis=0)
            gain, phase = decibels(total), _phase(blocks, grid, total)
            moves = output.response_slopes(column, grid) @ output.errors / total[:, None]
            errors = np.linalg.norm([DECIBELS * moves.real, np.degrees(moves.imag)], axis=2)
        (line,) = pair[0].plot(at, gain, linewidth=1.2, label=label)
        colour, deviations = line.get_color(), ndtri((1 + self.confidence) / 2)
        drawn = _wrapped(phase, phase) if self.is_grid else phase
        if self.is_grid:
            drawn[
                np.abs(np.diff(drawn, append=drawn[-1]) - np.diff(phase, append=phase[-1])) > 1
            ] = np.nan
        pair[1].plot(at, drawn, linewidth=1.2, color=colour)
        # Beyond these the first-order band means only that nothing is known.
        halves = np.minimum(deviations * errors, [[60], [180]]) if output.errors.size else ()
        for ax, curve, half in zip(pair, (gain, drawn), halves, strict=False):
            band = ax.fill_between(at, curve - half, curve + half, color=colour, lw=0, alpha=0.25)
            band.set_label(f"{100 * self.confidence:g} % band" if is_first else None)
        if shares and len(parts) > 1:
            each = decibels(np.transpose(parts))
            lines = pair[0].plot(at, each, "--", color=colour, linewidth=0.7, alpha=0.7)
            lines[0].set_label("blocks" if is_first else None)
        return gain, phase, colour

    def _data(
        self,
        pair: np.ndarray,
        points: Points,
        channel: tuple[int, int],
        phase: Frequencies | None,
        style: dict[str, Any],
        texts: tuple[str, str],
    ) -> list[np.ndarray]:
        """Returns the magnitudes that must be in view."""
        omega = points.omega[:, channel[1]]
        shown = points.is_certain[:, *channel] & (omega >= self.grid[0]) & (omega <= self.grid[-1])
        omega, response = omega[shown], points.response[shown, *channel]
        at, gain, angle = self.labels.scaled(omega), decibels(response), np.angle(response, True)
        if phase is None or self.is_grid:
            angle = _wrapped(angle, angle if phase is None else phase)
        else:
            # On the turn that is nearest the model.
            near = np.interp(omega, self.grid, phase)
            angle = near + (angle - near + 180) % 360 - 180
        size = 4 if self.is_grid else 6
        for ax, values in zip(pair, (gain, angle), strict=True):
            (line,) = ax.plot(at, values, ".", markersize=size, mew=0, zorder=1, **style)
            line.set_label(texts[0] if len(at) else "")
        if points.std is None or not len(at):
            return [gain]
        noise = decibels(points.std[shown, *channel])
        colour = GUIDE if style["color"] == MEASURED else style["color"]
        pair[0].plot(at, noise, ":", color=colour, linewidth=1, zorder=1.5, label=texts[1])
        return [gain, np.quantile(noise, [0.1])]


def _phase(blocks: list[TransferFunction], omega: Frequencies, total: np.ndarray) -> Frequencies:
    """Unwrapped with the delay taken out, since that can turn fully between two frequencies."""
    lag = omega * min((float(block.delay) for block in blocks), default=0)
    lag += max((block.integrators for block in blocks), default=0) * np.pi / 2
    return np.degrees(np.unwrap(np.angle(total * np.exp(1j * lag))) - lag)


def _wrapped(degrees: np.ndarray, typical: np.ndarray) -> np.ndarray:
    """Into one turn, cut between the two opposite phases at which a structure mostly stays."""
    top = np.angle(np.nansum(np.exp(2j * np.radians(typical))), True) / 2 + 90
    return top - (top - degrees) % 360


def _turns(ax: Axes, ticks: int) -> Any:
    """Ticks at multiples of 15, 45 or 90 degrees, and over a wide range at half or whole turns."""
    steps = (
        [1, 1.8, 3.6, 9, 10]
        if np.ptp(ax.get_ylim()) > max(45 * ticks, 180)
        else [1, 1.5, 3, 4.5, 10]
    )
    return matplotlib("ticker").MaxNLocator(ticks, steps=steps)


def _new_grid(outputs: int, inputs: int, labels: Labels) -> np.ndarray:
    """An output's inputs lie side by side. Many outputs wrap into several such columns."""
    across = max(round((1.2 * outputs / inputs) ** 0.5), 1)
    down = -(-outputs // across)
    width, height = np.multiply(_CELL, max(1, 3 / max(down, across * inputs)))
    # Margins are set by hand, since a constrained layout of a hundred axes takes many seconds.
    size = np.array([across * inputs * width + 0.6, down * height + 1.0])
    figure = new_figure(tuple(size))
    figure.set_layout_engine("none")
    cells = np.empty((outputs, inputs, 2), object)
    for output, column in np.ndindex(outputs, inputs):
        left = 0.4 + (output % across * inputs + column) * width + 0.5
        bottom = 0.4 + (down - 1 - output // across) * height + 0.25
        room = height - 0.5
        for side, (start, share) in enumerate([(0.38, 0.62), (0, 0.35)]):
            box = [left, bottom + start * room, width - 0.55, share * room] / np.tile(size, 2)
            ax = cells[output, column, side] = figure.add_axes(tuple(box))
            ax.tick_params(which="both", labelsize="x-small", labelbottom=bool(side))
        cells[output, column, 1].sharex(cells[output, column, 0])
    figure.supxlabel(labels.frequency, y=0.12 / size[1], fontsize="medium")
    figure.supylabel("magnitude (dB) above phase (degrees)", x=0.1 / size[0], fontsize="medium")
    return cells
