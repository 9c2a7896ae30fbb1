"""Which signals are inputs, outputs and references, by their names and by their samples."""

import re
from collections.abc import Sequence
from itertools import permutations
from typing import NamedTuple

import numpy as np
from jaxtyping import Real

from jaxbcd._files.names import stem, words_of
from jaxbcd._files.records.causality import FEWEST_SAMPLES, MOST_SIGNALS, Causality
from jaxbcd._files.table import Column

Signals = dict[int, Real[np.ndarray, " rows"]]  # By column, with NaN for what is missing.

_PROCESS_VALUE = r"pv|process ?(value|variable)|ist(wert)?"
_CONTROLLER_OUTPUT = r"op|co|cv|mv|out|output|stell(wert|grösse|grad)"
_SET_POINT = r"sp|sv|set ?point|ref|reference|target|desired|soll(wert)?|consigne|^r$"
# A clock or a counter takes its usual step this often, even if it wraps or skips.
_REGULAR = 0.8


class Roles(NamedTuple):
    inputs: Sequence[int]
    outputs: Sequence[int]
    references: Sequence[int] = ()


def is_set_point(column: Column) -> bool:
    return _is_called(column, _SET_POINT)


def roles_in_names(columns: list[Column], signals: Sequence[int]) -> Roles | None:
    """By the terms of process control. Beside a PV, the "output" is that of the controller."""
    references = [i for i in signals if is_set_point(columns[i])]
    rest = [i for i in signals if i not in references]
    # In predictive control, CV is the controlled variable.
    for measured, moved in ((_PROCESS_VALUE, _CONTROLLER_OUTPUT), ("cv", "mv")):
        if outputs := [i for i in rest if _is_called(columns[i], measured)]:
            others = [i for i in signals if i not in outputs]
            named = [i for i in rest if i in others and _is_called(columns[i], moved)]
            if inputs := named or others * (len(others) == 1 and measured == _PROCESS_VALUE):
                return Roles(inputs, outputs, [i for i in references if i not in inputs])
    return None


def _is_called(column: Column, form: str) -> bool:
    # The unit mV is no manipulated variable.
    words = " ".join(words_of(re.sub(r"(?<![A-Za-z])mV\b", "", stem(column))))
    return bool(re.search(rf"\b(?:{form})\b", words))


def moving(signals: Signals) -> Signals:
    """Without those that are constant, or that step on as clocks and counters do."""

    def moves(values: np.ndarray) -> bool:
        steps = np.diff(values[np.isfinite(values)].astype(float))
        if not steps.any():
            return False
        usual = np.median(steps)
        return usual <= 0 or np.mean(abs(steps - usual) < 0.01 * usual) < _REGULAR

    return {index: values for index, values in signals.items() if moves(values)}


def roles_in_samples(signals: Signals, set_points: Sequence[int] = ()) -> Roles | None:
    """None where the evidence is weak. `set_points` are the signals that are named so."""
    indices = list(signals := moving(signals))
    if not (links := _causality(signals)):
        return None

    def roles(*sides: Sequence[int]) -> Roles:
        return Roles(*([indices[i] for i in side] for side in sides))

    everyone = range(len(indices))
    tracked = [
        (r, y) for r, y in permutations(everyone, 2) if links.tracks(y, r) and links.drives(r, y)
    ]
    loops = [
        (u, y, r)
        for r, y in tracked
        for u in everyone
        if u not in (r, y) and links.controls(u, r, y)
    ]
    if loops:
        return roles(*([i] for i in loops[0])) if len(loops) == 1 else None
    sources = links.sources()
    driven = links.driven_by(sources)
    # A set point drives both ends of a plant, and it is not known which end is which.
    followed = {r for r, _ in tracked} | {i for i in everyone if indices[i] in set_points}
    if not driven or any(len(links.driven_by([r])) > 1 for r in followed):
        return None
    return roles(sources, driven) if links.is_complete(sources, driven) else None


def is_in_the_loop(signals: Signals, reference: int, roles: Roles) -> bool:
    """Whether a set point moves an input. In manual it rests, or follows the process value."""
    for pair in ((drive, output) for drive in roles.inputs for output in roles.outputs):
        loop = moving({index: signals[index] for index in (reference, *pair)})
        if len(loop) == 3 and (links := _causality(loop)) and links.moves(0, 1, known=2):
            return True
    return False


def _causality(signals: Signals) -> Causality | None:
    if not 2 <= len(signals) <= MOST_SIGNALS:
        return None
    table = np.column_stack(list(signals.values())).astype(float)
    table = table[np.isfinite(table).all(axis=1)]
    if len(table) < max(FEWEST_SAMPLES, 5 * len(signals)):
        return None
    with np.errstate(all="ignore"):
        scales = table.std(axis=0)
    return Causality(table) if np.all((scales > 0) & np.isfinite(scales)) else None
