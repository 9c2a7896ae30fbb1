"""The objective of a separable problem, with the coefficients of the outputs at their best.

With the regressors R and the slopes S of an output o, both combinations of the base signals,

    c_o = (R Rᵀ)⁻¹ R y_o      descent = Σ w_o S_o e_o      information = Σ w_o S_o (1 − P_R) S_oᵀ

Outputs that weigh themselves make the product of their Σe² least, which is the likeliest model
for noise of unknown levels. Then w_o is in proportion to 1/Σe_o², and units drop out.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxbcd._base.arrays import varying_alike
from jaxbcd._base.compiling import compiled, is_staged
from jaxbcd._base.linear import einsum, geometric_mean, inverse_where, matmul, solve_where
from jaxbcd._filters import Channels, growth_rate, respond
from jaxbcd._objective import isolation, normal, residuals, sensitivity
from jaxbcd._objective.normal import Normal
from jaxbcd._objective.outputs import output_sums
from jaxbcd._objective.problem import Record, summed
from jaxbcd._objective.sensitivity import powers_of_a
from jaxbcd._objective.separable.base_signals import (
    Outputs,
    Signals,
    base_signals,
    combined,
    correlations,
    products,
)
from jaxbcd._objective.separable.innovations import (
    Amounts,
    BaseSums,
    innovation_sums,
    unfiltered_base,
    with_loops_around,
)
from jaxbcd._objective.separable.sharing import Separable, denominators, regressor_maps
from jaxbcd._objective.separable.slopes import Slopes

Coefficients = Float[Array, "outputs regressors"]

# The most passes of the active-set method for coefficients with bounds. It mostly needs two.
_BOUND_PASSES = 8
# Above this size glibc pages an array in anew each time, which costs more than one more filtering.
_MOST_KEPT_BYTES = 2**25


class Projection(NamedTuple):
    """One evaluation of a separable problem.

    Attributes:
        solved: Which coefficients were solved for, and not left out or held by a limit.
        inverse: (R Rᵀ)⁻¹, for all outputs or for each.
        inflation: A regressor's variance, over what it would be alone; 0 if it is unseen.
        imitation: The coefficients that would be found for each base signal.
        errors: Σe² of each output, `counts` its samples and `weights` its w.
        losses: The rise in the weighted Σe² without each block's response to its inputs.
        residuals: Stacked by group, with the weights of their records. `responses` are as in
            `BaseSums`.
        signals: The base signals of each record, unless they are large; see `observed_signals`.
        direct: With a reference, the information in the slopes themselves.
    """

    normal: Normal
    coefficients: Coefficients
    solved: Bool[Array, "#outputs regressors"]
    inverse: Float[Array, "#outputs regressors regressors"]
    inflation: Float[Array, " regressors"]
    imitation: Float[Array, "#outputs regressors base"]
    errors: Float[Array, " outputs"]
    counts: Float[Array, " outputs"]
    weights: Float[Array, " outputs"]
    losses: Float[Array, " blocks"]
    residuals: tuple[Outputs, ...]
    responses: tuple[Outputs, ...] | None
    slopes: Slopes
    signals: tuple[Signals, ...] | None
    direct: Float[Array, "unknowns unknowns"] | None

    def coupling(self, problem: Separable) -> Float[Array, "outputs regressors unknowns"]:
        """How the coefficients follow a change of the unknowns."""
        return -self.slopes.along(problem, self.imitation)


@compiled(to_host=True)
def project(
    problem: Separable, x: Float[Array, " unknowns"], wanted: Bool[Array, " regressors"]
) -> Projection:
    """Only the `wanted` regressors take part."""
    found = _projection(problem, x, wanted, False)
    size = sum(rows.size * rows.dtype.itemsize for rows in found.signals or ())
    return found._replace(signals=None) if size > _MOST_KEPT_BYTES else found


def projected(problem: Separable, x: Float[Array, " unknowns"]) -> Projection:
    """With all regressors that are present."""
    if is_staged(problem, x):
        return project(problem, x, problem.present)
    if (key := np.asarray(x).tobytes()) not in problem.last_projection:
        problem.last_projection.clear()
        problem.last_projection[key] = project(problem, x, problem.present)
    return problem.last_projection[key]


def observed_signals(problem: Separable, x: Array, found: Projection) -> tuple[Signals, ...]:
    """The base signals of each record at `x`, with no filter, and zero where y is missing."""
    return found.signals or _observed_signals(problem, x)


@compiled(to_host=True)
def _observed_signals(problem: Separable, x: Array) -> tuple[Signals, ...]:
    return problem.each(Record.observed, _signals_of(problem, x))


def _signals_of(problem: Separable, x: Float[Array, " unknowns"]) -> tuple[Signals, ...]:
    """The base signals of each record at every sample, stacked by group."""
    blocks = denominators(problem, x)
    return problem.each(lambda record: base_signals(problem, blocks, record))


@compiled(to_host=True)
def outputs_of(problem: Separable, x: Array, coefficients: Coefficients) -> tuple[Outputs, ...]:
    """At every sample, stacked by group."""
    amounts = matmul(coefficients, _dense(problem, regressor_maps(problem, x)[0]))
    return problem.each(partial(combined, problem, amounts=amounts), _signals_of(problem, x))


def without(problem: Separable, x: Array, coefficients: Coefficients) -> Separable:
    """The problem that is left when the outputs with these coefficients are taken from y."""
    groups = problem.each(
        lambda record, outputs: record._replace(y=record.y - weighted(record, outputs)),
        outputs_of(problem.plain, problem.without_noise(x), coefficients),
    )
    return replace(problem, groups=groups)


def weighted(record: Record, outputs: Outputs) -> Outputs:
    return record.observed(outputs) if record.factors is None else outputs * record.factors


def _projection(problem: Separable, x: Array, wanted: Array, with_regressor: bool) -> Projection:
    maps, by_unknown = regressor_maps(problem, x)
    regressors = jnp.pad(_dense(problem, maps), ((0, 0), (0, sum(problem.layout.noise or ()))))
    first = jnp.zeros((problem.layout.outputs, len(regressors)), x.dtype)
    if problem.is_instrumented:
        problem, first = _closed_loops(problem, x), _rough_coefficients(problem, x)
    signals = _observed_signals(problem, x)
    sums_at, correlated = _base_sums(problem, x, signals)

    # The residual is formed and fitted once more, since a close fit would lose its digits by
    # inner products. A filter that is estimated from the residual improves with that too.
    rough = sums_at(matmul(first, regressors) if problem.is_whitened else None)
    own = matmul(matmul(regressors, rough.gram), regressors.T)
    right, solved = matmul(rough.left, regressors.T), wanted[None]
    if problem.own_limits is not None:
        held, solved = _held_by_limits(problem, wanted, own, right + _applied(own, first))
        first, right = held, right + _applied(own, first - held)
    inverse = _inverses(solved, own, rough, regressors)
    first += _applied(inverse, right)
    sums = sums_at(matmul(first, regressors))
    with_base, from_base = (matmul(regressors, gram) for gram in (sums.gram, sums.gram.mT))
    if problem.is_instrumented:
        own = matmul(with_base, regressors.T)
        inverse = _inverses(solved, own, sums, regressors)
    else:
        from_base = with_base
    right = matmul(sums.left, regressors.T)
    mended = _applied(inverse, right)
    errors = output_sums(tuple(residual**2 for residual in sums.residuals))
    errors = jnp.maximum(errors - jnp.sum(mended * right, axis=1), 0)
    coefficients, left = first + mended, sums.left - _applied(from_base.mT, mended)

    error, weights, rounding = _weighing(problem, errors, sums.counts)
    imitation = matmul(inverse, with_base)
    slopes = Slopes(regressors, by_unknown, _by_slot(problem, coefficients), imitation)

    def descent(left: Amounts) -> Float[Array, " unknowns"]:
        return matmul(weights, slopes.along(problem, left[:, None])[:, 0])

    crossed = slopes.products(problem, sums.gram - matmul(from_base.mT, imitation), weights)
    information, direct = crossed, None
    if sums.squares is not None:
        direct = slopes.products(problem, slopes.novel(sums.squares[1]), weights)
        slopes = slopes._replace(imitation=matmul(inverse.mT, from_base))
        information = slopes.products(problem, slopes.novel(sums.squares[0]), weights)
    elif with_regressor and not problem.is_whitened:
        columns = [correlated(rows) for rows in _filtered(problem, x, sums.residuals)]
        novel = (c - _applied(imitation.mT, matmul(c, regressors.T)) for c in columns)
        crossed = crossed.at[:, : len(columns)].add(jnp.stack(list(map(descent, novel)), axis=1))
    # What the projection leaves of a slope may be its rounding alone.
    whole = slopes.sizes(problem, (sums.squares or [sums.gram])[0], weights)
    weight = information.diagonal()
    weight *= weight > 1e3 * jnp.finfo(x.dtype).eps * whole
    instrumental = crossed if with_regressor or problem.is_instrumented else None
    symmetric = (information + information.T) / 2
    equations = Normal(error, descent(left), symmetric, weight, rounding, instrumental)
    if problem.is_whitened and not (problem.stable or problem.is_instrumented):
        equations, weights = _as_causal(problem, x, equations, weights)

    inflation = jnp.abs(jnp.diagonal(own * inverse, axis1=1, axis2=2)).max(axis=0)
    losses = _losses(problem, coefficients, solved, inverse, weights)
    estimates = coefficients, solved, inverse, inflation, imitation
    fits = errors, sums.counts, weights, losses, sums.residuals, sums.responses
    return Projection._make((equations, *estimates, *fits, slopes, signals, direct))


def _base_sums(
    problem: Separable, x: Array, signals: tuple[Signals, ...]
) -> tuple[Callable[..., BaseSums], Callable]:
    """The sums for outputs that hold given amounts of the base; and those of any other outputs.

    This is where the quick way is chosen: outputs that no filter acts on share their signals.
    """
    if problem.is_whitened:
        bases = problem.each(partial(unfiltered_base, problem, x))
        return partial(innovation_sums, problem, x, bases), NotImplemented
    gram = summed(problem.each(partial(products, problem), signals))

    def correlated(outputs: tuple[Outputs, ...]) -> Amounts:
        return summed(problem.each(partial(correlations, problem), signals, outputs))

    def sums_at(amounts: Amounts | None) -> BaseSums:
        def residual(record: Record, rows: Signals) -> Outputs:
            if amounts is None:
                return record.y
            return record.y - weighted(record, combined(problem, record, rows, amounts))

        left = problem.each(residual, signals)
        return BaseSums(gram, correlated(left), problem.counts, left)

    return sums_at, correlated


def _rough_coefficients(problem: Separable, x: Array) -> Coefficients:
    """By least squares, which feedback biases. They only shape instruments and filters."""
    return projected(problem.plain, problem.without_noise(x)).coefficients


@residuals.with_loops_closed.register
def _closed_loops(problem: Separable, x: Array) -> Separable:
    is_open = problem.groups[0].loop is not None
    return replace(problem, groups=_explained_records(problem, x)) if is_open else problem


@compiled(to_host=True)
def _explained_records(problem: Separable, x: Array) -> tuple[Record, ...]:
    regressors = _dense(problem, regressor_maps(problem, x)[0])
    return with_loops_around(problem, x, matmul(_rough_coefficients(problem, x), regressors))


def _inverses(solved: Array, own: Array, sums: BaseSums, regressors: Array) -> Array:
    """Of the regressors' sums. Instruments make those unsymmetric, so their own set the scale."""
    squares = matmul(matmul(regressors, sums.squares[0]), regressors.T) if sums.squares else own
    sizes = jnp.diagonal(squares, axis1=1, axis2=2)
    return jnp.vectorize(inverse_where, signature="(n),(n,n),(n)->(n,n)")(solved, own, sizes)


