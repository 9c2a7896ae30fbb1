"""What every search shares: it fits structures to the same data, and keeps what it tried."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from jaxbcd._base.messages import Message
from jaxbcd._fitting.estimator import estimate
from jaxbcd._fitting.modal_start import with_counted_modes
from jaxbcd._fitting.noise import NoiseOrders
from jaxbcd._fitting.planning import plan_fit
from jaxbcd._fitting.task import Plan, Task
from jaxbcd._models.modal import Modal
from jaxbcd._models.modal_model import AnyModel, ModalModel
from jaxbcd._models.model import Model
from jaxbcd._models.order import Order
from jaxbcd._models.structure import Structure, capacity_for
from jaxbcd._objective import InitialState
from jaxbcd._objective.constraints import places_by_name
from jaxbcd._records.measurements import Measured, has_reference, observed_samples, of_output
from jaxbcd._results.result import Result
from jaxbcd._results.wording import counted
from jaxbcd._selection.likelihood import Likelihood
from jaxbcd._selection.ranking import Candidate, Fitting, Selection
from jaxbcd._selection.scoring import Attempt, Conditions, Criterion, structure_of
from jaxbcd._solvers import Joint, Solver

# BIC rests on many samples. With fewer than this, it favours whatever has most unknowns.
_SAMPLES_AN_UNKNOWN = 4
# A capacity that is this many times larger than its largest structure costs more than it saves.
_MOST_WASTE = 2
_AT_LIMIT = "The search ended at its limit, so there may be more modes. " + Message(
    "Raise max_modes.", "Raise --max-modes."
)
_INTERRUPTED = "The search was interrupted, so a better structure may exist."
_HURRIED = Joint(steps=20)


@dataclass
class Search:
    """Fits structures to the same data, tells `progress` of each, and lists them in `attempts`."""

    data: Measured
    criterion: Criterion
    solver: Solver | None
    initial_state: InitialState
    progress: Callable[[str], None]
    noise: NoiseOrders = None
    stable: bool = True
    fixed: Any = None
    bounds: Any = None
    attempts: list[Attempt] = field(default_factory=list)
    note: str = ""

    def among(self, candidates: Sequence[tuple[Plan, Task]]) -> Attempt:
        """The best of the given fits. Those that are alike enough share a capacity."""
        if not candidates:
            raise ValueError("candidates is empty. List structures, as in [[(1, 0)], [(2, 0)]].")
        structures = [structure_of(task.start) for _, task in candidates]
        for (plan, task), structure in zip(candidates, structures, strict=True):
            kin = [s for s in structures if _is_modal(s) == _is_modal(structure)]
            capacity = capacity_for(kin)
            shares = plan.searches and isinstance(task.start, Model) and task.start._shape[0] == 1
            shares &= _size(capacity) <= _MOST_WASTE * max(map(_size, kin))
            self._run(replace(plan, capacity=capacity if shares else None), task)
        return self._best()

    def shared_modes(self, modal: Modal, most: int) -> Attempt:
        """Modes that all inputs and outputs share, for as long as they stand out."""
        return self._run(*self.plan(self.counted_modes(modal, most), None))

    def counted_modes(self, modal: Modal, most: int) -> ModalModel:
        """The start of that fit. With validation data, it is the stage that fits those best."""
        likelihood = self.criterion
        assert isinstance(likelihood, Likelihood)

        def note(model: ModalModel, least: float, unknowns: float, percent: float) -> None:
            self.attempts.append(likelihood.of_model(model, least, unknowns, percent))
            self._tell_count(model.structure.modes or 0, percent)

        self.progress("Counting modes")
        first = len(self.attempts)
        model = with_counted_modes(*self.plan(modal, None), most, note)[1].start
        if likelihood.fresh:
            stages = self.attempts[first:]
            model = stages[np.argmin(likelihood.scores(stages))].model
        if model.structure.modes >= most:
            self.note = _AT_LIMIT
        return model

    def best_so_far(self) -> Attempt:
        """For a search that was cut short. A model that is not yet fitted gets a few steps."""
        self.note = _INTERRUPTED
        best = self._best()
        search = self.under(best.conditions) if best.conditions else self
        return best if best.result else search.fit(best.model, best.capacity, _HURRIED)

    def selection(self, chosen: Attempt) -> Selection:
        """A row for each structure, from its best attempt: `chosen`, and then the rest by score."""
        assert chosen.result is not None
        self._require_names_used()
        *rows, first = self.criterion.rows([*self.attempts, chosen])
        best = dict.fromkeys(map(_kind, rows), first)
        worst_first = sorted(rows, key=lambda row: (row.status is not None, -row.score))
        best |= {_kind(row): row for row in (*worst_first, first)}
        rivals = sorted((row for row in best.values() if row is not first), key=lambda r: r.score)
        stages = tuple(a.model.modes() for a in self.attempts if not (a.result or a.conditions))
        return Selection((first, *rivals), chosen.result, stages, self.note, tuple(best.values()))

    @property
    def is_whitened(self) -> bool:
        return self.noise is not None or has_reference(self.criterion.records)

    def under(self, conditions: Conditions) -> "Search":
        """The same search, which adds to the same attempts, with other conditions."""
        criterion = replace(self.criterion, trend=conditions.trend)
        return replace(self, criterion=criterion, initial_state=conditions.initial_state)

    def of_output(self, output: int, blocks: int) -> "Search":
        """A new search, on one of several outputs that each have this many blocks."""
        whole = self.criterion
        records = tuple(of_output(data, output) for data in whole.records)
        fresh = whole.fresh and tuple(of_output(data, output) for data in whole.fresh)
        kind = Likelihood if self.is_whitened else Criterion
        fixed, bounds = (
            _of_blocks(given, output, blocks, whole.records[0]._shape[0])
            for given in (self.fixed, self.bounds)
        )
        return replace(
            self,
            data=records if isinstance(self.data, list | tuple) else records[0],
            criterion=kind(records, fresh, whole.trend, whole.robust),
            fixed=fixed,
            bounds=bounds,
            attempts=[],
        )

    def can_determine(self, structure: Structure) -> bool:
        """Whether there are enough samples for a score to mean something."""
        unknowns = sum(order._degree + order.zeros + 1 for order in structure.orders)
        return observed_samples(self.criterion.records) >= _SAMPLES_AN_UNKNOWN * unknowns

    def plan(self, start: Any, inputs: Sequence[int] | None) -> tuple[Plan, Task]:
        """`start` and `inputs` are as `fit` takes them."""
        options: dict[str, Any] = {
            "inputs": inputs,
            "solver": self.solver,
            "offset": self.criterion.trend > 0,
            "drift": self.criterion.trend > 1,
            "robust": self.criterion.robust,
            "initial_state": self.initial_state,
            "noise": self.noise,
            "stable": self.stable,
        }
        plan, task = plan_fit(self.data, start, fixed=None, bounds=None, **options)
        if not (self.fixed or self.bounds) or (isinstance(start, Modal) and not start.modes):
            return plan, task
        known = places_by_name(task.start)
        fixed, bounds = (_among(given, known) for given in (self.fixed, self.bounds))
        return plan_fit(self.data, start, fixed=fixed, bounds=bounds, **options)

    def _require_names_used(self) -> None:
        """A name that no fitted structure has is most likely a slip."""
        if not (self.fixed or self.bounds) or self.note == _INTERRUPTED:
            return
        fitted = (a.model for a in self.attempts if a.result or a.conditions)
        known = {name for model in fitted for name in places_by_name(model)}
        for name in (*(self.fixed or ()), *(self.bounds or ())):
            if name not in known:
                raise ValueError(
                    f"None of the structures that were fitted has a parameter {name!r}. "
                    f"Use one of {', '.join(sorted(known)[:60])}."
                )

    def fit(
        self, start: Structure | AnyModel, capacity: Structure | None, solver: Solver | None = None
    ) -> Attempt:
        plan, task = (
            self.plan(start, None) if not isinstance(start, Structure) else self.plan(*start)
        )
        # A model that a search found needs none of the default solver's rescue from poor starts.
        solver = solver or self.solver or Joint()
        return self._run(replace(plan, solver=solver, capacity=capacity, guesses=True), task)

    def completed(self, trial: Attempt, plan: Plan, task: Task) -> Attempt:
        """The whole fit of a trial."""
        self.attempts.append(self.criterion.with_result(trial, self._estimate(plan, task)))
        return self.attempts[-1]

    def _run(self, plan: Plan, task: Task) -> Attempt:
        self.attempts.append(self.criterion.of_result(self._estimate(plan, task), plan.capacity))
        return self.attempts[-1]

    def _estimate(self, plan: Plan, task: Task) -> Result:
        self.progress(Fitting.of(structure_of(task.start)))
        result = estimate(plan, task)
        self.progress(f"  fit {float(result.fit_percent):.2f} %, {result.status}")
        return result

    def _tell_count(self, modes: int, percent: float) -> None:
        self.progress(f"  {counted(modes, 'mode')}: fit {percent:.2f} %")

    def _best(self) -> Attempt:
        return self.attempts[np.argmin(self.criterion.scores(self.attempts))]


def _among(constraints: Any, names: Mapping[str, int]) -> Any:
    if isinstance(constraints, Mapping):
        return {name: value for name, value in constraints.items() if name in names}
    return constraints and [name for name in constraints if name in names]


def _of_blocks(constraints: Any, output: int, blocks: int, outputs: int) -> Any:
    """Those on the blocks of one output, which are then counted from 0. Slips go to the last."""
    if not isinstance(constraints, Mapping):
        return constraints
    own = {}
    for name, value in constraints.items():
        stem, _, number = str(name).removesuffix("]").partition("[")
        block = int(number) if number.isdigit() else blocks * outputs
        if min(block // blocks, outputs - 1) == output:
            own[f"{stem}[{block - blocks * output}]" if block < blocks * outputs else name] = value
    return own


def _kind(row: Candidate) -> frozenset[tuple[tuple[Order, int], int]]:
    """What a structure is, whatever the sequence of its blocks."""
    return frozenset(Counter(zip(row.orders, row.inputs, strict=True)).items())


def _is_modal(structure: Structure) -> bool:
    return all(order.poles <= 2 for order in structure.orders)


def _size(structure: Structure) -> int:
    return len(structure.orders) * max(
        order._degree + order.zeros + 1 for order in structure.orders
    )
