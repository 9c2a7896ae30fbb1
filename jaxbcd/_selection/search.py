"""Choosing a structure when the user names none: a process model if one will do, or else modes."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from jaxbcd._fitting.fit import fit
from jaxbcd._models.model import Model
from jaxbcd._objective import InitialState
from jaxbcd._records.data import Data
from jaxbcd._results.result import Result
from jaxbcd._selection.evidence import Entrant, are_resolved, beats, is_far_closer
from jaxbcd._selection.mode_counting import growing_models
from jaxbcd._selection.pruning import with_fewer_zeros, with_lower_orders
from jaxbcd._selection.structure import Block, Channels, Structure
from jaxbcd._validation import compare, validate

# The count of modes stops growing after this many in a row that do not help.
_PATIENCE = 3
_CLOSE_FIT_PERCENT = 95.0
_RESONANT_DAMPING = 0.5
_LONG_DELAY, _LONGEST_DELAY = 0.05, 0.2  # As shares of the record.

_Stage = tuple[Model, Entrant]


class Attempt(NamedTuple):
    structure: Structure
    fit_percent: float


@dataclass
class Search:
    """Fits structures to one record, tells `progress` of each, and lists them in `attempts`."""

    data: Data
    channels: Channels
    offset: bool
    initial_state: InitialState
    progress: Callable[[str], None]
    attempts: list[Attempt] = field(default_factory=list)

    def fit(self, start: Structure | Model) -> Result:
        structure = Structure.of(start) if isinstance(start, Model) else start
        self.progress(f"Fitting {structure}")
        result = fit(
            self.data,
            start if isinstance(start, Model) else start.orders,
            inputs=None if isinstance(start, Model) else start.inputs,
            offset=self.offset,
            initial_state=self.initial_state,
        )
        self.attempts.append(Attempt(structure, float(result.fit_percent)))
        self.progress(f"  fit {float(result.fit_percent):.2f} %, {result.status}")
        return result

    def automatic(self, most_modes: int, zeros: int | None, finds_delay: bool) -> Result:
        """Two poles and a delay on each input; modes, if the inputs explain what that leaves."""
        process = self._process(finds_delay)
        if self._leaves_room_for_modes(process):
            leaders, holder = self._count_modes(most_modes, zeros), self._entrant(process)
            if beats(leaders[-1][1], holder):
                modal = self._polished(leaders, zeros)
                if modal.converged or is_far_closer(self._entrant(modal), holder):
                    return modal
        period = float(self.data.dt)
        return self._simplest(process, lambda last: with_lower_orders(last, period, finds_delay))

    def modes(self, most: int, zeros: int | None) -> Result:
        return self._polished(self._count_modes(most, zeros), zeros)

    def _process(self, finds_delay: bool) -> Result:
        blocks, duration = [Block(2, 0, None)], len(self.data) * float(self.data.dt)
        if not finds_delay:
            return self.fit(self.channels.with_blocks(blocks))
        delays = ((0.0, float(f"{_LONGEST_DELAY * duration:.2g}")),) * len(self.channels.delays)
        delayed = self.fit(replace(self.channels, delays=delays).with_blocks(blocks))
        if max(float(block.delay) for block in delayed.model.blocks) < _LONG_DELAY * duration:
            return delayed
        # With a free initial state, a long delay can imitate a slow pole: it must earn its place.
        prompt = self.fit(self.channels.with_blocks(blocks))
        is_close = prompt.converged and prompt.fit_percent >= _CLOSE_FIT_PERCENT
        wins = is_far_closer if is_close else beats
        return delayed if wins(self._entrant(delayed), self._entrant(prompt)) else prompt

    def _leaves_room_for_modes(self, process: Result) -> bool:
        """Beside a close fit with no resonance, modes would only imitate drift or non-linearity."""
        resonates = np.any(np.asarray(process.model.modes().damping) < _RESONANT_DAMPING)
        if process.fit_percent >= _CLOSE_FIT_PERCENT and not resonates:
            return False
        found = validate(process, self.data)
        return found.independence.p_value < found.level

    def _polished(self, leaders: list[_Stage], zeros: int | None) -> Result:
        """The last leader's fit; if that fails, an earlier one's that is nearly as close."""
        result = self.fit(leaders[-1][0])
        for model, entrant in leaders[-2::-1][:_PATIENCE]:
            if result.converged or is_far_closer(leaders[-1][1], entrant):
                break
            if (smaller := self.fit(model)).converged:
                result = smaller
        return self._simplest(result, with_fewer_zeros) if zeros is None else result

    def _count_modes(self, most: int, zeros: int | None) -> list[_Stage]:
        """The models that were each the best so far."""
        self.progress("Counting modes")
        stages = self._stages(most, 2 if zeros is None else zeros)
        leaders, misses = [next(stages)], 0
        previous = leaders[0][1]
        for model, entrant in stages:
            # Any drift or non-linearity is imitated by a second mode on top of the first.
            credible = are_resolved(model, self.data) or is_far_closer(entrant, previous)
            previous = entrant
            if credible and beats(entrant, leaders[-1][1]):
                leaders.append((model, entrant))
                misses = 0
            elif (misses := misses + 1) == _PATIENCE:
                break
        return leaders

    def _stages(self, most: int, zeros: int) -> Iterator[_Stage]:
        data, state = self.data, self.initial_state
        if any(self.channels.delays) or any(self.channels.integrators):
            # Each size compiles anew, so this stops at the first that does not help.
            previous = None
            for count in range(1, most + 1):
                result = self.fit(self.channels.with_modes(count, zeros))
                entrant = self._entrant(result)
                if previous is not None and not beats(entrant, previous):
                    return
                yield result.model, entrant
                previous = entrant
            return
        for stage in growing_models((data,), most, zeros, None, self.offset, state):
            found = compare(stage.padded, data, state, self.offset)
            self.attempts.append(Attempt(Structure.of(stage.model), found.fit_percent))
            self.progress(f"  {len(stage.model.blocks)} mode(s): fit {found.fit_percent:.2f} %")
            yield stage.model, Entrant(found, stage.unknowns)

    def _entrant(self, result: Result) -> Entrant:
        return Entrant(compare(result, self.data, "fitted", None), int(result._evidence.unknowns))

    def _simplest(
        self, result: Result, simpler: Callable[[Result], Structure | Model | None]
    ) -> Result:
        """Drop terms for as long as the data do not miss them."""
        best = result
        while (start := simpler(result)) is not None:
            result = self.fit(start)
            if beats(self._entrant(best), self._entrant(result)):
                break
            best = result if result.converged or not best.converged else best
        return best
