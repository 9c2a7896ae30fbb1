"""The whole search: pursue sections one by one, then restart from variations of the best model."""

from collections.abc import Sequence

from jaxtyping import Array, Float

from jaxbcd._models.order import Order
from jaxbcd._objective import Limits, Problem
from jaxbcd._start.pursuit import Pursuit
from jaxbcd._start.restarts import Minima, restarted
from jaxbcd._start.sections import as_sections


def find_minima(
    problem: Problem,
    x: Float[Array, " unknowns"],
    limits: Limits,
    orders: Sequence[Order | None],
    room: Sequence[Order],
) -> Minima:
    """Points near the global minimum, and near the next best. `x` gives only the delays.

    Each block of the `room` holds one of `orders`, or None.
    """
    sections = as_sections(problem, x, limits, orders, room)
    pursuit = Pursuit(sections.problem, sections.limits, sections.orders)
    count = sum(map(bool, sections.orders))
    # A lone block would meet the same proposals again.
    found = pursuit.grown(pursuit.empty(sections.x), count, count if count > 1 else 0)
    return restarted(problem, limits, orders, sections, found)
