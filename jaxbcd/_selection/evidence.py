"""Whether one model explains a record better than another, by more than the noise could."""

from itertools import combinations
from typing import NamedTuple

import numpy as np

from jaxbcd._models.model import Model
from jaxbcd._records.data import Data
from jaxbcd._selection.colour import discounted_fall
from jaxbcd._validation import Comparison


class Entrant(NamedTuple):
    """A model's simulation, and how many numbers were fitted to get it."""

    comparison: Comparison
    unknowns: int


def beats(challenger: Entrant, holder: Entrant) -> bool:
    """By BIC, discounted for the colour of the noise."""
    (new,), (old,) = challenger.comparison.residuals, holder.comparison.residuals
    shared = np.isfinite(new) & np.isfinite(old)
    if not shared.any():
        return bool(np.isfinite(new).any())
    fall = discounted_fall(old[shared], new[shared], holder.comparison.rounding**2)
    return bool(fall > (challenger.unknowns - holder.unknowns) * np.log(shared.sum()))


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
