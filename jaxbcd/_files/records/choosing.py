"""Choosing the columns of a time record: as the user says, or by a safe default."""

import re
from typing import Any, NamedTuple

from jaxbcd._base.messages import Message, flag, joined, option
from jaxbcd._files.names import is_axis, is_time, may_be_time, stem
from jaxbcd._files.options import OpenQuestion, Options
from jaxbcd._files.records.causality import FEWEST_SAMPLES, MOST_SIGNALS
from jaxbcd._files.records.finding import contents, find_all, find_one, key_for, named, refusal
from jaxbcd._files.records.roles import (
    Roles,
    Signals,
    is_in_the_loop,
    is_set_point,
    moving,
    roles_in_names,
    roles_in_samples,
)
from jaxbcd._files.records.tidying import tidied
from jaxbcd._files.table import RISING, Column, Table, label, listed, quoted

_LETTER = re.compile(r"[uyY][ _]?\d*")
_UNCLEAR = Message(f"It is not clear which columns to use. Set {option('inputs', 'output')}.")


class Choice(NamedTuple):
    inputs: list[int]
    outputs: list[int]
    references: list[int]
    time: list[int]  # None, one, or a column of dates and one of clock times.


def choose(table: Table, options: Options, notices: list[str]) -> Choice:
    columns, given = table.columns, _as_given(table, options)
    taken = {index for indices in given for index in indices}
    free = [index for index in range(len(columns)) if index not in taken]
    clocks = [i for i in free if is_time(columns[i], i) or may_be_time(columns[i])]
    axes = [index for index in free if index not in clocks and is_axis(columns[index])]
    others = [index for index in free if index not in clocks and index not in axes]
    candidates = _candidates(table, given, others, axes)
    time = _default_time(table, options, given.time, clocks, notices)
    if time is None:
        raise _question_of_time(table, given, candidates, clocks, axes)
    if (signals := _default_signals(columns, given, candidates)) is None:
        raise _question(table, [_UNCLEAR], _likely_signals(table, given, candidates, time))
    if not (given.inputs or given.outputs):
        signals = _in_their_direction(table, Roles(*signals), candidates, time, notices)
    choice = Choice(*signals, given.references, time)
    for index in (*choice.inputs, *choice.outputs, *choice.references):
        if columns[index].kind in ("date", "clock", "complex"):
            fault = "is complex" if columns[index].kind == "complex" else "holds times"
            raise refusal(table, f"The {label(columns, index)} {fault}. Choose a real signal.")
    guessed = [index for index in (*choice.inputs, *choice.outputs) if index not in taken]
    unused = [i for i in others if i not in guessed and columns[i].name and not columns[i].spare]
    if guessed:
        _check_guess(table, choice, guessed, bool(unused or axes), notices)
        for index in [i for i in unused if is_set_point(columns[i]) and not given.references][:1]:
            notices.append(
                Message(
                    f"If the loop was closed, set {option('reference')} to its set point, such as "
                    f"{label(columns, index)}."
                )
            )
    return choice


def _as_given(table: Table, options: Options) -> Choice:
    keys = options.inputs, options.output, options.reference
    time = [] if options.time is None else [find_one(table, options.time, "time")]
    given = Choice(*(find_all(table, role) for role in keys), time)  # type: ignore[call-arg]
    chosen = [index for indices in given for index in indices]
    if len(set(chosen)) < len(chosen):
        repeated = next(index for index in chosen if chosen.count(index) > 1)
        name = table.columns[repeated].name
        remedy = "Choose it once."
        if name.isdigit() and int(name) != repeated:
            remedy = (
                f"{name} is both the name of column {repeated} and a number, and names come "
                "first. Choose all the signals by name."
            )
        raise refusal(table, f"The {label(table.columns, repeated)} is chosen twice. {remedy}")
    return given


def _candidates(table: Table, given: Choice, others: list[int], axes: list[int]) -> list[int]:
    """The columns that a default may take as signals."""
    columns, needed = table.columns, (not given.inputs) + (not given.outputs)
    # Among named columns, one with no name is a row index.
    has_names = any(column.name for column in columns)
    numbers = [
        index
        for index in others
        if columns[index].kind == "number" and (columns[index].name or index or not has_names)
    ]
    plain = [index for index in numbers if not columns[index].spare]
    if len(numbers) >= needed:
        return plain if len(plain) >= needed else numbers
    message = "It has too few columns of numbers. Save an input and an output in one file."
    if axes:
        message += Message(
            f" The {label(columns, axes[0])} rises evenly, as time or a counter does. If "
            f"it is a signal all the same, set {option('inputs', 'output')}."
        )
    raise refusal(table, message)


