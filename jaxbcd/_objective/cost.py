"""The cost of a model on data, and its gradient in closed form."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxbcd._base.compiling import compiled
from jaxbcd._base.linear import geometric_mean
from jaxbcd._models.any_model import LinearModel, as_any_model
from jaxbcd._models.model import Model, TransferFunction
from jaxbcd._objective import (
    InitialState,
    Known,
    check_options,
    pose,
    predict,
    settled,
    squared_error,
    steepest_descent,
    trend_terms,
)
from jaxbcd._records.measurements import (
    Measured,
    Records,
    are_responses,
    are_sound,
    as_measurements,
    has_auto_weight,
    weighs_itself,
    weighted_for,
)


def cost(
    model: LinearModel | TransferFunction,
    data: Measured,
    *,
    offset: bool = False,
    initial_state: InitialState = "zero",
    drift: bool = False,
) -> Float[Array, ""]:
    """V = mean (y − Σ G_i u_i)² over the observed samples, or mean w |H − G|² over the lines.

    An offset, drift or initial state that is asked for takes the value that makes V least.
    Where outputs weigh themselves, V is the geometric mean of theirs. With `weight="auto"`, w is
    that of the noise which this model leaves.
    """
    return _evaluate(model, data, trend_terms(offset, drift), initial_state, gradient=False)


def analytic_gradient(
    model: LinearModel | TransferFunction,
    data: Measured,
    *,
    offset: bool = False,
    initial_state: InitialState = "zero",
    drift: bool = False,
) -> Float[Array, " parameters"]:
    """The gradient of `cost` in `model.params`: −(2/N) Σ φ̂ e, with φ̂ = ∂(G u)/∂θ."""
    return _evaluate(model, data, trend_terms(offset, drift), initial_state, gradient=True)


def _evaluate(
    model: LinearModel | TransferFunction,
    data: Measured,
    trend: int,
    initial_state: InitialState,
    gradient: bool,
) -> Array:
    model, records = as_any_model(model), as_measurements(data)
    check_options(model, records, initial_state, trend)
    if model._shape[0] > 1 or not isinstance(model, Model) or has_auto_weight(records):
        return _of_outputs(model, records, trend, initial_state, gradient)
    return _compiled(model, records, trend, initial_state, gradient)


@compiled(2, 3, 4)
def _of_outputs(
    model: LinearModel, records: Records, trend: int, initial_state: InitialState, gradient: bool
) -> Array:
    """Here the gradient comes from reverse mode, which costs no more than the closed form."""

    def squares(data: Any, fitted: Array) -> Float[Array, "2 outputs"]:
        if are_responses(records):
            error = data._matrix - fitted.reshape(data._matrix.shape)
            factors = jnp.ones(error.shape) if data._factors is None else data._factors
            factors = factors * data._measured[:, None, None]
            parts = [(factors * error.real) ** 2 + (factors * error.imag) ** 2, factors > 0]
            return jnp.stack(parts).sum(axis=(1, 3))
        seen = jnp.ones(data.y.shape, bool) if data.mask is None else data.mask
        parts = [jnp.where(seen, data.y - fitted, 0) ** 2, seen]
        return jnp.stack(parts).reshape(2, len(data), -1).sum(axis=1)

    def at(params: Array) -> Float[Array, ""]:
        outputs = predict(model._with_params(params), records, trend, initial_state, Known(), None)
        weighted = weighted_for(records, outputs)
        errors, counts = sum(map(squares, weighted, outputs)).astype(params.dtype)  # type: ignore
        if not weighs_itself(records):
            return errors.sum() / counts.sum()
        return geometric_mean(
            errors / jnp.maximum(counts, 1) + jnp.finfo(params.dtype).tiny, counts
        )

    return (jax.grad(at) if gradient else at)(model._params)


@compiled(2, 3, 4)
def _compiled(
    model: Model,
    records: Records,
    trend: int,
    initial_state: InitialState,
    gradient: bool,
) -> Array:
    problem, units = pose(model, records, trend, initial_state)
    x = units.vector(model)
    x = settled(problem, x, units.limits(problem, x).free)
    factor = jnp.where(are_sound(records), units.output**2 / problem.count, jnp.nan)
    if gradient:
        return (-2 * factor * steepest_descent(problem, x) / units.scale)[jnp.array(units.places)]
    return factor * squared_error(problem, x)
