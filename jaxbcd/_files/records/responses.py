"""Finding the columns of each frequency response, and arranging them by output and input."""

from typing import NamedTuple

from jaxbcd._base.messages import Message, option
from jaxbcd._files.names import folded, name_and_unit
from jaxbcd._files.options import Key, Options
from jaxbcd._files.records.finding import find_all, named, refusal
from jaxbcd._files.records.parts import Part, in_decibels, is_spectrum, part_of, subject_of
from jaxbcd._files.table import Column, Table, label, listed, quoted


class Response(NamedTuple):
    """One output's response to one input: a complex column, or two real ones."""

    columns: tuple[int, ...]
    is_polar: bool
    output: Column
    input: Column = Column("input", "complex")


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
            claimed = {subjects[i] for i in seconds}
            mates, rivals = [i for i in firsts if subjects[i] not in claimed], seconds
        if mates:
            # Beside a gain in dB, an amplitude is that of the drive.
            nearest = min(mates, key=lambda i: (not in_decibels(columns[i]), abs(index - i - 0.5)))
            pairs.append((mates[0] if len(mates) == len(rivals) else nearest, index))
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


def arranged(table: Table, axis: int, options: Options, notices: list[str]) -> list[list[Response]]:
    """The chosen responses, with a row for each output and a column for each input."""
    responses = responses_in(table.columns)
    if not options.output:
        responses = _without_spectra(table, responses, notices)
    if not any(table.columns[response.columns[0]].route for response in responses):
        if options.inputs:
            raise refusal(
                table,
                Message(f"It is a frequency response, of one input. Drop {option('inputs')}."),
            )
        return [[response] for response in _chosen_columns(table, axis, responses, options)]
    by_name = {folded(table.columns[r.columns[0]].name): r for r in responses}
    if (
        options.output
        and not options.inputs
        and all(folded(str(key)) in by_name for key in options.output)
    ):
        # Single entries of the matrix, such as S21.
        entries = (by_name[folded(str(key))].columns for key in options.output)
        return [[Response(entry, False, table.columns[entry[0]])] for entry in entries]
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
                    Message(
                        f"It has {count or 'no'} responses of {quoted(output.name)} to "
                        f"{quoted(drive.name)}, where one is needed. Set "
                        f"{option('inputs', 'output')} to signals with one response for each pair."
                    )
                )
    return [[routes[output, drive][0] for drive in inputs] for output in outputs]


def _without_spectra(table: Table, responses: list[Response], notices: list[str]) -> list[Response]:
    spectra = [r for r in responses if is_spectrum(table.columns[r.columns[0]])]
    if not spectra:
        return responses
    names = listed([label(table.columns, spectrum.columns[0]) for spectrum in spectra])
    # Gyu and the like may also name a transfer function.
    if len(spectra) == len(responses):
        notices.append(
            f"Took {names} for a response. If it is a cross-spectrum, divide it by the power "
            "spectrum of the input first."
        )
        return responses
    notices.append(f"Left out {names}, as a cross-spectrum is no response.")
    return [response for response in responses if response not in spectra]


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
            Message(
                f"It is a frequency response, and {label(columns, stray)} is no whole "
                f"response. Set {option('output')} to the two columns of each, such as "
                "magnitude and phase."
            ),
        )
    chosen = chosen or [
        index
        for index, column in enumerate(columns)
        if index > axis and column.kind == "number" and part_of(column) not in ("coherence", "std")
    ]
    if not (options.output and options.form) and any(is_spectrum(columns[i]) for i in chosen):
        raise refusal(
            table,
            "It holds power spectra, which have no phase. Save the time record, or the frequency "
            "response with its phase.",
        )
    if not chosen or len(chosen) % 2:
        raise refusal(
            table,
            Message(
                f"It is a table of frequencies, in {label(columns, axis)}, but its other "
                "columns do not pair up. A response needs magnitude and phase, or real and "
                f"imaginary parts: save both, or set {option('output')} to the two."
            ),
        )
    pairs = zip(chosen[::2], chosen[1::2], strict=True)
    return [paired_response(columns, pair, is_polar) for pair in pairs]
