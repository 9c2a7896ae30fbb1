"""Telling a frequency response from a time record, and finding the columns of each response."""

from typing import NamedTuple

from jaxbcd._files.finding import find_all, find_one, named, refusal
from jaxbcd._files.names import folded, is_time, may_be_time, name_and_unit, stem
from jaxbcd._files.options import Key, Options
from jaxbcd._files.parts import (
    Part,
    hints_at_frequency,
    in_decibels,
    part_of,
    says_frequency,
    subject_of,
)
from jaxbcd._files.table import Column, Table, label, quoted


class Response(NamedTuple):
    """One output's response to one input: a complex column, or two real ones."""

    columns: tuple[int, ...]
    is_polar: bool
    output: Column
    input: Column = Column("input", "complex")


def frequency_column(table: Table, options: Options, notices: list[str]) -> int | None:
    """The column of frequencies, or None if the table is a time record."""
    if options.frequency is not None:
        return find_one(table, options.frequency, "frequency")
    columns, responses = table.columns, responses_in(table.columns)
    plain = [i for i, c in enumerate(columns) if c.kind == "number" and not part_of(c)]
    axes = [i for i in plain if says_frequency(columns[i]) or hints_at_frequency(columns[i])]
    axes.sort(key=lambda index: (not columns[index].trend, not says_frequency(columns[index])))
    is_complex = any(column.kind == "complex" for column in columns)
    if options.form or options.frequency_unit or (is_complex and len(plain) < 2 and not options.dt):
        if axes or plain:
            return (axes or [i for i in plain if columns[i].trend] or plain)[0]
        raise refusal(table, "No column looks like frequency. Save the frequencies with it.")
    if not axes:
        return None
    axis, others = columns[axes[0]], [index for index in plain if index != axes[0]]
    has_time = any(is_time(columns[i], i) or may_be_time(columns[i]) for i in range(len(columns)))
    if responses and (is_complex or axis.matrix) and _holds_a_record(table, options, others):
        if not options.output:
            notices.append(
                f"Read its time record. For its frequency response, set the frequency option to "
                f"{quoted(axis.name)}."
            )
        return None
    if responses:
        is_sure = says_frequency(axis) or any(
            not response.is_polar or in_decibels(columns[response.columns[0]])
            for response in responses
        )
        return axes[0] if axis.trend or is_complex or (is_sure and not has_time) else None
    is_sweep = axis.trend and not has_time
    has_part = any(in_decibels(c) or (part_of(c) and says_frequency(axis)) for c in columns)
    # A drive's frequency may be ramped as an input, but then the sampling period is known.
    is_timed = options.dt is not None or options.rate is not None or table.period
    is_drive = (
        is_timed and len(plain) == 2 or is_timed and axes[0] in find_all(table, options.inputs)
    )
    return axes[0] if is_sweep and (has_part or (says_frequency(axis) and not is_drive)) else None


def _holds_a_record(table: Table, options: Options, others: list[int]) -> bool:
    """Whether variables beside a response are a time record, and the user has not passed it by."""
    columns = table.columns
    if len(others) < 2:
        return False
    if options.output:
        try:
            return set(find_all(table, options.output)) <= set(others) and not any(
                isinstance(key, str) and key == response.output.name
                for key in options.output
                for response in responses_in(columns)
            )
        except ValueError:
            return False
    return any(is_time(columns[i], i) or stem(columns[i]) in ("u", "y") for i in others)


def responses_in(columns: list[Column]) -> list[Response]:
    """Those that the header shows. One that is saved in two forms counts once."""
    parts = list(map(part_of, columns))
    found = [
        Response((index,), False, *(column.route or (column,)))
        for index, column in enumerate(columns)
        if column.kind == "complex"
    ]
    for first, second in (("real", "imag"), ("magnitude", "phase")):
        pairs = _paired(columns, parts, first, second)  # type: ignore[arg-type]
        more = [paired_response(columns, pair, second == "phase") for pair in pairs]
        if len(more) != len(found):
            names = {response.output.name for response in found}
            found += [response for response in more if response.output.name not in names]
    return sorted(found, key=lambda response: response.columns)


