"""The matrix exponential, kept as its difference from the identity."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

# Exact to rounding for poles up to 2²³ radians a sample, and bounded up to 2³¹.
_SQUARINGS = 30
_TAYLOR_TERMS = 6


def product(left: Float[Array, "... i j"], right: Float[Array, "... j k"]) -> Array:
    """left @ right for small matrices: XLA fuses this form, and runs it several times faster."""
    return jnp.sum(left[..., :, :, None] * right[..., None, :, :], axis=-2)


def compose(first: Float[Array, "... n n"], second: Float[Array, "... n n"]) -> Array:
    """(I + first)(I + second) − I."""
    return first + second + product(first, second)


def expm1(matrix: Float[Array, "... n n"]) -> Float[Array, "... n n"]:
    """exp(matrix) − I, by a Taylor series and repeated squaring.

    Without the identity, surplus squarings lose no digits. So their number can be fixed, which
    makes this differentiable to any order. It uses products alone, whose rounding a diagonal
    scaling does not change, so a companion matrix needs no balancing.
    """
    small = matrix * 2.0**-_SQUARINGS

    def horner(tail: Array, term: Array) -> tuple[Array, None]:
        return (small + product(small, tail)) / term, None

    terms = jnp.arange(_TAYLOR_TERMS, 0, -1, dtype=matrix.dtype)
    growth, _ = lax.scan(horner, jnp.zeros_like(small), terms)
    return lax.scan(lambda step, _: (compose(step, step), None), growth, length=_SQUARINGS)[0]
