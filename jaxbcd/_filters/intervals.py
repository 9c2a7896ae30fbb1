"""exp(generator·h) − I for many spans h at once, in the rows of the states.

Over a short span it is a polynomial in h, whose coefficients all spans share. A longer span is
halved until it is short, and the result squared back. Spans are the last axis of every array, so
that the small products are vector operations.
"""

from functools import partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxbcd._filters.bank import StateSpace
from jaxbcd._filters.exponential import FIXED_SQUARINGS, halvings, product

# In a short span a stable pole turns by this many radians at most, so the first term that the
# series leaves out is 10⁻¹⁷ of the first that it keeps.
_SHORT = 0.25
_POWERS = 12

Spans = Float[Array, "#blocks spans"]
Growths = Float[Array, "blocks states width spans"]


class Series(NamedTuple):
    """The Taylor coefficients of (h / unit)¹, (h / unit)² …, for spans h up to `unit`."""

    coefficients: Float[Array, "powers blocks states width"]
    unit: Float[Array, "blocks 1"]


def taylor_series(system: StateSpace, terms: int, longest: Float[Array, ""]) -> Series:
    """`longest` is the longest span to expect. It is the unit where poles ask for no shorter."""
    unit = jnp.minimum(_SHORT / system.radius, jnp.where(longest > 0, longest, 1))
    unit = lax.stop_gradient(unit[:, None])
    step = system.generator * unit[..., None]

    def raised(coefficient: Array, power: Array) -> tuple[Array, Array]:
        return product(coefficient, step) / (power + 1), coefficient

    # However slow the poles, the input needs a power for each state on its way to the last.
    powers = np.arange(1, max(_POWERS, step.shape[-1]) + 1, dtype=step.dtype)
    return Series(lax.scan(raised, step[:, :-terms], powers)[1], unit)


@jax.custom_jvp
@jax.jit
def growths(series: Series, spans: Spans) -> Growths:
    """What each span adds to the states, as a map of the states and the terms of the hold."""
    return _squared_series(series, spans, halvings(jnp.max(spans / series.unit)))


@growths.defjvp
@jax.jit
def _growths_tangent(primals: tuple, tangents: tuple) -> tuple[Growths, Growths]:
    # Reverse mode needs a loop of known length.
    return jax.jvp(partial(_squared_series, squarings=FIXED_SQUARINGS), primals, tangents)


def applied(
    matrices: Float[Array, "*rows columns spans"], vectors: Float[Array, "#*rows columns spans"]
) -> Float[Array, "*rows spans"]:
    """A product for each span. Written out, it runs several times faster than a sum on an axis."""
    pairs = zip(_columns(matrices), _columns(vectors), strict=True)
    return reduce(jnp.add, (column * entry for column, entry in pairs))


def _columns(array: Float[Array, "... columns spans"]) -> list[Float[Array, "... spans"]]:
    return [lax.index_in_dim(array, k, -2, keepdims=False) for k in range(array.shape[-2])]


def _squared_series(series: Series, spans: Spans, squarings: int | Int[Array, ""]) -> Growths:
    _, _, states, width = series.coefficients.shape
    short = (spans * 0.5 ** jnp.asarray(squarings, spans.dtype))[:, None]

    def doubled(_: Array, half: tuple[Growths, Array]) -> tuple[Growths, Array]:
        growth, span = half
        whole = 2 * growth + applied(growth[:, :, None, :states], growth.swapaxes(1, 2)[:, None])
        if width - states == 2:
            # Under a first-order hold, the second half starts from a value that the slope moved.
            whole = whole.at[:, :, -1].add(span * growth[:, :, -2])
        return whole, 2 * span

    fraction = (short / series.unit[:, None])[:, None]
    growth = jnp.zeros_like(series.coefficients[0, ..., None] * fraction)
    growth, _ = lax.scan(
        lambda higher, coefficient: ((higher + coefficient) * fraction, None),
        growth,
        series.coefficients[..., None],
        reverse=True,
        unroll=True,
    )
    return lax.fori_loop(0, squarings, doubled, (growth, short))[0]
