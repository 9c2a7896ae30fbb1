"""A fit as the compiled code takes it: a static plan, and a task of numbers."""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
from jaxtyping import Array, Float, Int

from jaxbcd._fitting.outliers import tamed
from jaxbcd._models.structure import Structure
from jaxbcd._objective import InitialState, Limits, Problem, Units, pose, with_loops
from jaxbcd._records.measurements import Records, has_reference
from jaxbcd._solvers import AnySolver


@partial(
    jax.tree_util.register_dataclass,
    data_fields=["solver"],
    meta_fields=[
        "trend",
        "initial_state",
        "robust",
        "searches",
        "unrolled",
        "several",
        "room",
        "guesses",
        "stable",
        "noise",
        "chooses_noise",
    ],
)
@dataclass(frozen=True)
class Plan:
    """The choices that shape the program. Each new plan compiles once for each shape of data.

    Fits of structures within one `room` share their programs. As a pytree, its only
    leaves are the numbers of a solver that is `Sweeps`.
    """

    solver: AnySolver
    trend: int
    initial_state: InitialState
    robust: bool
    searches: bool
    unrolled: bool
    several: bool
    room: Structure | None = None
    guesses: bool = False  # the orders may be far too low, so a long search would be wasted
    stable: bool = True
    noise: tuple[int, int] | None = None
    chooses_noise: bool = False  # among the orders up to `noise`

    @property
    def offset(self) -> bool:
        return self.trend > 0


class Task(NamedTuple):
    """The numbers that a fit is a function of.

    `padding` counts zeros in front of a record at rest. They let it share the program of a
    longer one, and are not samples.
    """

    start: Any  # a `Model` or a `ModalModel`
    records: Records
    constraints: Any  # `Constraints`, or None for a modal model
    padding: Int[Array, ""] | None = None


def posed(plan: Plan, task: Task) -> tuple[Problem, Units, Float[Array, " unknowns"], Limits]:
    options = plan.trend, plan.initial_state, task.padding, plan.room, plan.stable, plan.noise
    records = tuple(map(tamed, task.records)) if plan.robust else task.records
    problem, units = pose(task.start, records, *options)
    if has_reference(records):
        problem = with_loops(problem, records)
    x = units.vector(task.start)
    return problem, units, x, units.limits(problem, x, task.constraints.on(task.start))
