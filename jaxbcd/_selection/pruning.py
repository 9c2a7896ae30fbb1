"""The next simpler structure to try, from the standard errors of a fit."""

from dataclasses import replace

import numpy as np

from jaxbcd._models.model import Model
from jaxbcd._models.order import Order
from jaxbcd._models.structure import Structure
from jaxbcd._models.transfer_function import TransferFunction
from jaxbcd._results.result import Result

# A parameter within this many standard errors of zero is worth trying without.
_DOUBTFUL = 3.0
RESONANT_DAMPING = 0.5


def with_lower_orders(result: Result, period: float, finds_delay: bool) -> Structure | None:
    """Each block without its second pole or its delay, whichever is more in doubt."""
    scores = _scores(result)
    current, orders = Structure.of(result.model), []
    for index, (block, order) in enumerate(zip(result.model.blocks, current.orders, strict=True)):
        choices: list[tuple[float, Order]] = []
        if finds_delay and order.delay:
            score = scores[f"delay[{index}]"] * (float(block.delay) > 1e-3 * period)
            choices.append((score, replace(order, delay=0.0)))
        if order.poles == 2:
            a2, a1 = np.asarray(block.den)[:2]
            # A spare pair can ring at one line of the noise, which fixes a2 but not a1.
            score = min(scores[f"a{j}[{index}]"] for j in (1, 2)) * (a2 > 1e-2 * period * a1)
            choices.append((score, replace(order, poles=1)))
        elif order.poles and order.integrators:
            score = scores[f"a1[{index}]"] * (np.asarray(block.den)[0] > 1e-2 * period)
            choices.append((score, replace(order, poles=0)))
        score, lower = min(choices, key=lambda choice: choice[0], default=(np.inf, order))
        orders.append(lower if score < _DOUBTFUL else order)
    if tuple(orders) == current.orders and not result.converged:
        orders = [replace(order, poles=min(order.poles, 1)) for order in orders]
    return None if tuple(orders) == current.orders else Structure(tuple(orders), current.inputs)


def with_delays_for_poles(model: Model, delay: tuple[float, float]) -> Structure | None:
    """One pole and a delay in place of two poles that do not ring, which imitate those."""
    current = Structure.of(model)
    orders = tuple(
        replace(order, poles=1, delay=delay)
        if order.poles == 2 and not order.delay and not _rings(*np.asarray(block.den)[:2])
        else order
        for block, order in zip(model.blocks, current.orders, strict=True)
    )
    return None if orders == current.orders else Structure(orders, current.inputs)


def _rings(a2: float, a1: float) -> bool:
    return a1**2 < 4 * RESONANT_DAMPING**2 * a2


def _scores(result: Result) -> dict[str, float]:
    """How many standard errors each parameter is from zero."""
    with np.errstate(all="ignore"):
        scores = np.nan_to_num(np.abs(np.asarray(result.params)) / np.asarray(result.std))
    return dict(zip(result.model.param_names, scores.tolist(), strict=True))


def with_fewer_zeros(result: Result) -> Model | None:
    """The modes without their highest zeros, if none of those stands out from the noise."""
    blocks, scores = result.model.blocks, _scores(result)
    most = max(block.order.zeros for block in blocks)
    highest = [i for i, block in enumerate(blocks) if block.order.zeros == most]
    exact = float(result.fit_percent) > 99.999
    if not most or (not exact and any(scores[f"b{most}[{i}]"] >= _DOUBTFUL for i in highest)):
        return None
    lower = (
        TransferFunction(np.asarray(b.num)[-most:], b.den, b.delay, delay_range=b.delay_range)
        for b in blocks
    )
    return Model(lower, result.model.inputs)