def _held_by_limits(
    problem: Separable, wanted: Array, own: Array, right: Coefficients
) -> tuple[Coefficients, Bool[Array, "outputs regressors"]]:
    """The values of the coefficients that a limit holds, zeros elsewhere; and which are free."""
    assert problem.own_limits is not None
    is_used = problem.slots[:, : problem.forced_slots]
    spare = (0, 0), (0, len(wanted) - is_used.sum())
    lower, upper = (
        jnp.pad(side[:, is_used], spare, constant_values=none)
        for side, none in zip(problem.own_limits, (-np.inf, np.inf), strict=True)
    )

    def sides(matrix: Array, right: Array, lower: Array, upper: Array) -> Int[Array, " regressors"]:
        """−1 at the lower limit, 1 at the upper, and 0 between."""

        def improved(_: int, side: Array) -> Array:
            held = jnp.where(side < 0, lower, jnp.where(side > 0, upper, 0))
            rest = right - matmul(matrix, held)
            best = held + solve_where(wanted & (side == 0), matrix, rest, abs(matrix.diagonal()))
            stays = (side * (right - matmul(matrix, best)) > 0) | (lower == upper)
            return jnp.where(side == 0, (best > upper) * 1 - (best < lower), side * stays)

        return lax.fori_loop(0, _BOUND_PASSES, improved, varying_alike((lower == upper) * 1, right))

    numbers = lax.stop_gradient((own, right, lower, upper))
    side = jnp.vectorize(sides, signature="(n,n),(n),(n),(n)->(n)")(*numbers) * wanted
    return jnp.where(side < 0, lower, jnp.where(side > 0, upper, 0)), wanted & (side == 0)