def _default_signals(
    columns: list[Column], given: Choice, candidates: list[int]
) -> tuple[list[int], list[int]] | None:
    ins, outs = given.inputs, given.outputs
    # A capital U is a voltage, unless it comes with a Y.
    letter = "[uU]" if any(stem(columns[i]) in ("y", "Y") for i in (*candidates, *outs)) else "u"

    def named_like(role: str, letters: str) -> list[int]:
        form = re.compile(rf"{letters}[ _]?\d*|(?i:{role})[^.]*")
        return [
            i for i in candidates if columns[i].role == role or form.fullmatch(stem(columns[i]))
        ]

    inputlike = named_like("input", letter)
    if not outs:
        others = [index for index in candidates if index not in inputlike]
        if len(others) == 1:
            outs = others
        elif len(candidates) == (1 if ins else 2):
            outs = candidates[-1:]
        elif ins or inputlike:
            outs = named_like("output", "[yY]")
    rest = [index for index in candidates if index not in outs]
    if not ins and outs:
        ins = rest if len(rest) == 1 else [index for index in rest if index in inputlike]
    return (ins, outs) if ins and outs else None


def _default_time(
    table: Table, options: Options, given: list[int], clocks: list[int], notices: list[str]
) -> list[int] | None:
    """The time column, after that of its dates; no column if a period serves; None if unclear."""
    columns = table.columns
    surest = [index for index in clocks if is_time(columns[index], index)] or clocks
    surest = [index for index in surest if not columns[index].spare] or surest
    if options.dt is not None or options.rate is not None:
        if surest:
            name = "dt" if options.rate is None else "rate"
            notices.append(
                Message(f"The {name} option", flag(name))
                + f" is used in place of {label(columns, surest[0])}."
            )
            # A period is how a user keeps the order of a countdown, so the rows stay as they are.
            if columns[surest[0]].trend == "falls":
                notices.append(
                    Message(
                        "That time falls, but the rows were read from the first. If the newest "
                        f"sample comes first, leave out {option('dt')} and {option('rate')}."
                    )
                )
        return []
    if table.period and (given or surest) in ([], [table.period.counter]):
        return []
    stamps = sorted({*given, *surest}, key=lambda index: columns[index].kind != "date")
    pair = [index for index in stamps if columns[index].kind in ("date", "clock")]
    is_pair = [columns[index].kind for index in pair] == ["date", "clock"]
    if is_pair and set(given or surest) <= set(pair):
        return pair
    return given or surest if len(given or surest) == 1 else None


def _question_of_time(
    table: Table, given: Choice, candidates: list[int], clocks: list[int], axes: list[int]
) -> ValueError:
    """With the question of the signals, if they are open too."""
    columns = table.columns
    causes: list[str] = [
        Message(
            f"{'Several columns look' if clocks else 'No column looks'} like time. Set "
            f"{option('time')} to the time column, or {option('dt')} to the sampling period."
        )
    ]
    # Time may have a name in any language, but it rises evenly or comes first.
    rising = [
        index
        for index in candidates
        if columns[index].trend == "steady"
        or (index == candidates[0] and columns[index].trend in (*RISING, "stairs"))
    ][:1]
    stamps = [i for i in clocks if columns[i].trend or columns[i].kind != "number"]
    stamps = stamps or [i for i in (*axes, *rising) if columns[i].trend != "counts" and not clocks]
    suggestion: dict[str, Any] = {"time": key_for(table, stamps[0])} if stamps else {"dt": 1}
    if not stamps:
        causes.append("A period of 1 counts time in samples.")
    elif not columns[stamps[0]].name:
        causes.append(Message(f"If it is a frequency response, set {option('frequency')} instead."))
    candidates = [index for index in candidates if index not in stamps[:1]]
    if len(candidates) < (not given.inputs) + (not given.outputs):
        causes.append(f"If {label(columns, stamps[0])} is time, there are too few signals.")
        return _question(table, causes, None)
    if _default_signals(columns, given, candidates):
        return _question(table, causes, suggestion)
    signals = _likely_signals(table, given, candidates, stamps[:1])
    return _question(table, [*causes, _UNCLEAR], signals and suggestion | signals)


def _question(table: Table, causes: list[str], suggestion: dict[str, Any] | None) -> ValueError:
    """People paste a suggestion, so there is none where the evidence is weak."""
    message = joined([*causes, contents(table)])
    return OpenQuestion(message, suggestion) if suggestion else ValueError(message)


