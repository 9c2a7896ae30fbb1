"""The output of a model on records that have offsets and initial states."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int

from jaxbcd._base.arrays import namespace
from jaxbcd._base.compiling import driver
from jaxbcd._base.pytree import exportable
from jaxbcd._filters import padded
from jaxbcd._models.model import Model
from jaxbcd._models.structure import Structure
from jaxbcd._objective.layout import InitialState
from jaxbcd._objective.normal import settled
from jaxbcd._objective.posing import pose
from jaxbcd._objective.sensitivity import prediction
from jaxbcd._records.data import Data


@exportable
class WarmUp(NamedTuple):
    """What inputs from before each record add to its first outputs, and how many those are."""

    outputs: tuple[Float[Array, " samples"], ...]
    lengths: Int[Array, " records"]


class Known(NamedTuple):
    """What is known of each record, in the user's units. A state or trend of None is estimated."""

    transients: Float[Array, "records blocks states"] | None = None
    trends: Float[Array, "#records trend"] | None = None
    warm_up: WarmUp | None = None


@driver(2, 3, 5)
def predict(
    model: Model,
    records: tuple[Data, ...],
    trend: int,
    initial_state: InitialState,
    known: Known,
    room: Structure | None,
) -> list[Float[Array, " samples"]]:
    """The output at every sample of each record, observed or not."""
    xp = namespace(model, records, known)
    problem, units = pose(model, records, trend, initial_state, room=room)
    if known.warm_up is not None:
        pairs = zip(problem.groups, problem.members, strict=True)
        groups = (
            g._replace(onset=known.warm_up.lengths[np.array(numbers)]) for g, numbers in pairs
        )
        problem = replace(problem, groups=tuple(groups))
    layout, x = problem.layout, units.vector(model)
    transients: Any = 0
    if known.transients is not None:
        rows = [0] * layout.blocks
        for block, slot in enumerate(units.slots, 1):
            rows[slot] = block
        spare = ((0, 0), (1, 0), (0, layout.states - known.transients.shape[2]))
        transients = xp.pad(known.transients, spare)[:, np.array(rows)]
    x = x + (layout.join(0, 0, 0, transients, 0) / units.scale).astype(x.dtype)
    if known.trends is not None and trend:
        x = x + (layout.join(0, 0, 0, 0, known.trends - units.trends(x)) / units.scale).astype(
            x.dtype
        )
    unknown = layout.join(False, False, False, known.transients is None, known.trends is None)
    if unknown.any():
        x = settled(problem, x, units.limits(problem, x).free & unknown)
    outputs = []
    for number, whole in enumerate(problem.in_order(problem.each(partial(prediction, problem, x)))):
        data = records[number]
        output = units.output * whole[-len(data) :]
        if units.baselines is not None:
            output = output + units.baselines[number]
        if known.warm_up is not None:
            output = (
                output + padded(known.warm_up.outputs[number][: len(data)][::-1], len(data))[::-1]
            )
        outputs.append(xp.where(xp.isfinite(data.u).all(), output, np.nan))
    return outputs
