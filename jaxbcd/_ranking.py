"""Scoring candidate structures, and the table that shows them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxbcd._data import Data
from jaxbcd._model import Model
from jaxbcd._order import Order
from jaxbcd._prediction import Known, predict
from jaxbcd._result import Result
from jaxbcd._status import Status


class Candidate(NamedTuple):
    """One row of a `Selection`. Among counts of modes, only the best has a `status`.

    Rows are ranked by `score`, lowest first. It is `bic`; with validation data, it is N log V on
    that data plus 2 for each parameter, so that a chance gain does not favour the larger model.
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
        table = [["structure", "fit %", "BIC", *["validation %"] * validated, "status"]]
        for row in self.rows:
            fresh = [f"{row.validation_percent:.2f}"] if validated else []
            status = "" if row.status is None else str(row.status)
            table.append([_name(row), f"{row.fit_percent:.2f}", f"{row.bic:.1f}", *fresh, status])
        first, *widths, _ = (max(map(len, column)) for column in zip(*table, strict=True))
        lines = [
            "  ".join([name.ljust(first), *map(str.rjust, cells, widths), status]).rstrip()
            for name, *cells, status in table
        ]
        return "\n".join([*lines, self._note]).rstrip()


@dataclass(frozen=True)
class Judge:
    """Makes rows, from the fitted `records` and any `fresh` ones."""

    records: tuple[Data, ...]
    fresh: tuple[Data, ...] | None
    offset: bool

    def of_result(self, result: Result) -> Candidate:
        model, unknowns = result.model, float(result._evidence.unknowns)
        row = self.of_model(model, model, float(result.cost), unknowns)
        return row._replace(status=Status(int(result.status)))

    def of_model(self, model: Model, equivalent: Model, cost: float, unknowns: float) -> Candidate:
        """`equivalent` is simulated in place of `model`, so that rows can share a compilation."""
        samples, fit_percent, misfit = _figures(self.records, cost)
        score = bic = misfit + unknowns * math.log(samples)
        validation_percent = None
        if self.fresh is not None:
            known = Known(None, None if self.offset else jnp.zeros(()), None)
            simulated = predict(equivalent, self.fresh, "estimate", known)
            errors = [data.y - y for data, y in zip(self.fresh, simulated, strict=True)]
            fresh_cost = np.mean(np.concatenate(_observed(self.fresh, errors)) ** 2)
            _, validation_percent, misfit = _figures(self.fresh, float(fresh_cost))
            score = misfit + 2 * len(model.param_names)
        orders = tuple(block.order for block in model.blocks)
        score = math.inf if math.isnan(score) else score
        return Candidate(orders, model.inputs, fit_percent, bic, validation_percent, score, None)


def _figures(records: tuple[Data, ...], cost: float) -> tuple[int, float, float]:
    """The number of samples, the fit in per cent, and N log V."""
    outputs = _observed(records, [data.y for data in records])
    samples = sum(map(len, outputs))
    variance = sum(len(y) * float(y.var()) for y in outputs if len(y)) / samples
    # On exact data, rounding must not decide between models.
    floor = max(1e3 * float(np.finfo(records[0].y.dtype).eps) * variance, 1e-300)
    percent = 100 * (1 - math.sqrt(cost / variance)) if variance > 0 else 0.0
    return samples, percent, samples * math.log(max(cost, floor))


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
