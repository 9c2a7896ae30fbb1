"""The table of the structures that were tried."""

from collections.abc import Sequence
from dataclasses import dataclass
from statistics import fmean
from typing import NamedTuple

from jaxbcd._models.modes import Modes
from jaxbcd._models.order import Order
from jaxbcd._models.structure import Structure
from jaxbcd._results.result import Result
from jaxbcd._results.status import Status


class Candidate(NamedTuple):
    """One row of a `Selection`. A structure that was not fitted to the end has no `status`.

    The chosen one is first, and the rest are ranked by `score`, lowest first. For white noise that
    differs from `bic` by a constant; a gain where the noise is strong counts for less. On
    validation data a parameter costs only 2, so that a chance gain does not favour a larger model.
    """

    orders: tuple[Order, ...]
    inputs: tuple[int, ...]
    fit_percent: float
    bic: float
    validation_percent: float | None
    score: float
    status: Status | None


@dataclass(frozen=True)
class Selection:
    """The structures that were tried, best first, and the fit of the best. It prints as a table.

    Where modes were counted, `stages` has those of each model on the way, for `plot.stabilisation`.
    """

    rows: tuple[Candidate, ...]
    best: Result
    stages: tuple[Modes, ...] = ()
    _note: str = ""
    _in_turn: tuple[Candidate, ...] = ()
    _paths: tuple["Selection", ...] = ()  # of each output, if they share no block

    @classmethod
    def of_paths(cls, parts: Sequence["Selection"], best: Result) -> "Selection":
        """Its one row is the sum of the choices for all outputs."""
        firsts = [part.rows[0] for part in parts]
        fresh = [row.validation_percent for row in firsts if row.validation_percent is not None]
        row = Candidate(
            *Structure.of(best.model),
            float(best.fit_percent),
            sum(row.bic for row in firsts),
            fmean(fresh) if fresh else None,
            sum(row.score for row in firsts),
            Status(int(best.status)),
        )
        return cls((row,), best, _in_turn=(row,), _paths=tuple(parts))

    def __repr__(self) -> str:
        if self._paths:
            return "\n\n".join(f"Output {i}\n{part}" for i, part in enumerate(self._paths))
        validated = self.rows[0].validation_percent is not None
        table = [["structure", "fit %", "BIC", *["validation %"] * validated, "score", "status"]]
        for row in self.rows:
            fresh = [f"{row.validation_percent:.2f}"] if validated else []
            status = "" if row.status is None else str(row.status)
            table.append(
                [
                    name_of(row.orders, row.inputs),
                    f"{row.fit_percent:.2f}",
                    f"{row.bic:.1f}",
                    *fresh,
                    f"{row.score:.1f}",
                    status,
                ]
            )
        first, *widths, _ = (max(map(len, column)) for column in zip(*table, strict=True))
        lines = [
            "  ".join([name.ljust(first), *map(str.rjust, cells, widths), status]).rstrip()
            for name, *cells, status in table
        ]
        return "\n".join([*lines, self._note]).rstrip()


class Fitting(str):
    """The line of progress that begins a fit. It keeps the `structure`, for other wordings."""

    structure: Structure

    @classmethod
    def of(cls, structure: Structure) -> "Fitting":
        text = cls(f"Fitting {name_of(*structure)}")
        text.structure = structure
        return text


def name_of(orders: tuple[Order, ...], inputs: tuple[int, ...]) -> str:
    """Like blocks are counted together, as in 3 × (2, 1)."""

    def of_block(order: Order, column: int) -> str:
        extras = f", integrators={order.integrators}" * bool(order.integrators)
        extras += f", delay={order.delay}" * bool(order.delay)
        return f"({order.poles}, {order.zeros}{extras})" + f" on u{column}" * any(inputs)

    names = list(map(of_block, orders, inputs))
    counted = ((names.count(name), name) for name in dict.fromkeys(names))
    return " + ".join(f"{count} × {name}" if count > 1 else name for count, name in counted)
