"""The sum of squares, its derivatives, and the normal equations of a step.

`separable/projection.py` registers those of a problem with several outputs.
"""

from dataclasses import replace
from functools import singledispatch
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxbcd._base.arrays import namespace, varying_alike
from jaxbcd._base.compiling import compiled
from jaxbcd._base.linear import diagonal, gram, matmul, solve_where
from jaxbcd._filters import Channels, ChunkedSignals, chunk_signals, inner_products, respond
from jaxbcd._objective.moments import signal_products
from jaxbcd._objective.problem import Problem, Record, over_group
from jaxbcd._objective.sensitivity import (
    as_blocks,
    factored_slopes,
    gradient_channels,
    has_factored_slopes,
    linearised,
    powers_of_a,
    residual,
    whitened_signals,
)


class Normal(NamedTuple):
    """The sums that a step is made of, with the instrument φ̂ and the residual e.

    Attributes:
        error: Σe².
        descent: Σφ̂e, which is minus half the gradient of `error`.
        information: Σφ̂φ̂ᵀ.
        weight: Its diagonal: how much each unknown moves the output, if `visible`.
        rounding: Changes of `error` below this may be rounding alone.
        instrumental: Σφ̂φᵀ, with the regressor φ of SRIVC, if it was asked for.
    """

    error: Float[Array, ""]
    descent: Float[Array, " unknowns"]
    information: Float[Array, "unknowns unknowns"]
    weight: Float[Array, " unknowns"]
    rounding: Float[Array, ""]
    instrumental: Float[Array, "unknowns unknowns"] | None = None


@singledispatch
def squared_error(problem: Problem, x: Float[Array, " unknowns"]) -> Float[Array, ""]:
    return problem.total(lambda record: jnp.sum(residual(problem, x, record) ** 2))


@singledispatch
def steepest_descent(problem: Problem, x: Float[Array, " unknowns"]) -> Float[Array, " unknowns"]:
    """Σφ̂e, which vanishes at a stationary point."""

    def of_record(record: Record) -> Array:
        if has_factored_slopes(problem, x, record):
            slopes, error = factored_slopes(problem, x, record)
            return slopes.products_with(error)
        jacobian, error = linearised(problem, x, record)
        return problem.spread(matmul(jacobian, error), record)

    return problem.total(of_record)


def hessian(problem: Problem, x: Float[Array, " unknowns"]) -> Float[Array, "unknowns unknowns"]:
    """Half the full Hessian of the sum of squares: Σφ̂φ̂ᵀ less the curvature Σe·∂φ̂.

    The curvature couples no two blocks and no two linear unknowns. So one tangent serves the
    same a_j of all blocks at once, and symmetry gives the rest. With a reference
    there is no cost, and this is minus the slope of Σφ̂e.
    """
    layout = problem.layout
    if problem.is_whitened or layout.is_projected:
        return _slopes_of_descent(problem, x)
    kind = layout.join(np.arange(layout.poles), -1, layout.poles, -1, -1)
    tangents = (kind == np.arange(layout.poles + layout.delayed)[:, None]).astype(x.dtype)
    curved, same_block = ~layout.linear, layout.owner == layout.owner[:, None]

    def by_signals(record: Record) -> tuple[Array, Array]:
        def along(tangent: Array) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
            return jax.jvp(lambda x: linearised(problem, x, record), (x,), (tangent,))

        (jacobian, error), (bends, _) = jax.vmap(along, out_axes=(None, 0))(tangents)
        curvature = jax.vmap(lambda bend: problem.spread(matmul(bend, error), record))(bends)
        return problem.spread(gram(jacobian), record), curvature

    def by_factors(record: Record) -> tuple[Array, Array]:
        slopes, error = factored_slopes(problem, x, record)

        def with_error(x: Array) -> Array:
            return factored_slopes(problem, x, record)[0].products_with(error)

        # Side by side, the tangents would make the filter's loop too large for one kernel.
        curvature = lax.map(jax.linearize(with_error, x)[1], varying_alike(tangents, x))
        return slopes.careful_products(), curvature

    def of_record(record: Record) -> tuple[Array, Array]:
        return (by_factors if has_factored_slopes(problem, x, record) else by_signals)(record)

    information, curvature = problem.total(of_record)
    rows = jnp.where(curved[:, None] & same_block, curvature[kind], 0)
    return information - jnp.where(curved[:, None], rows, rows.T)


