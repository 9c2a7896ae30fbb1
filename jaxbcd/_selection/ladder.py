"""One block on each input, of rising order: the search for a response, or an unstable plant."""

from collections.abc import Collection, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from jaxbcd._base.arrays import on_host
from jaxbcd._fitting.response_faults import with_faults_of_responses
from jaxbcd._models.modal import Modal
from jaxbcd._models.structure import Structure
from jaxbcd._records.measurements import Records, are_responses, observed_samples, time_scales
from jaxbcd._results.result import Result
from jaxbcd._selection.channels import Channels
from jaxbcd._selection.likelihood import Likelihood
from jaxbcd._selection.pruning import CLOSE_FIT_PERCENT, RESONANT_DAMPING, SHARP_DAMPING
from jaxbcd._selection.scoring import Attempt, structure_of
from jaxbcd._selection.search import Search
from jaxbcd._start.delays import impulse_peak, top_of_band

# The structures up to each of these many poles share their programs.
_CAPACITIES = (2, 8)
_MOST_IN_TIME = 4
_PATIENCE = 2
_LONGEST_DELAY = 0.05  # As a share of a time record.
# In radians at the top of the band: more than the most poles could lag, at a quarter turn each.
_LONG_DELAY = _CAPACITIES[-1] * np.pi / 2
# In the odds of its power. Beats between modes also make late peaks, but none twice as high.
_STANDS_OUT = 4.0


def climb(search: Search, channels: Channels, most_modes: int, seeks: Collection[str]) -> Attempt:
    """The lowest order that leaves nothing to explain, with any delay or integrator it `seeks`.

    A response gets shared modes if it rings on several inputs, or if those are far closer.
    """
    records, modal = search.criterion.records, None
    may_share = are_responses(records) and len(set(channels.known.values())) == 1
    longest, is_long = _longest_delay(records) if "delay" in seeks else (0.0, False)
    delayed = channels.with_delay((0.0, float(f"{longest:.2g}"))) if longest else channels
    if may_share and len(channels.known) > 1 and not is_long:
        modal = search.shared_modes(channels.as_modal(), most_modes)
        if modal.converged and _rings(modal) and (modal.is_adequate or _is_close(search, modal)):
            return modal

    best = _climbed(search, channels)
    if is_long and not (best.is_adequate and _is_close(search, best)):
        rival = _climbed(search, delayed)
        if search.criterion.prefers(rival, best):
            best, channels = rival, delayed
    if may_share and not modal and _may_lack_modes(search, best):
        modal = search.shared_modes(channels.as_modal(), most_modes)
    # Delays are slow to seek, and modes that imitate one are well damped.
    if modal and not best.is_adequate and modal.is_far_closer_than(best) and _rings(modal):
        return modal

    best = _pruned(search, best, seeks)
    if longest and channels is not delayed and _may_lack_a_delay(search, best):
        rival = _pruned(search, _climbed(search, delayed), seeks)
        best = rival if search.criterion.prefers(rival, best) else best
    best = best if best.converged else _converged_instead(search, best)
    if modal and _may_lack_modes(search, best) and modal.is_far_closer_than(best):
        return modal
    search.note = ""
    return best


def with_faults_named(search: Search, chosen: Attempt, most_modes: int) -> Attempt:
    """A structure that was chosen for a faulty response is no test, so it is chosen anew."""

    def refit(records: Records) -> Result:
        criterion = Likelihood(records, None, 0, search.criterion.robust)
        own = Search(records, criterion, None, "zero", lambda _: None)
        (outputs, inputs), seeks = records[0]._shape, {"delay", "integrators"}
        if outputs > 1:
            found = own.shared_modes(Modal(), most_modes)
        else:
            found = climb(own, Channels.of(range(inputs), None, 0), most_modes, seeks)
        assert found.result is not None
        return found.result

    assert chosen.result is not None
    records = search.criterion.records
    return chosen._replace(result=with_faults_of_responses(chosen.result, records, refit))


def _is_close(search: Search, attempt: Attempt) -> bool:
    return search.criterion.fit_percent(attempt) >= CLOSE_FIT_PERCENT


def _rings(attempt: Attempt) -> bool:
    return bool(np.median(attempt.model.modes().damping) < SHARP_DAMPING)


def _may_lack_modes(search: Search, attempt: Attempt) -> bool:
    """Beside a close fit with no resonance, modes would only imitate strays and non-linearity."""
    resonates = np.any(abs(np.asarray(attempt.model.modes().damping)) < RESONANT_DAMPING)
    return not attempt.is_adequate and bool(resonates or not _is_close(search, attempt))


