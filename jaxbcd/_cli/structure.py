"""From the flags that describe a structure to the arguments of `select`, and back to words."""

from argparse import Namespace
from collections.abc import Sequence
from typing import Any

from jaxbcd._cli.arguments import Block
from jaxbcd._models.order import Order
from jaxbcd._models.structure import Structure
from jaxbcd._selection.channels import Channels


def search_arguments(options: Namespace, inputs: int) -> dict[str, Any]:
    """What `select` needs, beside the data, for a record with this many inputs."""
    if options.orders and options.zeros is not None:
        raise ValueError("--zeros goes with --modes. Give --orders as POLES,ZEROS, such as 2,1.")
    known = {"delay": options.delay, "integrators": options.integrators or 0}
    shared = {
        name: getattr(options, name) for name in ("offset", "initial_state", "drift", "robust")
    }
    if not options.orders and options.modes in (None, "auto"):
        way = "modes" if options.modes else "auto"
        return (
            {"candidates": way, "max_modes": options.max_modes, "zeros": options.zeros}
            | known
            | shared
        )
    channels = Channels.of(range(inputs), **known)
    if options.orders:
        named = channels.with_blocks(_wired(options.orders, inputs))
    else:
        named = channels.with_modes(options.modes, 1 if options.zeros is None else options.zeros)
    return {"candidates": [named.orders], "inputs": named.inputs} | shared


def as_flags(structure: Structure) -> str:
    """Like blocks are counted together, as in 3 of 2,1."""

    def name(order: Order, column: int) -> str:
        extras = f" with {order.integrators} integrator(s)" * bool(order.integrators)
        extras += " with a delay" * bool(order.delay)
        return f"{order.poles},{order.zeros}" + f"@{column}" * any(structure.inputs) + extras

    names = list(map(name, *structure))
    counts = {name: names.count(name) for name in names}
    return " + ".join(f"{count} of " * (count > 1) + name for name, count in counts.items())


def _wired(blocks: Sequence[Block], count: int) -> list[tuple[int, int, int]]:
    columns = [block.column for block in blocks if block.column is not None]
    if not columns and count == 1:
        columns = [0] * len(blocks)
    elif not columns and len(blocks) in (1, count):
        blocks, columns = list(blocks) * (count // len(blocks)), list(range(count))
    if len(columns) != len(blocks) or set(columns) != set(range(count)):
        raise ValueError(
            f"--orders does not match the {count} input(s). Give one order for each, or name the "
            "input of every block, as in 2,0@0 2,1@0 1,0@1, counting the chosen inputs from 0 and "
            "using all."
        )
    return [(block.poles, block.zeros, c) for block, c in zip(blocks, columns, strict=True)]
