"""Modal models with one more mode each, from a few compilations."""

from collections.abc import Iterator
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxbcd._base.compiling import compiled
from jaxbcd._fitting.planning import plan_fit
from jaxbcd._fitting.task import Plan, Task, posed
from jaxbcd._models.model import Model
from jaxbcd._models.order import Order
from jaxbcd._models.transfer_function import TransferFunction
from jaxbcd._objective import InitialState
from jaxbcd._records.data import Data
from jaxbcd._start import Pursuit

# Room for this many modes on an input is tried first, since empty places cost time too.
_FIRST_ROOM = 8
_REVISITS = 4


class Stage(NamedTuple):
    """The best model of one size. `padded` is the same with silent blocks in the empty places."""

    model: Model
    padded: Model
    cost: float
    unknowns: int


def growing_models(
    records: tuple[Data, ...],
    most: int,
    zeros: int,
    inputs: tuple[int, ...] | None,
    offset: bool,
    initial_state: InitialState,
) -> Iterator[Stage]:
    """Models of 1, 2, 3 … modes, until an input has `most` or the samples allow no more."""
    if zeros not in (0, 1, 2):
        raise ValueError(f"zeros is {zeros!r}. A mode has 0 or 1, or 2 to add a direct term.")
    columns = sorted(set(inputs or range(records[0].u.shape[1])))
    per_mode = 4 + 2 * len(records) * (initial_state == "estimate")
    samples = sum(len(d) if d.mask is None else int(d.mask.sum()) for d in records)
    most = max(1, min(most, samples // (5 * per_mode * len(columns))))
    reached = 0
    for room in sorted({min(most, _FIRST_ROOM), most}):
        orders = [Order(2, zeros), *[Order(2, min(zeros, 1))] * (room - 1)] * len(columns)
        wiring = np.repeat(columns, room)
        plan, task = plan_fit(
            records, orders, inputs=wiring, offset=offset, initial_state=initial_state
        )
        x, placed = _nothing(plan, task)
        while np.bincount(wiring, np.asarray(placed)).max() < room:
            additions = max(1, reached + 1 - int(placed.sum()))
            x, placed, params, cost = _grown(plan, task, x, placed, jnp.asarray(additions))
            reached += 1
            padded = _with_silent_blocks(task.start.with_params(params))
            model = _placed_only(padded, np.asarray(placed))
            states = 2 * reached * (initial_state == "estimate")
            yield Stage(
                model,
                padded,
                float(cost),
                len(model.param_names) + len(records) * (states + offset),
            )


@compiled(0)
def _nothing(plan: Plan, task: Task) -> tuple[Float[Array, " unknowns"], Bool[Array, " blocks"]]:
    return posed(plan, task)[2], jnp.zeros(len(task.start.blocks), bool)


@compiled(0)
def _grown(plan: Plan, task: Task, x: Array, placed: Array, additions: Array) -> tuple[Array, ...]:
    problem, units, _, limits = posed(plan, task)
    pursuit = Pursuit(problem, limits, [block.order for block in task.start.blocks])
    found = pursuit.grown(x, placed, additions, _REVISITS)
    cost = found.error * units.output**2 / problem.count
    return found.x, found.placed, units.params(found.x), cost


def _with_silent_blocks(model: Model) -> Model:
    """Give each empty place a mode that its zeros cancel, which keeps its direct term."""
    dens = [np.asarray(block.den) for block in model.blocks]
    spare = next((den for den in dens if den[0] > 0), np.ones_like(dens[0]))
    blocks = [
        block
        if den[0] > 0
        else TransferFunction((np.asarray(block.num)[-1] * spare)[-len(block.num) :], spare)
        for block, den in zip(model.blocks, dens, strict=True)
    ]
    return Model(blocks, model.inputs)


def _placed_only(padded: Model, placed: np.ndarray) -> Model:
    """The placed modes, by input and then by frequency."""
    kept = sorted(
        np.flatnonzero(placed), key=lambda i: (padded.inputs[i], -float(padded.blocks[i].den[0]))
    )
    return Model([padded.blocks[i] for i in kept], [padded.inputs[i] for i in kept])
