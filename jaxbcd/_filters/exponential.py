"""The matrix exponential, kept as its difference from the identity."""

import math

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxbcd._base.linear import matmul

# On a CPU, XLA hands larger sums to a library that is many times slower for these shapes.
_MOST_FUSED_WORK = 4000
_TAYLOR_TERMS = 8
_TAYLOR_RADIUS = 0.07
_MOST_SQUARINGS = 60
# Exact to rounding for poles up to 10⁷ radians a sample.
FIXED_SQUARINGS = 28


def product(left: Float[Array, "... i j"], right: Float[Array, "... j k"]) -> Array:
    """left @ right for small matrices: as a sum, XLA fuses it and runs it several times faster."""
    left, right = left[..., :, :, None], right[..., None, :, :]
    if math.prod(jnp.broadcast_shapes(left.shape, right.shape)) > _MOST_FUSED_WORK:
        return matmul(left[..., 0], right[..., 0, :, :])
    return jnp.sum(left * right, axis=-2)


def compose(first: Float[Array, "... n n"], second: Float[Array, "... n n"]) -> Array:
    """(I + first)(I + second) − I."""
    return first + second + product(first, second)


def halvings(size: Float[Array, ""]) -> Int[Array, ""]:
    """How often `size` must be halved to be one or less."""
    return jnp.clip(jnp.nan_to_num(jnp.ceil(jnp.log2(size))), 0, _MOST_SQUARINGS).astype(int)


@jax.custom_jvp
def expm1(matrix: Float[Array, "... n n"]) -> Float[Array, "... n n"]:
    """exp(matrix) − I, by a Taylor series and repeated squaring.

    Without the identity, surplus squarings lose no digits. And it uses products alone, whose
    rounding a diagonal scaling does not change, so a companion matrix needs no balancing.
    """
    size = jnp.abs(matrix).sum(axis=-1).max()
    return _squared_series(matrix, halvings(size / _TAYLOR_RADIUS))


@expm1.defjvp
def _expm1_tangent(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # Reverse mode needs a loop of known length.
    return jax.jvp(lambda matrix: _squared_series(matrix, FIXED_SQUARINGS), primals, tangents)


def _squared_series(matrix: Float[Array, "... n n"], squarings: int | Int[Array, ""]) -> Array:
    small = matrix * 0.5 ** jnp.asarray(squarings, matrix.dtype)
    square = product(small, small)
    # Horner's rule in the square takes two terms for each product.
    growth = None
    for power in range(_TAYLOR_TERMS, 0, -2):
        pair = small / math.factorial(power - 1) + square / math.factorial(power)
        growth = pair if growth is None else pair + product(square, growth)
    return lax.fori_loop(0, squarings, lambda _, step: compose(step, step), growth)
