"""Where one visit to a block leads when the record is endless."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from jaxbcd._base.arrays import as_count
from jaxbcd._filters import Hold
from jaxbcd._models.model import Model, TransferFunction, as_model
from jaxbcd._models.realisation import (
    Block,
    concrete_blocks,
    concrete_period,
    realise,
    sampled_response,
    series,
)
from jaxbcd.theory._inputs import UNIT_WHITE
from jaxbcd.theory._steady import SteadyState, as_real, require_stable, steady_state

_SRIVC_STEPS = 100
_DAMPED_STEPS = 400
_TOLERANCE = 1e-11
# The reciprocal of the largest condition number of an identifiable block.
_LEAST_RANK = 1e-10

# What the visited block has to explain, on nodes that suit its present poles.
_Target = Callable[[Block], tuple[SteadyState, Complex[np.ndarray, " nodes"]]]


class Bias(NamedTuple):
    """The terms of the condition Φη = 0, whose rows for block i hold after a visit to it.

    Attributes:
        eta: For each block, the coefficients of A*·B − A·B*, highest power first, where * marks
            the truth. They are zero when the block is right.
        phi: The matrix of blocks E{(1/A_i²) U_i · (1/(A*_j·A_j)) U_jᵀ}, in which
            U = [p^(n+m) … p, 1]ᵀ u.
    """

    eta: tuple[Float[np.ndarray, " _"], ...]
    phi: Float[np.ndarray, "rows columns"]


def visit_limit(
    system: Model | TransferFunction,
    current: Model | TransferFunction,
    block: int,
    dt: Any,
    *,
    u: Any = UNIT_WHITE,
    hold: Hold = "zoh",
) -> Float[np.ndarray, " theta"]:
    """θ = [a_1 … a_n, b_0 … b_m] of one block after a full visit to it, as N → ∞.

    The noise does not enter. Where there are several stationary points, this is the one that
    SRIVC reaches from `current`, or failing that, damped Gauss-Newton.

    Args:
        system: The true system, of any structure.
        current: The model before the visit. Its other blocks stay as they are.
        block: The index of the visited block in `current`.
        dt: The sampling period.
        u: A source, one for each input, or one period of the inputs as an array.
        hold: The input between samples, as in `Data`.
    """
    truth, others = _stable_blocks(system, current)
    if as_count("block", block) >= len(others):
        raise ValueError(f"block is {block}. Pass an index from 0 to {len(others) - 1}.")
    if as_model(current).blocks[block].delay_range:
        raise ValueError(f"Block {block} has a delay to estimate. Leave its delay_range out.")
    start, period = others.pop(block), concrete_period(dt)

    def around(visited: Block) -> tuple[SteadyState, Complex[np.ndarray, " nodes"]]:
        steady = steady_state(u, [*truth, *others, visited], period, hold)
        return steady, steady.output(truth) - steady.output(others)

    limit = _iterate(around, start, damped=False) or _iterate(around, start, damped=True)
    if limit is None:
        raise ValueError(
            f"A visit to block {block} has no single limit from this start. Either the input is "
            "too poor for it (see check_experiment), it has more poles than are left to explain, "
            "or it starts too far away."
        )
    return _theta(limit)


def bias_terms(
    system: Model | TransferFunction,
    current: Model | TransferFunction,
    dt: Any,
    *,
    u: Any = UNIT_WHITE,
    hold: Hold = "zoh",
) -> Bias:
    """The bias vectors η and the matrix Φ of `current`, whose block i stands for true block i.

    The arguments are those of `visit_limit`. A consistent estimate needs Φ to be non-singular.
    """
    truth, blocks = _stable_blocks(system, current)
    if [(b.column, b.delay) for b in truth] != [(b.column, b.delay) for b in blocks]:
        raise ValueError(
            "The bias vectors compare the two models block by block. "
            "Give them the same number of blocks, with the same inputs and delays."
        )
    steady = steady_state(u, truth + blocks, concrete_period(dt), hold)
    eta: tuple[np.ndarray, ...] = tuple(
        np.polysub(np.convolve(true.den, own.num), np.convolve(own.den, true.num))
        for true, own in zip(truth, blocks, strict=True)
    )
    left = [_derivatives(steady, own, own, len(_theta(own))) for own in blocks]
    right = [
        _derivatives(steady, true, own, len(vector))
        for true, own, vector in zip(truth, blocks, eta, strict=True)
    ]
    return Bias(eta, as_real(np.hstack(left)).T @ as_real(np.hstack(right)))


def _stable_blocks(system: Any, current: Any) -> tuple[list[Block], list[Block]]:
    truth, blocks = concrete_blocks(system), concrete_blocks(current)
    for name, model in (("the system", truth), ("the current model", blocks)):
        require_stable(name, model, "The limits hold for stable blocks only.")
    return truth, blocks


def _derivatives(
    steady: SteadyState, first: Block, second: Block, count: int
) -> Complex[np.ndarray, "nodes count"]:
    """[p^(count−1) … p, 1] u through both denominators, as one filter."""
    powers, inner = np.eye(len(second.den)), np.eye(len(first.den))
    high = series(realise(inner[:1], first.den), realise(powers, second.den))
    low = series(realise(powers[-1:], second.den), realise(inner[1:], first.den))
    return np.hstack([steady.filtered(high, second), steady.filtered(low, second)])[:, -count:]


def _theta(block: Block) -> Float[np.ndarray, " theta"]:
    return np.append(block.den[-2::-1], block.num[::-1])


def _moved(block: Block, step: Float[np.ndarray, " theta"]) -> Block:
    """The block after a step, with unstable poles reflected."""
    a, b = np.split(_theta(block) + step, [len(block.den) - 1])
    moved = block._replace(num=b[::-1], den=np.append(a[::-1], 1))
    poles = moved.poles
    if (poles.real > 0).any():
        den = np.poly(-np.abs(poles.real) + 1j * poles.imag).real
        return moved._replace(den=den / den[-1])
    return moved


def _iterate(
    around: _Target,
    block: Block,
    damped: bool,
) -> Block | None:
    """Step to a stationary point at which the block is identifiable, or give None."""
    length = 1.0
    for _ in range(_DAMPED_STEPS if damped else _SRIVC_STEPS):
        steady, target = around(block)
        error, instrument = as_real(target - steady.output([block])), steady.sensitivities(block)
        regressor = instrument if damped else _regressor(steady, block, target, instrument)
        scale = np.linalg.norm(instrument, axis=0)
        scale[scale == 0] = 1
        basis, strengths, _ = np.linalg.svd(as_real(instrument / scale), full_matrices=False)
        explained = basis.T @ error
        step = np.linalg.lstsq(basis.T @ as_real(regressor / scale), explained)[0] / scale
        # Rounding in the filters grows as the damping falls.
        sharpness = np.max(np.abs(block.poles / block.poles.real), initial=1)
        if np.linalg.norm(explained) <= max(_TOLERANCE, 1e-14 * sharpness) * np.linalg.norm(target):
            regular = (strengths > _LEAST_RANK).sum() == len(step)
            return _moved(block, step) if regular else None
        trial = _moved(block, length * step)
        if not _usable(trial, block, steady.dt):
            if not damped:
                return None
            length /= 2
        elif damped and _cost(around, trial) > (error @ error) * (1 + 1e-13):
            length /= 2
        else:
            block, length = trial, min(2 * length, 1)
    return None


def _usable(trial: Block, block: Block, dt: float) -> bool:
    """Whether no pole has run off to infinity or onto the imaginary axis."""
    poles = trial.poles * dt
    inside = (-poles.real > 1e-12 * np.maximum(np.abs(poles), 1)) & (np.abs(poles) < 1e12)
    return len(poles) == len(block.den) - 1 and bool(inside.all())


def _cost(around: _Target, block: Block) -> float:
    steady, target = around(block)
    return float(np.linalg.norm(target - steady.output([block])) ** 2)


def _regressor(
    steady: SteadyState,
    block: Block,
    target: Complex[np.ndarray, " nodes"],
    instrument: Complex[np.ndarray, "nodes theta"],
) -> Complex[np.ndarray, "nodes theta"]:
    """SRIVC's regressor, [−p/A ỹ … −pⁿ/A ỹ, 1/A u … pᵐ/A u]."""
    filters = realise(-np.eye(len(block.den))[-2::-1], block.den)
    gains = sampled_response(filters, steady.frequency, steady.dt, 0, steady.hold)
    return np.hstack([gains * target[:, None], instrument[:, len(block.den) - 1 :]])
