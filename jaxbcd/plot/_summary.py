"""The report's column of text: the model, its numbers and the verdict."""

from collections.abc import Iterator
from typing import Any

from jaxbcd._models.modal_model import ModalModel
from jaxbcd._results.quantities import Quantity, quantities, trends
from jaxbcd._results.report import formula, modal_in_words
from jaxbcd._results.result import Result
from jaxbcd._results.wording import counted, in_words, rate_unit, with_error, wrapped
from jaxbcd._tuning.controller import Controller
from jaxbcd._tuning.wording import LoopUnits, settings, tabulated
from jaxbcd._validation.outputs import output_model
from jaxbcd.plot._canvas import Axes
from jaxbcd.plot._text import Labels, literal

# Of the column, in characters and lines.
_WIDTH, _HEIGHT = 56, 78
_MODEL_LINES, _NUMBER_LINES = 18, 36
# Of a monospaced character and of a line, over the size of the font.
_ADVANCE, _LEADING = 0.61, 1.25


def draw_summary(
    ax: Axes,
    inches: tuple[float, float],
    result: Result,
    output: int,
    labels: Labels,
    advice: dict[str, list[str]],
    controller: Controller | None,
) -> None:
    """Of many outputs, the formula and the gains are those of `output`. `advice` is by heading."""
    model = _at_most(_MODEL_LINES, list(_model(result, output, labels)))
    tuning = [] if controller is None else list(_tuning(controller, labels))
    numbers = _at_most(
        _NUMBER_LINES - len(tuning) - 2 * bool(tuning), list(_numbers(result, output, labels))
    )
    sections = {"Model": model, "Values ± one standard error": numbers, "Controller": tuning}
    for heading, texts in advice.items():
        room = _HEIGHT - 2 - sum(len(part) + 2 for part in sections.values() if part)
        paragraphs = [literal(line) for text in texts for line in _wrapped(text)]
        sections[heading] = _at_most(room, paragraphs) if room > 0 else []
    size = 72 * min(inches[0] / (_WIDTH * _ADVANCE + 1), inches[1] / (_HEIGHT * _LEADING))
    style: dict[str, Any] = {"xycoords": "axes fraction", "textcoords": "offset points"}
    style |= {"va": "top", "fontsize": size, "family": "monospace", "in_layout": False}
    ax.set_axis_off()
    lines = [line for title, part in sections.items() if part for line in (title, *part, "")]
    for row, line in enumerate(lines):
        weight = "bold" if line in sections else "normal"
        ax.annotate(line, (0, 1), (size, -row * _LEADING * size), weight=weight, **style)


def _wrapped(text: str) -> list[str]:
    return wrapped(text, _WIDTH)


def _at_most(count: int, lines: list[str]) -> list[str]:
    if len(lines) <= count:
        return lines
    return [
        *lines[: count - 1],
        f"… and {len(lines) - count + 1} more lines: see the printed result.",
    ]


def _model(result: Result, output: int, labels: Labels) -> Iterator[str]:
    model, (outputs, inputs) = result.model, result.model._shape
    if isinstance(model, ModalModel):
        sizes = f"{counted(outputs, 'output')} and {counted(inputs, 'input')}"
        yield from _wrapped(f"{in_words(modal_in_words(model.structure))}, for {sizes}")
        return
    if result._is_physical:
        form = (
            f"with {counted(model._states, 'state')}"
            if model._is_rational
            else "as a function of s"
        )
        yield from _wrapped(f"{counted(len(model.param_names), 'physical parameter')}, {form}")
    for row in () if result._is_physical else labels.detailed(output):
        if outputs > 1:
            yield f"For {labels.outputs[row]}:"
        one = output_model(model, row)
        for index, (block, column) in enumerate(zip(one.blocks, one.inputs, strict=True)):
            source = f" on {labels.inputs[column]}" * (inputs > 1)
            # A line does not break between a coefficient and its power of s.
            terms = formula(block).replace(" s", "\N{NO-BREAK SPACE}s")
            yield from _wrapped(("+ " * bool(index) + terms).replace("+ -", "- ") + source)
    if (noise := result.noise) is not None:
        noise = noise._of_output(output)._trimmed() if outputs > 1 else noise
        orders = len(noise.ar) - 1, len(noise.ma) - 1
        yield f"+ ARMA{orders} noise, with innovations of {noise.std:.3g} rms"


def _numbers(result: Result, output: int, labels: Labels) -> Iterator[str]:
    shown = labels.detailed(output)
    listed = [one for one in quantities(result) if one.output in (None, *shown)]

    if result._is_physical:
        for (name, size), std in zip(result.model.values.items(), result.std.tolist(), strict=True):
            yield from _wrapped(f"{literal(name):<13} {with_error(size, std)}")

    def source(one: Quantity) -> str:
        is_named = len(labels.inputs) > 1 and one.input is not None
        return f" from {labels.inputs[one.input or 0]}" * is_named

    def target(row: int | None, word: str) -> str:
        return "" if row is None or len(labels.outputs) == 1 else f" {word} {labels.outputs[row]}"

    for one in (one for one in listed if one.mode is None):
        unit = labels.time_unit
        if one.kind == "gain":
            gain_unit = labels.gain_unit(one.output or 0, one.input or 0)
            unit = rate_unit(gain_unit, unit, one.integrators)
        value = f"{with_error(one.value, one.std)} {unit}".strip()
        yield from _wrapped(f"{one.name:<13} {value}{source(one)}{target(one.output, 'to')}")
    is_one_record = result.offset.size == result.model._shape[0]
    for row in shown if is_one_record else ():
        for name, power, size, std in trends(result, row):
            unit = rate_unit(labels.output_units[row], labels.time_unit, power)
            value = f"{with_error(size, std)} {unit}".strip()
            yield from _wrapped(f"{name:<13} {value}{target(row, 'of')}")
    rows = [("mode", labels.frequency, "damping (%)")]
    kinds = ([one for one in listed if one.kind == kind] for kind in ("frequency", "damping"))
    for one, damping in zip(*kinds, strict=True):
        percent = with_error(100 * damping.value, 100 * damping.std)
        rows.append((str(one.mode), with_error(one.value, one.std), percent + source(one)))
    width = max(len(row[1]) for row in rows)
    for mode, hertz, percent in rows if len(rows) > 1 else ():
        yield from _wrapped(f"{mode:>4}  {hertz:<{width}}  {percent}")


def _tuning(controller: Controller, labels: Labels) -> Iterator[str]:
    column, row = controller._path
    yield from _wrapped(
        f"{controller.kind}, holding {labels.outputs[row]} by {labels.inputs[column]}, "
        f"for a peak sensitivity of at most {controller.max_sensitivity:g}"
    )
    units = LoopUnits(labels.input_units[column], labels.output_units[row], labels.time_unit)
    yield from tabulated(settings(controller, units), _WIDTH, indent=0, label=10)
