"""The objective of a separable problem, with the coefficients of the outputs at their best.

With the regressors R and the slopes S of an output o, both combinations of the base signals,

    c_o = (R Rᵀ)⁻¹ R y_o      descent = Σ w_o S_o e_o      information = Σ w_o S_o (1 − P_R) S_oᵀ

Outputs that weigh themselves make the product of their Σe² least, which is the likeliest model
for noise of unknown levels. Then w_o is in proportion to 1/Σe_o², and units drop out.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxbcd._base.arrays import namespace
from jaxbcd._base.compiling import compiled, is_staged
from jaxbcd._base.linear import einsum, geometric_mean, inverse_where, matmul
from jaxbcd._filters import Channels, respond
from jaxbcd._objective import isolation, normal
from jaxbcd._objective.normal import Normal
from jaxbcd._objective.problem import Problem, Record, summed
from jaxbcd._objective.sensitivity import powers_of_a, residual
from jaxbcd._objective.separable.base_signals import (
    Outputs,
    base_signals,
    combined,
    correlations,
    products,
)
from jaxbcd._objective.separable.sharing import (
    Separable,
    by_output,
    denominators,
    output_counts,
    regressor_maps,
)

Coefficients = Float[Array, "outputs regressors"]

_LEADING = 6


class Projection(NamedTuple):
    """One evaluation of a separable problem.

    Attributes:
        inverse: (R Rᵀ)⁻¹, for all outputs or for each.
        inflation: A regressor's variance, over what it would be alone; 0 if it is unseen.
        coupling: How the coefficients follow a change of the unknowns.
        errors: Σe² of each output, `counts` its samples and `weights` its w.
        losses: The rise in the weighted Σe² without each block's response to its inputs.
        residuals: Stacked by group, with the weights of their records.
    """

    normal: Normal
    coefficients: Coefficients
    inverse: Float[Array, "#outputs regressors regressors"]
    inflation: Float[Array, " regressors"]
    coupling: Float[Array, "outputs regressors unknowns"]
    errors: Float[Array, " outputs"]
    counts: Float[Array, " outputs"]
    weights: Float[Array, " outputs"]
    losses: Float[Array, " blocks"]
    residuals: tuple[Outputs, ...]


@compiled(to_host=True)
def project(
    problem: Separable, x: Float[Array, " unknowns"], wanted: Bool[Array, " regressors"]
) -> Projection:
    """Only the `wanted` regressors take part."""
    return _projection(problem, x, wanted, False)


def projected(problem: Separable, x: Float[Array, " unknowns"]) -> Projection:
    """With all regressors that are present."""
    if is_staged(problem, x):
        return project(problem, x, problem.present)
    if (key := np.asarray(x).tobytes()) not in problem.last_projection:
        problem.last_projection.clear()
        problem.last_projection[key] = project(problem, x, problem.present)
    return problem.last_projection[key]


@compiled(to_host=True)
def outputs_of(problem: Separable, x: Array, coefficients: Coefficients) -> tuple[Outputs, ...]:
    """At every sample, stacked by group."""
    blocks = denominators(problem, x)
    amounts = matmul(coefficients, _dense(problem, regressor_maps(problem, x)[0]))
    return problem.each(lambda r: combined(problem, r, base_signals(problem, blocks, r), amounts))


def leading_residuals(
    problem: Problem, x: Float[Array, " unknowns"], found: Projection | None = None
) -> tuple[Float[Array, "records leading #inputs samples"], ...]:
    """The residual of any problem in a few rows, largest first: its principal components.

    `found` is the projection at `x`, if it is at hand.
    """
    if not isinstance(problem, Separable):
        return problem.each(lambda record: residual(problem, x, record)[None, None])
    found = found or projected(problem, x)
    xp, outputs = namespace(found), len(found.weights)
    stacks = [xp.moveaxis(stack, 1, 0) for stack in found.residuals]
    rows = xp.concatenate([stack.reshape(outputs, -1) for stack in stacks], axis=1)
    rows = rows * xp.sqrt(found.weights)[:, None]
    # Subspace iteration, whose work is linear in the outputs.
    axes = np.cos(
        np.outer(np.arange(1, outputs + 1), np.arange(1, min(outputs, _LEADING) + 1) ** 2)
    )
    for _ in range(3):
        axes = xp.linalg.qr(matmul(rows, matmul(axes.T.astype(rows.dtype), rows).T))[0]
    parts = xp.split(matmul(axes.T, rows), np.cumsum([s[0].size for s in stacks])[:-1], axis=1)
    shapes = ((len(axes.T), s.shape[1], -1, s.shape[-1]) for s in stacks)
    return tuple(
        xp.moveaxis(p.reshape(shape), 0, 1) for p, shape in zip(parts, shapes, strict=True)
    )


def weighted(record: Record, outputs: Outputs) -> Outputs:
    return record.observed(outputs) if record.factors is None else outputs * record.factors


def _projection(problem: Separable, x: Array, wanted: Array, instrumental: bool) -> Projection:
    blocks, (maps, slopes) = denominators(problem, x), regressor_maps(problem, x)
    signals = problem.each(lambda record: record.observed(base_signals(problem, blocks, record)))

    def correlated(outputs: tuple[Outputs, ...]) -> Float[Array, "outputs base"]:
        return summed(problem.each(lambda *own: correlations(problem, *own), signals, outputs))

    gram = summed(problem.each(lambda *own: products(problem, *own), signals))
    regressors = _dense(problem, maps)
    with_base = matmul(regressors, gram)
    own = matmul(with_base, regressors.T)
    inverse = jax.vmap(inverse_where, (None, 0))(wanted, own)

    def solved(correlation: Float[Array, "outputs base"]) -> Coefficients:
        return _applied(matmul(correlation, regressors.T), inverse)

    # The residual is formed, since by inner products a close fit would lose its digits.
    first = solved(correlated(tuple(group.y for group in problem.groups)))
    amounts = matmul(first, regressors)
    residuals = problem.each(
        lambda record, rows: record.y - weighted(record, combined(problem, record, rows, amounts)),
        signals,
    )
    left = correlated(residuals)
    mended = solved(left)
    errors = by_output(tuple(residual**2 for residual in residuals))
    errors = jnp.maximum(errors - jnp.sum(mended * matmul(left, regressors.T), axis=1), 0)
    coefficients, left = first + mended, left - _applied(mended, with_base)

    counts = output_counts(problem.groups)
    error, weights, rounding = _weighing(problem, errors, counts)
    moves = einsum("obq,brqm->obrm", _by_slot(problem, coefficients), slopes)
    size = moves.shape[1] * moves.shape[3]
    imitation = matmul(inverse, with_base[..., :size])
    novel = gram[:, :size, :size] - matmul(with_base[..., :size].mT, imitation)

    def along(sums: Float[Array, "outputs base"]) -> Float[Array, " unknowns"]:
        by_block = weights[:, None, None] * sums[:, :size].reshape(*moves.shape[:2], -1)
        return matmul(_ties(problem), einsum("obrm,obm->br", moves, by_block).ravel())

    information = _information(problem, moves * jnp.sqrt(weights)[:, None, None, None], novel)
    sizes = jnp.diagonal(gram, axis1=1, axis2=2)[:, :size].reshape(len(gram), moves.shape[1], 1, -1)
    whole = matmul(_ties(problem), einsum("o,obrm->br", weights, moves**2 * sizes).ravel())
    # What the projection leaves of a slope may be its rounding alone.
    is_seen = information.diagonal() > 1e3 * jnp.finfo(x.dtype).eps * whole
    sums = Normal(error, along(left), information, information.diagonal() * is_seen, rounding)
    if instrumental:
        columns = [correlated(rows) for rows in _filtered(problem, x, residuals)]
        extra = jnp.stack([along(c - _applied(solved(c), with_base)) for c in columns], axis=1)
        sums = sums._replace(instrumental=information.at[:, : len(columns)].add(extra))

    by_block = imitation.reshape(*imitation.shape[:2], moves.shape[1], -1)
    subscripts = "obrm,okbm->okbr" if len(gram) > 1 else "obrm,pkbm->okbr"
    coupling = einsum(subscripts, moves, by_block).reshape(*coefficients.shape, -1)
    inflation = jnp.abs(jnp.diagonal(own * inverse, axis1=1, axis2=2)).max(axis=0)
    losses = _losses(problem, coefficients, inverse, weights)
    rest = errors, counts, weights, losses, residuals
    return Projection(
        sums, coefficients, inverse, inflation, -matmul(coupling, _ties(problem).T), *rest
    )


def _weighing(problem: Separable, errors: Array, counts: Array) -> tuple[Array, Array, Array]:
    """The error of all outputs, its slope in the Σe² of each, and its rounding."""
    eps, total = jnp.finfo(errors.dtype).eps, errors.sum()
    weights = jnp.ones_like(errors)
    if problem.sharing.weighs_itself:
        # An output that is met exactly must not take all the weight.
        variances = errors / jnp.maximum(counts, 1) + eps**1.2
        total = problem.count * geometric_mean(variances, counts)
        weights = total / (problem.count * variances)
    rounding = 16 * eps * (total + jnp.sum(weights * jnp.sqrt(lax.stop_gradient(errors * counts))))
    return total, weights, lax.stop_gradient(rounding)


def _information(
    problem: Separable,
    moves: Float[Array, "outputs blocks row own"],
    novel: Float[Array, "#outputs base base"],
) -> Float[Array, "unknowns unknowns"]:
    _, blocks, row, own = moves.shape
    by_block = novel.reshape(len(novel), blocks, own, blocks, own)
    half = einsum("obrm,obmdn->dbron" if len(novel) > 1 else "obrm,pbmdn->dbron", moves, by_block)
    whole = einsum("dbron,odsn->dsbr", half, moves).reshape(blocks * row, -1)
    return matmul(matmul(_ties(problem), (whole + whole.T) / 2), _ties(problem).T)


def _losses(problem: Separable, coefficients: Array, inverse: Array, weights: Array) -> Array:
    places = problem.places[:, : problem.forced_slots]
    own = inverse[:, places[:, :, None], places[:, None]]
    precision = jax.vmap(jax.vmap(inverse_where), (None, 0))(jnp.asarray(places >= 0), own)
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


def _ties(problem: Separable) -> Float[np.ndarray, "unknowns unknowns"]:
    """Adds the slopes of all delays into the first, where the blocks share it."""
    ties, delays = (
        np.eye(problem.layout.size, dtype=problem.count.dtype),
        problem.layout.places.delay,
    )
    if problem.sharing.modal and delays.size:
        ties[delays.ravel()] = 0
        ties[delays[0, 0], delays.ravel()] = 1
    return ties


def _applied(rows: Float[Array, "outputs n"], matrices: Float[Array, "#outputs n m"]) -> Array:
    return matmul(rows, matrices[0]) if len(matrices) == 1 else einsum("on,onm->om", rows, matrices)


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
    return problem.each(
        lambda record, others: record._replace(y=record.y - weighted(record, others)),
        outputs_of(problem, x, coefficients * frozen),
    )
