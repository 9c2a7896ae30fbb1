"""The structure of a whole model, and the larger one, or capacity, that several can share."""

from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

from jaxbcd._models.model import Model
from jaxbcd._models.order import Order


class Structure(NamedTuple):
    """The order of each block, and the column of u that it reads."""

    orders: tuple[Order, ...]
    inputs: tuple[int, ...]

    @classmethod
    def of(cls, model: Model) -> "Structure":
        return cls(tuple(block.order for block in model.blocks), model.inputs)

    def slots_in(self, capacity: "Structure") -> tuple[int, ...]:
        """The block of `capacity` that each takes: those on one input go in their order."""
        return tuple(map(capacity._seats.index, self._seats))

    @property
    def _seats(self) -> list[tuple[int, int]]:
        """Each block's input, and how many blocks on that input come before it."""
        seen: Counter[int] = Counter()
        seats = []
        for column in self.inputs:
            seats.append((column, seen[column]))
            seen[column] += 1
        return seats


def capacity_for(structures: Iterable[Structure]) -> Structure:
    """The least structure that holds each of these. Fitted within it, they share their programs."""
    by_seat: dict[tuple[int, int], list[Order]] = {}
    for structure in structures:
        for seat, order in zip(structure._seats, structure.orders, strict=True):
            by_seat.setdefault(seat, []).append(order)
    return Structure(tuple(map(_widest, by_seat.values())), tuple(seat[0] for seat in by_seat))


def _widest(orders: list[Order]) -> Order:
    poles = max(order.poles for order in orders)
    degree = max(order._degree for order in orders)
    delays = sorted((order.delay for order in orders), key=lambda d: (type(d) is tuple, bool(d)))
    return Order(poles, max(order.zeros for order in orders), degree - poles, delays[-1])
