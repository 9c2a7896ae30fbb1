"""exp(generator·h) − I for many spans h at once, in the rows of the states.

Over a short span it is a polynomial in h, whose coefficients all spans share. A longer span is
halved until it is short, and the result squared back. Spans are the last axis of every array, so
that the small products are vector operations.
"""

from functools import partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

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
    powers = 1 + jnp.arange(max(_POWERS, step.shape[-1]), dtype=step.dtype)
    return Series(lax.scan(raised, step[:, :-terms], powers)[1], unit)


@jax.custom_jvp
@jax.jit
def growths(series: Series, spans: Spans) -> Growths:
    """What each span adds to the states, as a map of the states and the terms of the hold."""
    return _squared_series(series, spans, reversible=False)


@growths.defjvp
@jax.jit
def _growths_tangent(primals: tuple, tangents: tuple) -> tuple[Growths, Growths]:
    return jax.jvp(partial(_squared_series, reversible=True), primals, tangents)


def applied(
    matrices: Float[Array, "*rows columns spans"], vectors: Float[Array, "#*rows columns spans"]
) -> Float[Array, "*rows spans"]:
    """A product for each span. Written out, it runs several times faster than a sum on an axis."""
    pairs = zip(_columns(matrices), _columns(vectors), strict=True)
    return reduce(jnp.add, (column * entry for column, entry in pairs))


def _columns(array: Float[Array, "... columns spans"]) -> list[Float[Array, "... spans"]]:
    return [lax.index_in_dim(array, k, -2, keepdims=False) for k in range(array.shape[-2])]


def _squared_series(series: Series, spans: Spans, reversible: bool) -> Growths:
    squarings = halvings(lax.stop_gradient(spans / series.unit).max())
    if reversible:
        squarings = jnp.minimum(squarings, FIXED_SQUARINGS)
    short = spans * 0.5 ** squarings.astype(spans.dtype)
    start = _polynomial(series, short), short
    if not reversible:
        return lax.fori_loop(0, squarings, lambda _, half: _doubled(*half), start)[0]

    # Reverse mode needs a loop of known length, whose surplus turns do nothing.
    @jax.checkpoint
    def if_needed(turn: Array, half: tuple[Growths, Spans]) -> tuple[Growths, Spans]:
        return lax.cond(turn < squarings, _doubled, lambda *same: same, *half)

    return lax.fori_loop(0, FIXED_SQUARINGS, if_needed, start)[0]


def _polynomial(series: Series, spans: Spans) -> Growths:
    """Horner's rule, unrolled so that XLA makes one pass of it."""
    fraction, coefficients = (spans / series.unit)[:, None, None], series.coefficients[..., None]

    def lower(higher: Growths, coefficient: Array) -> tuple[Growths, None]:
        return (higher + coefficient) * fraction, None

    highest = coefficients[-1] * fraction
    return lax.scan(lower, highest, coefficients[:-1], reverse=True, unroll=True)[0]


def _doubled(growth: Growths, spans: Spans) -> tuple[Growths, Spans]:
    _, states, width, _ = growth.shape
    twice = 2 * growth + applied(growth[:, :, None, :states], growth.swapaxes(1, 2)[:, None])
    if width - states == 2:
        # Under a first-order hold, the second half starts from a value that the slope moved.
        twice = twice.at[:, :, -1].add(spans[:, None] * growth[:, :, -2])
    return twice, 2 * spans
