"""Named arrays as a table: each vector, and each column of a matrix."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxbcd._files.binary.arrays import ArrayTable
from jaxbcd._files.limits import Budget
from jaxbcd._files.periods import period_in_variables
from jaxbcd._files.table import Column, listed, quoted

# A value is an array, a `WithUnit`, text, a struct as a dict, a list of those, or None if not read.
Variables = dict[str, Any]


class WithUnit(NamedTuple):
    values: np.ndarray
    unit: str


def is_readable(shape: tuple[int, ...]) -> bool:
    """Whether an array of this shape is worth unpacking."""
    return math.prod(shape) > 0 and sum(length > 1 for length in shape) <= 3


def variable_table(variables: Variables, notices: list[str]) -> ArrayTable:
    """Plain real variables come first, in the order in which they were saved."""
    leaves = dict(leaf for name, value in _with_units(variables) for leaf in _leaves(name, value))
    units = {name: leaf.unit for name, leaf in leaves.items() if isinstance(leaf, WithUnit)}
    leaves |= {name: leaves[name].values for name in units}
    arrays = {n: v for n, v in leaves.items() if isinstance(v, np.ndarray) and is_readable(v.shape)}
    scalars = {n: v.item() for n, v in arrays.items() if v.size == 1 and v.dtype.kind in "iuf"}
    arrays = {name: array for name, array in arrays.items() if array.size > 1}
    real = {name: array for name, array in arrays.items() if array.dtype.kind in "biufmM"}
    lengths = {array.size for array in real.values() if max(array.shape) == array.size}
    table, budget = ArrayTable(period_in_variables(scalars, units)), Budget()
    for name in sorted(real, key=lambda name: name not in variables):
        is_nested = name not in variables
        if real[name].squeeze().ndim <= 2 and not (is_nested and _repeats_a_clock(name, real)):
            budget.charge(real[name].shape)
            _add_matrix(table, name, WithUnit(real[name], units.get(name, "")), is_nested, notices)
    responses = {name: array for name, array in arrays.items() if array.dtype.kind == "c"}
    shapes = {array.shape for array in responses.values()}
    # A real array in the shape of a response may be its noise or its coherence.
    responses |= {n: v for n, v in real.items() if v.shape in shapes and v.squeeze().ndim == 3}
    for name, array in responses.items():
        budget.charge(array.shape)
        _add_response(table, name, array, lengths, notices)
    used = {column.matrix for column in table.columns} | set(scalars)
    if unread := [quoted(n) for n in leaves if n not in used and not _repeats_a_clock(n, real)]:
        table.naming_hint = f" Not vectors or matrices, and so left out: {listed(unread)}."
    if not table.columns:
        raise ValueError(
            f"It holds no signals.{table.naming_hint} Save one matrix of numbers, or a vector for "
            "each signal, outside any table, timeseries or other object."
        )
    return table


def _leaves(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    """What a struct holds, under names such as rig.u and runs(2).y."""
    if isinstance(value, dict) and "signals" in value and "time" in value:
        yield from _simulink_leaves(name, value)
    elif isinstance(value, dict):
        for field, item in _with_units(value):
            yield from _leaves(f"{name}.{field}", item)
    elif isinstance(value, list) and (signals := _by_label(value)):
        yield from _leaves(name, signals)
    elif isinstance(value, list):
        for number, item in enumerate(value, 1):
            yield from _leaves(f"{name}({number})", item)
    else:
        yield name, value


def _with_units(struct: dict[str, Any]) -> Iterator[tuple[str, Any]]:
    """The fields, with a unit from one such as rate_unit beside rate, or Unit beside Data."""
    texts = {key.casefold(): text for key, text in struct.items() if isinstance(text, str)}
    for field, item in struct.items():
        start = "" if field.casefold() == "data" else f"{field.casefold()}_"
        unit = texts.get(f"{start}unit") or texts.get(f"{start}units")
        yield field, WithUnit(item, unit) if unit and isinstance(item, np.ndarray) else item


def _by_label(structs: list[Any]) -> dict[str, Any] | None:
    """Signals that are each a struct with a name and data, as dSPACE saves them."""
    if not all(isinstance(struct, dict) for struct in structs):
        return None
    signals = {}
    for struct in structs:
        fields = {key.casefold(): item for key, item in _with_units(struct)}
        if isinstance(label := fields.get("name"), str) and label and "data" in fields:
            signals[label] = fields["data"]
    return signals if len(signals) == len(structs) else None


def _simulink_leaves(name: str, log: dict[str, Any]) -> Iterator[tuple[str, Any]]:
    """Simulink's "structure with time", whose signals go by their labels if they have any."""
    yield f"{name}.time", log["time"]
    signals = log["signals"] if isinstance(log["signals"], list) else [log["signals"]]
    if not all(isinstance(signal, dict) and "values" in signal for signal in signals):
        yield from _leaves(f"{name}.signals", log["signals"])
        return
    labels = [label if isinstance(label := s.get("label"), str) else "" for s in signals]
    for number, (signal, label) in enumerate(zip(signals, labels, strict=True), 1):
        if label and label != "time" and labels.count(label) == 1:
            yield f"{name}.{label}", signal["values"]
        else:
            yield name if len(signals) == 1 else f"{name}.signals({number})", signal["values"]


def _repeats_a_clock(name: str, arrays: dict[str, np.ndarray]) -> bool:
    """Each struct of a simulation has its own copy of the time."""
    if name not in arrays or not name.endswith(".time"):
        return False
    first = next(other for other in arrays if other.endswith(".time"))
    return first != name and np.array_equal(arrays[first], arrays[name])


def _add_matrix(
    table: ArrayTable, name: str, variable: WithUnit, is_nested: bool, notices: list[str]
) -> None:
    array, unit = variable
    matrix = array.reshape(-1, 1) if max(array.shape) == array.size else array.squeeze()
    if matrix.shape[0] < matrix.shape[1]:
        if not is_nested:
            notices.append(f"{quoted(name)} is wider than tall, so each row is a signal.")
        matrix = matrix.T
    aliases = (name.rpartition(".")[2],) * is_nested
    for index, values in enumerate(matrix.T):
        own_name = name if matrix.shape[1] == 1 else f"{name}[{index}]"
        table.add(own_name, values, matrix=name, aliases=aliases, unit=unit, spare=is_nested)


def _add_response(
    table: ArrayTable, name: str, array: np.ndarray, lengths: set[int], notices: list[str]
) -> None:
    """(F,), (F, inputs) or (F, outputs, inputs). MATLAB and python-control put F last."""
    array = array.squeeze() if array.ndim > 3 or max(array.shape) == array.size else array
    fitting = [axis for axis, length in enumerate(array.shape) if length in lengths]
    lines = max(fitting or range(array.ndim), key=array.shape.__getitem__)
    array = np.moveaxis(array, lines, 0)
    if array.ndim == 2 and fitting:
        notices.append(
            f"Took {quoted(name)} for one output's responses to {array.shape[1]} inputs."
        )
    for place in np.ndindex(array.shape[1:]):
        output = Column(f"{name}[{place[0]}]" if len(place) == 2 else name, "complex", matrix=name)
        route = (output, Column(f"input {place[-1]}", "complex")) if place else None
        own_name = name + (str(list(place)) if place else "")
        table.add(own_name, array[:, *place], matrix=name, spare=True, route=route)
