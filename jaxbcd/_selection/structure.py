"""From the flags that describe a structure to the orders that `fit` takes."""

from argparse import Namespace
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

from jaxbcd._models.model import Model
from jaxbcd._models.order import Order

Value = TypeVar("Value")


class Block(NamedTuple):
    """One of `--orders`. `column` counts the chosen inputs from 0."""

    poles: int
    zeros: int
    column: int | None


class Structure(NamedTuple):
    orders: tuple[Order, ...]
    inputs: tuple[int, ...]

    @classmethod
    def of(cls, model: Model) -> "Structure":
        return cls(tuple(block.order for block in model.blocks), model.inputs)

    def __str__(self) -> str:
        def name(order: Order, column: int) -> str:
            extras = f" with {order.integrators} integrator(s)" * bool(order.integrators)
            extras += " with a delay" * bool(order.delay)
            return f"{order.poles},{order.zeros}" + f"@{column}" * any(self.inputs) + extras

        names = list(map(name, self.orders, self.inputs))
        counts = {name: names.count(name) for name in names}
        return " + ".join(f"{count} of " * (count > 1) + name for name, count in counts.items())


@dataclass(frozen=True)
class Channels:
    """What the user has said of each input."""

    delays: tuple[float | tuple[float, float], ...]
    integrators: tuple[int, ...]

    @classmethod
    def of(cls, options: Namespace, count: int) -> "Channels":
        return cls(
            _for_each("--delay", options.delay or [0.0], count),
            _for_each("--integrators", options.integrators or [0], count),
        )

    def with_blocks(self, blocks: Sequence[Block]) -> Structure:
        """Each block has the delay of its input, and the first on an input has its integrators."""
        blocks, columns = _wired(blocks, len(self.delays))
        orders = []
        for index, (block, column) in enumerate(zip(blocks, columns, strict=True)):
            integrators = self.integrators[column] * (columns.index(column) == index)
            orders.append(Order(block.poles, block.zeros, integrators, self.delays[column]))
        return Structure(tuple(orders), tuple(columns))

    def with_modes(self, count: int, zeros: int) -> Structure:
        """Integrators are a rigid-body block of their own, and one mode has the direct term."""
        blocks = []
        for column, integrators in enumerate(self.integrators):
            blocks += [Block(0, 0, column)] * bool(integrators) + [Block(2, zeros, column)]
            blocks += [Block(2, min(zeros, 1), column)] * (count - 1)
        return self.with_blocks(blocks)


def _for_each(flag: str, values: list[Value], count: int) -> tuple[Value, ...]:
    if len(values) not in (1, count):
        raise ValueError(
            f"{flag} has {len(values)} values for {count} input(s). Give one, or one for each."
        )
    return tuple(values) * (count // len(values))


def _wired(blocks: Sequence[Block], count: int) -> tuple[Sequence[Block], list[int]]:
    named = [block.column for block in blocks if block.column is not None]
    if len(named) == len(blocks) and set(named) == set(range(count)):
        return blocks, named
    if not named and count == 1:
        return blocks, [0] * len(blocks)
    if not named and len(blocks) in (1, count):
        return list(blocks) * (count // len(blocks)), list(range(count))
    raise ValueError(
        f"--orders does not match the {count} input(s). Give one order for each, or name the input "
        "of every block, as in 2,0@0 2,1@0 1,0@1, counting the chosen inputs from 0 and using all."
    )
