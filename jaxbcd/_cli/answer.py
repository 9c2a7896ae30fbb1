"""The outcome of the command as text: what an engineer asks for first, and the verdict last."""

import math
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from jaxbcd._cli.choice import choice_in_words
from jaxbcd._cli.outcome import Outcome, Trial
from jaxbcd._cli.phrases import printable, quoted
from jaxbcd._cli.verdict import verdict
from jaxbcd._models.modal_model import ModalModel
from jaxbcd._models.realisation import as_blocks
from jaxbcd._records.data import Data
from jaxbcd._records.frequency import FrequencyData
from jaxbcd._results.quantities import Quantity, trends
from jaxbcd._results.report import describe_outliers, formula
from jaxbcd._results.status import Status
from jaxbcd._results.wording import counted, in_words, paragraph, rate_unit, with_error
from jaxbcd._tuning.wording import aim, responses, settings, tabulated
from jaxbcd._validation import summary
from jaxbcd._validation.outputs import output_model

_MOST_NAMES, _MOST_FORMULAS = 4, 24
_LABEL = len("time constant")


def as_text(outcome: Outcome, details: bool) -> str:
    """The `details` are the rival structures, the residual tests, and all notices."""
    sections = [
        *(part(outcome) for part in (_heading, _values, _outputs, _controller)),
        _structure(outcome, details),
        _coefficients(outcome),
        _tests(outcome, details),
        _conclusion(outcome, details),
    ]
    return "\n\n".join(filter(None, map("\n".join, sections)))


def check_as_text(trial: Trial, model_file: str, verdict: str) -> str:
    reading, found = trial.reading, trial.validation
    ends = _listed(reading.inputs, "inputs"), _listed(reading.outputs, "outputs")
    heading = [*_heading(trial), f"Model: {printable(model_file)}, from {' to '.join(ends)}"]
    score = f"Fit: {found.fit_percent:.2f} %"
    if (result := found._comparison.result) is not None:
        score += f", and {float(result.fit_percent):.2f} % where it was fitted"
    scores = [score + _rmse(trial)]
    if len(reading.outputs) > 1:
        pairs = zip(reading.outputs, found.fit_percents, strict=True)
        scores += _table((printable(name), f"{fit:.1f} %") for name, fit in pairs)
    sections = heading, [*scores, *_residual_tests(trial)], [paragraph(verdict, "Verdict: ")]
    return "\n\n".join(map("\n".join, sections))


def _heading(outcome: Trial) -> Iterator[str]:
    reading, units, whole, parts = outcome.reading, outcome.units, outcome.record.whole, []
    if isinstance(data := reading.data, Data):
        period = "period" if data.t is None else "uneven, mean period"
        parts.append(f"{len(data)} samples, {period} {float(data.dt):.6g} {units.time}".rstrip())
    if outcome.window is not None:
        parts.append(
            f"the window from {outcome.window[0]:g} to {outcome.window[1]:g} {units.duration}"
        )
    if isinstance(whole, FrequencyData):
        (low, high), weight = units.band_of(whole), outcome.record.weight
        parts.append(
            f"a response at {len(whole)} lines from {low:.6g} to {high:.6g} {units.frequency}, "
            + ("weighted by their noise" if weight == "std" else f"{weight} weight")
        )
    yield f"{printable(outcome.file)}: {'; '.join(parts)}"
    if reading.references:
        yield f"Under feedback, with the reference {_listed(reading.references, 'references')}"