def _as_causal(problem: Separable, x: Array, sums: Normal, weights: Array) -> tuple[Normal, Array]:
    """A predictor cannot look ahead, which costs it the growth of the unstable modes over a sample.

    The likelihood pays that once for each mode, so the outputs share it.
    """
    _, pull_back = jax.vjp(lambda x: denominators(problem, x).den, x)
    rate, by_den = growth_rate(denominators(problem, x), problem.duration)
    is_full = problem.sharing.modal and problem.sharing.modal.rank == "full"
    outputs = problem.layout.outputs
    modes = min(outputs, problem.wiring.shape[1]) if is_full else 1
    share = problem.groups[0].clock.dt[0] * modes / outputs
    factor = jnp.exp(2 * share * rate)
    sums = sums._replace(descent=sums.descent - share * sums.error * pull_back(by_den)[0])
    return jax.tree.map(lambda part: factor * part, (sums, weights))


def _weighing(problem: Separable, errors: Array, counts: Array) -> tuple[Array, Array, Array]:
    """The error of all outputs, its slope in the Σe² of each, and its rounding."""
    eps, total = jnp.finfo(errors.dtype).eps, errors.sum()
    weights = jnp.ones_like(errors)
    if problem.sharing.weighs_itself:
        # An output that is met exactly must not take all the weight.
        variances = errors / jnp.maximum(counts, 1) + eps**1.2
        total = counts.sum() * geometric_mean(variances, counts)
        weights = total / (counts.sum() * variances)
    rounding = 16 * eps * (total + jnp.sum(weights * jnp.sqrt(lax.stop_gradient(errors * counts))))
    return total, weights, lax.stop_gradient(rounding)


