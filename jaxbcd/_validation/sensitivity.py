"""The directions in which estimation moves the simulated output."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from jaxbcd._base.compiling import driver
from jaxbcd._models.model import Model
from jaxbcd._objective import InitialState, linearised, pose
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
    slopes = _slopes(output.model, records, found.trend, mode, found.is_stable)
    by_params, own = ([np.asarray(s, float).T for s in part] for part in zip(*slopes, strict=True))
    none = [columns[:, :0] for columns in own]
    # An unstable model's slopes hold future noise, so they cannot serve as regressors.
    if found.is_fitted and found.is_stable:
        return Sensitivity(own, [columns @ output.free for columns in by_params], none)
    return Sensitivity(own, none, [columns @ output.errors for columns in by_params])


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
