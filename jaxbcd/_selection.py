"""Choosing a structure: by the Bayesian information criterion, or on validation data."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from tqdm.auto import tqdm

from jaxbcd._arrays import as_count, is_traced
from jaxbcd._data import Data, as_records
from jaxbcd._estimator import estimate
from jaxbcd._fit import warn_unless_converged
from jaxbcd._mode_counting import growing_models
from jaxbcd._model import Model
from jaxbcd._objective import InitialState
from jaxbcd._order import Order, Orders
from jaxbcd._planning import plan_fit
from jaxbcd._prediction import Known, predict
from jaxbcd._result import Result
from jaxbcd._solvers import Solver
from jaxbcd._status import Status

# The count of modes stops growing after this many in a row that do not help.
_PATIENCE = 2


class Candidate(NamedTuple):
    """One row of a `Selection`. Among counts of modes, only the best has a `status`."""

    orders: tuple[Order, ...]
    inputs: tuple[int, ...]
    fit_percent: float
    bic: float
    validation_percent: float | None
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


def select(
    data: Data | Sequence[Data],
    candidates: Iterable[Orders] | None = None,
    *,
    max_modes: int = 20,
    zeros: int = 1,
    validation: Data | Sequence[Data] | None = None,
    progress: bool | None = None,
    inputs: Iterable[int] | None = None,
    solver: Solver | None = None,
    offset: bool = False,
    initial_state: InitialState = "zero",
) -> Selection:
    """Find the number of modes, or rank the given structures.

    Args:
        data: The record or records to fit.
        candidates: Structures, each as `fit` takes orders. Without them, modes are added one at
            a time, on whichever input gains most, until two in a row do not help.
        max_modes: The most modes on one input.
        zeros: The zeros of each mode, 0 or 1. With 2, each input also gets a direct term.
        validation: Rank by the fit to this data, whose initial state is estimated, not by BIC.
        progress: Show a progress bar. By default, only on a terminal.
        inputs: As for `fit`. Without candidates, the columns that may get modes.
        solver: As for `fit`, like `offset` and `initial_state`.
    """
    records = as_records(data)
    fresh = None if validation is None else as_records(validation)
    if is_traced(records, fresh):
        raise ValueError("select chooses a structure, so it runs outside jit, vmap and grad.")
    if fresh and fresh[0].u.shape[1] != records[0].u.shape[1]:
        raise ValueError("validation and data differ in their inputs. Give both the same columns.")
    options: dict[str, Any] = {"solver": solver, "offset": offset, "initial_state": initial_state}
    inputs = None if inputs is None else tuple(inputs)
    hidden = None if progress is None else not progress
    judge = _Judge(records, fresh, offset)
    if candidates is None:
        found = growing_models(
            records, as_count("max_modes", max_modes, 1), zeros, inputs, offset, initial_state
        )
        selection = _count_modes(
            data, tqdm(found, "Modes", disable=hidden, leave=False), judge, options
        )
    else:
        # All are checked before the first is fitted.
        plans = [plan_fit(data, orders, inputs=inputs, **options) for orders in candidates]
        if not plans:
            raise ValueError("candidates is empty. List structures, as in [[(1, 0)], [(2, 0)]].")
        results = [
            estimate(*plan) for plan in tqdm(plans, "Structures", disable=hidden, leave=False)
        ]
        ranked = sorted(((judge.of_result(r), r) for r in results), key=lambda p: _score(p[0]))
        selection = Selection(tuple(row for row, _ in ranked), ranked[0][1])
    warn_unless_converged(selection.best)
    return selection


@dataclass(frozen=True)
class _Judge:
    """Turns a model and its cost into a row."""

    records: tuple[Data, ...]
    fresh: tuple[Data, ...] | None
    offset: bool

    def of_result(self, result: Result) -> Candidate:
        row = self.of_model(result.model, float(result.cost), float(result._evidence.unknowns))
        return row._replace(status=Status(int(result.status)))

    def of_model(self, model: Model, cost: float, unknowns: float) -> Candidate:
        outputs = _observed(self.records, [data.y for data in self.records])
        samples, variation = sum(map(len, outputs)), _variation(outputs)
        # On exact data, rounding must not decide between models.
        floor = 1e3 * np.finfo(self.records[0].y.dtype).eps * variation / samples
        bic = samples * np.log(np.maximum(cost, max(floor, 1e-300))) + unknowns * np.log(samples)
        orders = tuple(block.order for block in model.blocks)
        fit_percent = _percent(cost * samples, variation)
        return Candidate(
            orders, model.inputs, fit_percent, float(bic), self._validated(model), None
        )

    def _validated(self, model: Model) -> float | None:
        if self.fresh is None:
            return None
        known = Known(None, None if self.offset else jnp.zeros(()), None)
        measured = _observed(self.fresh, [data.y for data in self.fresh])
        simulated = _observed(self.fresh, predict(model, self.fresh, "estimate", known))
        error = sum(
            np.sum((y - fitted) ** 2) for y, fitted in zip(measured, simulated, strict=True)
        )
        return _percent(error, _variation(measured))


def _count_modes(
    data: Any, stages: Iterator[Any], judge: _Judge, options: dict[str, Any]
) -> Selection:
    rows, models, best = [], [], 0
    note = "The search ended at its limit, so there may be more modes. Raise max_modes."
    for stage in stages:
        row = judge.of_model(stage.padded, stage.cost, stage.unknowns)
        orders = tuple(block.order for block in stage.model.blocks)
        rows.append(row._replace(orders=orders, inputs=stage.model.inputs))
        models.append(stage.model)
        best = min(range(len(rows)), key=lambda index: _score(rows[index]))
        if len(rows) - 1 - best >= _PATIENCE:
            break
    result = estimate(*plan_fit(data, models[best], **options))
    others = sorted(rows[:best] + rows[best + 1 :], key=_score)
    return Selection((judge.of_result(result), *others), result, note * (best == len(rows) - 1))


def _score(row: Candidate) -> float:
    score = row.bic if row.validation_percent is None else -row.validation_percent
    return math.inf if math.isnan(score) else score


def _observed(records: tuple[Data, ...], signals: Sequence[Any]) -> list[np.ndarray]:
    return [
        np.asarray(signal, float)[slice(None) if data.mask is None else np.asarray(data.mask)]
        for data, signal in zip(records, signals, strict=True)
    ]


def _variation(outputs: list[np.ndarray]) -> float:
    return sum(len(y) * float(y.var()) for y in outputs if len(y))


def _percent(error: float, variation: float) -> float:
    return 100 * (1 - math.sqrt(error / variation)) if variation > 0 else 0.0


def _name(row: Candidate) -> str:
    """Like blocks are counted together, as in 3 × (2, 1)."""

    def of_block(order: Order, column: int) -> str:
        extras = f", integrators={order.integrators}" * bool(order.integrators)
        extras += f", delay={order.delay}" * bool(order.delay)
        return f"({order.poles}, {order.zeros}{extras})" + f" on u{column}" * any(row.inputs)

    names = list(map(of_block, row.orders, row.inputs))
    return " + ".join(
        f"{names.count(n)} × " * (names.count(n) > 1) + n for n in dict.fromkeys(names)
    )
