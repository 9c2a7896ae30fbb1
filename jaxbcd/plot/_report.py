"""One page that shows a fit, and whether to trust it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from jaxbcd._base.arrays import as_count, on_host
from jaxbcd._models.modal_model import ModalModel
from jaxbcd._models.realisation import as_blocks
from jaxbcd._records.measurements import Measured, Records, are_responses
from jaxbcd._results.result import Result
from jaxbcd._tuning.controller import Controller
from jaxbcd._validation import Comparison, compare, concrete_records, validate, validate_rest
from jaxbcd._validation.outputs import each_output
from jaxbcd.plot._bode import Bode
from jaxbcd.plot._canvas import Axes, Figure, axes_for, legend_above, matplotlib, new_figure
from jaxbcd.plot._compare import draw_outputs
from jaxbcd.plot._mac import mac
from jaxbcd.plot._nonparametric import measured_points
from jaxbcd.plot._poles_zeros import poles_zeros
from jaxbcd.plot._residuals import draw_tests
from jaxbcd.plot._response import frequencies
from jaxbcd.plot._signals import LONGEST_LINE, draw_signal, joined, mark_records, timeline
from jaxbcd.plot._singular_values import draw_singular_values
from jaxbcd.plot._step import draw_step
from jaxbcd.plot._summary import draw_summary
from jaxbcd.plot._text import Labels, literal, shortened, with_fonts, with_unit

SIZE = (15.5, 9.5)
# The shares of the page that its text takes.
_TEXT = (0.27, 0.93)
# The detail of a long record holds about this many swings, within these numbers of samples.
_SWINGS, _DETAIL = 30, (80, 1500)
_LONGEST_TITLE = 80


def report(
    result: Result,
    data: Measured,
    *,
    split: int | None = None,
    title: str = "",
    verdict: str = "",
    controller: Controller | None = None,
    input_names: Sequence[str] | None = None,
    output_name: str = "output",
    output_names: Sequence[str] | None = None,
    input_units: Sequence[str] | None = None,
    output_units: Sequence[str] | None = None,
    time_unit: str | None = None,
    reword: Callable[[str], str] | None = None,
    figure: Figure | None = None,
) -> Figure:
    """Draw the data and the model, the model's numbers, the residual tests and the verdict.

    Of several outputs, the one with the lowest fit is drawn in detail.

    Args:
        result: The result of a fit.
        data: The records or responses, fitted or fresh.
        split: Says that `data[:split]` was fitted. The simulation runs on through the rest, which
            is scored and tested apart.
        title: Goes before the status.
        verdict: Goes before what the status, the tests and the notices say.
        controller: What `tune` gave for this result, whose settings and margins are listed.
        input_names: A name for each column of u.
        output_name: The name of a single output.
        output_names: A name for each output, in its place.
        input_units: One unit for all inputs, or one for each; likewise `output_units`.
        time_unit: The unit of time. With `"s"`, frequencies are labelled in Hz.
        reword: Applied to each piece of advice before it is drawn.
        figure: An empty figure to draw on.
    """
    if not isinstance(result, Result):
        raise ValueError(f"A report is of the result of a fit, not of a {type(result).__name__}.")
    if not isinstance(controller, Controller | None):
        raise ValueError(f"controller is a {type(controller).__name__}. Pass what tune returns.")
    records = concrete_records(data)
    shape, is_spectral = records[0]._shape, are_responses(records)
    names = [output_name] if output_names is None and shape[0] == 1 else output_names
    labels = Labels.of(shape, names, input_names, output_units, input_units, time_unit, hertz=True)
    if split is None:
        found = validate(result, records)
        shown, scores = found._comparison, f"Fit {found.fit_percent:.1f} %"
    else:
        if len(records) > 1 or as_count("split", split, 1) >= len(records[0]):
            raise ValueError(f"split is {split}. Pass one record, and a sample inside it.")
        found = validate_rest(result, records[0], split)
        shown = compare(result, records, "fitted", None)
        scores = f"Fit {result.fit_percent:.1f} %, and {found.fit_percent:.1f} % where held out"
    page = _Page(result, records, found._comparison.worst, labels)
    if shape[0] > 1:
        scores += f"; lowest for {labels.outputs[page.output]}"

    figure = new_figure(SIZE) if figure is None else figure
    parts = figure.add_gridspec(2, 2, width_ratios=[1 - _TEXT[0], _TEXT[0]], height_ratios=[4, 5])
    if is_spectral:
        top = page.bode(_pair(figure, parts[0, 0], [3, 2]))
    else:
        top = page.signals(figure, parts[0, 0], shown, split)
    top.set_title(scores, loc="left")
    below = parts[1, 0].subgridspec(1, 3, width_ratios=[1.5, 1.1, 1.1])
    page.overview(figure, below[0], below[1], found.fit_percents)
    draw_tests(_pair(figure, below[2]), found, labels)
    inches = tuple(0.96 * figure.get_size_inches() * _TEXT)
    text = figure.add_subplot(parts[:, 1])
    draw_summary(
        text, inches, result, found, page.output, labels, verdict, reword or str, controller
    )

    status = str(result.status) if result.converged else f"not converged ({result.status})"
    heading = f"{literal(shortened(title, _LONGEST_TITLE))}: {status}"
    colour = "k" if result.converged else "C3"
    figure.suptitle(heading if title else status.capitalize(), weight="bold", color=colour)
    return with_fonts(figure)


@dataclass(frozen=True)
class _Page:
    """The panels of a report. `output` is the one that is drawn in detail."""

    result: Result
    records: Records
    output: int
    labels: Labels

    def signals(self, figure: Figure, place: Any, shown: Comparison, split: int | None) -> Axes:
        """The output above the inputs, and beside a long record a stretch of it."""
        t, labels = timeline(self.records), self.labels
        windows = [slice(None)]
        if len(t) > LONGEST_LINE:
            windows.append(_detail(joined(shown.outputs[self.output].simulated), split or 0))
        columns = place.subgridspec(1, len(windows), width_ratios=[3, 2][: len(windows)])
        pairs = [_pair(figure, column, [2, 1], sharex=True) for column in columns]
        for (upper, lower), window in zip(pairs, windows, strict=True):
            draw_outputs(upper, shown.outputs[self.output], window)
            self._inputs(lower, t, window)
            lower.set_xlabel(labels.time)
        upper, lower = pairs[0]
        unit = labels.output_units[self.output]
        upper.set_ylabel(with_unit(labels.outputs[self.output], unit, "\n"))
        if len(labels.inputs) == 1:
            lower.set_ylabel(
                with_unit(labels.inputs[0], labels.input_units[0], "\n"),
                fontsize="small" if len(labels.inputs[0]) > 14 else "medium",
            )
        else:
            lower.set_ylabel("inputs" if self._are_inputs_alike else "inputs, scaled")
            legend_above(lower, 4, fontsize="x-small")
        legend_above(pairs[-1][0], 3)
        if split is not None:
            upper.axvspan(t[split], np.nanmax(t), color="C2", alpha=0.1, linewidth=0)
        for window in windows[1:]:
            upper.axvspan(np.nanmin(t[window]), np.nanmax(t[window]), fill=False, linewidth=0.8)
            pairs[1][0].set_title("Detail", loc="left", fontsize="medium")
        return upper

    def bode(self, pair: np.ndarray) -> Axes:
        model = as_blocks(self.result.model)
        points = [measured_points(record, model) for record in self.records]
        plot = Bode(points, frequencies(model, self.records, None), self.labels)
        (output,), columns = each_output(self.result, [self.output]), sorted(set(model.inputs))
        plot.draw(pair, output, self.output, columns, not self._is_modal)
        plot.label(pair)
        pair[1].sharex(pair[0])
        pair[0].tick_params(which="both", labelbottom=False)
        units = {self.labels.gain_unit(self.output, column) for column in columns}
        if len(units) == 1 and (unit := units.pop()):
            pair[0].set_ylabel(f"magnitude\n(dB of {unit})")
        return pair[0]

    def overview(self, figure: Figure, wide: Any, narrow: Any, percents: np.ndarray) -> None:
        """What suits this kind of model, less what the top of the page shows already."""
        panels: list[Callable[[Axes], object]] = [
            self._damping if self._is_modal else self._step,
            self._poles,
        ]
        if len(percents) > 1:
            panels = [self._mac if self._is_modal else self._step, lambda ax: _fits(ax, percents)]
        if len(percents) > 1 and (self._is_modal or are_responses(self.records)):
            self._singular_values(_single(figure, wide))
        elif are_responses(self.records):
            panels.pop(0)(_single(figure, wide))
        else:
            _entitle(self.bode(_pair(figure, wide, [3, 2])), "Frequency response")
        for panel, place in zip(panels, narrow.subgridspec(len(panels), 1), strict=True):
            panel(_single(figure, place))

    @property
    def _is_modal(self) -> bool:
        return isinstance(self.result.model, ModalModel)

    @cached_property
    def _inputs_in_turn(self) -> np.ndarray:
        return np.array(
            [
                joined(parts)
                for parts in zip(*(np.asarray(d.u).T for d in self.records), strict=True)
            ]
        )

    @property
    def _are_inputs_alike(self) -> bool:
        """Whether one axis shows the movement of all."""
        u = self._inputs_in_turn
        ranges = np.nanmax(u, axis=1) - np.nanmin(u, axis=1)
        return bool(ranges.min() >= (np.nanmax(u) - np.nanmin(u)) / 5)

    def _inputs(self, ax: Axes, t: np.ndarray, window: slice) -> None:
        steps = "steps-post" if self.records[0].hold == "zoh" else "default"
        are_alike, labels = self._are_inputs_alike, self.labels
        for column, u in enumerate(self._inputs_in_turn):
            name = with_unit(labels.inputs[column], labels.input_units[column])
            if not are_alike:
                low, high = np.nanmin(u), np.nanmax(u)
                u, name = (u - low) / (high - low or 1), f"{name}, {low:.3g} to {high:.3g}"
            style: dict[str, Any] = {
                "color": f"C{column}",
                "linewidth": 0.8,
                "drawstyle": steps,
                "label": name,
            }
            draw_signal(ax, t[window], u[window], **style)
        mark_records(ax, t[window])

    def _step(self, ax: Axes) -> None:
        (fitted,) = each_output(self.result, [self.output])
        sizes: Any = np.ones(len(self.labels.inputs))
        if not (are_responses(self.records) or self._are_inputs_alike):
            # Unit steps would flatten the response to an input whose numbers are large.
            spreads = np.nanstd(self._inputs_in_turn, axis=1)
            sizes = 10 ** np.round(np.log10(np.where(spreads > 0, spreads, 1)))
        draw_step(ax, fitted, self.output, self.labels, sizes)
        _entitle(ax, "Step response")

    def _damping(self, ax: Axes) -> None:
        modes = on_host(self.result.modes())
        errors = np.nan_to_num(100 * np.asarray(modes.damping_std), posinf=0)
        ax.errorbar(modes.hertz, 100 * modes.damping, errors, fmt="o", markersize=4, capsize=2)
        ax.set(xlabel=self.labels.frequency, ylabel="damping (%)")
        _entitle(ax, "Modes")

    def _poles(self, ax: Axes) -> None:
        poles_zeros(self.result, ax=ax)
        if len(set(as_blocks(self.result.model).inputs)) > 1:
            ax.legend([], [], frameon=False)  # The colours are those of the other panels.
            _entitle(ax, "Poles (×) and zeros (○)")
        unit = self.labels._replace(hertz=False).frequency_unit * bool(self.labels.time_unit)
        ax.set(xlabel=with_unit("real part", unit), ylabel=with_unit("imaginary part", unit))

    def _mac(self, ax: Axes) -> None:
        mac(self.result, ax=ax)
        ax.set(xlabel=self.labels.frequency, ylabel="")
        _entitle(ax, "Likeness of the shapes")

    def _singular_values(self, ax: Axes) -> None:
        model = as_blocks(self.result.model)
        grid = frequencies(model, self.records, None)
        draw_singular_values(ax, model, self.records, grid, self.labels)
        _entitle(ax, "All outputs")


def _fits(ax: Axes, percents: np.ndarray) -> None:
    ax.plot(percents, "o", markersize=4)
    ax.set(xlabel="output", ylabel="fit (%)")
    ax.xaxis.set_major_locator(matplotlib("ticker").MaxNLocator(6, integer=True))
    _entitle(ax, "Fit of each output")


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


def _entitle(ax: Axes, title: str) -> None:
    ax.set_title(title, loc="left", fontsize="medium")


def _single(figure: Figure, place: Any) -> Axes:
    return axes_for(figure.add_subplot(place), 1, SIZE)[0]


def _pair(figure: Figure, place: Any, heights: Any = None, sharex: bool = False) -> np.ndarray:
    return axes_for(place.subgridspec(2, 1, height_ratios=heights).subplots(sharex=sharex), 2, SIZE)
