"""What a user should be told about a fitted model, in plain words."""

from collections.abc import Iterator
from itertools import combinations
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxbcd._models.model import Model
from jaxbcd._objective import InitialState

# The squared number of standard errors that a search through pure noise can reach.
_BY_CHANCE = 30.0
_POOR_FIT_PERCENT = 20.0


class Evidence(NamedTuple):
    """What a result remembers of its data. The shares are those of the `Verdict`."""

    samples: Float[Array, ""]
    unknowns: Float[Array, ""]
    period: Float[Array, ""]
    duration: Float[Array, ""]
    at_bound: Bool[Array, " parameters"]
    offset_share: Float[Array, ""]
    transient_share: Float[Array, ""]
    state_share: Float[Array, ""]
    block_shares: Float[Array, " blocks"]


def notices(
    model: Model,
    covariance: Float[Array, "parameters parameters"],
    evidence: Evidence,
    fit_percent: float,
    initial_state: InitialState,
) -> tuple[str, ...]:
    evidence, spread = jax.device_get(evidence), np.asarray(covariance, float)
    # On exact data the residual is rounding, whose standard errors would vouch for anything.
    eps = float(np.finfo(covariance.dtype).eps)
    spread = spread * max(1, eps**0.6 / max(1 - fit_percent / 100, eps)) ** 2
    found = []
    if evidence.offset_share > 0.1:
        found.append("The output seems to have an offset that is not modelled. Set offset=True.")
    if evidence.transient_share > 0.3 and initial_state != "estimate":
        found.append(
            "The misfit is largest at the start, as when a record begins with a transient. "
            'Set initial_state="estimate".'
        )
    if evidence.state_share > 0.5:
        found.append(
            "Most of the output is put down to the initial state and not to the inputs, so gains, "
            "delays and slow poles may be far off. If the plant was at rest until the first input "
            'was applied, set initial_state="zero".'
        )
    with np.errstate(all="ignore"):
        for index in range(len(model.blocks)):
            found += _of_block(model, index, spread, evidence)
        found += _twins(model)
    for name in np.array(model.param_names)[np.asarray(evidence.at_bound)]:
        found.append(f"{name} is at its bound. Widen the range unless physics sets it.")
    if fit_percent < _POOR_FIT_PERCENT:
        found.append(
            "The model explains little of the output. Unless the noise is that large, check the "
            "input columns, the orders and the delay, and whether feedback was active."
        )
    return tuple(found)


def _of_block(
    model: Model, index: int, covariance: np.ndarray, evidence: Evidence
) -> Iterator[str]:
    block, names = model.blocks[index], model.param_names
    order, first = block.order, names.index(f"b0[{index}]")
    own = slice(first - order.poles, first + order.zeros + 1)
    theta, covariance = np.asarray(model.params, float)[own], covariance[own, own]
    a, b = theta[: order.poles], theta[order.poles :]
    if len(model.blocks) > 1 and _is_chance(b, covariance[order.poles :, order.poles :]):
        if evidence.block_shares[index] < 0.1:
            yield f"Block {index} adds nothing that stands out from the noise. Remove it."
        else:
            yield (
                f"The gain of block {index} is poorly determined, because other terms could take "
                "its place. Use fewer blocks or options, or more data."
            )
        return
    den, num = np.r_[a[::-1], 1], b[::-1]
    poles, zeros = np.roots(den), np.roots(num)
    nyquist, explained = np.pi / float(evidence.period), False
    for pole in poles[poles.imag >= 0]:
        # How B(pole) changes with θ: through the pole, and directly.
        shift = -(pole ** np.arange(1, len(a) + 1)) / np.polyval(np.polyder(den), pole)
        slope = np.r_[np.polyval(np.polyder(num), pole) * shift, pole ** np.arange(len(b))]
        variance = np.abs(slope.conj() @ covariance @ slope)
        gap = np.abs(zeros - pole).min(initial=np.inf)
        faint = not abs(np.polyval(num, pole)) ** 2 > _BY_CHANCE * variance
        where = f"Block {index} has a pole at {abs(pole):.4g} rad per time unit"
        if gap < 1e-4 * abs(pole.real) or (gap < 0.3 * abs(pole) and faint):
            yield f"{where} that a zero cancels, within the noise. Use fewer poles and zeros."
        elif abs(pole) > nyquist:
            yield (
                f"{where}, beyond the Nyquist frequency of {nyquist:.4g}. "
                "Use fewer poles, or sample faster."
            )
        elif abs(pole) * evidence.duration < 0.2:
            yield (
                f"{where}, too slow for this record to show. "
                "Use Order(..., integrators=1) in its place, or record for longer."
            )
        else:
            continue
        explained = True
    if not explained and np.any(~(np.diag(covariance)[: len(a)] < a**2 / 4)):
        yield (
            f"The poles of block {index} are poorly determined: a standard error exceeds half "
            "its coefficient. Use fewer poles, or more data."
        )


def _is_chance(b: np.ndarray, covariance: np.ndarray) -> bool:
    """Wald's test that a numerator is zero."""
    std = np.sqrt(np.diag(covariance))
    if np.any((std == 0) & (b != 0)):
        return False
    if not np.isfinite(covariance).all():
        return True
    free = std > 0
    scores, correlation = (b / std)[free], (covariance / np.outer(std, std))[np.ix_(free, free)]
    return bool(scores @ np.linalg.pinv(correlation) @ scores < _BY_CHANCE)


def _twins(model: Model) -> Iterator[str]:
    poles = [np.roots(np.trim_zeros(np.asarray(block.den, float), "b")) for block in model.blocks]
    for first, second in combinations(range(len(poles)), 2):
        gaps = np.abs(poles[first][:, None] - poles[second])
        if model.inputs[first] == model.inputs[second] and np.any(
            gaps < -0.05 * poles[second].real
        ):
            yield f"Blocks {first} and {second} share a pole, and may cancel. Remove or merge one."
