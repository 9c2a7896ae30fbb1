"""The outcome of the command as JSON."""

import json
import math
from dataclasses import asdict
from typing import Any

import numpy as np

from jaxbcd._cli.arguments import version
from jaxbcd._cli.choice import choice_in_words
from jaxbcd._cli.outcome import Outcome, Trial
from jaxbcd._cli.verdict import verdict
from jaxbcd._models.modal_model import ModalModel
from jaxbcd._models.realisation import as_blocks
from jaxbcd._records.data import Data
from jaxbcd._records.frequency import FrequencyData
from jaxbcd._results.status import Status
from jaxbcd._selection.ranking import Candidate
from jaxbcd._validation.findings import TESTS

# Keys may be added within a version, but none is removed or changes its meaning.
_VERSION, _CHECK_VERSION = 1, 1


def as_json(outcome: Outcome, notices: list[str]) -> str:
    result, judgement = outcome.result, verdict(outcome)
    model, blocks = result.model, as_blocks(result.model)
    params = zip(model.param_names, np.asarray(result.params), np.asarray(result.std), strict=True)
    document = {
        "format": "jaxbcd fit",
        "version": _VERSION,
        "jaxbcd": version(),
        "data": _data(outcome),
        "status": Status(int(result.status)).name.lower(),
        "converged": result.converged,
        "fit_percent": result.fit_percent,
        "fit_percents": result.fit_percents,
        "cost": result.cost,
        "answer": judgement.answer.value[0],
        "verdict": judgement,
        "quantities": [one._asdict() | {"unit": unit} for one, unit in outcome.quantities],
        "structure": " ".join(choice_in_words(outcome)),
        "blocks": [
            {"input": column, "num": block.num, "den": block.den, "delay": block.delay}
            | ({"output": blocks.outputs[index]} if blocks.outputs else {})
            for index, (block, column) in enumerate(zip(blocks.blocks, blocks.inputs, strict=True))
        ],
        "parameters": {name: {"value": value, "std": std} for name, value, std in params},
        "modes": _rows(**vars(result.modes())),
        "shared_modes": asdict(model.structure) if isinstance(model, ModalModel) else None,
        "noise": result.noise and vars(result.noise),
        "offset": {"value": result.offset, "std": result.offset_std},
        "drift": {"value": result.drift, "std": result.drift_std},
        "outliers": result._outliers and result.outliers,
        "initial_state": result.initial_state,
        "validation": _validation(outcome),
        "controller": _controller(outcome),
        "tried": list(map(_attempt, outcome.selection._in_turn)),
        "notices": [*notices, *map(outcome.reworded, result.notices)],
    }
    return json.dumps(_plain(document), indent=2, allow_nan=False)


def check_as_json(
    trial: Trial, model_file: str, holds: bool, verdict: str, notices: list[str]
) -> str:
    document = {
        "format": "jaxbcd check",
        "version": _CHECK_VERSION,
        "jaxbcd": version(),
        "model": model_file,
        "data": _data(trial),
        "holds": holds,
        "verdict": verdict,
        "validation": _validation(trial),
        "notices": notices,
    }
    return json.dumps(_plain(document), indent=2, allow_nan=False)


def _controller(outcome: Outcome) -> dict[str, Any] | None:
    if (controller := outcome.controller) is None:
        return None
    settings = ("kind", "max_sensitivity", "kp", "ki", "kd", "tf", "ti", "td")
    figures = ("overshoot", "settling_time", "load_peak", "recovery_time", "load_error")
    return {
        **{name: getattr(controller, name) for name in settings},
        "dt": 2 * float(controller._delay),
        "units": outcome.loop_units.of_gains,
        "margins": controller.margins._asdict(),
        "steps": {name: getattr(controller.steps, name) for name in figures},
        "notices": list(map(outcome.reworded, controller.notices)),
    }


def _data(outcome: Trial) -> dict[str, Any]:
    reading, whole = outcome.reading, outcome.record.whole
    clock: dict[str, Any] = dict.fromkeys(("samples", "dt", "hold"))
    if isinstance(data := reading.data, Data):
        clock = {"samples": len(data), "dt": data.dt, "hold": data.hold}
    response = None
    if isinstance(whole, FrequencyData):
        band = outcome.units.band_of(whole)
        response = {"lines": len(whole), "band": band, "weight": outcome.record.weight}
    return {
        "file": outcome.file,
        "inputs": reading.headings.inputs,
        "output": reading.headings.outputs[0],
        "outputs": reading.headings.outputs,
        "references": reading.references,
        "time": reading.headings.time,
        **clock,
        "window": outcome.window,
        "response": response,
        "units": {
            "inputs": reading.input_units,
            "outputs": reading.output_units,
            "time": reading.time_unit,
        },
    }


def _validation(outcome: Trial) -> dict[str, Any]:
    found = outcome.validation
    scores = ("samples", "fit_percent", "rmse", "fit_percents", "rmses")
    tests = {name: getattr(found, name) for name in TESTS}
    return {
        "held_out": outcome.record.split is not None,
        **{name: getattr(found, name) for name in scores},
        **{n: asdict(t) | {"verdict": outcome.reworded(t.verdict)} for n, t in tests.items()},
    }


def _attempt(attempt: Candidate) -> dict[str, Any]:
    pairs = zip(attempt.orders, attempt.inputs, strict=True)
    blocks = [{"input": column, **asdict(order)} for order, column in pairs]
    return {"blocks": blocks, "fit_percent": attempt.fit_percent}


def _rows(**columns: Any) -> list[dict[str, Any]]:
    columns = {name: column for name, column in columns.items() if column is not None}
    values = zip(*map(np.asarray, columns.values()), strict=True)
    return [dict(zip(columns, row, strict=True)) for row in values]


def _plain(value: Any) -> Any:
    """Python's own types. JSON has no NaN or infinity, which become null, nor complex numbers."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, complex):
        value = {"real": value.real, "imag": value.imag}
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_plain, value))
    return None if isinstance(value, float) and not math.isfinite(value) else value
