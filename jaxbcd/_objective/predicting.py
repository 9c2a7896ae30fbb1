"""The output of a model on records that have offsets and initial states."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Complex, Float, Int

from jaxbcd._base.arrays import namespace, on_host
from jaxbcd._base.compiling import driver
from jaxbcd._base.pytree import exportable
from jaxbcd._filters import padded
from jaxbcd._models.modal_model import has_paths
from jaxbcd._models.physical import Physical, as_physical, of_record
from jaxbcd._models.structure import Structure
from jaxbcd._objective.layout import InitialState
from jaxbcd._objective.normal import settled
from jaxbcd._objective.physical.predicting import predict_physical
from jaxbcd._objective.posing import pose
from jaxbcd._objective.sensitivity import prediction
from jaxbcd._objective.separable.posing import is_separable
from jaxbcd._objective.separable.predicting import predict_outputs
from jaxbcd._records.frequency import FrequencyData
from jaxbcd._records.measurements import Records, are_responses, of_output


@exportable
class WarmUp(NamedTuple):
    """What inputs from before each record add to its first outputs, and how many those are."""

    outputs: tuple[Float[Array, " samples"], ...]
    lengths: Int[Array, " records"]


class Known(NamedTuple):
    """What is known of each record, in the user's units. A state or trend of None is estimated.

    A separable problem has an axis for the outputs after that of the records.
    """

    transients: Float[Array, "records blocks states"] | None = None
    trends: Float[Array, "#records trend"] | None = None
    warm_up: WarmUp | None = None


def response_like(model: Any, frf: FrequencyData) -> Complex[Array, "lines ..."]:
    """In the shape of `frf.response`. Inputs that the model does not read have no effect."""
    response = on_host(model.frequency_response(frf.omega)).reshape(len(frf), *model._shape)
    unread = (0, 0), (0, 0), (0, frf._shape[1] - model._shape[1])
    return namespace(response).pad(response, unread).reshape(frf.response.shape)


def predict(
    model: Any,
    records: Records,
    trend: int,
    initial_state: InitialState,
    known: Known,
    capacity: Structure | None,
    stable: bool = True,
) -> list[Float[Array, " samples"]]:
    """The output at every sample of each record, observed or not; or the response at each line.

    Unless `stable`, it is the bounded one.
    """
    return _predict(model, records, trend, initial_state, known, capacity, stable)


@driver(2, 3, 5, 6)
def _predict(
    model: Any,
    records: Records,
    trend: int,
    initial_state: InitialState,
    known: Known,
    capacity: Structure | None,
    stable: bool,
) -> list[Array]:
    model = as_physical(model)
    if are_responses(records):
        return [response_like(of_record(model, n), frf) for n, frf in enumerate(records)]
    if isinstance(model, Physical):
        return predict_physical(model, records, trend, initial_state, stable, *known[:2])
    if has_paths(model):
        options = trend, initial_state, Known(), None, stable
        each = [
            on_host(predict(path, tuple(of_output(data, output) for data in records), *options))
            for output, path in enumerate(model._each_output)
        ]
        return [namespace(each).stack(outputs, axis=1) for outputs in zip(*each, strict=True)]
    if is_separable(model, records):
        return predict_outputs(model, records, trend, initial_state, stable, *known[:2])
    xp = namespace(model, records, known)
    problem, units = pose(model, records, trend, initial_state, capacity=capacity, stable=stable)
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
