"""The start of a modal fit, from a search among more modes than are wanted."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from jaxtyping import Array, Float

from jaxbcd._assessment.mode_evidence import is_poor, standing
from jaxbcd._base.arrays import on_device, on_host
from jaxbcd._base.compiling import is_staged
from jaxbcd._fitting.implausible import plausible
from jaxbcd._fitting.task import Plan, Task, posed
from jaxbcd._models.modal_model import ModalModel
from jaxbcd._objective import Separable
from jaxbcd._records.measurements import observed_samples
from jaxbcd._start.coloured import prefiltered
from jaxbcd._start.modal_search import (
    SPARE,
    ModalSearch,
    PlacedModes,
    count_modes,
    find_modes,
    without_spare_modes,
)

# Empty places cost time too, so a count tries the smaller capacities first.
_CAPACITIES = (16, 32, 64)


def modal_start(plan: Plan, task: Task, plain: Separable) -> Float[Array, " unknowns"]:
    wanted = task.start.structure.modes
    search = _search_in(plan, task, plain, wanted + SPARE)
    found, placed = find_modes(search, search.first, wanted, is_poor)
    return found[search.units.slowest_first(search.only(placed), found)[: plain.layout.size]]


def with_counted_modes(
    plan: Plan, task: Task, most: int = _CAPACITIES[-1], note: Callable[..., None] | None = None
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
        whole = posed(plan, task)
        plain: Any = whole.on_kept(task, plausible(whole.problem) if plan.robust else None).problem
        plain = prefiltered(plain) if plain.is_whitened else plain
        for capacity in sorted({min(capacity, most) for capacity in (*_CAPACITIES, most)}):
            search = _search_in(plan, task, plain, capacity)
            x, placed = search.empty(search.first), search.is_mode & False
            if last:
                x[: len(last.x)], placed[: len(last.placed)] = last.x, last.placed
            watch = note and partial(_tell, note, search)
            last, is_full = count_modes(search, x, placed, standing, watch)
            if not is_full:
                break
        last = without_spare_modes(search, last, standing)
        return replace(plan, searches=False), task._replace(start=_model(search, last))


def _tell(note: Callable[..., None], search: ModalSearch, modes: PlacedModes) -> None:
    problem, found, model = search.only(modes.placed), modes.found, _model(search, modes)
    least = found.normal.error * search.units.cost(problem)
    unknowns = model._shared.size + problem.present.sum() * len(found.errors)
    percent = problem.fit_percents(found.errors)[0]
    note(on_device(model), float(least), float(unknowns), float(percent))


def _model(search: ModalSearch, modes: PlacedModes) -> ModalModel:
    """Of the modes that are placed, slowest first."""
    units = search.units
    own = (modes.found.coefficients * units.own_scale)[:, units.own_places]
    capacity: Any = units.model
    parts = capacity._replace(_shared=units.shared(modes.x)[0], _own=own)._parts
    placed = np.flatnonzero(modes.placed[search.is_mode])
    kept = placed[np.argsort(parts.frequency[placed])]
    shared = {name: getattr(parts, name)[kept] for name in ("frequency", "damping", "right")}
    parts = parts._replace(**shared, left=parts.left[:, kept])
    return ModalModel._of(replace(search.modal, modes=len(kept)), parts, own.dtype)


def _blank(task: Task, modes: int) -> ModalModel:
    modal, (outputs, inputs) = replace(task.start.structure, modes=modes), task.start._shape
    return ModalModel._blank(modal, outputs, inputs, task.start._own.dtype)


def _search_in(plan: Plan, task: Task, plain: Separable, capacity: int) -> ModalSearch:
    """On the records of `plain`, with its weights and filters."""
    unconstrained = Task(_blank(task, capacity), task.records, None)
    problem, units, *_ = posed(replace(plan, noise=None, limits_gains=False), unconstrained)
    assert isinstance(problem, Separable)
    return ModalSearch(problem.with_records(plain.groups), units)
