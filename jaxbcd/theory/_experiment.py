"""A check, before the experiment, of the conditions for a consistent estimate."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxbcd._base.arrays import as_count
from jaxbcd._filters import Hold
from jaxbcd._models.model import Model, TransferFunction, as_model
from jaxbcd._models.order import Order, as_orders
from jaxbcd._models.realisation import Block, concrete_blocks, concrete_period
from jaxbcd._records.timing import require_hold
from jaxbcd.theory._excitation import joint_rank, record_order, source_order
from jaxbcd.theory._inputs import as_sources, concrete_columns


@dataclass(frozen=True)
class Verdict:
    """The outcome of `check_experiment`. It prints in plain words, and is true when `ok`.

    Attributes:
        problems: Each condition that fails, with its remedy.
        notes: Each condition that holds, or that could not be checked.
    """

    problems: tuple[str, ...]
    notes: tuple[str, ...]

    @property
    def ok(self) -> bool:
        """Whether no condition fails."""
        return not self.problems

    def __bool__(self) -> bool:
        return self.ok

    def __repr__(self) -> str:
        outcome = "meets" if self.ok else "does not meet"
        headline = f"The experiment {outcome} the conditions for a consistent estimate."
        return "\n- ".join([headline, *self.problems, *self.notes])


def check_experiment(
    structure: Model | TransferFunction | Order | Sequence[Any],
    u: Any,
    dt: Any,
    *,
    inputs: Iterable[int] | None = None,
    hold: Hold = "zoh",
) -> Verdict:
    """Whether an input and a sampling period can identify a structure, given enough samples.

    Each input must be persistently exciting of twice the total order of the blocks that read it,
    and the sampling frequency must be above twice the largest imaginary part of any pole.

    Args:
        structure: A rough model, or the orders of its blocks as `fit` takes them.
        u: A source, one for each input, or an array of input samples.
        dt: The sampling period.
        inputs: With orders, the column that each block reads, as in `fit`.
        hold: The input between samples, as in `Data`.
    """
    require_hold(hold)
    period = concrete_period(dt)
    if not isinstance(structure, Model | TransferFunction):
        orders = as_orders(structure)
        wiring, blocks = _wiring(len(orders), u, inputs), None
    elif inputs is not None:
        raise ValueError("A model names its own inputs. Leave inputs out, or pass orders.")
    else:
        model = as_model(structure)
        wiring, blocks = model.inputs, concrete_blocks(model)
        orders = [block.order for block in model.blocks]
    readers = {
        column: [order for order, read in zip(orders, wiring, strict=True) if read == column]
        for column in sorted(set(wiring))
    }
    findings = [
        *_excitation(readers, u, period, hold),
        *_structure(readers, blocks or []),
        _sampling(blocks, period),
    ]
    return Verdict(*(tuple(text for met, text in findings if met == ok) for ok in (False, True)))


def _wiring(count: int, u: Any, inputs: Iterable[int] | None) -> tuple[int, ...]:
    if inputs is None:
        listed = isinstance(u, list | tuple) and any(map(callable, u))
        width = len(u) if listed else 1 if callable(u) else concrete_columns(u, 1).shape[1]
        inputs = [0] * count if width == 1 else range(width)
    wiring = tuple(as_count("An entry of inputs", column) for column in inputs)
    if len(wiring) != count:
        raise ValueError(
            f"There are {count} blocks and {len(wiring)} inputs for them. "
            "Pass inputs= with the column that each block reads."
        )
    return wiring


def _needed(orders: list[Order]) -> int:
    """Twice the total order, unless direct terms and delays make the parameters outnumber it."""
    parameters = sum(order.poles + order.zeros + 1 + bool(order._delay_range) for order in orders)
    return max(2 * sum(order._degree for order in orders), parameters)


def _excitation(
    readers: dict[int, list[Order]], u: Any, dt: float, hold: Hold
) -> list[tuple[bool, str]]:
    needs = {column: _needed(orders) for column, orders in readers.items()}
    width, total = max(needs) + 1, sum(needs.values())
    if sources := as_sources(u, width):
        found = [source_order([sources[column]], dt, total) for column in needs]
        # The poorest inputs are those that can run out of frequencies between them.
        ranked = sorted(needs, key=dict(zip(needs, found, strict=True)).__getitem__)
        apart = all(
            source_order([sources[column] for column in group], dt, total)
            >= sum(needs[column] for column in group)
            for group in (ranked[: last + 1] for last in range(len(ranked)))
        )
    else:
        record = np.asarray(concrete_columns(u, width))[:, list(needs)]
        found = [record_order(signal, hold, total) for signal in record.T]
        apart = len(needs) == 1 or joint_rank(record, list(needs.values()), hold) == total
    findings = [
        (True, f"Input {column} has the excitation order of {need} that its blocks need.")
        if order >= need
        else (
            False,
            f"Input {column} has excitation order {order}, but its blocks need {need}, so more "
            "samples may not single out one model. "
            f"Use at least {(need + 1) // 2} sinusoid(s), a PRBS or noise.",
        )
        for (column, need), order in zip(needs.items(), found, strict=True)
    ]
    if all(met for met, _ in findings) and not apart:
        alike = "The inputs are too alike to tell their effects apart."
        findings.append((False, f"{alike} Give each its own frequencies or its own noise."))
    return findings


def _structure(readers: dict[int, list[Order]], blocks: list[Block]) -> list[tuple[bool, str]]:
    faults = [
        f"Several blocks on input {column} have as many zeros as poles, and no input tells their "
        "direct terms apart. Take a zero from all but one."
        for column, orders in readers.items()
        if len(direct := [o.delay for o in orders if o.zeros == o._degree]) > len(set(direct))
    ] + [
        f"Block {index} is unstable. The method needs a stable system."
        for index, block in enumerate(blocks)
        if (block.poles.real[block.poles != 0] >= 0).any()
    ]
    return [(False, fault) for fault in faults]


def _sampling(blocks: list[Block] | None, dt: float) -> tuple[bool, str]:
    nyquist = f"the Nyquist frequency, {np.pi / dt:.4g} radians per unit of time"
    if blocks is None:
        return True, (
            f"This assumes that no mode oscillates above {nyquist}. "
            "Orders do not say; pass a rough model to check."
        )
    fastest = max(np.abs(block.poles.imag).max(initial=0) for block in blocks)
    if fastest * dt < np.pi:
        return True, f"No mode oscillates above {nyquist}."
    return False, (
        f"A mode oscillates at {fastest:.4g}, above {nyquist}, so it looks like a slower one. "
        f"Use a dt below {np.pi / fastest:.4g}."
    )
