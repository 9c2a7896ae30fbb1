"""The directions in which estimation moves the simulated output."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from jaxbcd._base.compiling import driver
from jaxbcd._models.model import Model
from jaxbcd._models.physical import Physical
from jaxbcd._objective import InitialState, linearised, pose
from jaxbcd._objective.physical.posing import pose_physical
from jaxbcd._objective.physical.slopes import simulated, with_best_states
from jaxbcd._records.data import Data
from jaxbcd._validation.comparison import Comparison
from jaxbcd._validation.outputs import Output


class Sensitivity(NamedTuple):
    """For each record, columns by sample.

    Attributes:
        own: What was estimated from that record alone: its state and its offset.
        shared: The parameters that were fitted to these very records.
        uncertain: For other records, one standard error along each axis of the covariance.
    """

    own: list[Float[np.ndarray, "samples own"]]
    shared: list[Float[np.ndarray, "samples shared"]]
    uncertain: list[Float[np.ndarray, "samples uncertain"]]


def sensitivity(output: Output, found: Comparison) -> Sensitivity:
    """Of the comparison of one output."""
    mode = found.initial_state
    if mode == "fitted":
        assert found.result is not None
        mode = found.result.initial_state if found.is_stable else "estimate"
    records = tuple(data._replace(reference=None) for data in found.records)
    options = found.trend, mode, found.is_stable
    if output.row is None:
        slopes = _slopes(output.model, records, *options)
    else:
        slopes = _physical_slopes(output.model, records, *options, output.row)
    by_params, own = ([np.asarray(s, float).T for s in part] for part in zip(*slopes, strict=True))
    none = [columns[:, :0] for columns in own]
    # An unstable model's slopes hold future noise, so they cannot serve as regressors.
    if found.is_fitted and found.is_stable:
        return Sensitivity(own, [columns @ output.free for columns in by_params], none)
    return Sensitivity(own, none, [columns @ output.errors for columns in by_params])


@driver(2, 3, 4, 5)
def _physical_slopes(
    model: Physical,
    records: tuple[Data, ...],
    trend: int,
    initial_state: InitialState,
    stable: bool,
    row: int,
) -> list[tuple[Float[Array, "parameters samples"], Float[Array, "own samples"]]]:
    """As `_slopes`. The records hold that output alone, and here stand for all."""

    def widened(data: Data) -> Data:
        outputs, count = model._shape[0], len(data)
        y, mask = (np.broadcast_to(v[:, None], (count, outputs)) for v in (data.y, data._observed))
        return data._replace(y=y, mask=mask) if outputs > 1 else data

    problem, units = pose_physical(
        model, tuple(map(widened, records)), trend, initial_state, stable
    )
    x, count = units.vector(model), problem.layout.plant
    x = with_best_states(problem, x, ~problem.is_parameter)
    jacobians = problem.in_order(problem.each(lambda record: simulated(problem, x, record)[1][row]))
    per_unit = (units.output[row] / units.slopes(x))[:, None]
    return [
        (per_unit * rows[:count, -len(data) :], rows[count:, -len(data) :])
        for rows, data in zip(jacobians, records, strict=True)
    ]


@driver(2, 3, 4)
def _slopes(
    model: Model, records: tuple[Data, ...], trend: int, initial_state: InitialState, stable: bool
) -> list[tuple[Float[Array, "parameters samples"], Float[Array, "own samples"]]]:
    """The derivative of each output in `Model.params`, and in its record's state and offset."""
    problem, units = pose(model, records, trend, initial_state, stable=stable)
    x = units.vector(model)
    places, jacobians = (
        np.array(units.places),
        problem.in_order(problem.each(lambda record: linearised(problem, x, record)[0])),
    )
    per_unit = (units.output / units.scale[places])[:, None]
    return [
        (per_unit * rows[places, -len(data) :], rows[problem.layout.shared :, -len(data) :])
        for rows, data in zip(jacobians, records, strict=True)
    ]
