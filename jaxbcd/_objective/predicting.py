"""The output of a model on records that have offsets and initial states."""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxbcd._base.compiling import compiled
from jaxbcd._models.model import Model
from jaxbcd._objective import InitialState, pose, prediction, settled
from jaxbcd._records.data import Data


class Known(NamedTuple):
    """What is known of each record, in the user's units. What is None is estimated."""

    transients: Float[Array, "records blocks states"] | None
    offsets: Float[Array, " records"] | None
    leads: tuple[Float[Array, " samples"], ...] | None


@compiled(2)
def predict(
    model: Model, records: tuple[Data, ...], initial_state: InitialState, known: Known
) -> list[Float[Array, " samples"]]:
    """The output at every sample of each record, observed or not."""
    offsets = jnp.zeros_like(records[0].y, shape=len(records))
    if known.offsets is not None:
        offsets += known.offsets
    centred = tuple(data._replace(y=data.y - o) for data, o in zip(records, offsets, strict=True))
    problem, units = pose(model, centred, known.offsets is None, initial_state)
    layout, x = problem.layout, units.vector(model)
    free = units.limits(problem, x).free
    if known.transients is not None:
        x += layout.join(0, 0, 0, known.transients.astype(x.dtype), 0) / units.scale
        free &= layout.join(False, False, False, False, True)
    if known.transients is None or known.offsets is None:
        x = settled(problem, x, free)
    padded = problem.in_order(problem.each(partial(prediction, problem, x)))
    outputs = []
    for number, data in enumerate(records):
        output = units.output * padded[number][: len(data)] + offsets[number]
        if known.leads is not None:
            lead = known.leads[number][: len(data)]
            output = output.at[: len(lead)].add(lead)
        outputs.append(jnp.where(jnp.isfinite(data.u).all(), output, jnp.nan))
    return outputs
