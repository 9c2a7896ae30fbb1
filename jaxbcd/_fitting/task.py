"""A fit as the compiled code takes it: a static plan, and a task of numbers."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
from jaxtyping import Array, Float, Int

from jaxbcd._fitting.implausible import tamed
from jaxbcd._models.physical import Physical
from jaxbcd._models.structure import Structure
from jaxbcd._objective import (
    InitialState,
    Limits,
    Problem,
    is_separable,
    pose,
    pose_outputs,
    with_loops,
)
from jaxbcd._objective.physical.posing import pose_physical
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
        "capacity",
        "guesses",
        "stable",
        "noise",
        "chooses_noise",
        "limits_gains",
    ],
)
@dataclass(frozen=True)
class Plan:
    """The choices that shape the program. Each new plan compiles once for each shape of data.

    Fits of structures within one `capacity` share their programs. As a pytree, its only
    leaves are the numbers of a solver that is `Sweeps`.
    """

    solver: AnySolver
    trend: int
    initial_state: InitialState
    robust: bool
    searches: bool
    unrolled: bool
    several: bool
    capacity: Structure | None = None
    guesses: bool = False  # the orders may be far too low, so a long search would be wasted
    stable: bool = True
    noise: tuple[int, int] | None = None
    chooses_noise: bool = False  # among the orders up to `noise`
    limits_gains: bool = False  # `fixed` or `bounds` name a parameter of one output

    @property
    def offset(self) -> bool:
        return self.trend > 0


class Task(NamedTuple):
    """The numbers that a fit is a function of.

    `padding` counts zeros in front of a record at rest. They let it share the program of a
    longer one, and are not samples. `found` has the `Minima` of a search that is already made.
    """

    start: Any  # a `Model`, a `ModalModel` or a `Physical`
    records: Records
    constraints: Any  # `Constraints`, or None for a modal model that has none
    padding: Int[Array, ""] | None = None
    found: Any = None


class Posed(NamedTuple):
    """The problem of a task, with the vector of its start and the user's limits on that."""

    problem: Problem
    units: Any  # `Units`, `SharedUnits` or `PhysicalUnits`
    x: Float[Array, " unknowns"]
    limits: Limits

    def on_kept(self, task: Task, kept: tuple[Array, ...] | None) -> "Posed":
        """With only the `kept` samples, and with the instruments that any references give."""
        problem = self.problem.weighted(kept)
        loops = with_loops(problem, task.records) if has_reference(task.records) else problem
        return self._replace(problem=loops)


def posed(plan: Plan, task: Task) -> Posed:
    """Outputs that share their poles have their own coefficients projected out."""
    records = tuple(map(tamed, task.records)) if plan.robust else task.records
    options = task.start, records, plan.trend, plan.initial_state
    bounds = task.constraints and task.constraints.on(task.start)
    problem: Problem
    units: Any
    if isinstance(task.start, Physical):
        problem, units = pose_physical(*options, plan.stable, plan.noise, bounds)
    elif is_separable(task.start, records):
        problem, units = pose_outputs(*options, plan.stable, plan.noise)
        units.rescales = bounds is None
        if plan.limits_gains:
            problem = replace(problem, own_limits=units.own_limits(problem, bounds))
    else:
        problem, units = pose(*options, task.padding, plan.capacity, plan.stable, plan.noise)
    x = units.vector(task.start)
    return Posed(problem, units, x, units.limits(problem, x, bounds))
