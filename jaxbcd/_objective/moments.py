"""The inner products of one block's signals on a frequency response, without forming them.

Each is pᵏ times one of three or four signals. So the products are moments Σ ωᵐ s̄t of those, and
the work grows with the order and not with its square.
"""

from functools import reduce

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxbcd._base.linear import gram
from jaxbcd._filters import at_lines
from jaxbcd._objective.problem import Problem, Record
from jaxbcd._objective.sensitivity import as_blocks, linearised, regressors

# Beyond this, the moments of a band of six decades could leave the range of float64.
_MOST_DEGREE = 12


def signal_products(
    problem: Problem, x: Float[Array, " unknowns"], record: Record, of_regressors: bool = False
) -> Float[Array, "local+1 local+1"]:
    """Among the slopes, or SRIVC's regressors, and the residual, which comes last."""
    layout = problem.layout
    is_lone = problem.is_spectral and layout.blocks == 1 and 0 < layout.degree <= _MOST_DEGREE
    if is_lone and x.dtype == jnp.float64:
        return _from_moments(problem, x, record, of_regressors)
    rows, error = (regressors if of_regressors else linearised)(problem, x, record)
    return gram(jnp.concatenate([rows, error[None]]))


def _from_moments(problem: Problem, x: Array, record: Record, of_regressors: bool) -> Array:
    layout, omega, parts = problem.layout, record.clock.omega, problem.layout.split(x)
    assert omega is not None
    blocks, y = as_blocks(problem, parts), lax.complex(record.y[0::2], record.y[1::2])
    polynomials = blocks.num[0], blocks.den[0], jnp.append(1, parts.a[0])
    num, den, lags = (lax.complex(*at_lines(polynomial, omega)) for polynomial in polynomials)
    filtered = record.observed(record.u[problem.columns[0]])[0::2] * _inverse(den)
    if blocks.delay is not None:
        filtered *= lax.complex(jnp.cos(omega * blocks.delay), -jnp.sin(omega * blocks.delay))
    fitted = filtered * num
    by_a = -(y if of_regressors else fitted) * _inverse(lags)
    signals = jnp.stack([by_a, filtered, *[-fitted] * layout.delayed, y - fitted])
    powers = [range(1, layout.poles + 1), range(layout.terms), *[[1]] * layout.delayed, [0]]
    kind, power = np.repeat(range(len(powers)), list(map(len, powers))), np.concatenate(powers)

    # Re s̄t is symmetric and Im s̄t antisymmetric, so their sum holds both.
    real, imaginary = lax.optimization_barrier((signals.real, signals.imag))
    both = real[:, None] * (real + imaginary) + imaginary[:, None] * (imaginary - real)
    exponents = np.arange(2 * power.max() + 1)[:, None]
    squarings = (jnp.where(exponents >> bit & 1, omega ** (1 << bit), 1) for bit in range(5))
    moments = gram(both.reshape(-1, len(omega)), reduce(jnp.multiply, squarings))
    own = moments[kind[:, None] * len(powers) + kind, power[:, None] + power]
    turn = np.array([1, 1j, -1, -1j])[(power - power[:, None]) % 4]
    return (own * (turn.real - turn.imag) + own.T * (turn.real + turn.imag)) / 2


def _inverse(values: Array) -> Array:
    """Zero at zero, where a line is padding."""
    size = values.real**2 + values.imag**2
    return values.conj() * (1 / jnp.where(size > 0, size, 1))
