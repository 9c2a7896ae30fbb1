"""Products at full precision, and normal equations whatever the scale of each unknown."""

from functools import partial

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

# Accelerators otherwise round the factors of a float32 product to ten bits.
matmul = partial(jnp.matmul, precision=lax.Precision.HIGHEST)
einsum = partial(jnp.einsum, precision=lax.Precision.HIGHEST)


def gram(
    rows: Float[Array, "rows samples"], others: Float[Array, "others samples"] | None = None
) -> Float[Array, "rows others"]:
    """The inner product of each row with each other, at full precision on any device."""
    others = rows if others is None else others
    return matmul(rows, others.T)


def combination(
    weights: Float[Array, " rows"], rows: Float[Array, "rows samples"]
) -> Float[Array, " samples"]:
    """A weighted sum of rows. As a product it is many times faster than a sum down an axis."""
    return matmul(weights, rows)


def ridge(dtype: jnp.dtype) -> float:
    """What is added to a unit diagonal so that singular equations still have a solution."""
    return (64 if dtype == jnp.float64 else 4) * float(jnp.finfo(dtype).eps)


def equilibrated(
    free: Bool[Array, " n"], matrix: Float[Array, "n n"], weight: Float[Array, " n"]
) -> tuple[Float[Array, "n n"], Float[Array, " n"]]:
    """The matrix scaled by `weight` to a unit diagonal, and the scale.

    Unknowns that are not free, or move nothing, get a row of the identity and a scale of zero.
    """
    free &= weight > jnp.finfo(matrix.dtype).tiny ** 0.9
    scale = jnp.where(free, lax.rsqrt(jnp.where(free, lax.stop_gradient(weight), 1)), 0)
    diagonal = jnp.where(free, ridge(matrix.dtype), 1).astype(matrix.dtype)
    return scale[:, None] * matrix * scale + jnp.diag(diagonal), scale


def solve_where(
    free: Bool[Array, " n"],
    matrix: Float[Array, "n n"],
    right: Float[Array, " n"],
    weight: Float[Array, " n"],
) -> Float[Array, " n"]:
    """Solve for the free unknowns; the others are zero."""
    scaled, scale = equilibrated(free, matrix, weight)
    return scale * jnp.linalg.solve(scaled, scale * right)


def inverse_where(free: Bool[Array, " n"], matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The inverse of the free part of a Gram matrix, with zeros elsewhere."""
    scaled, scale = equilibrated(free, matrix, jnp.diag(matrix))
    return scale[:, None] * jnp.linalg.inv(scaled) * scale


def root(variance: Float[Array, "..."]) -> Float[Array, "..."]:
    """The square root, with a slope of zero at zero, where a fixed parameter would give NaN."""
    none = variance <= 0
    return jnp.where(none, 0, jnp.sqrt(jnp.where(none, 1, variance)))