def _losses(
    problem: Separable, coefficients: Array, solved: Array, inverse: Array, weights: Array
) -> Float[Array, " blocks"]:
    places = problem.places[:, : problem.forced_slots]
    own, is_solved = (
        inverse[:, places[:, :, None], places[:, None]],
        solved[:, places] & (places >= 0),
    )
    precision = jnp.vectorize(inverse_where, signature="(n),(n,n)->(n,n)")(is_solved, own)
    forced = _by_slot(problem, coefficients)[..., : problem.forced_slots]
    return einsum("o,obqs->b", weights, forced[..., None] * precision * forced[:, :, None])


def _filtered(problem: Separable, x: Array, residuals: tuple[Outputs, ...]) -> list[tuple]:
    """−pʲ/A of the residuals, by which SRIVC's regressor differs from the slope of one block."""
    block = denominators(problem, x)._replace(delay=None), Channels(-powers_of_a(problem, x.dtype))

    def of_record(record: Record, residual: Outputs) -> Array:
        rows = residual.reshape(-1, residual.shape[-1])
        each = jax.tree.map(lambda leaf: jnp.repeat(leaf, len(rows), axis=0), block)
        return respond(*each, rows, record.clock).swapaxes(0, 1).reshape(-1, *residual.shape)

    stacks = problem.each(of_record, residuals)
    return [tuple(stack[:, pole] for stack in stacks) for pole in range(problem.layout.poles)]


