"""Whether one model explains a record better than another, by more than the noise could."""

from itertools import combinations
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.ndimage import uniform_filter1d

from jaxbcd._data import Data
from jaxbcd._model import Model
from jaxbcd._validation import Comparison


class Entrant(NamedTuple):
    """A model's simulation, and how many numbers were fitted to get it."""

    comparison: Comparison
    unknowns: int


def beats(challenger: Entrant, holder: Entrant) -> bool:
    """By BIC, with the fall in the residual discounted by the colour of the noise where it fell.

    Plain BIC takes the noise for white, and so spends a mode on every slow disturbance.
    """
    (new,), (old,) = challenger.comparison.residuals, holder.comparison.residuals
    shared = np.isfinite(new) & np.isfinite(old)
    if not shared.any():
        return bool(np.isfinite(new).any())
    new, old = new[shared], old[shared]
    # On exact data, rounding must not decide.
    floor = holder.comparison.rounding**2 + np.finfo(float).tiny
    fall = len(new) * np.log((np.mean(old**2) + floor) / (np.mean(new**2) + floor))
    colour = _colour(new if fall > 0 else old, old - new)
    return bool(fall / colour > (challenger.unknowns - holder.unknowns) * np.log(len(new)))


def is_far_closer(challenger: Entrant, holder: Entrant) -> bool:
    """Whether it halves the residual."""
    return 2 * challenger.comparison.rmse < holder.comparison.rmse


def are_resolved(model: Model, data: Data) -> bool:
    """Whether the resonances on each input are a line of the record's spectrum or more apart."""
    spacing = 2 * np.pi / (len(data) * float(data.dt))
    resonances = [
        (column, pole)
        for block, column in zip(model.blocks, model.inputs, strict=True)
        for pole in np.roots(np.nan_to_num(np.asarray(block.den)))
        if pole.imag > 0
    ]
    return all(i != j or abs(p - q) >= spacing for (i, p), (j, q) in combinations(resonances, 2))


def _colour(noise: Float[np.ndarray, " samples"], change: Float[np.ndarray, " samples"]) -> float:
    """How far the noise exceeds its mean power at the frequencies of `change`; at least 1."""
    power, weight = (np.abs(np.fft.fft(signal)) ** 2 for signal in (noise, change))
    # Wide enough to bridge the notch that a fitted mode leaves in the noise.
    smooth = uniform_filter1d(power, 2 * int(np.sqrt(len(power)) / 2) + 1, mode="wrap")
    whole = weight.sum() * power.mean()
    return max(float(weight @ smooth / whole), 1.0) if whole > 0 else 1.0
