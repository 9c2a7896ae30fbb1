"""A second test of a residual that seems to depend on the inputs.

Under coloured noise, least squares is not the best estimator. The error of a right model is then
within its standard errors, and yet stands out at the frequencies where the noise is weak. So the
model first takes one Gauss-Newton step on the whitened residual, and what that leaves is tested.
"""

from functools import partial, singledispatch

import numpy as np
from jaxtyping import Array, Bool, Float

from jaxbcd._assessment.dependence import Correlations, are_beyond_chance, correlations
from jaxbcd._assessment.noise import colour_of
from jaxbcd._assessment.statistics import Statistics
from jaxbcd._base.arrays import namespace
from jaxbcd._base.linear import combination, gram, matmul, solve_where
from jaxbcd._filters import moving_sum
from jaxbcd._objective import Problem, Record, Separable, linearised, principal_components, summed
from jaxbcd._objective.autoregression import ridged
from jaxbcd._objective.physical.problem import PhysicalProblem
from jaxbcd._objective.physical.slopes import signals_of
from jaxbcd._objective.separable.projection import observed_signals

# The residual has failed once, so this test is milder: a sound one passes 49 times in 50.
_STILL_DEVIATES = 2.5
# Correlations with the present input and the next eight: χ² in nine exceeds the first once in
# 100,000 trials. Each further record adds its mean, nine.
_BY_CHANCE, _LEADS = 40.0, 9
# What a model misses of band-limited signals has no phase, and so leads as much as it lags. Under
# feedback the residual only leads.
_ONE_SIDED = 3.0


def rechecked(
    problem: Problem,
    x: Float[Array, " unknowns"],
    free: Bool[Array, " unknowns"],
    found: Statistics,
) -> tuple[Bool[Array, ""], Bool[Array, ""]]:
    """Whether the residual depends on the inputs, and whether they follow it."""
    errors = tuple(residual.error for residual in found.residuals)
    leading = principal_components(problem, errors, found.weights)
    slopes = _slopes(problem, x, free, found)
    tested = summed(problem.each(partial(_after_a_step, problem), leading, slopes))
    following, preceding = tested.ahead.T
    by_chance = _BY_CHANCE + 2 * _LEADS * (problem.layout.records - 1)
    follows = (following > by_chance) & (following > _ONE_SIDED * preceding)
    return are_beyond_chance(tested, _STILL_DEVIATES), follows.any()


def _after_a_step(
    problem: Problem, record: Record, leading: Array, slopes: Float[Array, "rows samples"]
) -> Correlations:
    xp, error = namespace(leading, slopes), leading[0, 0]
    colour = colour_of(record, error)
    within = xp.asarray(np.arange(len(colour.whitener)) <= colour.order, error.dtype)
    has_past = moving_sum(within, record.seen) > colour.order
    products = gram(moving_sum(colour.whitener, xp.concatenate([slopes, error[None]])) * has_past)
    matrix, sizes = ridged(products[:-1, :-1]), products.diagonal()[:-1]
    error = error - combination(solve_where(sizes > 0, matrix, products[-1, :-1], sizes), slopes)
    return correlations(record, error, colour_of(record, error), problem.layout)


@singledispatch
def _slopes(problem: Problem, x: Array, free: Array, found: Statistics) -> tuple[Array, ...]:
    """Signals that span the slopes of each record's outputs, stacked by group."""
    return problem.each(
        lambda record: _free(problem, free, record, linearised(problem, x, record)[0])
    )


@_slopes.register
def _base_signals(problem: Separable, x: Array, free: Array, found: Statistics) -> tuple:
    return observed_signals(problem, x, found.own.projection)


@_slopes.register
def _of_each_output(problem: PhysicalProblem, x: Array, free: Array, found: Statistics) -> tuple:
    return problem.each(
        lambda record: _free(problem, free, record, signals_of(problem, x, record)[0])
    )


def _free(
    problem: Problem, free: Array, record: Record, slopes: Float[Array, "... local samples"]
) -> Float[Array, "rows samples"]:
    """With zeros for the record's unknowns that are fixed."""
    own = namespace(slopes, record).eye(slopes.shape[-2], dtype=slopes.dtype)
    is_free = matmul(free.astype(slopes.dtype), problem.spread(own, record, axes=1))
    return (slopes * is_free[:, None]).reshape(-1, slopes.shape[-1])