def _values(outcome: Outcome) -> Iterator[str]:
    """Shared modes belong to all inputs, and everything else to one; a path, to one output too."""
    reading, result = outcome.reading, outcome.result
    outputs = _listed(reading.outputs, "outputs")
    note = ", ± one standard error" + ", NOT CONVERGED" * (not result.converged)
    is_path = bool(result._paths)
    groups: dict[tuple[int | None, int | None], list[tuple[Quantity, str]]] = {}
    for one, unit in outcome.quantities:
        key = one.input, one.output if is_path else None
        groups.setdefault(key, []).append((one._replace(output=None) if is_path else one, unit))
    for (column, output), own in groups.items():
        inputs = reading.inputs if column is None else [reading.inputs[column]]
        ends = outputs if output is None else quoted(reading.outputs[output])
        yield f"From {_listed(inputs, 'inputs')} to {ends}{note}"
        yield from _table(_row(outcome, one, unit) for one, unit in own if one.mode is None)
        yield from _modes(outcome, [one for one, _ in own if one.mode is not None])
        note = ""
    if len(reading.outputs) == 1 and result._trend:
        yield f"In {outputs} itself"
        yield from _table(_trends(outcome, 0).items())


def _row(outcome: Outcome, one: Quantity, unit: str) -> tuple[str, str]:
    name, text = one.name, f"{with_error(one.value, one.std)} {printable(unit)}".rstrip()
    if one.kind == "gain":
        name += "" if one.output is None else f" to {quoted(outcome.reading.outputs[one.output])}"
    elif one.kind == "delay":
        text += ", as given" * (not one.std)
    elif one.value < 0:
        text += ", unstable"
    elif outcome.record.is_response and one.value > 0:
        hertz = outcome.units.frequency_scale / (2 * math.pi * one.value)
        text += f", a corner at {hertz:.4g} {outcome.units.frequency}"
        text += f" ({2 * math.pi * hertz:.5g} rad/s)" * (outcome.units.frequency == "Hz")
    return name, text


def _modes(outcome: Outcome, listed: list[Quantity]) -> Iterator[str]:
    """`listed` has the frequency and then the damping of each."""
    stand_ins = outcome.result.modes().stand_in
    yield from _table(
        (
            f"mode {frequency.mode}",
            f"{with_error(frequency.value, frequency.std)} {outcome.units.frequency}",
            f"damping {with_error(100 * damping.value, 100 * damping.std)} %"
            + ", unstable" * (damping.value < 0)
            + ", above half the sampling rate" * outcome.is_too_fast(frequency)
            + ", a stand-in" * bool(stand_ins is not None and stand_ins[frequency.mode]),
        )
        for frequency, damping in zip(listed[::2], listed[1::2], strict=True)
    )


def _trends(outcome: Outcome, output: int) -> dict[str, str]:
    unit, time = printable(outcome.units.outputs[output]), outcome.units.time
    return {
        name: f"{with_error(value, std)} {rate_unit(unit, time, power)}".rstrip()
        for name, power, value, std in trends(outcome.result, output)
    }


def _outputs(outcome: Outcome) -> Iterator[str]:
    if len(names := outcome.reading.outputs) == 1:
        return
    scores = {"fit": np.asarray(outcome.result.fit_percents)}
    if outcome.record.split is not None:
        scores["held out"] = outcome.validation.fit_percents
    rows = [
        (printable(name), *(f"{each[i]:.1f} %" for each in scores.values()))
        + tuple(_trends(outcome, i).values())
        for i, name in enumerate(names)
    ]
    yield "Outputs"
    yield from _table([("", *scores, *_trends(outcome, 0)), *rows])


def _controller(outcome: Outcome) -> Iterator[str]:
    if outcome.refusal:
        yield paragraph(outcome.reworded(outcome.refusal), "No controller: ")
    if (controller := outcome.controller) is None:
        return
    reading, units = outcome.reading, outcome.loop_units
    loop = f"holding {quoted(reading.outputs[0])} by {quoted(reading.inputs[0])}"
    yield paragraph(f"{controller.kind} controller, {loop}, {aim(controller, units)}", "")
    yield from tabulated([*settings(controller, units), *responses(controller, units)])
    # Those of the fit come at the end.
    own = (text for text in controller.notices if text not in outcome.result.notices)
    yield from (paragraph(outcome.reworded(text), "  Notice: ", "    ") for text in own)


