"""The outputs of a modal model, or of one with several outputs, with offsets and initial states."""

from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Array, Bool, Float

from jaxbcd._base.arrays import namespace
from jaxbcd._base.control import set_at
from jaxbcd._models.modal_model import AnyModel
from jaxbcd._objective.layout import InitialState
from jaxbcd._objective.separable.posing import pose_outputs
from jaxbcd._objective.separable.projection import Coefficients, outputs_of, project, without
from jaxbcd._objective.separable.sharing import Separable
from jaxbcd._records.data import Data


def predict_outputs(
    model: AnyModel,
    records: tuple[Data, ...],
    trend: int,
    initial_state: InitialState,
    stable: bool,
    transients: Float[Array, "records outputs blocks states"] | None,
    trends: Float[Array, "#records outputs trend"] | None,
) -> list[Float[Array, "samples *outputs"]]:
    """A state or trend of None is estimated."""
    problem, units = pose_outputs(model, records, trend, initial_state, stable)
    xp, scales = namespace(model, problem), units.scales
    x, (outputs, count) = units.vector(model), units.own_scale.shape
    of_states = problem.places[:, problem.forced_slots :].ravel()
    of_trends = np.arange(count - len(records) * trend, count)
    given: Any = [(units.own_places, model._params[model._places[1]])]
    if transients is not None and of_states.size:
        given.append((of_states, xp.moveaxis(transients, 0, 2)))
    if trends is not None and trend:
        levels = scales.baselines[..., None] * (np.arange(trend) == 0)
        given.append((of_trends, xp.moveaxis(trends - levels, 0, 1)))
    places = np.concatenate([places for places, _ in given])
    values = xp.concatenate([values.reshape(outputs, -1) for _, values in given], axis=1)
    blank = xp.zeros((outputs, count), x.dtype)
    coefficients = set_at(blank, (slice(None), places), values.astype(x.dtype))
    coefficients = coefficients / units.own_scale
    unknown = np.isin(np.arange(count), np.setdiff1d(np.r_[of_states, of_trends], places))
    if unknown.any():
        coefficients = completed(problem, x, coefficients, unknown)
    rows = zip(problem.in_order(outputs_of(problem, x, coefficients)), records, strict=True)
    return [
        xp.where(
            xp.isfinite(data.u).all(), scales.outputs * own[:, -len(data) :].T + baseline, np.nan
        ).reshape(data.y.shape)
        for (own, data), baseline in zip(rows, scales.baselines, strict=True)
    ]


def completed(
    problem: Separable,
    x: Array,
    coefficients: Coefficients,
    unknown: Bool[np.ndarray, " regressors"],
) -> Coefficients:
    """With the best values of the `unknown` coefficients, while the others are held."""
    rest = replace(without(problem, x, coefficients), own_limits=None)
    return coefficients + project(rest, x, problem.present & unknown).coefficients
