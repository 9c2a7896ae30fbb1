"""One output as a sum of blocks, one for each mode and input, with their own delays and zeros.

The modes are counted as shared ones. Each input then keeps those that it drives.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxbcd._base.arrays import on_host
from jaxbcd._models.model import Model
from jaxbcd._models.structure import Structure
from jaxbcd._models.transfer_function import TransferFunction
from jaxbcd._records.frequency import FrequencyData
from jaxbcd._records.measurements import Records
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
    most_zeros, own, counting = 2 if zeros is None else zeros, search.criterion, search
    if own.records[0]._shape[1] > 1 and any(order.delay for order in channels.known.values()):
        delays, at_rest = _delays(search, channels, most_zeros), search.initial_state == "zero"
        records = tuple(
            _with_delayed_inputs(data, delays, at_rest) for data in on_host(own.records)
        )
        counting = _apart(search, records, None)
    elif not isinstance(own, Likelihood):
        counting = _apart(search, own.records, own.fresh)
    poles, search.note = _counted(counting, channels, most), counting.note
    start = _start(channels, poles, most_zeros)
    best = search.fit(start, start if isinstance(start, Structure) else Structure.of(start))
    best = _simplest(search, best, partial(_without_weakest, channels))
    return _simplest(search, best, with_fewer_zeros) if zeros is None else best


def _apart(search: Search, records: Records, fresh: Records | None) -> Search:
    """One whose scores do not compare with those of `search`, and so are not listed with them."""
    criterion = Likelihood(records, fresh, search.criterion.trend, search.criterion.robust)
    return replace(search, data=records, criterion=criterion, attempts=[])


def _delays(search: Search, channels: Channels, zeros: int) -> Float[np.ndarray, " inputs"]:
    """As given, or else those of the strongest mode on each input."""
    delays = np.zeros(search.criterion.records[0]._shape[1])
    if not any(order._delay_range for order in channels.known.values()):
        delays[list(channels.known)] = [order.delay for order in channels.known.values()]
        return delays
    pilot = search.fit(channels.with_modes(1, min(zeros, 1)), None).model
    delays[list(pilot.inputs)] = [float(block.delay) for block in pilot.blocks]
    return delays


def _with_delayed_inputs(data: Any, delays: Float[np.ndarray, " inputs"], at_rest: bool) -> Any:
    """Shared modes have one delay. In time these are whole samples, and shapes do the rest."""
    if isinstance(data, FrequencyData):
        advance = np.exp(1j * np.outer(data.omega, delays)).astype(data.response.dtype)
        return data._replace(response=data.response * advance.reshape(data.response.shape))
    times = np.asarray(data.times) - np.asarray(data.times)[0]
    due = times[:, None] - delays - data.dt / 2
    due = (due + data.dt) % (len(data) * data.dt) - data.dt if data.hold == "periodic" else due
    u = np.take_along_axis(data.u, np.searchsorted(times, due), axis=0)
    return data._replace(u=u * ((due > -data.dt) | (not at_rest)))


def _counted(search: Search, channels: Channels, most: int) -> Poles:
    inputs = search.criterion.records[0]._shape[1]
    if inputs == 1:
        return {0: list(search.counted_modes(channels.as_modal(), most)._denominators)}
    integrators = max(order.integrators for order in channels.known.values())
    modal = replace(Channels.of([0], None, integrators).as_modal(), rank="full")
    result = search.fit(search.counted_modes(modal, most * len(channels.known)), None).result
    assert result is not None
    with np.errstate(all="ignore"):
        ratios = np.nan_to_num(np.asarray(result.params) / np.asarray(result.std))
    # The numerators come last, by mode and then by input.
    shape = result.model.structure.modes, inputs, 2
    scores = (ratios[-np.prod(shape) :].reshape(shape) ** 2).sum(axis=-1)

    def driven(own: Float[np.ndarray, " modes"]) -> list[Denominator]:
        strongest = np.argsort(-own)[: np.clip(np.sum(own > BY_CHANCE), 1, most)]
        return list(result.model._denominators[np.sort(strongest)])

    return {column: driven(scores[:, column]) for column in channels.known}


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
    """A counted mode may have imitated what a block has of its own, such as a delay."""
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
