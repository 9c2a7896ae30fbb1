"""The Cramér-Rao bound."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxbcd._base.arrays import Numbers, float_type, is_traced, to_device
from jaxbcd._filters import Clock, Hold
from jaxbcd._models.model import Model, TransferFunction, as_columns, as_model
from jaxbcd._models.realisation import Block, Realisation, concrete_blocks, concrete_period, realise
from jaxbcd._records.timing import make_clock
from jaxbcd.signals._source import as_level
from jaxbcd.theory._inputs import UNIT_WHITE, as_sources
from jaxbcd.theory._steady import as_real, require_stable, steady_state


def cramer_rao(
    system: Model | TransferFunction,
    dt: Any,
    noise_std: Any = 1.0,
    *,
    u: Any = UNIT_WHITE,
    hold: Hold = "zoh",
) -> Float[Numbers, "parameters parameters"]:
    """N × the lowest covariance of an unbiased estimate of `system.params`, in white noise.

    It is noise_std² · E{φ φᵀ}⁻¹, where φ is the derivative of the output with respect to the
    parameters. Every entry is infinite if the input cannot tell all the parameters apart.

    Args:
        system: The true system.
        dt: The sampling period.
        noise_std: The standard deviation of the Gaussian noise on the output.
        u: Sources give the limit for a long record. An array gives the bound for that record,
            from rest; then integrators are allowed, and so are `jit`, `vmap` and `grad`.
        hold: The input between samples, as in `Data`.
    """
    model = as_model(system)
    variance = (noise_std if is_traced(noise_std) else as_level("noise_std", noise_std)) ** 2
    if as_sources(u, model._width) is None:
        columns = as_columns(u, model._width)
        dtype = float_type(columns)
        clock = make_clock(len(columns), dt, None, hold, dtype)
        return _for_record(model, to_device(columns, dtype), clock, variance)
    if is_traced(model, dt, noise_std):
        raise ValueError("Under jit, vmap or grad the bound needs input samples. Pass u an array.")
    blocks = concrete_blocks(model)
    require_stable("the system", blocks, "Pass the input samples as an array u.")
    steady = steady_state(u, blocks, concrete_period(dt), hold)
    gradients = [steady.sensitivities(block) for block in blocks] + [
        -steady.filtered(_rate(block), block)
        for block, given in zip(blocks, model.blocks, strict=True)
        if given.delay_range
    ]
    with np.errstate(all="ignore"):
        return _inverse_gram(np, as_real(np.hstack(gradients)), variance)


@jax.jit
def _for_record(
    model: Model, u: Float[Array, "samples inputs"], clock: Clock, variance: Any
) -> Float[Array, "parameters parameters"]:
    simulate = functools.partial(Model.simulate, u=u, dt=clock.dt, hold=clock.hold)
    gradients = jax.jacfwd(lambda params: simulate(model.with_params(params)))(model.params)
    return jnp.asarray(_inverse_gram(jnp, gradients, len(u) * variance))


def _rate(block: Block) -> Realisation:
    """The time derivative of a block's output, away from the jumps of a held input."""
    if len(block.num) == len(block.den):
        raise ValueError(
            "A block with as many zeros as poles has a delay to estimate, and its output jumps. "
            "Pass the input samples as an array u."
        )
    return realise(np.append(block.num, 0)[None], block.den)


def _inverse_gram(
    xp: Any, rows: Float[Numbers, "rows parameters"], factor: Any
) -> Float[Numbers, "parameters parameters"]:
    """factor · (rowsᵀ·rows)⁻¹ by QR, in NumPy or JAX, or infinity where that is singular."""
    count = rows.shape[1]
    rows = xp.pad(rows, ((0, max(count - len(rows), 0)), (0, 0)))
    scale = xp.abs(rows).max(0)
    triangle = xp.linalg.qr(rows / xp.where(scale > 0, scale, 1), mode="r")
    size = xp.linalg.norm(triangle, axis=0)
    least = xp.finfo(rows.dtype).eps ** 0.7
    regular = (xp.abs(xp.diag(triangle)) > least * size).all()
    root = xp.linalg.inv(xp.where(regular, triangle / size, xp.eye(count, dtype=rows.dtype)))
    regular &= xp.abs(root).max() * least < 1
    root = root / (scale * size)[:, None]
    bound = xp.where(regular, factor * xp.sum(root[:, None] * root, axis=-1), xp.inf)
    return xp.where(xp.isfinite(scale).all(), bound, xp.nan)
