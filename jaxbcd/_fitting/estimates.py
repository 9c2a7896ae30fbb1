"""The estimates and their errors, in the user's units and the model's order."""

from functools import singledispatch
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from jaxbcd._assessment import OwnErrors, Statistics
from jaxbcd._base.arrays import namespace
from jaxbcd._base.linear import gram, matmul, root
from jaxbcd._fitting.physical import physical_estimates
from jaxbcd._objective import Problem, Separable, SharedUnits, Units, residual, settled
from jaxbcd._objective.outputs import output_sums
from jaxbcd._objective.physical.posing import PhysicalUnits
from jaxbcd._objective.separable.predicting import completed
from jaxbcd._objective.separable.projection import without
from jaxbcd._results.covariance import Factors


class Estimates(NamedTuple):
    """`trends` are each record's offset and drift, and are zero where none was estimated.

    Attributes:
        covariance: A matrix, or for a projected problem its `Factors`.
        errors: Σe² of `Result.simulate` for each output, in the problem's units.
    """

    params: Float[Array, " parameters"]
    std: Float[Array, " parameters"]
    covariance: Any
    trends: Float[Array, "records *outputs 2"]
    trend_std: Float[Array, "records *outputs 2"]
    transients: Float[Array, "records *outputs blocks states"]
    errors: Float[Array, " outputs"]


@singledispatch
def estimates(
    units: Any, problem: Problem, x: Array, free: Bool[Array, " unknowns"], found: Statistics
) -> Estimates:
    raise TypeError(f"No estimates are registered for {type(units).__name__}.")


def _unseen(free: Array, found: Statistics) -> Bool[Array, " unknowns"]:
    """What the data cannot see at all has no finite variance."""
    return free & (found.inverse.diagonal() == 0)


@estimates.register
def _of_vector(
    units: Units, problem: Problem, x: Array, free: Array, found: Statistics
) -> Estimates:
    xp, layout, places, unseen = (
        namespace(x),
        problem.layout,
        np.array(units.places),
        _unseen(free, found),
    )
    covariance = found.covariance + xp.diag(xp.where(unseen, np.inf, 0).astype(x.dtype))
    covariance, scale = covariance[np.ix_(places, places)], units.scale[places]
    trends = trend_std = xp.zeros((layout.records, 2 - layout.trend), x.dtype)
    if layout.trend:
        # In the unit of the output, so that squares cannot overflow.
        slopes = units.trend_slopes / units.output
        std = units.output * root((matmul(slopes, found.covariance) * slopes).sum(axis=-1))
        std = xp.where(((slopes != 0) & unseen).any(axis=-1), np.inf, std)
        trends, trend_std = (xp.concatenate([v, trends], 1) for v in (units.trends(x), std))
    error = found.sums.error
    if problem.is_whitened:
        plain, (plain_x, free) = problem.plain, map(problem.without_noise, (x, free))
        if not plain.stable and layout.states:
            # As `Result.simulate` does, find the states of an unstable model anew.
            plain_x = settled(
                plain, plain_x, free & plain.layout.join(False, False, False, True, False)
            )
        error = plain.total(lambda record: (residual(plain, plain_x, record) ** 2).sum())
    return Estimates(
        units.params(x),
        root(covariance.diagonal()) * scale,
        scale[:, None] * covariance * scale,
        trends,
        trend_std,
        layout.split(x * units.scale).transient[:, np.array(units.slots), : units.states],
        error[None],
    )


@estimates.register
def _of_physical(units: PhysicalUnits, *arguments: Any) -> Estimates:
    return Estimates(*physical_estimates(units, *arguments))


@estimates.register
def _of_projection(
    units: SharedUnits, problem: Separable, x: Array, free: Array, found: Statistics
) -> Estimates:
    xp, projection, own = namespace(x, found), found.own.projection, units.own_places
    shared, by_shared = units.shared(x)
    coefficients = projection.coefficients * units.own_scale
    factors = _factors(units, by_shared, found, projection.coupling(problem))
    of_shared, of_own = map(root, factors.variances)
    of_shared = xp.where(((by_shared != 0) & _unseen(free, found)).any(axis=1), np.inf, of_shared)
    is_unseen = projection.solved & (projection.inverse.diagonal(axis1=1, axis2=2) == 0)
    of_own = xp.where(is_unseen, np.inf, of_own)
    outputs, records = problem.layout.outputs, problem.sharing.records

    def trends(values: Array, offsets: Any) -> Float[Array, "records *outputs 2"]:
        last = values[:, values.shape[1] - records * problem.trend :].reshape(outputs, records, -1)
        both = xp.pad(last, ((0, 0), (0, 0), (0, 2 - problem.trend))).swapaxes(0, 1)
        both = both + offsets * np.array([1, 0], x.dtype)
        return both if outputs > 1 else both[:, 0]

    of_states = problem.places[:, problem.forced_slots :]
    states = coefficients[:, of_states].reshape(outputs, len(of_states), records, -1)
    errors = projection.errors
    if problem.is_whitened:
        plain, plain_x, amounts = problem.plain, problem.without_noise(x), projection.coefficients
        if not plain.stable:
            amounts = completed(plain, plain_x, amounts, np.isin(range(len(amounts.T)), of_states))
        errors = output_sums(tuple(g.y**2 for g in without(plain, plain_x, amounts).groups))
    return Estimates(
        units.as_params(shared, coefficients[:, own]),
        units.as_params(of_shared, of_own[:, own]),
        factors._replace(
            by_own=factors.by_own[:, own],
            inverse=factors.inverse[:, own[:, None], own],
            spread=factors.spread[:, own],
        ),
        trends(coefficients, units.scales.baselines[..., None]),
        trends(of_own, 0),
        xp.moveaxis(states, 2, 0),
        errors,
    )


def _factors(units: SharedUnits, by_shared: Array, found: Statistics, coupling: Array) -> Factors:
    """A coefficient's error follows those of the unknowns, plus a part of its own.

    Under coloured noise the two are correlated. The second half of the latent unknowns adds that:
    [c, k] [[Σ, 1], [1, 0]] [c, k]ᵀ is cΣcᵀ + ckᵀ + kcᵀ.
    """
    xp, one = namespace(found), np.eye(len(found.covariance), dtype=by_shared.dtype)
    own: OwnErrors = found.own
    latent = xp.block([[found.covariance, one], [one, 0 * one]])
    # Fitting absorbs some of the noise, which the residual therefore lacks.
    spread = own.spread * root(
        found.noise_variance * found.sums.samples / (found.sums.error + (found.sums.error == 0))
    )
    crossed = (
        gram(own.with_gradient, found.response)
        * (spread * found.weights[:, None] ** 0.5)[..., None]
    )
    by_own = xp.concatenate([coupling, crossed], axis=2) * units.own_scale[..., None]
    by_shared = xp.concatenate([by_shared, 0 * by_shared], axis=1)
    return Factors(latent, by_shared, by_own, own.covariance, spread * units.own_scale)
