"""The cost of a model on data, and its gradient in closed form."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxbcd._base.compiling import compiled
from jaxbcd._models.model import Model, TransferFunction, as_model
from jaxbcd._objective import (
    InitialState,
    check_options,
    pose,
    settled,
    squared_error,
    steepest_descent,
    trend_terms,
)
from jaxbcd._records.measurements import Measured, Records, as_measurements


def cost(
    model: Model | TransferFunction,
    data: Measured,
    *,
    offset: bool = False,
    initial_state: InitialState = "zero",
    drift: bool = False,
) -> Float[Array, ""]:
    """V = mean (y − Σ G_i u_i)² over the observed samples, or mean w |H − G|² over the lines.

    An offset, drift or initial state that is asked for takes the value that makes V least.
    """
    return _evaluate(model, data, trend_terms(offset, drift), initial_state, gradient=False)


def analytic_gradient(
    model: Model | TransferFunction,
    data: Measured,
    *,
    offset: bool = False,
    initial_state: InitialState = "zero",
    drift: bool = False,
) -> Float[Array, " parameters"]:
    """The gradient of `cost` in `model.params`: −(2/N) Σ φ̂ e, with φ̂ = ∂(G u)/∂θ."""
    return _evaluate(model, data, trend_terms(offset, drift), initial_state, gradient=True)


def _evaluate(
    model: Model | TransferFunction,
    data: Measured,
    trend: int,
    initial_state: InitialState,
    gradient: bool,
) -> Array:
    model, records = as_model(model), as_measurements(data)
    check_options(model, records, initial_state, trend)
    return _compiled(model, records, trend, initial_state, gradient)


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
    sound = jnp.all(jnp.stack([data._is_sound() for data in records]))
    factor = jnp.where(sound, units.output**2 / problem.count, jnp.nan)
    if gradient:
        return (-2 * factor * steepest_descent(problem, x) / units.scale)[jnp.array(units.places)]
    return factor * squared_error(problem, x)