def _dense(problem: Separable, maps: Float[Array, "blocks slots own"]) -> Array:
    """A row for each regressor, over the whole base."""
    blocks, slots, _ = maps.shape
    spread = (maps[:, :, None] * np.eye(blocks, dtype=maps.dtype)[:, None, :, None]).reshape(
        blocks * slots, -1
    )
    places, trends = problem.places.ravel(), problem.sharing.records * problem.sharing.trend
    rows = spread[np.argsort(places)[np.sum(places < 0) :]]
    return jax.scipy.linalg.block_diag(rows, jnp.eye(trends, dtype=maps.dtype)) if trends else rows


def _by_slot(
    problem: Separable, coefficients: Coefficients
) -> Float[Array, "outputs blocks slots"]:
    return coefficients[:, problem.places] * (problem.places >= 0)


def _applied(matrices: Float[Array, "#outputs m n"], rows: Float[Array, "outputs n"]) -> Array:
    """Each output's matrix times its vector."""
    return (
        matmul(rows, matrices[0].T) if len(matrices) == 1 else einsum("omn,on->om", matrices, rows)
    )


@sensitivity.anticipate.register
def _anticipate(problem: Separable, x: Array, with_prediction: bool) -> None:
    project.anticipate(problem, x, problem.present)


@normal.normal_equations.register
def _normal_equations(problem: Separable, x: Array, instrumental: bool = False) -> Normal:
    if instrumental:
        return _projection(problem, x, problem.present, True).normal
    return projected(problem, x).normal


@normal.squared_error.register
def _squared_error(problem: Separable, x: Array) -> Float[Array, ""]:
    return _normal_equations(problem, x).error


@normal.steepest_descent.register
def _steepest_descent(problem: Separable, x: Array) -> Float[Array, " unknowns"]:
    return projected(problem, x).normal.descent


@residuals.output_errors.register
def _output_errors(problem: Separable, x: Array, fitted: Separable) -> tuple[Array, ...]:
    if fitted is problem:
        left = projected(problem, x).residuals
    else:
        rest = without(problem, x, projected(fitted, x).coefficients)
        left = tuple(group.y for group in rest.groups)
    return tuple(stack.reshape(-1, stack.shape[-1]) for stack in left)


@residuals.leading_residuals.register
def _leading_residuals(problem: Separable, x: Array) -> tuple[Array, ...]:
    found = projected(problem, x)
    return residuals.principal_components(problem, found.residuals, found.weights)


@isolation.isolated.register
def _isolated(problem: Separable, x: Array, blocks: Int[Array, " chosen"]) -> Separable:
    part = problem.of_blocks(blocks, (0,) * len(blocks))
    return replace(part, groups=_with_targets(problem, x, blocks))


@compiled()
def _with_targets(
    problem: Separable, x: Array, blocks: Int[Array, " chosen"]
) -> tuple[Record, ...]:
    coefficients = _projection(problem, x, problem.present, False).coefficients
    is_frozen = jnp.all(np.arange(problem.layout.blocks)[:, None] != blocks, axis=1)
    frozen = jnp.zeros(coefficients.shape[1], bool).at[problem.places].set(is_frozen[:, None])
    return without(_closed_loops(problem, x), x, coefficients * frozen).groups
