"""Which fitted block stands for which true block."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float, Int
from scipy.optimize import linear_sum_assignment

from jaxbcd._models.model import Model, TransferFunction
from jaxbcd._models.response import block_response

_RUNS_AT_ONCE = 1024


class Pairing(NamedTuple):
    """The fitted blocks in the order of the true ones.

    Attributes:
        model: The start, in that order.
        places: Where each of its parameters is among those of the start as given.
        truth: The system in the structure of `model`, or None if that cannot hold it.
        swappable: Groups of blocks that are alike, so that a fit may find them in any order.
    """

    model: Model
    places: Int[np.ndarray, " parameters"]
    truth: Model | None
    swappable: list[list[int]]
    true_blocks: tuple[TransferFunction, ...]


def pair(system: Model, start: Model, free: Bool[np.ndarray, " parameters"]) -> Pairing:
    """Pair blocks by their structure. One with a fixed parameter prefers its own place."""
    count, own = len(start.blocks), start._block_places
    if count != len(system.blocks) or bool(system.outputs) != bool(start.outputs):
        return Pairing(start, np.arange(len(free)), None, [], ())
    pinned = [not free[places].all() for places in own]
    unlike = [
        [_unlikeness(system, true, start, fitted, pinned[fitted]) for fitted in range(count)]
        for true in range(count)
    ]
    order = linear_sum_assignment(unlike)[1]
    model = Model(
        [start.blocks[i] for i in order], *zip(*(start._wiring[i] for i in order), strict=True)
    )
    places = np.zeros(len(free), int)
    groups: dict[tuple, list[int]] = {}
    for block, (given, new) in enumerate(zip(order, model._block_places, strict=True)):
        places[new] = own[given]
        if not pinned[given]:
            groups.setdefault((model._wiring[block], model.blocks[block].order), []).append(block)
    swappable = [group for group in groups.values() if len(group) > 1]
    return Pairing(model, places, _in_structure(system, model), swappable, system.blocks)


def matched_places(
    pairing: Pairing, params: Float[np.ndarray, "runs parameters"]
) -> Int[np.ndarray, "runs parameters"]:
    """For each run, the order of its parameters that puts each block nearest to its true block.

    The distance is the H2 norm by a coarse quadrature, so it does not depend on units.
    """
    places, own = np.tile(pairing.places, (len(params), 1)), pairing.model._block_places
    for group in pairing.swappable:
        columns = np.array([own[block] for block in group])
        sources, like = pairing.places[columns], pairing.model.blocks[group[0]]
        true_blocks = [pairing.true_blocks[block] for block in group]
        s, weights = _nodes(true_blocks)
        targets = np.stack([block_response(block, s.imag) for block in true_blocks]) * weights
        for first in range(0, len(params), _RUNS_AT_ONCE):
            with np.errstate(all="ignore"):
                responses = _responses(like, params[first : first + _RUNS_AT_ONCE, sources], s)
                # The sum of squared distances is least where that of inner products is most.
                overlaps = np.einsum("tn,rfn->rtf", targets.conj(), responses).real
            for run in np.flatnonzero(np.isfinite(overlaps).all(axis=(1, 2))):
                order = linear_sum_assignment(overlaps[run], maximize=True)[1]
                places[first + run, columns] = sources[order]
    return places


def _unlikeness(system: Model, true: int, start: Model, fitted: int, pinned: bool) -> float:
    """Each term outweighs those after it."""
    block, other = system.blocks[true], start.blocks[fitted]
    wanted, order = block.order, other.order
    low, high = other.delay_range or (float(other.delay),) * 2
    delay = float(block.delay)
    gap = abs(np.clip(delay, low, high) - delay)
    return float(
        1e10 * (system._wiring[true] != start._wiring[fitted])
        + 1e8 * ((wanted.poles, wanted.integrators) != (order.poles, order.integrators))
        + 1e6 * ((wanted.zeros != order.zeros) + (wanted.zeros > order.zeros))
        + 1e4 * (gap and gap / max(delay, high))
        + (1 if pinned else 1e-3) * (true != fitted)
    )


def _in_structure(system: Model, model: Model) -> Model | None:
    blocks = []
    for true, fitted in zip(system.blocks, model.blocks, strict=True):
        spare = len(fitted.num) - len(true.num)
        if spare < 0 or (len(true.den), true.integrators) != (len(fitted.den), fitted.integrators):
            return None
        num = np.pad(np.asarray(true.num), (spare, 0))
        blocks.append(TransferFunction(num, true.den, true.delay, delay_range=fitted.delay_range))
    return Model(blocks, system.inputs, system.outputs) if system._wiring == model._wiring else None


def _nodes(
    blocks: list[TransferFunction],
) -> tuple[Complex[np.ndarray, " nodes"], Float[np.ndarray, " nodes"]]:
    """Frequencies across the peak of each pole, and the width that each stands for."""
    poles = np.concatenate([np.roots(np.asarray(block.den, float)) for block in blocks])
    poles = poles[(poles.imag >= 0) & (poles.real != 0), None]
    if not poles.size:
        poles = -1 / np.array([[max(float(block.delay) for block in blocks) or 1.0]])
    offsets = np.tan(np.pi * np.array([-3, -1, 1, 3]) / 8)
    omega = poles.imag + np.abs(poles.real) * offsets
    return 1j * np.abs(omega).ravel(), (np.abs(poles.real) * (1 + offsets**2)).ravel()


def _responses(
    like: TransferFunction, params: Float[np.ndarray, "runs blocks own"], s: np.ndarray
) -> Complex[np.ndarray, "runs blocks nodes"]:
    """The frequency responses of blocks with the structure of `like`."""
    poles, terms = like.order.poles, len(like.num)
    powers = s ** np.arange(max(poles + 1, terms))[:, None]
    den = 1 + np.einsum("rbp,pn->rbn", params[..., :poles], powers[1 : poles + 1])
    num = np.einsum("rbp,pn->rbn", params[..., poles : poles + terms], powers[:terms])
    delay = params[..., -1:] if like.delay_range else float(like.delay)
    return num / (den * s**like.integrators) * np.exp(-s * delay)
