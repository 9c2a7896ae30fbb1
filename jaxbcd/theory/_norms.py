"""The size of a model, and of its output."""

import collections
import itertools
from typing import Any

import numpy as np

from jaxbcd._filters import Hold
from jaxbcd._models.model import Model, TransferFunction, as_model
from jaxbcd._models.realisation import Block, concrete_blocks, concrete_period, expm1
from jaxbcd.signals._source import as_level
from jaxbcd.theory._inputs import UNIT_WHITE, as_sources, concrete_columns
from jaxbcd.theory._steady import require_stable, steady_state


def h2_norm(
    model: Model | TransferFunction, other: Model | TransferFunction | None = None
) -> float:
    """The H2 norm of `model`, or of `model` − `other`: the root of its impulse response's energy.

    The energies of several inputs add up. A norm that is infinite raises a ValueError.
    """
    blocks, subtracted = concrete_blocks(model), [] if other is None else concrete_blocks(other)
    for name, given in (("the model", blocks), ("the other model", subtracted)):
        require_stable(name, given, "The H2 norm is finite only for stable blocks.")
    blocks += [block._replace(num=-block.num) for block in subtracted]
    impulses = collections.defaultdict(list)
    for block in blocks:
        if len(block.num) == len(block.den):
            impulses[block.column, block.delay].append(block.num[0] / block.den[0])
    if any(
        abs(sum(sizes)) > 8 * blocks[0].eps * max(map(abs, sizes)) for sizes in impulses.values()
    ):
        raise ValueError(
            "The H2 norm is infinite, because the input reaches the output directly. "
            "Use blocks with fewer zeros than poles."
        )
    energy = sum(itertools.starmap(_overlap, itertools.product(blocks, blocks)))
    return float(np.sqrt(max(energy, 0)))


def snr_db(
    system: Model | TransferFunction,
    dt: Any,
    noise_std: float = 1.0,
    *,
    u: Any = UNIT_WHITE,
    hold: Hold = "zoh",
) -> float:
    """The variance of the noise-free output over that of the noise, in decibels.

    The arguments are those of `cramer_rao`.
    """
    blocks, noise = concrete_blocks(system), as_level("noise_std", noise_std)
    model = as_model(system)
    if as_sources(u, model._width) is None:
        output = model.simulate(concrete_columns(u, model._width), dt, hold=hold)
        variance = np.var(np.asarray(output, float))
    else:
        require_stable("the system", blocks, "Pass the input samples as an array u.")
        steady = steady_state(u, blocks, concrete_period(dt), hold)
        variance = np.linalg.norm(steady.output(blocks)[steady.frequency > 0]) ** 2
    with np.errstate(divide="ignore"):
        return float(10 * np.log10(variance / noise**2))


def _overlap(first: Block, second: Block) -> float:
    """The integral of the product of two impulse responses, without the impulses in them."""
    from scipy.linalg import solve_sylvester  # Slow to import.

    if first.column != second.column or min(len(first.den), len(second.den)) == 1:
        return 0.0
    if first.delay > second.delay:
        first, second = second, first
    early, late = first.realised, second.realised
    gramian = solve_sylvester(early.a, late.a.T, -np.outer(early.b, late.b))
    readout = early.c + early.c @ expm1(early.a * (second.delay - first.delay))
    return (readout @ gramian @ late.c.T).item()
