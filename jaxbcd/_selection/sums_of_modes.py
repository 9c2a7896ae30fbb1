"""One output as a sum of blocks, one for each mode and input, with their own delays and zeros.

The modes of each input are counted as `Modal()` counts them.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from jaxtyping import Float

from jaxbcd._base.arrays import on_host
from jaxbcd._models.model import Model
from jaxbcd._models.order import Order
from jaxbcd._models.structure import Structure
from jaxbcd._models.transfer_function import TransferFunction
from jaxbcd._objective import predict
from jaxbcd._records.measurements import Records, are_responses, of_input
from jaxbcd._results.result import Result
from jaxbcd._results.spare_terms import BY_CHANCE
from jaxbcd._selection.channels import Channels
from jaxbcd._selection.likelihood import Likelihood
from jaxbcd._selection.pruning import gain_scores, with_fewer_zeros
from jaxbcd._selection.scoring import Attempt
from jaxbcd._selection.search import Search

Denominator = Float[np.ndarray, " 3"]
# Those of the modes on each input.
Poles = dict[int, list[Denominator]]


def sum_of_modes(search: Search, channels: Channels, most: int, zeros: int | None) -> Attempt:
    """With no `zeros`, the data choose them."""
    records = search.criterion.records

    def fitted(poles: Poles) -> Attempt:
        start = _start(channels, poles, 2 if zeros is None else zeros)
        whole = search.fit(start, start if isinstance(start, Structure) else Structure.of(start))
        return _simplest(search, whole, partial(_without_weakest, channels))

    def counted(seen_by: Callable[[int], Records]) -> Poles:
        search.note = ""
        return {c: _counted(search, seen_by(c), c, o, most) for c, o in channels.known.items()}

    best = fitted(counted(lambda _: records))
    if len(channels.known) > 1 and not are_responses(records):
        # At first, the response to the other inputs was noise that could hide a mode.
        poles = counted(partial(_without_other_inputs, search, best))
        own = [
            c for c, b in zip(best.model.inputs, best.model.blocks, strict=True) if b.order.poles
        ]
        if any(len(poles[column]) > own.count(column) for column in poles):
            best = rival if search.criterion.prefers(rival := fitted(poles), best) else best
    return _simplest(search, best, with_fewer_zeros) if zeros is None else best


def _counted(
    search: Search, records: Records, column: int, known: Order, most: int
) -> list[Denominator]:
    own, counting = search.criterion, search
    if (has_others := records[0]._shape[1] > 1) or not isinstance(own, Likelihood):
        # These scores do not compare with those of the search, so the attempts stay apart.
        records = tuple(of_input(data, column) for data in records)
        criterion = Likelihood(records, None if has_others else own.fresh, own.trend, own.robust)
        counting = replace(search, data=records, criterion=criterion, attempts=[])
    model = counting.counted_modes(Channels({0: known}).as_modal(), most)
    search.note = counting.note
    return list(model._denominators)


def _without_other_inputs(search: Search, fit: Attempt, column: int) -> Records:
    """The time records, less what a fit puts down to anything but this input."""
    assert fit.result is not None
    records, state = on_host(search.criterion.records), fit.result.initial_state
    is_other = np.arange(records[0]._shape[1]) != column
    idle = tuple(data._replace(u=data.u * is_other) for data in records)
    options = search.criterion.trend, state, fit.result._known, fit.capacity, search.stable
    others = on_host(predict(fit.model, idle, *options))
    return tuple(data._replace(y=data.y - y) for data, y in zip(records, others, strict=True))


def _start(channels: Channels, poles: Poles, zeros: int) -> Structure | Model:
    """A delay that was counted with, and that complex shapes partly imitate, is sought anew."""
    parts = [
        Channels({column: known}).with_modes(len(poles[column]), zeros)
        for column, known in channels.known.items()
    ]
    orders, inputs = (sum(fields, ()) for fields in zip(*parts, strict=True))
    if any(order._delay_range for order in orders):
        return Structure(orders, inputs)
    dens = (den for column in channels.known for den in poles[column])
    blocks = (
        TransferFunction(
            np.zeros(order.zeros + 1),
            next(dens) if order.poles else np.eye(order.integrators + 1)[0],
            order.delay,
        )
        for order in orders
    )
    return Model(blocks, inputs)


def _without_weakest(channels: Channels, result: Result) -> Structure | Model | None:
    """A counted mode may have imitated a delay, or belong to another input that is like its own."""
    blocks, inputs, scores = result.model.blocks, result.model.inputs, gain_scores(result)
    modes = [index for index, block in enumerate(blocks) if block.order.poles]
    others = [i for i in modes if sum(inputs[j] == inputs[i] for j in modes) > 1]
    weakest = min(others, key=scores.__getitem__, default=None)
    if weakest is None or (scores[weakest] > BY_CHANCE and result.converged):
        return None
    poles = {
        column: [np.asarray(blocks[i].den) for i in modes if inputs[i] == column and i != weakest]
        for column in channels.known
    }
    return _start(channels, poles, max(block.order.zeros for block in blocks))


def _simplest(
    search: Search, best: Attempt, simpler: Callable[[Result], Structure | Model | None]
) -> Attempt:
    """Drop terms for as long as the data do not miss them."""
    last = best
    while last.result and (start := simpler(last.result)) is not None:
        last = search.fit(start, last.capacity)
        if search.criterion.prefers(last, best):
            best = last
        elif last.converged or best.is_far_closer_than(last):
            break
    return best
