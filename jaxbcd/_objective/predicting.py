"""The output of a model on records that have offsets and initial states."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float

from jaxbcd._base.arrays import namespace
from jaxbcd._base.compiling import driver
from jaxbcd._filters import padded
from jaxbcd._models.model import Model
from jaxbcd._models.structure import Structure
from jaxbcd._objective.layout import InitialState
from jaxbcd._objective.normal import settled
from jaxbcd._objective.posing import pose
from jaxbcd._objective.sensitivity import prediction
from jaxbcd._records.data import Data


class Known(NamedTuple):
    """What is known of each record, in the user's units. What is None is estimated.

    `early` is what inputs from before a record add to its first outputs.
    """

    transients: Float[Array, "records blocks states"] | None = None
    trends: Float[Array, "#records trend"] | None = None
    early: tuple[Float[Array, " samples"], ...] | None = None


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
        if known.early is not None:
            output = output + padded(known.early[number][: len(data)][::-1], len(data))[::-1]
        outputs.append(xp.where(xp.isfinite(data.u).all(), output, np.nan))
    return outputs
