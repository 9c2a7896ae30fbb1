"""One page that shows a fit, and whether to trust it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from jaxbcd._base.arrays import as_count, on_host
from jaxbcd._models.modal_model import ModalModel
from jaxbcd._models.realisation import as_blocks
from jaxbcd._records.measurements import Measured, Records, are_responses
from jaxbcd._results.result import Result
from jaxbcd._results.wording import with_names
from jaxbcd._tuning.controller import Controller
from jaxbcd._validation import Comparison, compare, concrete_records, validate, validate_rest
from jaxbcd._validation.judgement import Answer, Judgement, judge
from jaxbcd._validation.outputs import each_output, inputs_read
from jaxbcd.plot._bode import Bode
from jaxbcd.plot._canvas import (
    Axes,
    Figure,
    axes_for,
    heading,
    legend,
    name_ticks,
    new_figure,
    space_ticks,
)
from jaxbcd.plot._mac import mac
from jaxbcd.plot._nonparametric import Points, measured_points
from jaxbcd.plot._nyquist import draw_nyquist
from jaxbcd.plot._poles_zeros import draw_poles_zeros
from jaxbcd.plot._record import draw_record, inputs_of, share_a_scale
from jaxbcd.plot._residuals import draw_tests
from jaxbcd.plot._response import frequencies, has_poles, model_and_records
from jaxbcd.plot._shapes import draw_small_shapes, modes_of
from jaxbcd.plot._singular_values import draw_singular_values
from jaxbcd.plot._step import draw_step
from jaxbcd.plot._summary import draw_summary
from jaxbcd.plot._text import Labels, literal, shortened, tick_names, with_fonts, with_unit

SIZE = (16.5, 12.5)
# The shares of the page that its text takes.
_TEXT = (0.27, 0.93)
_SHAPES_IN_A_ROW, _MOST_SHAPES = 8, 16
_LONGEST_TITLE, _LONGEST_GAIN_UNIT = 80, 10
_COLOURS = {Answer.USE: "k", Answer.CARE: "C1", Answer.REJECT: "C3"}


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

    Up to four outputs are drawn side by side; of more, the one with the lowest fit. A modal model
    also gets its first 16 shapes.

    Args:
        result: The result of a fit.
        data: The records or responses, fitted or fresh.
        split: Says that `data[:split]` was fitted. The simulation runs on through the rest, which
            is scored and tested apart.
        title: Goes before the verdict's answer.
        verdict: Goes before the verdict that the status, the tests and the notices give.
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
    shape = records[0]._shape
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
    points = [measured_points(record, model_and_records(result, None)[0]) for record in records]
    page = _Page(result, records, found._comparison.worst, labels, points)
    figure = new_figure(SIZE) if figure is None else figure
    heights = [4.6, 5, *([1.1 * page.rows_of_shapes + 1] if page.rows_of_shapes else [])]
    parts = figure.add_gridspec(
        len(heights), 2, width_ratios=[1 - _TEXT[0], _TEXT[0]], height_ratios=heights
    )
    tops = page.data(figure, parts[0, 0], shown, split)
    if shape[0] == 1:
        tops[0].set_title(scores, loc="left")
    else:
        for top, output in zip(tops, labels.detailed(page.output), strict=True):
            fit = f"fit {found.fit_percents[output]:.1f} %" + " held out" * (split is not None)
            fit += f", the lowest of {shape[0]}" * (len(tops) == 1)
            between = "\n" if len(tops) > 2 else " "
            _entitle(top, f"{labels.outputs[output]}:{between}{fit}")
    below = parts[1, 0].subgridspec(1, 2, width_ratios=[2.6, 1.1])
    page.overview(figure, below[0], found.fit_percents)
    if page.rows_of_shapes:
        page.shapes(figure, parts[2, 0])
    draw_tests(_pair(figure, below[1]), found, labels)
    inches = tuple(0.96 * figure.get_size_inches() * _TEXT)
    text = figure.add_subplot(parts[:, 1])

    def worded(advice: str) -> str:
        named = labels.inputs * (input_names is not None), labels.outputs * (names is not None)
        plain = ([name.replace(r"\$", "$") for name in part] for part in named)
        return with_names(advice, *plain) if reword is None else reword(advice)

    # The command brings its own judgement, in its own words.
    if isinstance(verdict, Judgement):
        judgement, texts = verdict, [str(verdict)]
    else:
        judgement = judge(result, found, split is not None)
        texts = [verdict, worded(judgement)]
    of_controller = controller.notices if controller else ()
    others = [*judgement.unquoted, *(one for one in of_controller if one not in result.notices)]
    advice = {"Verdict": texts, "Other notices": list(map(worded, others))}
    draw_summary(text, inches, result, page.output, labels, advice, controller)

    answer = judgement.answer.value[0] + f", not converged ({result.status})" * (
        not result.converged
    )
    headline = f"{literal(shortened(title, _LONGEST_TITLE))}: {answer}"
    headline, colour = headline if title else answer.capitalize(), _COLOURS[judgement.answer]
    # With several outputs, each panel's title has only its own fit.
    figure.suptitle(headline + f". {scores}" * (shape[0] > 1), weight="bold", color=colour)
    return with_fonts(figure)


@dataclass(frozen=True)
class _Page:
    """The panels of a report. `output` is the one that is drawn in detail."""

    result: Result
    records: Records
    output: int
    labels: Labels
    points: list[Points]

    def data(self, figure: Figure, place: Any, shown: Comparison, split: int | None) -> list[Axes]:
        """The data beside the model, in a column for each output. Returns the top of each."""
        outputs = self.labels.detailed(self.output)
        if not are_responses(self.records):
            return draw_record(figure, place, shown, outputs, self.labels, split)
        return self._row(figure, place, "", _Page.bode, [3, 2])

    def _row(
        self,
        figure: Figure,
        place: Any,
        title: str,
        draw: Callable[["_Page", np.ndarray], Axes],
        heights: Sequence[int] = (1,),
    ) -> list[Axes]:
        """Under one heading, a column of axes of these `heights` for each detailed output."""
        grid = place.subgridspec(1 + len(heights), len(self._pages), height_ratios=[0.01, *heights])
        tops = [
            draw(
                page, np.array([_single(figure, grid[1 + row, at]) for row in range(len(heights))])
            )
            for at, page in enumerate(self._pages)
        ]
        heading(figure, grid[0, :], title, tops)
        return tops

    def bode(self, pair: np.ndarray) -> Axes:
        model = model_and_records(self.result, None)[0]
        plot = Bode(self.points, frequencies(model, self.records, None), self.labels)
        (output,), columns = each_output(self.result, [self.output]), inputs_read(model)
        plot.draw(pair, output, self.output, columns, not self._is_modal)
        plot.label(pair)
        pair[1].sharex(pair[0])
        pair[0].tick_params(which="both", labelbottom=False)
        units = {self.labels.gain_unit(self.output, column) for column in columns}
        unit = units.pop() if len(units) == 1 else ""
        of_unit = f" of {unit}" * (0 < len(unit) <= _LONGEST_GAIN_UNIT)
        pair[0].set_ylabel(f"magnitude\n(dB{of_unit})")
        pair[1].set_ylabel("phase\n(degrees)")
        return pair[0]

    def overview(self, figure: Figure, place: Any, percents: np.ndarray) -> None:
        """What suits this kind of model, less what the top of the page shows already."""
        if self.result._is_physical and are_responses(self.records):
            self._complex_plane(figure, place)
            return
        if len(self._pages) > 1 and not self._is_modal:
            self._matrix(figure, place)
            return
        wide, narrow = place.subgridspec(1, 2, width_ratios=[1.5, 1.1])
        panels: list[Callable[[Axes], object]] = [
            self._damping if self._is_modal else self._step,
            self._poles,
        ]
        if len(percents) > 1:
            panels[0] = self._mac if self._is_modal else self._step
            panels[1] = self._damping if len(self._pages) > 1 else partial(self._fits, percents)
        if len(percents) > 1 and (self._is_modal or are_responses(self.records)):
            self._singular_values(_single(figure, wide))
        elif are_responses(self.records):
            panels.pop(0)(_single(figure, wide))
        else:
            _entitle(self.bode(_pair(figure, wide, [3, 2])), self._titled("Frequency response"))
        for panel, cell in zip(panels, narrow.subgridspec(len(panels), 1), strict=True):
            panel(_single(figure, cell))

    def _complex_plane(self, figure: Figure, place: Any) -> None:
        rational = has_poles(self.result.model)
        cells = place.subgridspec(1, 1 + rational, width_ratios=[1.5, 1.1][: 1 + rational])
        ax = _single(figure, cells[0])
        draw_nyquist(ax, self.result, self.records, (self.output, 0), None, False)
        _entitle(ax, self._titled("Nyquist plot"))
        if rational:
            self._poles(_single(figure, cells[1]))

    def _matrix(self, figure: Figure, place: Any) -> None:
        """Of a few outputs: their step responses, and what the top of the page does not show."""

        def poles(page: _Page, axes: np.ndarray) -> Axes:
            page._poles(axes[0])
            return axes[0]

        def step(page: _Page, axes: np.ndarray) -> Axes:
            page._step(axes[0])
            _entitle(axes[0], "")
            space_ticks(axes[0])
            return axes[0]

        upper, lower = place.subgridspec(2, 1, height_ratios=[3, 2])
        if are_responses(self.records):
            tops = self._row(figure, upper, "Poles and zeros", poles)
        else:
            tops = self._row(figure, upper, "Frequency responses", _Page.bode, [1, 1])
        for top, name in zip(tops, self.labels.outputs, strict=True):
            _entitle(top, name)
        self._row(figure, lower, "Responses to a step of this size in each input", step)

    @cached_property
    def rows_of_shapes(self) -> int:
        """A shape needs several outputs, or else several inputs."""
        has_shapes = self._is_modal and len(self.labels.outputs) * len(self.labels.inputs) > 1
        count = min(len(self.result.model.modes()), _MOST_SHAPES) if has_shapes else 0
        return -(-count // _SHAPES_IN_A_ROW)

    def shapes(self, figure: Figure, place: Any) -> None:
        modes = modes_of(self.result)
        count = min(len(modes), _MOST_SHAPES)
        across = -(-count // self.rows_of_shapes)
        above, rows = place.subgridspec(2, 1, height_ratios=[0.01, 1])
        grid = rows.subgridspec(self.rows_of_shapes, max(across, 3))
        cells = np.array([_single(figure, grid[divmod(mode, across)]) for mode in range(count)])
        draw_small_shapes(cells, modes, self.labels)
        some = f", the first {count} of {len(modes)}" * (count < len(modes))
        title = f"Mode shapes{some}, with frequencies in {self.labels.frequency_unit}"
        heading(figure, above, title, cells)

    @property
    def _pages(self) -> list["_Page"]:
        """One for each output that is shown in detail."""
        return [replace(self, output=output) for output in self.labels.detailed(self.output)]

    def _titled(self, title: str) -> str:
        return title + f" of {self.labels.outputs[self.output]}" * (len(self.labels.outputs) > 1)

    @property
    def _is_modal(self) -> bool:
        return isinstance(self.result.model, ModalModel)

    @cached_property
    def _inputs_in_turn(self) -> np.ndarray:
        return inputs_of(self.records)

    @property
    def _are_inputs_alike(self) -> bool:
        return share_a_scale(self._inputs_in_turn)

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
        style: dict[str, Any] = {"markersize": 4, "capsize": 2, "label": "± one standard error"}
        ax.errorbar(modes.hertz, 100 * modes.damping, errors, fmt="o", **style)
        ax.locator_params("x", nbins=4)
        legend(ax)
        ax.set(xlabel=self.labels.frequency, ylabel="damping (%)")
        _entitle(ax, "Modes")

    def _poles(self, ax: Axes) -> None:
        draw_poles_zeros(ax, self.result, self.output, self.labels.inputs)
        _entitle(ax, self._titled("Poles and zeros"))
        unit = self.labels._replace(hertz=False).frequency_unit * bool(self.labels.time_unit)
        ax.set(xlabel=with_unit("real part", unit), ylabel=with_unit("imaginary part", unit))

    def _mac(self, ax: Axes) -> None:
        mac(self.result, ax=ax)
        ax.set(xlabel=self.labels.frequency, ylabel="")
        _entitle(ax, "Likeness of the shapes")

    def _singular_values(self, ax: Axes) -> None:
        model = as_blocks(self.result.model)
        grid = frequencies(model, self.records, None)
        draw_singular_values(ax, model, self.points, grid, self.labels)
        _entitle(ax, "All outputs")

    def _fits(self, percents: np.ndarray, ax: Axes) -> None:
        ax.plot(percents, "o", markersize=4)
        ax.set(xlabel="output", ylabel="fit (%)")
        name_ticks(ax, tick_names("output", self.labels.outputs))
        _entitle(ax, "Fit of each output")


def _entitle(ax: Axes, title: str) -> None:
    ax.set_title(title, loc="left", fontsize="medium")


def _single(figure: Figure, place: Any) -> Axes:
    return axes_for(figure.add_subplot(place), 1, SIZE)[0]


def _pair(figure: Figure, place: Any, heights: Any = None) -> np.ndarray:
    return axes_for(place.subgridspec(2, 1, height_ratios=heights).subplots(), 2, SIZE)