def _paired(
    columns: list[Column], parts: list[Part], first: Part, second: Part
) -> list[tuple[int, int]]:
    """Each second part with a first: of the same subject if there is one, in order or nearest."""
    firsts, seconds = ([i for i, part in enumerate(parts) if part == p] for p in (first, second))
    subjects = {index: folded(subject_of(columns[index])) for index in (*firsts, *seconds)}
    pairs = []
    for index in list(seconds):
        mates = [i for i in firsts if subjects[i] == subjects[index]]
        rivals = [i for i in seconds if subjects[i] == subjects[index]]
        if not mates:
            mates, rivals = [i for i in firsts if subjects[i] not in map(subjects.get, seconds)], []
        if mates:
            # Beside a gain in dB, an amplitude is that of the drive.
            nearest = min(mates, key=lambda i: (not in_decibels(columns[i]), abs(index - i - 0.5)))
            pairs.append((mates[0] if len(mates) == len(rivals or seconds) else nearest, index))
            firsts.remove(pairs[-1][0])
        seconds.remove(index)
    return pairs


def paired_response(columns: list[Column], pair: tuple[int, int], is_polar: bool) -> Response:
    first = columns[pair[0]]
    unit = "" if in_decibels(first) else name_and_unit(first)[1]
    return Response(pair, is_polar, Column(subject_of(first), "complex", unit=unit))


class _Side:
    """The outputs or the inputs of some responses, to choose from as from columns."""

    def __init__(self, signals: list[Column], role: str) -> None:
        self.columns = list(dict.fromkeys(signals))
        self.naming_hint = f" Here these are the {role} of the frequency response."

    def chosen(self, keys: list[Key]) -> list[Column]:
        return [self.columns[i] for i in dict.fromkeys(find_all(self, keys))] or self.columns


def arranged(table: Table, axis: int, options: Options) -> list[list[Response]]:
    """The chosen responses, with a row for each output and a column for each input."""
    responses = responses_in(table.columns)
    if not any(table.columns[response.columns[0]].route for response in responses):
        if options.inputs:
            raise refusal(
                table, "It is a frequency response, of one input. Drop the inputs option."
            )
        return [[response] for response in _chosen_columns(table, axis, responses, options)]
    outputs = _Side([response.output for response in responses], "outputs").chosen(options.output)
    responses = [response for response in responses if response.output in outputs]
    inputs = _Side([response.input for response in responses], "inputs").chosen(options.inputs)
    routes: dict[tuple[Column, Column], list[Response]] = {}
    for response in responses:
        routes.setdefault((response.output, response.input), []).append(response)
    for output in outputs:
        for drive in inputs:
            if (count := len(routes.get((output, drive), []))) != 1:
                raise ValueError(
                    f"It has {count or 'no'} responses of {quoted(output.name)} to "
                    f"{quoted(drive.name)}, where one is needed. Set the inputs and output options "
                    "to signals with one response for each pair."
                )
    return [[routes[output, drive][0] for drive in inputs] for output in outputs]


def _chosen_columns(
    table: Table, axis: int, responses: list[Response], options: Options
) -> list[Response]:
    """By the name of a response, or by its columns. The form option pairs up any others."""
    columns = table.columns
    is_polar = options.form != "real-imag"
    if options.form:
        responses = [r for r in responses if r.is_polar == is_polar or len(r.columns) == 1]
    if responses and not options.output:
        return responses
    subjects = _Side([response.output for response in responses], "outputs")
    chosen: list[int] = []
    for key in options.output:
        wanted = [subjects.columns[i] for i in named(subjects, key)] if isinstance(key, str) else []
        chosen += [r.columns[0] for r in responses if r.output in wanted] or find_all(table, [key])
    owner = {index: response for response in responses for index in response.columns}
    if chosen and set(chosen) <= set(owner):
        return list(dict.fromkeys(owner[index] for index in chosen))
    if chosen and (axis in chosen or len(chosen) % 2):
        stray = axis if axis in chosen else next(i for i in chosen if i not in owner)
        raise refusal(
            table,
            f"It is a frequency response, and {label(columns, stray)} is no whole response. Set "
            "the output option to the two columns of each, such as magnitude and phase.",
        )
    chosen = chosen or [
        index
        for index, column in enumerate(columns)
        if index > axis and column.kind == "number" and part_of(column) not in ("coherence", "std")
    ]
    if not chosen or len(chosen) % 2:
        raise refusal(
            table,
            f"It is a table of frequencies, in {label(columns, axis)}, but its other columns do "
            "not pair up. A response needs magnitude and phase, or real and imaginary parts: save "
            "both, or set the output option to the two.",
        )
    pairs = zip(chosen[::2], chosen[1::2], strict=True)
    return [paired_response(columns, pair, is_polar) for pair in pairs]
