"""Rooms for the search for modes, and the start that it leaves in one."""

from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Array, Float, Int

from jaxbcd._assessment.outputs import significance
from jaxbcd._base.arrays import namespace, on_host
from jaxbcd._base.compiling import is_staged
from jaxbcd._base.control import constant
from jaxbcd._fitting.task import Plan, Task
from jaxbcd._models.modal_model import ModalModel
from jaxbcd._objective import Conversion, Separable, pose_outputs, unknowns_of
from jaxbcd._records.measurements import observed_samples
from jaxbcd._start.modal_search import SPARE, ModalSearch, count_modes, find_modes

# Empty places cost time too, so a count tries the smaller rooms first.
_ROOMS = (16, 32, 64)


def modal_start(
    plan: Plan, task: Task, problem: Separable, x: Float[Array, " unknowns"]
) -> Float[Array, " unknowns"]:
    wanted = task.start.structure.modes
    search, blank = _search_in(plan, task, wanted + SPARE)
    found, placed = find_modes(search, blank, wanted)
    return found[slowest_first(search.only(placed), found)[: problem.layout.size]]


def with_counted_modes(plan: Plan, task: Task) -> tuple[Plan, Task]:
    """The fit from a start that has as many modes as stand out from the noise."""
    if is_staged(task):
        raise ValueError(
            "The number of modes sets the shapes of the result, so it is not found under jit, vmap "
            "or grad. Pass it, as in Modal(14)."
        )
    task = on_host(task)
    per_mode = len(_blank(task, 2).param_names) - len(_blank(task, 1).param_names)
    most = max(observed_samples(task.records) // (4 * per_mode), 1)
    last: Any = None
    with np.errstate(all="ignore"):
        for room in sorted({min(room, most) for room in _ROOMS}):
            search, x = _search_in(plan, task, room)
            x, placed = search.empty(x), np.zeros_like(search.is_mode)
            if last:
                x[: len(last[0])], placed[: len(last[1])] = last
            *last, is_full = count_modes(search, x, placed, significance)
            if not is_full:
                break
        start = _blank(task, int(last[1].sum()))
        problem, scales = pose_outputs(start, task.records, plan.trend, plan.initial_state)
        x = last[0][slowest_first(search.only(last[1]), last[0])[: problem.layout.size]]
        shared = Conversion(start, problem, scales).shared(x)[0]
    return replace(plan, searches=False), task._replace(start=start._replace(_shared=shared))


def _blank(task: Task, modes: int) -> ModalModel:
    start = task.start
    return ModalModel._blank(replace(start.structure, modes=modes), *start._shape, start._own.dtype)


def _search_in(plan: Plan, task: Task, room: int) -> tuple[ModalSearch, Array]:
    model, options = _blank(task, room), (plan.trend, plan.initial_state, plan.stable)
    problem, scales = pose_outputs(model, task.records, *options)
    x = Conversion(model, problem, scales).vector(model)
    return ModalSearch(problem, scales, x), x


def slowest_first(problem: Separable, x: Float[Array, " unknowns"]) -> Int[Array, " unknowns"]:
    """The order of the vector that sorts its modes, and puts those that are not placed last."""
    xp, layout = namespace(x, problem), problem.layout
    rank = xp.where(problem.poles > 0, -constant(layout.split(x).a[:, 1]), np.inf)
    rows = xp.argsort(xp.where(problem.wanted > 0, rank, -np.inf), stable=True)
    return unknowns_of(layout, rows)
