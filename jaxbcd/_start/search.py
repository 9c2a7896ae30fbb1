"""The whole search: pursue sections one by one, then restart from variations of the best model."""

from collections.abc import Callable, Sequence

from jaxtyping import Array, Float

from jaxbcd._base.arrays import namespace
from jaxbcd._base.control import choose, while_loop
from jaxbcd._models.order import Order
from jaxbcd._objective import Limits, Problem
from jaxbcd._start.linear import linear_minima, suits
from jaxbcd._start.pursuit import Placement, Pursuit
from jaxbcd._start.restarts import Minima, restarted
from jaxbcd._start.sections import as_sections


def find_minima(
    problem: Problem,
    x: Float[Array, " unknowns"],
    limits: Limits,
    orders: Sequence[Order | None],
    capacity: Sequence[Order],
    is_adequate: Callable[[Problem, Array], Array],
    brief: bool = False,
) -> Minima:
    """Points near the global minimum, and near the next best. `x` gives only the delays.

    Each block of the `capacity` holds one of `orders`, or None. The search tries harder while its
    best point is not adequate, unless it is to be `brief`.
    """
    if suits(problem, orders):
        return linear_minima(problem, x, limits, orders, is_adequate, brief)
    sections = as_sections(problem, x, limits, orders, capacity)
    pursuit = Pursuit(sections.problem, sections.limits, sections.orders, brief)
    count = sum(map(bool, sections.orders))
    # A lone block would meet the same proposals again.
    revisits = count if count > 1 else 0
    if count < 3 or pursuit.exchanges() or problem.layout.delayed or problem.layout.poles > 2:
        found = pursuit.grown(pursuit.empty(sections.x), count, revisits)
    else:
        found = _hasty_then_thorough(pursuit, sections.x, count, is_adequate)
    return restarted(problem, limits, orders, sections, found, is_adequate, brief)


def _hasty_then_thorough(
    pursuit: Pursuit, x: Array, count: int, is_adequate: Callable[[Problem, Array], Array]
) -> Placement:
    """Like modes mostly stand out one after another, and a hasty search then finds them.

    A mode that it missed would leave a spare one, so it still revisits the weakest.
    """
    xp = namespace(x)

    def attempt(state: tuple[Array, Array, Placement]) -> tuple[Array, Array, Placement]:
        hasty, _, best = state
        found = pursuit.grown(pursuit.empty(x), count, xp.where(hasty, 1, count), hasty)
        done = ~hasty | is_adequate(pursuit.problem, found.x)
        return xp.array(False), done, choose(hasty | (found.error < best.error), found, best)

    first = xp.array(True), xp.array(False), pursuit.empty(x)
    return while_loop(lambda state: ~state[1], attempt, first)[2]
