"""Where the solver of a fit starts: from the user's model, or from what a search finds."""

from dataclasses import replace
from typing import NamedTuple

import jax
from jaxtyping import Array, Float

from jaxbcd._assessment import is_adequate
from jaxbcd._base.control import constant, map_rows
from jaxbcd._fitting.modal_start import modal_start
from jaxbcd._fitting.noise import with_noise_model
from jaxbcd._fitting.physical import physical_search, physical_start
from jaxbcd._fitting.task import Plan, Posed, Task
from jaxbcd._models.modal_model import ModalModel
from jaxbcd._models.physical import Physical
from jaxbcd._models.structure import Structure
from jaxbcd._objective import Limits, Problem, Separable
from jaxbcd._solvers.unknown_past import after_warm_up, has_unknown_past, warm_ups_to_try
from jaxbcd._start import Minima, find_minima
from jaxbcd._start.coloured import prefiltered


class Starts(NamedTuple):
    """One start, or with an unknown past one for each warm-up that the search tried.

    Attributes:
        limits: The user's, those of the kind of model, and those of unused terms of the noise.
        minima: For each start, the best points that the search met.
    """

    x: Float[Array, "starts unknowns"]
    limits: Limits
    minima: Minima


def find_starts(plan: Plan, task: Task, posed: Posed) -> Starts:
    problem, units, x, limits = posed
    if plan.searches and isinstance(task.start, Physical):
        x, limits, minima = physical_start(plan, posed)
        return Starts(x[None], limits, jax.tree.map(lambda leaf: leaf[None], minima))
    minima = jax.tree.map(lambda leaf: leaf[None], Minima.only(problem.without_noise(x)))
    if task.found is not None:
        count = 1 + has_unknown_past(task.start, problem)
        minima = jax.tree.map(lambda leaf: leaf[None].repeat(count, 0), task.found)
    elif plan.searches:
        plain = constant(prefiltered(problem) if problem.is_whitened else problem)
        if has_unknown_past(task.start, problem):
            tried = warm_ups_to_try(*constant((problem, limits)))
            minima = map_rows(lambda t: search(plan, task, posed, after_warm_up(plain, t)), tried)
        else:
            minima = jax.tree.map(lambda leaf: leaf[None], search(plan, task, posed, plain))
    starts, limits = with_noise_model(plan, posed, minima.x[:, 0])
    if problem.is_whitened:
        # The search ranked its minima by another cost, so they are no runners-up.
        minima = map_rows(Minima.only, minima.x[:, 0])
    return Starts(starts, limits, minima)


def search(plan: Plan, task: Task, posed: Posed, plain: Problem) -> Minima:
    """The best minima of a problem with no noise model, for the structure that was `posed`."""
    if isinstance(task.start, Physical):
        return physical_search(posed, plain)
    x, limits = constant(jax.tree.map(posed.problem.without_noise, (posed.x, posed.limits)))
    if isinstance(plain, Separable):
        # A search moves poles from block to block, and limits on a block's gain would hinder that.
        plain = replace(plain, own_limits=None)
        if isinstance(task.start, ModalModel):
            return Minima.only(modal_start(plan, constant(task), plain))
    structure = Structure.of(task.start)
    capacity, by_slot = (
        plan.capacity or structure,
        dict(zip(posed.units.slots, structure.orders, strict=True)),
    )
    orders = [by_slot.get(slot) for slot in range(len(capacity.orders))]
    return find_minima(plain, x, limits, orders, capacity.orders, is_adequate, plan.guesses)
