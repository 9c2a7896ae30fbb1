"""One block on each input, of rising order: the search for a response, or an unstable plant."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from jaxbcd._models.structure import Structure
from jaxbcd._records.measurements import Records, are_responses, observed_samples, time_scales
from jaxbcd._selection.channels import Channels
from jaxbcd._selection.pruning import SHARP_DAMPING
from jaxbcd._selection.scoring import Attempt
from jaxbcd._selection.search import Search

# The structures up to each of these many poles share their programs.
_CAPACITIES = (2, 8)
_MOST_IN_TIME = 4
_PATIENCE = 2
_LONGEST_DELAY = 0.05  # As a share of a time record.


def climb(search: Search, channels: Channels, most_modes: int, finds_delay: bool) -> Attempt:
    """The lowest order that leaves nothing to explain, with a delay if that saves a pole.

    A response that no such order explains gets shared modes, if they are far closer.
    """
    best, modal = _climbed(search, channels), None
    is_uniform = len(set(channels.known.values())) == 1
    if are_responses(search.criterion.records) and is_uniform and not best.is_adequate:
        modal = search.shared_modes(channels.as_modal(), most_modes)
        # Delays are slow to seek, and modes that imitate one are well damped.
        if (
            modal.is_far_closer_than(best)
            and np.median(modal.model.modes().damping) < SHARP_DAMPING
        ):
            return modal
    best = _pruned(search, best)
    is_simple = best.is_adequate and all(block.order.poles < 2 for block in best.model.blocks)
    if finds_delay and not is_simple and (longest := _longest_delay(search.criterion.records)):
        delayed = _climbed(search, channels.with_delay((0.0, float(f"{longest:.2g}"))))
        delayed = _pruned(search, delayed)
        best = delayed if search.criterion.prefers(delayed, best) else best
    if modal and not best.is_adequate and modal.is_far_closer_than(best):
        return modal
    search.note = ""
    return best


def _climbed(search: Search, channels: Channels) -> Attempt:
    rungs = _rungs(channels, search.criterion.records)
    best, misses = search.fit(*next(rungs)), 0
    while not best.is_adequate and misses < _PATIENCE and (rung := next(rungs, None)):
        attempt = search.fit(*rung)
        best, misses = (
            (attempt, 0) if search.criterion.prefers(attempt, best) else (best, misses + 1)
        )
    return best


def _pruned(search: Search, best: Attempt) -> Attempt:
    for block in range(len(best.model.blocks)):
        for change in ({"poles": 1, "zeros": 1}, {"poles": 0, "zeros": 1}):
            last = best
            while lower := _lowered(Structure.of(last.model), block, **change):
                last = search.fit(lower, best.capacity)
                if search.criterion.prefers(last, best):
                    best = last
                # A close fit that fails may only have one more term to spare.
                elif last.converged or best.is_far_closer_than(last):
                    break
    return best


def _rungs(channels: Channels, records: Records) -> Iterator[tuple[Structure, Structure]]:
    """Each structure, and its capacity. Under feedback a plant has no direct term."""
    spectral = are_responses(records)

    def of_order(poles: int) -> Structure:
        known = channels.known.items()
        return channels.with_blocks(
            [(poles, poles + o.integrators - 1 + spectral, c) for c, o in known]
        )

    most = observed_samples(records) // (12 * len(channels.known))
    most = max(1, min(most, _CAPACITIES[-1] if spectral else _MOST_IN_TIME))
    for poles in range(1, most + 1):
        yield (
            of_order(poles),
            of_order(min(most, next(size for size in _CAPACITIES if size >= poles))),
        )


def _lowered(structure: Structure, block: int, poles: int, zeros: int) -> Structure | None:
    order = structure.orders[block]
    if order.zeros < zeros or order.poles - poles < (order.integrators == 0):
        return None
    orders = list(structure.orders)
    orders[block] = replace(order, poles=order.poles - poles, zeros=order.zeros - zeros)
    return structure._replace(orders=tuple(orders))


def _longest_delay(records: Records) -> float:
    """Of a response, what would account for all the phase that it loses, and half as much again."""
    if not are_responses(records):
        return _LONGEST_DELAY * float(time_scales(records)[1])
    frf, order = records[0], np.argsort(records[0].omega)
    phase = np.unwrap(np.angle(np.asarray(frf._matrix)[order]), axis=0)
    return max(1.5 * float((phase[0] - phase[-1]).max() / np.asarray(frf.omega).max()), 0.0)
