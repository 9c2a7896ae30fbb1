"""The outcome of the command as JSON."""

import json
import math
from dataclasses import asdict
from typing import Any, NamedTuple, cast

import numpy as np

from jaxbcd._cli.arguments import version
from jaxbcd._files.reading import Reading
from jaxbcd._records.data import Data
from jaxbcd._results.result import Result
from jaxbcd._results.status import Status
from jaxbcd._selection.ranking import Candidate
from jaxbcd._validation import Validation

# Keys may be added within a version, but none is removed or changes its meaning.
_VERSION = 1


class Outcome(NamedTuple):
    """All that a run found. `split` is the first sample that was held out."""

    file: str
    reading: Reading
    result: Result
    attempts: tuple[Candidate, ...]
    validation: Validation
    split: int | None


def as_json(outcome: Outcome, notices: list[str]) -> str:
    file, reading, result, attempts, validation, split = outcome
    data = cast(Data, reading.data)
    model, modes = result.model, result.modes()
    params = zip(model.param_names, np.asarray(result.params), np.asarray(result.std), strict=True)
    document = {
        "format": "jaxbcd fit",
        "version": _VERSION,
        "jaxbcd": version(),
        "data": {
            "file": file,
            "inputs": reading.headings.inputs,
            "output": reading.headings.outputs[0],
            "time": reading.headings.time,
            "samples": len(data),
            "dt": data.dt,
            "hold": data.hold,
        },
        "status": Status(int(result.status)).name.lower(),
        "converged": result.converged,
        "fit_percent": result.fit_percent,
        "cost": result.cost,
        "blocks": [
            {"input": column, "num": block.num, "den": block.den, "delay": block.delay}
            for block, column in zip(model.blocks, model.inputs, strict=True)
        ],
        "parameters": {name: {"value": value, "std": std} for name, value, std in params},
        "modes": _rows(**vars(modes)),
        "offset": {"value": result.offset, "std": result.offset_std},
        "drift": {"value": result.drift, "std": result.drift_std},
        "outliers": result._outliers and result.outliers,
        "initial_state": result.initial_state,
        "validation": {
            "held_out": split is not None,
            "samples": validation.samples,
            "fit_percent": validation.fit_percent,
            "rmse": validation.rmse,
            "independence": asdict(validation.independence),
            "whiteness": asdict(validation.whiteness),
            "no_feedback": asdict(validation.no_feedback),
        },
        "tried": list(map(_attempt, attempts)),
        "notices": notices,
    }
    return json.dumps(_plain(document), indent=2, allow_nan=False)


def _attempt(attempt: Candidate) -> dict[str, Any]:
    pairs = zip(attempt.orders, attempt.inputs, strict=True)
    blocks = [{"input": column, **asdict(order)} for order, column in pairs]
    return {"blocks": blocks, "fit_percent": attempt.fit_percent}


def _rows(**columns: Any) -> list[dict[str, Any]]:
    columns = {name: column for name, column in columns.items() if column is not None}
    values = zip(*map(np.asarray, columns.values()), strict=True)
    return [dict(zip(columns, row, strict=True)) for row in values]


def _plain(value: Any) -> Any:
    """Python's own types. JSON has no NaN or infinity, so those become null."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_plain, value))
    return None if isinstance(value, float) and not math.isfinite(value) else value
