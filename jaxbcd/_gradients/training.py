"""Training a model in the user's own loop."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxbcd._base.compiling import compiled
from jaxbcd._models.model import Model, TransferFunction, as_model, require_one_output
from jaxbcd._objective import Limits, Units, check_options, pose
from jaxbcd._objective.stable_coordinates import StableCoordinates, stable_coordinates
from jaxbcd._records.measurements import Measured, Records, as_measurements


def parametrize(
    model: Model | TransferFunction, data: Measured
) -> tuple[Float[Array, " parameters"], Callable[[Float[Array, " parameters"]], Model]]:
    """Coordinates for gradient descent on a model, and the function that turns them into one.

    Every vector of coordinates gives a stable model, with each delay in its range. They start at
    zero, which is `model` with any unstable poles mirrored. They are scaled on `data` so that a
    step of 0.01, in any direction, changes the output by about 1 %. So one learning rate suits
    all parameters, in any units.

        coordinates, to_model = jb.parametrize(start, data)
        gradient = jax.grad(lambda c: jb.cost(to_model(c), data))(coordinates)
    """
    model, records = as_model(model), as_measurements(data)
    check_options(model, records, "zero")
    require_one_output(model, "parametrize")
    chart, units, limits = _chart(model, records)
    places = np.array(units.places)

    def to_model(coordinates: Float[Array, " parameters"]) -> Model:
        if jnp.shape(coordinates) != places.shape:
            raise ValueError(
                f"The coordinates have shape {jnp.shape(coordinates)}, but this model has "
                f"{len(places)} parameters. Pass those that parametrize returned, or their updates."
            )
        x = chart.unknowns(jnp.zeros_like(units.scale).at[places].set(coordinates))
        return model.with_params(units.params(_folded(x, limits)))

    return jnp.zeros_like(units.scale[places]), to_model


@compiled()
def _chart(model: Model, records: Records) -> tuple[StableCoordinates, Units, Limits]:
    problem, units = pose(model, lax.stop_gradient(records), 0, "zero")
    x = units.vector(model)
    limits = units.limits(problem, x, Limits(*model._ranges))
    return stable_coordinates(problem, problem.domain.feasible(x, limits), limits), units, limits


def _folded(x: Float[Array, " unknowns"], limits: Limits) -> Float[Array, " unknowns"]:
    """Reflect at the ends of a range. Clipping would leave no gradient to come back by."""
    ranged = limits.free & jnp.isfinite(limits.lower)
    lower, upper = jnp.where(ranged, limits.lower, 0), jnp.where(ranged, limits.upper, 1)
    beyond = (x - lower) % (2 * (upper - lower))
    return jnp.where(
        ranged, jnp.where(beyond > upper - lower, 2 * upper - lower - beyond, lower + beyond), x
    )