def _likely_signals(
    table: Table, given: Choice, candidates: list[int], time: list[int]
) -> dict[str, Any] | None:
    """The options for the roles that the names or the samples show, and the user left open."""
    columns = table.columns
    indices = sorted({*candidates, *given.inputs, *given.outputs, *given.references})
    if len(indices) > MOST_SIGNALS:
        return None
    signals = _samples(table, indices, time)
    varying = list(moving(signals)) or indices
    if roles := roles_in_names(columns, varying):
        active = [i for i in roles.references if signals and is_in_the_loop(signals, i, roles)]
        roles = roles._replace(references=active)
    else:
        roles = roles_in_samples(signals, [i for i in indices if is_set_point(columns[i])])
    if roles is None or any(
        not set(ours) <= set(found) for ours, found in zip(given[:2], roles, strict=False)
    ):
        return None
    return _as_options(table, given, roles)


def _as_options(table: Table, given: Choice, roles: Roles) -> dict[str, Any] | None:
    suggestion: dict[str, Any] = {}
    for name, ours, found in zip(("inputs", "output", "reference"), given, roles, strict=False):
        keys = [key_for(table, index) for index in found if index not in given.references]
        if keys and not ours:
            suggestion[name] = keys if len(keys) > 1 else keys[0]
        elif not ours and name != "reference":
            return None
    return suggestion


def _samples(table: Table, indices: list[int], time: list[int]) -> Signals:
    """Empty, if they cannot be read together. That is told once the user has chosen."""
    if len(indices) > MOST_SIGNALS:
        return {}
    try:
        samples = tidied(table.load(indices, time, maskable=indices), [])
    except ValueError:
        return {}
    return dict(zip(indices, samples.signals, strict=True))


def _in_their_direction(
    table: Table, default: Roles, candidates: list[int], time: list[int], notices: list[str]
) -> tuple[list[int], list[int]]:
    """The default signals, exchanged if their names or their samples show that they should be."""
    columns, kept = table.columns, (list(default.inputs), list(default.outputs))
    if len(candidates) == 2 and (roles := roles_in_names(columns, candidates)):
        return list(roles.inputs), list(roles.outputs)
    chosen = [columns[index] for index in (*default.inputs, *default.outputs)]
    if any(column.role or _LETTER.fullmatch(stem(column)) for column in chosen):
        return kept
    signals = _samples(table, candidates, time)
    roles = roles_in_samples(signals, [i for i in candidates if is_set_point(columns[i])])
    is_by_name = any(re.match("(?i)input|output", stem(column)) for column in chosen)
    if roles and set(default.outputs) & set(roles.inputs):
        driver = label(columns, next(i for i in default.outputs if i in roles.inputs))
        if not is_by_name and len(candidates) == 2:
            notices.append(f"The samples show that {driver} drives the other signal.")
            return list(roles.inputs), list(roles.outputs)
        cause = f"The samples show that {driver} is an input. A controller's output is one."
        raise _question(table, [cause, _UNCLEAR], _as_options(table, Choice([], [], [], []), roles))
    if not (roles or is_by_name) and any(len(x) >= FEWEST_SAMPLES for x in signals.values()):
        first, second = (label(columns, side[0]) for side in kept)
        notices.append(
            Message(
                f"The samples do not show which signal drives which. Took {first} as input and "
                f"{second} as output, by their order. Set {option('inputs', 'output')} to choose."
            )
        )
    return kept


def _check_guess(
    table: Table, choice: Choice, guessed: list[int], had_others: bool, notices: list[str]
) -> None:
    """Tell of a default that is not plain."""
    columns = table.columns
    names = [columns[index].name for index in guessed]
    # Instruments name their channels after the quantity, and then only the order tells.
    are_twins = len(names) == 2 and names[0] == names[1] != "" and not had_others
    for name in filter(None, [] if are_twins else names):
        named(table, name)  # Refuses a name that is there twice.
    # With time to their right, the signals may not be in the usual order either.
    is_reversed = all(names) and any(i > max(guessed) and not columns[i].spare for i in choice.time)
    is_odd = len(guessed) > 1 and (is_reversed or choice.outputs[0] < max(choice.inputs))
    if are_twins:
        notices.append(
            Message(
                f"Both signals are named {quoted(names[0])}. Took the first as input and the "
                f"second as output. Set {option('inputs', 'output')} to choose."
            )
        )
    elif had_others or is_odd:
        ins, outs = (listed([label(columns, index) for index in role]) for role in choice[:2])
        notices.append(
            Message(
                f"Took {ins} as input and {outs} as output. Set {option('inputs', 'output')} "
                "to choose."
            )
        )
