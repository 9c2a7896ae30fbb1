"""Telling a table of frequencies from a time record."""

from jaxbcd._base.messages import Message, option
from jaxbcd._files.names import is_time, may_be_time, stem
from jaxbcd._files.options import Key, Options
from jaxbcd._files.records.finding import find_all, find_one, refusal
from jaxbcd._files.records.parts import hints_at_frequency, in_decibels, part_of, says_frequency
from jaxbcd._files.records.responses import Response, responses_in
from jaxbcd._files.table import Table, is_ordered, quoted


def frequency_column(table: Table, options: Options, notices: list[str]) -> int | None:
    """The column of frequencies, or None if the table is a time record."""
    if options.frequency is not None:
        return find_one(table, options.frequency, "frequency")
    columns = table.columns
    plain = [i for i, c in enumerate(columns) if c.kind == "number" and not part_of(c)]
    axes = [i for i in plain if says_frequency(columns[i]) or hints_at_frequency(columns[i])]
    axes.sort(
        key=lambda index: (not is_ordered(columns[index]), not says_frequency(columns[index]))
    )
    sweeps = [index for index in plain if is_ordered(columns[index])]
    if options.form or options.frequency_unit:
        if not plain:
            raise refusal(
                table, Message(f"No column looks like frequency. Set {option('frequency')}.")
            )
        return (axes or sweeps or plain)[0]
    has_time = any(is_time(column, i) or may_be_time(column) for i, column in enumerate(columns))
    if not axes:
        if any(column.kind == "complex" for column in columns):
            return sweeps[0] if len(plain) == len(sweeps) == 1 else None
        is_sweep = len(columns) > 2 and columns[0].trend == "spreads"
        return 0 if is_sweep and not has_time and options.time is None else None
    axis, others = axes[0], [index for index in plain if index != axes[0]]
    if not (responses := responses_in(columns)):
        return axis if not has_time and _is_sweep(table, options, axis, others) else None
    if not _are_responses(table, responses, axis, has_time):
        return None
    if not (has_time or columns[axis].matrix) or not _wants_a_record(table, options, others):
        return axis
    if not options.output:
        notices.append(
            Message(
                f"Read its time record. For its frequency response, set {option('frequency')} "
                f"to {quoted(columns[axis].name)}."
            )
        )
    return None


def _are_responses(table: Table, responses: list[Response], axis: int, has_time: bool) -> bool:
    """Signals in time may be called f, gain and angle too, so two signs must agree."""
    firsts = [table.columns[response.columns[0]] for response in responses]
    is_named = says_frequency(table.columns[axis]) or any(
        not response.is_polar or in_decibels(first)
        for response, first in zip(responses, firsts, strict=True)
    )
    signs = is_named, is_ordered(table.columns[axis]), not has_time
    return sum(signs) >= 2 or any(first.kind == "complex" for first in firsts)


def _is_sweep(table: Table, options: Options, axis: int, others: list[int]) -> bool:
    """Whether ordered frequencies are the axis, though the header shows no whole response."""
    columns = table.columns
    if not is_ordered(columns[axis]):
        return False
    if not says_frequency(columns[axis]):
        return columns[axis].trend == "spreads" or any(map(in_decibels, filter(part_of, columns)))
    # The frequency of a drive may be ramped as an input, but then the period is known.
    has_period = options.dt is not None or options.rate is not None or table.period
    is_drive = has_period and (len(others) == 1 or _all_among(table, options.inputs, [axis]))
    return any(map(part_of, columns)) or not is_drive


def _wants_a_record(table: Table, options: Options, others: list[int]) -> bool:
    """Whether a time record lies beside the responses, and the options do not pass it by."""
    columns = table.columns
    routed = {side.name for column in columns for side in column.route or ()}
    if any(isinstance(key, str) and key in routed for key in options.output):
        return False
    if options.inputs or options.output:
        return len(others) > 1 and _all_among(table, options.inputs or options.output, others)
    # Among variables, a time axis belongs to other signals; in rows, it dates a sweep.
    is_apart = any(column.matrix or column.route for column in columns)
    return len(others) > 1 and any(
        (is_apart and is_time(columns[i], i)) or stem(columns[i]) in ("u", "y") for i in others
    )


def _all_among(table: Table, keys: list[Key], indices: list[int]) -> bool:
    try:
        return bool(keys) and set(find_all(table, keys)) <= set(indices)
    except ValueError:
        return False  # They may name the outputs or inputs of a response.