def _structure(outcome: Outcome, details: bool) -> Iterator[str]:
    first, *rivals = choice_in_words(outcome)
    yield paragraph(first, "Structure: ")
    yield from (paragraph(rival, "  ", "    ") for rival in rivals if details)


def _coefficients(outcome: Outcome) -> Iterator[str]:
    result, reading = outcome.result, outcome.reading
    blocks, names = as_blocks(result.model), result.model.param_names
    if outcome.units.time not in ("", "s"):
        yield f"In the coefficients, time is in {outcome.units.time}."
    if len(reading.outputs) == 1 and not isinstance(result.model, ModalModel):
        rows = list(zip(names, *map(np.asarray, (result.params, result.std)), strict=True))
        for index, (block, column) in enumerate(zip(blocks.blocks, blocks.inputs, strict=True)):
            yield f"Block {index}, input {quoted(reading.inputs[column])}: {formula(block)}"
            own = (rows[place] for place in blocks._block_places[index])
            yield from _table((name, with_error(value, std)) for name, value, std in own)
    elif len(reading.outputs) * len(blocks.blocks) <= _MOST_FORMULAS:
        for output, name in enumerate(reading.outputs):
            yield f"Blocks that add up to {quoted(name)}"
            part = output_model(blocks, output)
            terms = zip(part.blocks, part.inputs, strict=True)
            yield from (f"  {formula(b)} from {quoted(reading.inputs[c])}" for b, c in terms)
    else:
        yield f"For the {len(names)} coefficients and the shapes, pass --json, --save or --uff."
    if result.noise is not None:
        yield outcome.reworded(str(result.noise))
    masks = [np.asarray(mask) for mask in result._outliers or ()]
    yield from describe_outliers(masks, result._spectral)


def _tests(outcome: Outcome, details: bool) -> Iterator[str]:
    result, found, record = outcome.result, outcome.validation, outcome.record
    yield f"Status: {result.status}, after {counted(int(result.iterations), 'step')}"
    if details and not result.converged:
        yield paragraph(outcome.reworded(Status(int(result.status)).message))
    score = f"Fit: {float(result.fit_percent):.2f} %"
    if record.split is not None:
        part = counted(found.samples, "line" if record.is_response else "sample")
        score += f", and {found.fit_percent:.2f} % on the {part} held out"
    yield score + _rmse(outcome)
    if details:
        yield from _residual_tests(outcome)


def _rmse(trial: Trial) -> str:
    # The residual of a response is weighted, and so has no unit.
    if trial.record.is_response:
        return ""
    unit, *others = set(trial.units.outputs)
    return f"; RMSE {trial.validation.rmse:.4g} {'' if others else printable(unit)}".rstrip()


def _residual_tests(trial: Trial) -> Iterator[str]:
    found = trial.validation
    for title, test in found._shown.items():
        if test is not found.noise_level or not math.isnan(test.p_value):
            worst = f", worst at output {test.output}" * (test.output is not None)
            yield f"{title}: {summary(test)}{trial.reworded(worst)}"
            yield paragraph(trial.reworded(test.verdict))


def _conclusion(outcome: Outcome, details: bool) -> Iterator[str]:
    judgement = verdict(outcome)
    if details:
        yield from (paragraph(outcome.reworded(text), "Notice: ") for text in judgement.unquoted)
    elif judgement.unquoted:
        yield f"For {counted(len(judgement.unquoted), 'further notice')}, pass --details."
    yield paragraph(judgement, "Verdict: ")


def _listed(names: Sequence[str], plural: str) -> str:
    return in_words(map(quoted, names)) if len(names) <= _MOST_NAMES else f"{len(names)} {plural}"


def _table(rows: Iterable[Sequence[str]]) -> Iterator[str]:
    table = list(rows)
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    for first, *rest in table:
        cells = [first.ljust(max(widths[0], _LABEL)), *map(str.ljust, rest, widths[1:])]
        yield f"  {'  '.join(cells)}".rstrip()
