"""What is known of each input, and the structures that follow from it."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from jaxbcd._base.messages import Message, flag
from jaxbcd._models.modal import Modal
from jaxbcd._models.order import Order
from jaxbcd._models.structure import Structure

Delay = float | tuple[float, float]


@dataclass(frozen=True)
class Channels:
    """For each column of u that gets blocks, an order that holds its delay and its integrators."""

    known: dict[int, Order]

    @classmethod
    def of(cls, columns: Iterable[int], delay: Any, integrators: Any) -> "Channels":
        """`delay` and `integrators` are each one value for all columns, or a list of them."""
        columns = sorted(set(columns))
        delays = _for_each("delay", 0.0 if delay is None else delay, len(columns))
        counts = _for_each("integrators", integrators, len(columns))
        rows = zip(columns, counts, delays, strict=True)
        return cls({column: Order(0, 0, count, delay) for column, count, delay in rows})

    def with_delay(self, delay: Delay) -> "Channels":
        return Channels({c: replace(order, delay=delay) for c, order in self.known.items()})

    def with_blocks(self, blocks: Sequence[tuple[int, int, int]]) -> Structure:
        """From (poles, zeros, column). The first block on an input has its integrators."""
        columns, orders = [column for *_, column in blocks], []
        for index, (poles, zeros, column) in enumerate(blocks):
            known = self.known[column]
            integrators = known.integrators * (columns.index(column) == index)
            orders.append(Order(poles, zeros, integrators, known.delay))
        return Structure(tuple(orders), tuple(columns))

    def as_modal(self) -> Modal:
        """The modal structure with this delay, and a rigid-body mode for any integrators."""
        known, *others = self.known.values()
        if any(other != known for other in others):
            raise ValueError(
                "Shared modes have one delay, and the same integrators on all inputs. "
                + Message(
                    "Give one value for each of those options.",
                    "Give one value to --delay, and one to --integrators.",
                )
            )
        if known.integrators == 1:
            return Modal(rigid=1, delay=known.delay, measured="velocity")
        return Modal(rigid=int(known.integrators > 0), delay=known.delay)

    def with_modes(self, count: int, zeros: int) -> Structure:
        """Integrators are a rigid-body block of their own, and one mode has the direct term."""
        blocks = []
        for column, known in self.known.items():
            blocks += [(0, 0, column)] * bool(known.integrators) + [(2, zeros, column)]
            blocks += [(2, min(zeros, 1), column)] * (count - 1)
        return self.with_blocks(blocks)


def _for_each(name: str, value: Any, count: int) -> list[Any]:
    values = value if isinstance(value, list) else [value]
    if len(values) not in (1, count):
        raise ValueError(
            Message(f"The {name} option", flag(name))
            + f" has {len(values)} values for {count} input(s). Give one, or one for each."
        )
    return values * (count // len(values))
