"""The structure of a block."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxbcd._base.arrays import as_count, is_traced


@dataclass(frozen=True)
class Order:
    """The structure of one block; the tuple `(poles, zeros)` is short for it.

    Args:
        poles: The number of poles, not counting integrators.
        zeros: The number of zeros, at most `poles + integrators`.
        integrators: The number of poles fixed at the origin.
        delay: A known delay, or `(low, high)` to estimate it. In the units of time.
    """

    poles: int
    zeros: int = 0
    integrators: int = 0
    delay: float | tuple[float, float] = 0.0

    def __post_init__(self) -> None:
        for name in ("poles", "zeros", "integrators"):
            object.__setattr__(self, name, as_count(name, getattr(self, name)))
        object.__setattr__(self, "delay", _as_delay(self.delay))
        if self.zeros > self._degree:
            raise ValueError(
                f"A block with {self.zeros} zeros and {self._degree} poles is improper. "
                "Use no more zeros than poles; an order is written (poles, zeros)."
            )

    @property
    def _degree(self) -> int:
        return self.poles + self.integrators

    @property
    def _delay_range(self) -> tuple[float, float] | None:
        return self.delay if isinstance(self.delay, tuple) else None


Orders = Order | tuple[int, ...] | Sequence[Order | tuple[int, ...]]


def as_orders(orders: Any) -> list[Order]:
    """A list of orders, from one or from several."""
    if isinstance(orders, Order):
        return [orders]
    if not isinstance(orders, Sequence | np.ndarray) or isinstance(orders, str) or not len(orders):
        raise ValueError(
            f"{orders!r} is neither a Model nor orders. Pass (poles, zeros) for each block, "
            "as in [(2, 0), (2, 1)], or a model to start from, such as result.model."
        )
    if isinstance(orders, tuple) and isinstance(orders[0], int | np.integer):
        return [as_order(orders)]
    return [as_order(order) for order in orders]


def as_order(order: Any) -> Order:
    """An `Order`, from itself or from the tuple that is short for it."""
    if isinstance(order, Order):
        return order
    if not hasattr(order, "__len__") or isinstance(order, str) or not 1 <= len(order) <= 4:
        raise ValueError(
            f"{order!r} is not the order of a block. Write (poles, zeros) or Order(...), "
            "and list one for each block: [(2, 0), (2, 1)]."
        )
    return Order(*order)


def _as_delay(delay: Any) -> float | tuple[float, float]:
    if is_traced(delay):
        raise ValueError(
            "The delay of an Order is static and cannot be traced. Give the Order a range, "
            'and pass the traced value to fit as fixed={"delay[0]": value}.'
        )
    try:
        if getattr(delay, "ndim", 1) and hasattr(delay, "__len__"):
            low, high = map(float, delay)
        else:
            low = high = float(delay)
    except (TypeError, ValueError):
        low = high = math.nan
    if not 0 <= low <= high < math.inf:
        raise ValueError(
            f"delay is {delay!r}. Pass a finite delay that is not negative, "
            "or (low, high) with 0 <= low <= high to estimate it."
        )
    return low if low == high else (low, high)
