"""Rooms for the search for modes, and the start that it leaves in one."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from jaxtyping import Array, Float, Int

from jaxbcd._assessment.verdict_outputs import is_poor, standing
from jaxbcd._base.arrays import namespace, on_device, on_host
from jaxbcd._base.compiling import is_staged
from jaxbcd._base.control import constant
from jaxbcd._fitting.task import Plan, Task
from jaxbcd._models.modal_model import ModalModel
from jaxbcd._objective import Conversion, Separable, pose_outputs, unknowns_of
from jaxbcd._objective.separable.sharing import fit_percents
from jaxbcd._records.measurements import observed_samples
from jaxbcd._start.modal_search import (
    SPARE,
    ModalSearch,
    PlacedModes,
    count_modes,
    find_modes,
    without_spare_modes,
)

# Empty places cost time too, so a count tries the smaller rooms first.
_ROOMS = (16, 32, 64)


def modal_start(plan: Plan, task: Task, problem: Separable) -> Float[Array, " unknowns"]:
    wanted = task.start.structure.modes
    search, conversion = _search_in(plan, task, wanted + SPARE)
    found, placed = find_modes(search, conversion.vector(conversion.model), wanted, is_poor)
    return found[slowest_first(search.only(placed), found)[: problem.layout.size]]


def with_counted_modes(
    plan: Plan, task: Task, most: int = _ROOMS[-1], note: Callable[..., None] | None = None
) -> tuple[Plan, Task]:
    """The fit from a start that has as many modes as stand out from the noise.

    `note` is told of each model on the way, with its V, its count of unknowns and its fit.
    """
    if is_staged(task):
        raise ValueError(
            "The number of modes sets the shapes of the result, so it is not found under jit, vmap "
            "or grad. Pass it, as in Modal(14)."
        )
    task = on_host(task)
    per_mode = len(_blank(task, 2).param_names) - len(_blank(task, 1).param_names)
    most = max(min(most, observed_samples(task.records) // (4 * per_mode)), 1)
    last: Any = None
    with np.errstate(all="ignore"):
        for room in sorted({min(room, most) for room in (*_ROOMS, most)}):
            search, conversion = _search_in(plan, task, room)
            x, placed = search.empty(conversion.vector(conversion.model)), search.is_mode & False
            if last:
                x[: len(last.x)], placed[: len(last.placed)] = last.x, last.placed
            watch = note and partial(_tell, note, search, conversion)
            last, is_full = count_modes(search, x, placed, standing, watch)
            if not is_full:
                break
        last = without_spare_modes(search, last, standing)
        return replace(plan, searches=False), task._replace(start=_model(search, conversion, last))


def _tell(
    note: Callable[..., None], search: ModalSearch, conversion: Conversion, modes: PlacedModes
) -> None:
    problem, found = search.only(modes.placed), modes.found
    least = found.normal.error * search.scales.cost(found.counts) / problem.count
    model = _model(search, conversion, modes)
    unknowns = model._shared.size + problem.present.sum() * len(found.errors)
    note(
        on_device(model),
        float(least),
        float(unknowns),
        float(fit_percents(problem, found.errors)[0]),
    )


def _model(search: ModalSearch, conversion: Conversion, modes: PlacedModes) -> ModalModel:
    """Of the modes that are placed, slowest first."""
    own = (modes.found.coefficients * conversion.own_scale)[:, conversion.own_places]
    room: Any = conversion.model
    parts = room._replace(_shared=conversion.shared(modes.x)[0], _own=own)._parts
    placed = np.flatnonzero(modes.placed[search.is_mode])
    kept = placed[np.argsort(parts.frequency[placed])]
    shared = {name: getattr(parts, name)[kept] for name in ("frequency", "damping", "right")}
    parts = parts._replace(**shared, left=parts.left[:, kept])
    return ModalModel._of(replace(search.modal, modes=len(kept)), parts, own.dtype)


def _blank(task: Task, modes: int) -> ModalModel:
    modal, (outputs, inputs) = replace(task.start.structure, modes=modes), task.start._shape
    return ModalModel._blank(modal, outputs, inputs, task.start._own.dtype)


def _search_in(plan: Plan, task: Task, room: int) -> tuple[ModalSearch, Conversion]:
    model, options = _blank(task, room), (plan.trend, plan.initial_state, plan.stable)
    problem, scales = pose_outputs(model, task.records, *options)
    conversion = Conversion(model, problem, scales)
    return ModalSearch(problem, scales, conversion.vector(model)), conversion


def slowest_first(problem: Separable, x: Float[Array, " unknowns"]) -> Int[Array, " unknowns"]:
    """The order of the vector that sorts its modes, and puts those that are not placed last."""
    xp, layout = namespace(x, problem), problem.layout
    rank = xp.where(problem.poles > 0, -constant(layout.split(x).a[:, 1]), np.inf)
    rows = xp.argsort(xp.where(problem.wanted > 0, rank, -np.inf), stable=True)
    return unknowns_of(layout, rows)
