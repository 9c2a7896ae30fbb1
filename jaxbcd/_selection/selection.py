"""Choosing a structure: by the Bayesian information criterion, or on validation data."""

from collections.abc import Iterable, Sequence
from typing import Any

from tqdm.auto import tqdm

from jaxbcd._base.arrays import as_count, is_traced
from jaxbcd._fitting.estimator import estimate
from jaxbcd._fitting.fit import warn_unless_converged
from jaxbcd._fitting.planning import plan_fit
from jaxbcd._models.order import Orders
from jaxbcd._objective import InitialState
from jaxbcd._records.data import Data, as_records
from jaxbcd._selection.mode_counting import Stage, growing_models
from jaxbcd._selection.ranking import Candidate, Judge, Selection
from jaxbcd._solvers import Solver

# The count of modes stops growing after this many in a row that do not help.
_PATIENCE = 2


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
    judge = Judge(records, fresh, offset, initial_state)
    if candidates is None:
        most = as_count("max_modes", max_modes, 1)
        stages = growing_models(records, most, zeros, inputs, offset, initial_state)
        with tqdm(stages, "Modes", disable=hidden, leave=False) as bar:
            selection = _count_modes(data, bar, judge, options)
    else:
        # All are checked before the first is fitted.
        plans = [plan_fit(data, orders, inputs=inputs, **options) for orders in candidates]
        if not plans:
            raise ValueError("candidates is empty. List structures, as in [[(1, 0)], [(2, 0)]].")
        results = [estimate(*plan) for plan in tqdm(plans, "Fits", disable=hidden, leave=False)]
        rows = judge.scored([judge.of_result(result) for result in results])
        selection = Selection(tuple(sorted(rows, key=_score)), results[_best(rows)])
    warn_unless_converged(selection.best)
    return selection


def _count_modes(
    data: Data | Sequence[Data], stages: Iterable[Stage], judge: Judge, options: dict[str, Any]
) -> Selection:
    entries, models = [], []
    for stage in stages:
        entries.append(judge.of_model(*stage))
        models.append(stage.model)
        rows = judge.scored(entries)
        if len(rows) - 1 - _best(rows) >= _PATIENCE:
            break
    best = _best(rows)
    result = estimate(*plan_fit(data, models[best], **options))
    rows[best] = judge.of_result(result).row._replace(score=rows[best].score)
    note = "The search ended at its limit, so there may be more modes. Raise max_modes."
    return Selection(tuple(sorted(rows, key=_score)), result, note * (best == len(rows) - 1))


def _score(row: Candidate) -> float:
    return row.score


def _best(rows: Sequence[Candidate]) -> int:
    return min(range(len(rows)), key=lambda index: rows[index].score)
