"""The outputs of a physical model on records that have offsets and initial states."""

from typing import Any

import numpy as np
from jaxtyping import Array, Float

from jaxbcd._base.arrays import namespace
from jaxbcd._models.physical import Physical
from jaxbcd._objective.layout import InitialState
from jaxbcd._objective.physical.posing import pose_physical
from jaxbcd._objective.physical.slopes import simulated, with_best_states
from jaxbcd._records.data import Data


def predict_physical(
    model: Physical,
    records: tuple[Data, ...],
    trend: int,
    initial_state: InitialState,
    stable: bool,
    states: Float[Array, "records 1 states"] | None,
    trends: Float[Array, "#records *outputs trend"] | None,
) -> list[Float[Array, "samples *outputs"]]:
    """A state or trend of None is estimated."""
    problem, units = pose_physical(model, records, trend, initial_state, stable)
    xp, layout, scales = namespace(model, problem), problem.layout, problem.plant.scales
    terms: Any = 0
    if trends is not None and trend:
        levels = scales.baselines[..., None] * (np.arange(trend) == 0)
        per_unit = units.trends(np.ones((1, layout.trend)))
        terms = (trends.reshape(len(trends), -1, trend) - levels) / per_unit
        terms = terms.reshape(len(records), -1)
    x = units.vector(model)
    x = x + layout.join(0, 0, 0, 0 if states is None else states, terms).astype(x.dtype)
    if (unknown := layout.join(False, False, False, states is None, trends is None)).any():
        x = with_best_states(problem, x, unknown)
    rows = problem.in_order(problem.each(lambda record: simulated(problem, x, record)[0]))
    return [
        xp.where(
            xp.isfinite(data.u).all(), scales.outputs * own[:, -len(data) :].T + baseline, np.nan
        ).reshape(data.y.shape)
        for own, data, baseline in zip(rows, records, scales.baselines, strict=True)
    ]
