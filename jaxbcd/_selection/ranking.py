"""Scoring candidate structures, and the table that shows them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxbcd._models.model import Model
from jaxbcd._models.order import Order
from jaxbcd._objective import InitialState
from jaxbcd._objective.predicting import Known, predict
from jaxbcd._records.data import Data
from jaxbcd._results.result import Result
from jaxbcd._results.status import Status
from jaxbcd._selection.colour import discounted_fall


class Candidate(NamedTuple):
    """One row of a `Selection`. Among counts of modes, only the best has a `status`.

    Rows are ranked by `score`, lowest first. For white noise it differs from `bic` by a constant;
    a gain where the noise is strong counts for less. On validation data a parameter costs only 2,
    which is enough that a chance gain does not favour the larger model.
    """

    orders: tuple[Order, ...]
    inputs: tuple[int, ...]
    fit_percent: float
    bic: float
    validation_percent: float | None
    score: float
    status: Status | None


@dataclass(frozen=True)
class Selection:
    """The structures that were tried, best first, and the fit of the best. It prints as a table."""

    rows: tuple[Candidate, ...]
    best: Result
    _note: str = ""

    def __repr__(self) -> str:
        validated = self.rows[0].validation_percent is not None
        table = [["structure", "fit %", "BIC", *["validation %"] * validated, "score", "status"]]
        for row in self.rows:
            fresh = [f"{row.validation_percent:.2f}"] if validated else []
            status = "" if row.status is None else str(row.status)
            table.append(
                [
                    _name(row),
                    f"{row.fit_percent:.2f}",
                    f"{row.bic:.1f}",
                    *fresh,
                    f"{row.score:.1f}",
                    status,
                ]
            )
        first, *widths, _ = (max(map(len, column)) for column in zip(*table, strict=True))
        lines = [
            "  ".join([name.ljust(first), *map(str.rjust, cells, widths), status]).rstrip()
            for name, *cells, status in table
        ]
        return "\n".join([*lines, self._note]).rstrip()


class Entry(NamedTuple):
    """A row whose score is still to be set, and the residual that it is scored on."""

    row: Candidate
    residual: Float[np.ndarray, " samples"]
    unknowns: float


@dataclass(frozen=True)
class Judge:
    """Scores models on the fitted `records`, or on the `fresh` ones if there are any."""

    records: tuple[Data, ...]
    fresh: tuple[Data, ...] | None
    offset: bool
    initial_state: InitialState

    def of_result(self, result: Result) -> Entry:
        model, unknowns = result.model, float(result._evidence.unknowns)
        entry = self.of_model(model, model, float(result.cost), unknowns)
        return entry._replace(row=entry.row._replace(status=Status(int(result.status))))

    def of_model(self, model: Model, equivalent: Model, cost: float, unknowns: float) -> Entry:
        """`equivalent` is simulated in place of `model`, so that rows can share a compilation."""
        scored = self.fresh or self.records
        state: InitialState = "estimate" if self.fresh else self.initial_state
        known = Known(None, None if self.offset else jnp.zeros(()), None)
        residual = _residual(scored, predict(equivalent, scored, state, known))
        samples, variance = _size(self.records)
        row = Candidate(
            tuple(block.order for block in model.blocks),
            model.inputs,
            _percent(cost, variance),
            samples * math.log(max(cost, 1e-300)) + unknowns * math.log(samples),
            _percent(float(np.mean(residual**2)), _size(scored)[1]) if self.fresh else None,
            math.inf,
            None,
        )
        return Entry(row, residual, len(model.param_names) if self.fresh else unknowns)

    def scored(self, entries: Sequence[Entry]) -> list[Candidate]:
        """The rows in their order, each scored against the one with the least residual."""
        finite = [entry.residual for entry in entries if np.isfinite(entry.residual).all()]
        if not finite:
            return [entry.row for entry in entries]
        least = min(finite, key=lambda residual: float(residual @ residual))
        samples, variance = _size(self.fresh or self.records)
        floor = 1e3 * float(np.finfo(self.records[0].y.dtype).eps) * variance
        price = 2 if self.fresh else math.log(samples)
        return [
            row._replace(score=discounted_fall(residual, least, floor) + price * unknowns)
            if np.isfinite(residual).all()
            else row
            for row, residual, unknowns in entries
        ]


def _size(records: tuple[Data, ...]) -> tuple[int, float]:
    """The number of observed outputs, and their variance about each record's mean."""
    outputs = _observed(records, [data.y for data in records])
    samples = sum(map(len, outputs))
    return samples, sum(len(y) * float(y.var()) for y in outputs if len(y)) / samples


def _percent(cost: float, variance: float) -> float:
    return 100 * (1 - math.sqrt(cost / variance)) if variance > 0 else 0.0


def _residual(records: tuple[Data, ...], simulated: Sequence[Any]) -> Float[np.ndarray, " samples"]:
    errors = [data.y - y for data, y in zip(records, simulated, strict=True)]
    return np.concatenate(_observed(records, errors))


def _observed(records: tuple[Data, ...], signals: Sequence[Any]) -> list[np.ndarray]:
    return [
        np.asarray(signal, float)[slice(None) if data.mask is None else np.asarray(data.mask)]
        for data, signal in zip(records, signals, strict=True)
    ]


def _name(row: Candidate) -> str:
    """Like blocks are counted together, as in 3 × (2, 1)."""

    def of_block(order: Order, column: int) -> str:
        extras = f", integrators={order.integrators}" * bool(order.integrators)
        extras += f", delay={order.delay}" * bool(order.delay)
        return f"({order.poles}, {order.zeros}{extras})" + f" on u{column}" * any(row.inputs)

    names = list(map(of_block, row.orders, row.inputs))
    counted = ((names.count(name), name) for name in dict.fromkeys(names))
    return " + ".join(f"{count} × {name}" if count > 1 else name for count, name in counted)