def _may_lack_a_delay(search: Search, attempt: Attempt) -> bool:
    """Poles imitate one in a time record. In a response it takes zeros in the right half-plane."""
    blocks = attempt.model.blocks
    if not attempt.is_adequate:
        return True
    if not are_responses(search.criterion.records):
        return any(block.order.poles > 1 for block in blocks)
    return any(np.any(np.roots(np.asarray(block.num)).real > 0) for block in blocks)


def _converged_instead(search: Search, failed: Attempt) -> Attempt:
    """The best close fit that converged. What one that failed adds to it is not determined."""
    sound = [a for a in search.attempts if a.converged and a.capacity and _is_close(search, a)]
    return sound[np.argmin(search.criterion.scores(sound))] if sound else failed


def _climbed(search: Search, channels: Channels) -> Attempt:
    rungs = _rungs(channels, search.criterion.records)
    best, misses = search.fit(*next(rungs)), 0
    while not best.is_adequate and misses < _PATIENCE and (rung := next(rungs, None)):
        attempt = search.fit(*rung)
        best, misses = (
            (attempt, 0) if search.criterion.prefers(attempt, best) else (best, misses + 1)
        )
    return best


def _pruned(search: Search, best: Attempt, seeks: Collection[str]) -> Attempt:
    """Without the poles and zeros that are not missed, and with integrators for unseen poles."""
    # The way to a simple model can lead through one that has not converged.
    lowest = best
    for block in range(len(best.model.blocks)):
        for change in ((1, 1, 0), (0, 1, 0), (1, 0, 1)):
            last = lowest
            while lower := _lowered(Structure.of(last.model), block, *change):
                if change[-1] and not (
                    "integrators" in seeks and _may_integrate(search, last, block)
                ):
                    break
                known = (
                    a for a in search.attempts if a.capacity and structure_of(a.model) == lower
                )
                last = next(known, None) or search.fit(lower, best.capacity)
                lowest = last if search.criterion.beats(last, lowest) else lowest
                if search.criterion.prefers(last, best):
                    best = lowest = last
                # One that fails, or that loses by chance, may only have one more term to spare.
                elif (last.converged and not last.is_adequate) or best.is_far_closer_than(last):
                    break
    return best


def _may_integrate(search: Search, attempt: Attempt, block: int) -> bool:
    """Whether a block has a pole below the lines of a response. A known gain rules that out."""
    if not are_responses(records := search.criterion.records) or search.fixed or search.bounds:
        return False
    poles = np.roots(np.trim_zeros(np.nan_to_num(attempt.model.blocks[block].den), "b"))
    return bool(np.any(abs(poles) < min(np.min(frf.omega) for frf in on_host(records))))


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


def _lowered(
    structure: Structure, block: int, poles: int, zeros: int, integrators: int
) -> Structure | None:
    """With fewer `poles` and `zeros`, and more `integrators`."""
    order = structure.orders[block]
    integrators += order.integrators
    if order.zeros < zeros or order.poles - poles < (integrators == 0):
        return None
    orders = list(structure.orders)
    orders[block] = replace(
        order, poles=order.poles - poles, zeros=order.zeros - zeros, integrators=integrators
    )
    return structure._replace(orders=tuple(orders))


def _longest_delay(records: Records) -> tuple[float, bool]:
    """Of a response, a little beyond the peak of its impulse response; and whether that is long."""
    if not are_responses(records):
        return _LONGEST_DELAY * float(time_scales(records)[1]), False
    frf = on_host(records[0])
    order = np.argsort(frf.omega)
    omega, weighted = frf.omega[order], frf._matrix * (1 if frf._factors is None else frf._factors)
    # Beyond a turn of phase from one line to the next, a delay is not told from a shorter one.
    unaliased = 1.8 * np.pi / np.median(np.diff(np.unique(np.r_[0, omega])))

    def of_channel(lines: Any) -> tuple[float, bool]:
        top = top_of_band(lines, omega)
        early, late = (impulse_peak(lines, omega, 0, end) for end in (_LONG_DELAY / top, unaliased))
        is_long = bool(late[1] * (1 - early[1]) > _STANDS_OUT * early[1] * (1 - late[1]))
        # Zeros can bring the peak forward, by less than half a turn.
        return float(1.1 * (late if is_long else early)[0] + np.pi / top), is_long

    longest, are_long = zip(
        *map(of_channel, weighted[order].reshape(len(omega), -1).T), strict=True
    )
    return max(longest), any(are_long)
