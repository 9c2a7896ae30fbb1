"""Products at full precision, and normal equations whatever the scale of each unknown."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxbcd._base.arrays import is_traced, namespace
from jaxbcd._base.control import constant

# Accelerators otherwise round the factors of a float32 product to ten bits.
einsum = functools.partial(jnp.einsum, precision=lax.Precision.HIGHEST)


def matmul(left: Any, right: Any) -> Array:
    """At full precision on any device; by NumPy, if both are NumPy's."""
    if isinstance(left, np.ndarray) and isinstance(right, np.ndarray):
        return np.matmul(left, right)
    return jnp.matmul(left, right, precision=lax.Precision.HIGHEST)


def contract(indices: str, *factors: Any) -> Array:
    """As `einsum`; by NumPy, unless a factor is traced."""
    if is_traced(factors):
        return einsum(indices, *factors)
    return np.einsum(indices, *factors, optimize=True)


def gram(
    rows: Float[Array, "rows samples"], others: Float[Array, "others samples"] | None = None
) -> Float[Array, "rows others"]:
    """The inner product of each row with each other, at full precision on any device."""
    others = rows if others is None else others
    return matmul(rows, others.T)


def diagonal(matrix: Float[Array, "n n"]) -> Float[Array, " n"]:
    """As a slice. JAX's own is a gather, which XLA compiles as a kernel apart."""
    if not is_traced(matrix) or not len(matrix):
        return matrix.diagonal()
    return lax.slice(matrix.ravel(), (0,), (matrix.size,), (len(matrix) + 1,))


def transposed(matrix: Float[Array, "rows columns"]) -> Float[Array, "columns rows"]:
    """A copy in the new layout: XLA's products with a transposed factor take twice as long."""
    return lax.optimization_barrier(matrix.T) if is_traced(matrix) else matrix.T


def combination(
    weights: Float[Array, " rows"], rows: Float[Array, "rows samples"]
) -> Float[Array, " samples"]:
    """A weighted sum of rows. As a product it is many times faster than a sum down an axis."""
    return matmul(weights, rows)


@functools.cache
def fft_length(least: int) -> int:
    """The first length from `least` on with no prime factor above 5. SciPy's is slow to import."""
    odd = (3**threes * 5**fives for threes in range(8) for fives in range(6))
    return min(factor << (-(-least // factor) - 1).bit_length() for factor in odd)


def ridge(dtype: jnp.dtype) -> float:
    """What is added to a unit diagonal so that singular equations still have a solution."""
    return (64 if dtype == jnp.float64 else 4) * float(jnp.finfo(dtype).eps)


def equilibrated(
    free: Bool[Array, " n"], matrix: Float[Array, "n n"], weight: Float[Array, " n"]
) -> tuple[Float[Array, "n n"], Float[Array, " n"]]:
    """The matrix scaled by `weight` to a unit diagonal, and the scale.

    Unknowns that are not free, or move nothing, get a row of the identity and a scale of zero.
    """
    xp = namespace(free, matrix, weight)
    free = free & (weight > np.finfo(matrix.dtype).tiny ** 0.9)
    scale = xp.where(free, 1 / xp.sqrt(xp.where(free, constant(weight), 1)), 0)
    added = xp.where(free, ridge(matrix.dtype), 1).astype(matrix.dtype)
    return scale[:, None] * matrix * scale + xp.diag(added), scale


def solve_where(
    free: Bool[Array, " n"],
    matrix: Float[Array, "n n"],
    right: Float[Array, " n"],
    weight: Float[Array, " n"],
) -> Float[Array, " n"]:
    """Solve for the free unknowns; the others are zero."""
    scaled, scale = equilibrated(free, matrix, weight)
    return scale * _solved(scaled, scale * right)


def inverse_where(
    free: Bool[Array, " n"], matrix: Float[Array, "n n"], weight: Float[Array, " n"] | None = None
) -> Float[Array, "n n"]:
    """The inverse of the free part, with zeros elsewhere. A Gram matrix needs no `weight`."""
    scaled, scale = equilibrated(free, matrix, diagonal(matrix) if weight is None else weight)
    return scale[:, None] * _solved(scaled, np.eye(len(scale), dtype=scale.dtype)) * scale


def _solved(matrix: Float[Array, "n n"], right: Any) -> Array:
    try:
        return namespace(matrix, right).linalg.solve(matrix, right)
    except np.linalg.LinAlgError:
        # As JAX has it.
        return right * np.nan


def geometric_mean(values: Float[Array, " n"], counts: Float[Array, " n"]) -> Float[Array, ""]:
    xp = namespace(values, counts)
    return xp.exp((counts * xp.log(values)).sum() / counts.sum())


def root(variance: Float[Array, "..."]) -> Float[Array, "..."]:
    """The square root, with a slope of zero at zero, where a fixed parameter would give NaN."""
    xp, none = namespace(variance), variance <= 0
    return xp.where(none, 0, xp.sqrt(xp.where(none, 1, variance)))
