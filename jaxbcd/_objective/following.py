"""The error by which a model that integrates is scored under feedback.

An integrator adds up every load that was not measured, so even a right model's simulation wanders
off, while the controller keeps the true output in place. So the simulation is fed back too: as in
an observer, its integrators follow the measured output, at about the speed of the loop.
"""

from typing import Any

import numpy as np
from jaxtyping import Array, Bool, Float

from jaxbcd._base.arrays import namespace
from jaxbcd._base.linear import fft_length, root
from jaxbcd._models.model import Model


def integrators_by_output(model: Any) -> tuple[int, ...]:
    """The most in any block, for outputs that share none; and otherwise an empty tuple."""
    if not isinstance(model, Model) or any(block._outputs > 1 for block in model.blocks):
        return ()
    each = [model] if model._shape[0] == 1 else model._each_output
    return tuple(max(block.integrators for block in own.blocks) for own in each)


def followed_error(
    y: Float[Array, " samples"],
    error: Float[Array, " samples"],
    seen: Bool[Array, " samples"],
    integrators: int,
) -> Float[Array, " samples"]:
    """The `error` of the simulation through s / (s + ω) for each integrator, less any steady load.

    ω is the rms rate of the simulation over the rms of `y`. So a model with no gain gets no help.
    """
    xp, samples = namespace(y, error), len(y)

    def centred(signal: Array, used: Array) -> Array:
        signal = xp.where(used, signal, 0)
        return (signal - signal.sum() / xp.maximum(used.sum(), 1).astype(y.dtype)) * used

    valid, changes, rates = seen, error, y - error
    for _ in range(integrators):
        valid = xp.concatenate([np.zeros(1, bool), valid[1:] & valid[:-1]])
        changes, rates = (xp.diff(signal, prepend=signal[:1]) for signal in (changes, rates))
    moving, variation = (centred(rates, valid) ** 2).sum(), (centred(y, seen) ** 2).sum()
    omega = root(moving / xp.where(variation > 0, variation, 1)) ** (1 / integrators)
    # Long enough that the convolutions do not wrap around.
    size = fft_length((integrators + 1) * samples)
    fading = xp.fft.rfft(xp.exp(-omega * np.arange(samples, dtype=y.dtype)), size)
    lines = xp.fft.rfft(centred(changes, valid), size) * fading**integrators
    return centred(xp.fft.irfft(lines, size)[:samples].astype(y.dtype), seen)
