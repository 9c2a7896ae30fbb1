"""Structures in words, and why the chosen one won."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence

from jaxbcd._cli.outcome import Outcome
from jaxbcd._cli.phrases import quoted
from jaxbcd._models.modal import Modal
from jaxbcd._models.modal_model import ModalModel
from jaxbcd._models.order import Order
from jaxbcd._models.structure import Structure
from jaxbcd._results.report import modal_in_words
from jaxbcd._results.result import Result
from jaxbcd._results.wording import counted, in_words
from jaxbcd._selection.ranking import Candidate, Fitting

# A lead in BIC below this is weak evidence.
_CLEAR_LEAD = 6.0
_STARTS = {
    "zero": "The record starts from rest, with no input before it",
    "steady": "The record starts in a steady state",
    "estimate": "The state at the start is estimated",
}


def choice_in_words(outcome: Outcome) -> Iterator[str]:
    """The structure, and then a sentence on each of its nearest rivals, or on each output."""
    (chosen, *rivals), names = outcome.selection.rows, outcome.reading.inputs
    if parts := outcome.selection._paths:
        yield f"a model for each path, since no output rings. {_conditions(outcome.result)}"
        for name, part in zip(outcome.reading.outputs, parts, strict=True):
            yield f"To {quoted(name)}: {_of_candidate(part.rows[0], names)}. {_chosen(part.rows)}"
        return
    model, is_modal = outcome.result.model, isinstance(outcome.result.model, ModalModel)
    words = _of_modal(model.structure) if is_modal else _of_candidate(chosen, names)
    if not outcome.is_searched:
        yield f"{words}, as given."
    else:
        yield f"{words}. {_chosen(outcome.selection.rows)} {_conditions(outcome.result)}".rstrip()
    simpler = [row for row in rivals if _size(row) < _size(chosen)]
    others = [row for row in rivals if _size(row) >= _size(chosen)]
    for group in filter(None, (simpler, others)):
        rival = min(group, key=lambda row: (abs(_size(row) - _size(chosen)), row.score))
        fit = f" ({rival.fit_percent:.2f} %)" * math.isfinite(rival.fit_percent)
        yield f"It beat {_of_candidate(rival, names)}{fit}, {_why_not(rival, chosen)}."


def progress_in_words(text: str, names: Sequence[str]) -> str:
    """A line of the progress of `select`."""
    return (
        f"Fitting {structure_in_words(text.structure, names)}"
        if isinstance(text, Fitting)
        else text
    )


def structure_in_words(structure: Structure, names: Sequence[str]) -> str:
    """`names` are those of the inputs. Shared modes come as blocks on the first."""
    parts = {
        column: _of_input([order for order, its in zip(*structure, strict=True) if its == column])
        for column in sorted(set(structure.inputs))
    }
    if len(set(parts.values())) == 1:
        return parts[structure.inputs[0]] + ", on each input" * (len(parts) > 1)
    return "; ".join(f"{words} from {quoted(names[column])}" for column, words in parts.items())


def _chosen(rows: Sequence[Candidate]) -> str:
    if len(rows) == 1:
        return "It was the first to be tried, and gave no cause to try another."
    return f"It was chosen from {len(rows)}, and fits {rows[0].fit_percent:.2f} %."


def _conditions(result: Result) -> str:
    if result._spectral:
        return ""
    return _STARTS[result.initial_state] + ", and the output drifts" * (result._trend > 1) + "."


def _of_candidate(row: Candidate, names: Sequence[str]) -> str:
    return structure_in_words(Structure(row.orders, row.inputs), names)


def _of_modal(modal: Modal) -> str:
    return in_words(modal_in_words(modal) + _of_delay(modal.delay))


def _of_input(orders: list[Order]) -> str:
    """The command gives all blocks on an input the same kind of delay."""
    dynamic = [order for order in orders if order.poles]
    delay = _of_delay(orders[0].delay)
    if len(orders) == 1:
        return in_words(_of_block(orders[0]) + delay)
    if all(order.poles == 2 and not order.integrators for order in dynamic):
        has_zeros = {order.zeros > 0 for order in dynamic}
        if len(has_zeros) == 1:
            modes = counted(len(dynamic), "mode") + " without zeros" * (not has_zeros.pop())
            rigid = [order for order in orders if not order.poles and order.integrators]
            parts = [modes, *(part for order in rigid for part in _of_block(order))]
            is_direct = any(order.zeros == order._degree for order in orders)
            return in_words(parts + ["a direct term"] * is_direct + delay)
    kinds = Counter(in_words(_of_block(order)) for order in orders)
    summed = ", plus ".join(f"{counted(count, 'block')} of {kind}" for kind, count in kinds.items())
    return ", with ".join([summed, *delay])


def _of_block(order: Order) -> list[str]:
    counts = {"pole": order.poles, "integrator": order.integrators, "zero": order.zeros}
    return [counted(count, noun) for noun, count in counts.items() if count] or ["a pure gain"]


def _of_delay(delay: float | tuple[float, float]) -> list[str]:
    return ["a delay" if isinstance(delay, tuple) else "a known delay"] * bool(delay)


def _size(row: Candidate) -> int:
    return sum(o.poles + o.zeros + 1 + isinstance(o.delay, tuple) for o in row.orders)


def _why_not(rival: Candidate, chosen: Candidate) -> str:
    lead = rival.score - chosen.score
    if rival.status:
        return f"whose fit did not converge ({rival.status})"
    if _size(rival) > _size(chosen) and rival.fit_percent > chosen.fit_percent - 0.01:
        if lead >= 0:
            return "whose extra terms gain no more than chance would"
        return "which is closer, but not by enough to trust its extra terms"
    if lead > _CLEAR_LEAD and rival.fit_percent >= chosen.fit_percent:
        return "which is as close, but scores worse once the noise and its unknowns are counted"
    if lead > _CLEAR_LEAD:
        return "which misses more than noise accounts for"
    return "but only just: the data hardly tell them apart"