def _slopes_of_descent(problem: Problem, x: Array) -> Float[Array, "unknowns unknowns"]:
    """One unknown at a time, since each tangent is as large as the signals."""

    def along(tangent: Array) -> Array:
        return -jax.jvp(lambda x: steepest_descent(problem, x), (x,), (tangent,))[1]

    return lax.map(along, jnp.eye(len(x), dtype=x.dtype)).T


def prepared(problem: Problem) -> Problem:
    """Do once what all steps on plain records share. Other records need their signals formed.

    So does float32, because inner products give the sum of squares only by cancellation.
    """
    layout = problem.layout
    is_plain = not (
        layout.delayed or layout.per_record or layout.is_projected or problem.is_whitened
    )
    if not is_plain or problem.count.dtype != jnp.float64:
        return problem

    def prepare(group: Record) -> Record:
        plain = group.weight is None and group.level is None and group.clock.t is None
        if not plain or group.clock.hold == "periodic" or group.chunked is not None:
            return group
        return group._replace(chunked=_chunked(group))

    return replace(problem, groups=tuple(map(prepare, problem.groups)))


@compiled(to_host=True)
def _chunked(group: Record) -> ChunkedSignals:
    return over_group(lambda record: chunk_signals(record.u, record.y, record.clock), group)


@singledispatch
def normal_equations(
    problem: Problem, x: Float[Array, " unknowns"], instrumental: bool = False
) -> Normal:
    """The sums at `x`. Only one block, or a reference, gives the `instrumental` ones."""

    def of_record(record: Record) -> Normal:
        route = _from_signals if record.chunked is None else _from_inner_products
        local = route(problem, x, record, instrumental)
        return jax.tree.map(lambda sum_: problem.spread(sum_, record) if sum_.ndim else sum_, local)

    normal = problem.total(of_record)
    return normal._replace(weight=jnp.where(visible(problem, x, normal.weight), normal.weight, 0))


def visible(
    problem: Problem, x: Float[Array, " unknowns"], weight: Float[Array, " unknowns"]
) -> Bool[Array, " unknowns"]:
    """Which unknowns move the output by more than rounding does.

    Poles that die out between samples leave only rounding in some filters, and a solver would
    scale that up and fit it. The yardstick for pʲ/D u is d_j pʲ/D u, which has the size of u.
    """
    layout, parts = problem.layout, problem.layout.split(x)
    den = as_blocks(problem, parts).den
    den = den + (den == 0)
    size = layout.join(
        problem.domain.sizes_of(parts.a),
        den[:, : layout.terms],
        1,
        den[:, 1 : layout.states + 1],
        1,
        1,
    )
    energy = namespace(problem.count).where(layout.linear, problem.count, problem.variation)
    if problem.is_spectral:
        # Nothing is simulated, and weights can make an input as small as they like.
        energy = energy * ~layout.linear
    return weight * size**2 > jnp.finfo(x.dtype).eps ** 1.4 * energy


@compiled(to_host=True)
def settled(
    problem: Problem, x: Float[Array, " unknowns"], free: Bool[Array, " unknowns"]
) -> Float[Array, " unknowns"]:
    """`x` with the best values of the `free` transients and offsets."""
    if not problem.layout.per_record:
        return x
    normal = normal_equations(problem, x)
    own = free & (np.arange(len(x)) >= problem.layout.shared)
    return x + solve_where(own, normal.information, normal.descent, normal.weight)


