"""What may explain a time record: a block on each input, a way to start, and perhaps a drift."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np

from jaxbcd._models.order import Order
from jaxbcd._models.structure import Structure
from jaxbcd._objective import InitialState
from jaxbcd._records.measurements import Records, time_scales
from jaxbcd._selection.channels import Channels, Delay
from jaxbcd._selection.scoring import Conditions
from jaxbcd._selection.search import Search
from jaxbcd._selection.widening import Capacity

# As shares of the record. A delay is sought up to the second only if the first is too little, since
# it leaves little to tell the dynamics by.
_LONG_DELAY, _LONGEST_DELAY = 0.2, 0.5
# With an integrator among them, these serve most processes, and compile in little time.
_FIRST_POLES = 2
# A free mass has two.
_MOST_INTEGRATORS = 2
# What one step adds to the poles, the zeros, the integrators and the delays of a block.
_STEPS = (
    (1, 0, 0, 0),
    (0, 1, 0, 0),
    (0, 0, 0, 1),
    (1, 1, 0, 0),
    (0, 1, 1, 0),
    # These trade a term for another that imitates it.
    (-1, 0, 1, 0),
    (1, 0, 0, -1),
    (0, 1, 0, -1),
)


class Explanation(NamedTuple):
    """With `warms_up`, the first outputs answer inputs from before the record."""

    orders: tuple[Order, ...]
    conditions: Conditions
    warms_up: bool = False


@dataclass(frozen=True)
class Family:
    """The explanations that the user's options leave open. Each tuple begins with the simplest.

    Attributes:
        known: An order for each input, with the delay and the integrators that were given.
        sought_delay: The range of a delay that may be there or not; or zero.
        under_feedback: Whether the loop may be closed. A direct term would then fit the controller.
    """

    known: Channels
    sought_delay: Delay
    seeks_integrators: bool
    most_zeros: int | None
    initial_states: tuple[InitialState, ...]
    trends: tuple[int, ...]
    under_feedback: bool
    capacity: Capacity

    @classmethod
    def of(
        cls,
        search: Search,
        known: Channels,
        *,
        seeks: Collection[Literal["delay", "integrators", "state", "drift"]],
        most_zeros: int | None,
    ) -> "Family":
        """What it `seeks` was not given. The rest is as in `search` and `known`."""
        records, trend = search.criterion.records, search.criterion.trend
        states: tuple[InitialState, ...] = (search.initial_state,)
        # A prefilter forgets how a record began.
        if "state" in seeks and not search.is_whitened:
            states = _testable_states(records, list(known.known))
        trends = (1, 2) if "drift" in seeks and trend == 1 else (trend,)
        degree = _FIRST_POLES + max(order.integrators for order in known.known.values())
        delayed = "delay" in seeks or any(order.delay for order in known.known.values())
        return cls(
            known,
            _delays_up_to(_LONG_DELAY, records) if "delay" in seeks else 0.0,
            # A gain that is held or bounded would change its meaning.
            "integrators" in seeks and not (search.fixed or search.bounds),
            most_zeros,
            states,
            trends,
            search.is_whitened,
            Capacity(_FIRST_POLES, degree + 1, degree, delayed, trends[-1], states[-1]),
        )

    def with_longest_delay(self, records: Records) -> "Family":
        return replace(self, sought_delay=_delays_up_to(_LONGEST_DELAY, records))

    def with_poles(self, most: int) -> "Family":
        degree = self.capacity.degree + most - self.capacity.poles
        capacity = self.capacity._replace(poles=most, terms=degree + 1, degree=degree)
        return replace(self, capacity=capacity)

    @property
    def largest(self) -> Structure:
        """The capacity, as a structure that holds every explanation."""
        poles, terms, degree, delayed, *_ = self.capacity
        order, columns = Order(poles, terms - 1, degree - poles, float(delayed)), self.known.known
        return Structure((order,) * len(columns), tuple(columns))

    def structure(self, explanation: Explanation) -> Structure:
        return Structure(explanation.orders, tuple(self.known.known))

    def under(self, conditions: Conditions) -> "Family":
        return replace(self, initial_states=conditions[:1], trends=conditions[1:])

    def lag(self, integrators: int = 0) -> Explanation:
        """A lag and a delay on each input, from the usual start."""
        orders = tuple(
            Order(1, 0, known.integrators or integrators, known.delay or self.sought_delay)
            for known in self.known.known.values()
        )
        trend = self.trends[-1 if self.under_feedback and orders[0].integrators else 0]
        return Explanation(orders, Conditions(self.initial_states[0], trend))

    def general(self) -> Explanation:
        """Two poles, a zero and a delay on each input, from the start that assumes least."""
        zeros = int(self.most_zeros != 0)
        orders = tuple(replace(order, poles=2, zeros=zeros) for order in self.lag().orders)
        trend = self.trends[-1 if any(order.integrators for order in orders) else 0]
        state = self.initial_states[-1]
        return Explanation(orders, Conditions(state, trend), _may_warm_up(state, orders))

    def other_conditions(self, explanation: Explanation) -> Iterator[Explanation]:
        orders, now = explanation[:2]
        for state in self.initial_states:
            for trend in self.trends if state == now.initial_state else [now.trend]:
                for warms_up in sorted({False, _may_warm_up(state, orders)}):
                    other = Explanation(orders, Conditions(state, trend), warms_up)
                    if other != explanation and self._has_its_drift(other):
                        yield other

    def other_blocks(self, explanation: Explanation, block: int) -> Iterator[Explanation]:
        """Those that are one step away in this block, either way."""
        orders, (state, trend), warms_up = explanation
        for step in np.concatenate([_STEPS, np.negative(_STEPS)]).tolist():
            if (order := self._stepped(orders[block], block, *step)) is None:
                continue
            changed = (*orders[:block], order, *orders[block + 1 :])
            # An integrator ramps unless its input is in balance, and a drift makes up for that.
            for its_trend in self.trends if step[2] else [trend]:
                warm = warms_up and _may_warm_up(state, changed)
                other = Explanation(changed, Conditions(state, its_trend), warm)
                if self._has_its_drift(other):
                    yield other

    def _stepped(
        self, order: Order, block: int, poles: int, zeros: int, integrators: int, delays: int
    ) -> Order | None:
        if (integrators and not self.seeks_integrators) or (delays and not self.sought_delay):
            return None
        poles, zeros = order.poles + poles, order.zeros + zeros
        integrators, delayed = order.integrators + integrators, bool(order.delay) + delays
        most_zeros = poles + integrators - self.under_feedback
        if self.most_zeros is not None:
            most_zeros = min(most_zeros, self.most_zeros)
        is_possible = (
            0 <= poles <= min(self.capacity.poles, self.capacity.degree - integrators)
            and 0 <= zeros <= most_zeros
            and (0 <= integrators <= _MOST_INTEGRATORS or integrators == order.integrators)
            and delayed in (0, 1)
        )
        delay = (order.delay or self.sought_delay) if delayed else 0.0
        return Order(poles, zeros, integrators, delay) if is_possible else None

    def _has_its_drift(self, explanation: Explanation) -> bool:
        """A controller holds an integrator against a load, and so its input is off its balance."""
        integrates = any(order.integrators for order in explanation.orders)
        return explanation.conditions.trend == max(self.trends) or not (
            self.under_feedback and integrates
        )


def _delays_up_to(share: float, records: Records) -> tuple[float, float]:
    return 0.0, float(f"{share * float(time_scales(records)[1]):.2g}")


def _testable_states(records: Records, columns: list[int]) -> tuple[InitialState, ...]:
    """The starts that the records can tell from an unknown one, which takes inputs that move."""
    inputs = [np.asarray(data.u)[:, columns] for data in records]
    if not np.any([np.ptp(u, axis=0) > 0 for u in inputs], axis=0).all():
        return ("estimate",)
    if any(u[0].any() for u in inputs) and records[0].hold != "periodic":
        return "steady", "zero", "estimate"
    return "steady", "estimate"


def _may_warm_up(state: InitialState, orders: tuple[Order, ...]) -> bool:
    return state == "estimate" and any(order.delay for order in orders)
