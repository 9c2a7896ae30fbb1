"""Choosing a structure when the user names none: a process model if one will do, or else modes."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from jaxbcd._cli.arguments import Block
from jaxbcd._cli.evidence import Entrant, beats
from jaxbcd._cli.structure import Channels, Structure
from jaxbcd._data import Data
from jaxbcd._fit import fit
from jaxbcd._mode_counting import growing_models
from jaxbcd._model import Model
from jaxbcd._objective import InitialState
from jaxbcd._order import Order
from jaxbcd._result import Result
from jaxbcd._transfer_function import TransferFunction
from jaxbcd._validation import compare, validate

# The count of modes stops growing after this many in a row that do not help.
_PATIENCE = 3
# A parameter within this many standard errors of zero is worth trying without.
_DOUBTFUL = 3.0
_LONGEST_DELAY = 0.2  # As a share of the record.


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
        return result

    def automatic(self, most_modes: int, zeros: int | None, finds_delay: bool) -> Result:
        """Two poles and a delay on each input; modes, if the inputs explain what that leaves."""
        channels, count = self.channels, len(self.channels.delays)
        if finds_delay:
            longest = float(f"{_LONGEST_DELAY * len(self.data) * float(self.data.dt):.2g}")
            channels = replace(channels, delays=((0.0, longest),) * count)
        process = self.fit(channels.with_blocks([Block(2, 0, None)]))
        found = validate(process, self.data)
        if found.independence.p_value < found.level:
            modal, entrant = self._count_modes(most_modes, zeros)
            if beats(entrant, self._entrant(process)):
                return self._polished(modal, zeros)
        return self._simplest(process, lambda result: self._lower_process(result, finds_delay))

    def modes(self, most: int, zeros: int | None) -> Result:
        return self._polished(self._count_modes(most, zeros)[0], zeros)

    def _polished(self, model: Model, zeros: int | None) -> Result:
        result = self.fit(model)
        return self._simplest(result, _with_fewer_zeros) if zeros is None else result

    def _count_modes(self, most: int, zeros: int | None) -> tuple[Model, Entrant]:
        self.progress("Counting modes")
        stages = self._stages(most, 2 if zeros is None else zeros)
        best, misses = next(stages), 0
        for stage in stages:
            best, misses = (stage, 0) if beats(stage[1], best[1]) else (best, misses + 1)
            if misses == _PATIENCE:
                break
        return best

    def _stages(self, most: int, zeros: int) -> Iterator[tuple[Model, Entrant]]:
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

    def _lower_process(self, result: Result, finds_delay: bool) -> Structure | None:
        """Each block without its second pole or its delay, whichever is more in doubt."""
        scores, period = _scores(result), float(self.data.dt)
        current, orders = Structure.of(result.model), []
        for index, (block, order) in enumerate(
            zip(result.model.blocks, current.orders, strict=True)
        ):
            choices: list[tuple[float, Order]] = []
            if finds_delay and order.delay:
                score = scores[f"delay[{index}]"] * (float(block.delay) > 1e-3 * period)
                choices.append((score, replace(order, delay=0.0)))
            if order.poles == 2:
                a2, a1 = np.asarray(block.den)[:2]
                score = scores[f"a2[{index}]"] * (a2 > 1e-2 * period * a1)
                choices.append((score, replace(order, poles=1)))
            elif order.poles and order.integrators:
                score = scores[f"a1[{index}]"] * (float(block.den[0]) > 1e-2 * period)
                choices.append((score, replace(order, poles=0)))
            score, lower = min(choices, key=lambda choice: choice[0], default=(np.inf, order))
            orders.append(lower if score < _DOUBTFUL else order)
        if tuple(orders) == current.orders and not result.converged:
            orders = [replace(order, poles=min(order.poles, 1)) for order in orders]
        return None if tuple(orders) == current.orders else Structure(tuple(orders), current.inputs)


def _scores(result: Result) -> dict[str, float]:
    """How many standard errors each parameter is from zero."""
    with np.errstate(all="ignore"):
        scores = np.nan_to_num(np.abs(np.asarray(result.params)) / np.asarray(result.std))
    return dict(zip(result.model.param_names, scores.tolist(), strict=True))


def _with_fewer_zeros(result: Result) -> Model | None:
    """The modes without their highest zeros, if none of those stands out from the noise."""
    blocks, scores = result.model.blocks, _scores(result)
    most = max(block.order.zeros for block in blocks)
    highest = [i for i, block in enumerate(blocks) if block.order.zeros == most]
    exact = float(result.fit_percent) > 99.999
    if not most or (not exact and any(scores[f"b{most}[{i}]"] >= _DOUBTFUL for i in highest)):
        return None
    lower = (
        TransferFunction(np.asarray(b.num)[-most:], b.den, b.delay, delay_range=b.delay_range)
        for b in blocks
    )
    return Model(lower, result.model.inputs)