def _from_signals(problem: Problem, x: Array, record: Record, instrumental: bool) -> Normal:
    if instrumental:
        products, with_regressor = _with_instruments(problem, x, record)
    else:
        products, with_regressor = signal_products(problem, x, record), None
    weight = diagonal(products)[:-1]
    size = _size_of_terms(problem, x, record, weight, jnp.sum(record.y**2))
    total = products[-1, -1]
    rounding = 8 * jnp.finfo(x.dtype).eps * (total + jnp.sqrt(total) * size)
    return Normal(total, products[:-1, -1], products[:-1, :-1], weight, rounding, with_regressor)


def _with_instruments(problem: Problem, x: Array, record: Record) -> tuple[Array, Array]:
    if record.is_instrumented:
        jacobian, error, slopes = whitened_signals(problem, x, record)
        with_regressor = gram(jacobian, slopes)
    else:
        jacobian, error = linearised(problem, x, record)
        with_regressor = _instrumental(problem, x, record, jacobian, error)
    return gram(jnp.concatenate([jacobian, error[None]])), with_regressor


def _instrumental(
    problem: Problem, x: Array, record: Record, jacobian: Array, error: Array
) -> Array:
    """Σφ̂φᵀ, where the regressor filters the block's own response plus the residual."""
    poles, parts = problem.layout.poles, problem.parts(x, record)
    blocks = as_blocks(problem, parts)
    by_a, undelayed = Channels(-powers_of_a(problem, x.dtype)), blocks._replace(delay=None)
    if problem.layout.noise is not None:
        # RIVC. The instrument holds the whitened response already.
        innovation = respond(undelayed, by_a, error[None], record.clock)[0]
        return gram(jacobian, jacobian.at[:poles].add(innovation))
    forced = respond(blocks, gradient_channels(problem, blocks), record.u, record.clock)[0]
    target = matmul(parts.b, forced[poles : poles + problem.layout.terms]) + error
    filtered = respond(undelayed, by_a, target, record.clock)[0]
    return gram(jacobian, jacobian.at[:poles].add(filtered - forced[:poles]))


def _from_inner_products(problem: Problem, x: Array, record: Record, instrumental: bool) -> Normal:
    assert record.chunked is not None
    layout, size = problem.layout, len(x)
    blocks = as_blocks(problem, layout.split(x))
    channels = gradient_channels(problem, blocks)
    regressor, sources = np.arange(size), problem.columns
    if instrumental:
        # The same block also filters the target: −pʲ/A stands where −pʲB/A² did.
        assert channels.nested is not None
        channels = Channels(
            jnp.concatenate([channels.direct, channels.nested]),
            jnp.concatenate([channels.nested, jnp.zeros_like(channels.nested)]),
        )
        regressor[: layout.poles] += size
        sources += (len(record.u),)
    products = inner_products(blocks, channels, sources, record.chunked, record.clock, size)
    b = jnp.where(layout.linear, x, 0)
    information, with_output, energy = products[:, :size], products[:, -1], record.chunked.energy
    descent = with_output - jnp.sum(information * b, axis=1)
    error = jnp.maximum(energy - jnp.sum(b * (with_output + descent)), 0)
    weight = diagonal(information)
    rounding = 32 * jnp.finfo(x.dtype).eps * _size_of_terms(problem, x, record, weight, energy) ** 2
    with_regressor = products[:, regressor] if instrumental else None
    return Normal(error, descent, information, weight, rounding, with_regressor)


def _size_of_terms(
    problem: Problem, x: Array, record: Record, weight: Array, energy: Array
) -> Float[Array, ""]:
    """The sum of the norms of the signals that cancel to leave the residual."""
    norms = jnp.sqrt(lax.stop_gradient(jnp.abs(problem.spread(weight, record))))
    terms = jnp.where(problem.layout.linear, jnp.abs(x) * norms, 0)
    return lax.stop_gradient(jnp.sqrt(lax.stop_gradient(energy)) + terms.sum())
