"""The directions in which estimation moves the simulated output."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from jaxbcd._base.compiling import driver
from jaxbcd._models.model import Model, TransferFunction
from jaxbcd._objective import InitialState, linearised, pose
from jaxbcd._records.data import Data
from jaxbcd._results.result import Result
from jaxbcd._validation.comparison import Comparison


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


def sensitivity(source: Result | Model | TransferFunction, found: Comparison) -> Sensitivity:
    mode = found.initial_state
    if mode == "fitted":
        mode = source.initial_state if isinstance(source, Result) else "zero"
    slopes = _slopes(found.model, found.records, found.trend, mode)
    by_params, own = ([np.asarray(s, float).T for s in part] for part in zip(*slopes, strict=True))
    shared = uncertain = [columns[:, :0] for columns in own]
    if isinstance(source, Result):
        std = np.asarray(source.std, float)
        free = std > 0
        if found.is_fitted:
            shared = [columns[:, free] for columns in by_params]
        elif source.converged and np.isfinite(std).all():
            covariance = np.asarray(source.covariance, float)[np.ix_(free, free)]
            variances, axes = np.linalg.eigh(covariance / np.outer(std[free], std[free]))
            root = std[free, None] * axes * np.sqrt(np.maximum(variances, 0))
            uncertain = [columns[:, free] @ root for columns in by_params]
    return Sensitivity(own, shared, uncertain)


@driver(2, 3)
def _slopes(
    model: Model, records: tuple[Data, ...], trend: int, initial_state: InitialState
) -> list[tuple[Float[Array, "parameters samples"], Float[Array, "own samples"]]]:
    """The derivative of each output in `Model.params`, and in its record's state and offset."""
    problem, units = pose(model, records, trend, initial_state)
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
