"""Universal File Format: the time records and frequency responses of data set 58."""

from pathlib import Path
from typing import Any

import numpy as np

from jaxbcd._base.extras import extra
from jaxbcd._files.binary.arrays import ArrayTable
from jaxbcd._files.binary.damage import damage_explained
from jaxbcd._files.limits import Budget
from jaxbcd._files.table import Column, Point, quoted

Function = dict[str, Any]  # One data set, as pyuff gives it.

_GENERAL, _TIME, _RESPONSE, _COHERENCE, _MULTIPLE_COHERENCE = 0, 1, 4, 6, 26
_GENERAL_QUANTITY, _EXCITATION_FORCE, _FREQUENCY, _RPM, _ORDER = 1, 13, 18, 19, 20
# The name of each quantity; then, along an axis and about one, its SI unit and the powers of length
# and force in it.
_FORCE = ("force", ("N", 0, 1), ("N m", 1, 1))
_QUANTITIES: dict[int, Any] = {
    2: ("stress", ("Pa", -2, 1), ("Pa", -2, 1)),
    8: ("displacement", ("m", 1, 0), ("rad", 0, 0)),
    9: _FORCE,
    11: ("velocity", ("m/s", 1, 0), ("rad/s", 0, 0)),
    12: ("acceleration", ("m/s²", 1, 0), ("rad/s²", 0, 0)),
    _EXCITATION_FORCE: _FORCE,
    15: ("pressure", ("Pa", -2, 1), ("Pa", -2, 1)),
}
# A function that is labelled so is not in the file's system of units.
_FIXED_UNITS = ("g", "v", "mv", "m", "m/s", "m/s2", "m/s^2", "m/s²", "n", "pa")
_DIRECTIONS = ("", "X", "Y", "Z", "RX", "RY", "RZ")


def universal_table(path: Path, raw: bytes, notices: list[str]) -> ArrayTable:
    functions = _functions(path, raw, notices)
    records = [function for function in functions if _is_record(function)]
    responses = [function for function in functions if function["func_type"] == _RESPONSE]
    if not records and not responses:
        raise ValueError(
            "It is a Universal file with no time record and no frequency response. Export those "
            "as data set 58."
        )
    table = ArrayTable()
    if records:
        _add_records(table, records)
    if responses:
        _add_responses(table, responses)
        _add_coherence(table, responses, functions)
    return table


def _functions(path: Path, raw: bytes, notices: list[str]) -> list[Function]:
    pyuff, budget, functions = extra("pyuff", "Reading a Universal file"), Budget(), []
    with damage_explained("Universal"):
        # pyuff would drop a last data set that has no end.
        if not raw[-4096:].rstrip(b" \r\n\0\x1a").endswith(b"    -1"):
            raise EOFError("its last data set is cut short")
        file = pyuff.UFF(str(path))
        kinds = np.asarray(file.get_set_types())
        systems = {n: file.read_sets(n) for n in np.flatnonzero(kinds == 164).tolist()}
        for number in np.flatnonzero(kinds == 58).tolist():
            budget.charge((file.read_sets(number, header_only=True)["num_pts"],))
            function = file.read_sets(number)
            count = function["num_pts"]
            if len(function["data"]) < count:
                raise EOFError(f"data set {number + 1} has fewer values than it declares")
            function |= {key: function[key][:count] for key in ("x", "data")}
            if systems:
                latest = max((n for n in systems if n < number), default=min(systems))
                function = _in_si_units(function, systems[latest], notices)
            functions.append(function)
    return functions


def _in_si_units(function: Function, system: dict[str, Any], notices: list[str]) -> Function:
    """`system` is a data set 164, which gives the file's units in a metre and in a newton."""
    function, scale = dict(function), 1.0
    axes = {"ordinate": ("rsp", 1), "orddenom": ("ref", -1)}
    for axis, (side, sign) in axes.items():
        kind, label = function[f"{axis}_spec_data_type"], _text(function, f"{axis}_axis_units_lab")
        if kind == _GENERAL_QUANTITY:
            powers = [function.get(f"{axis}_{base}_unit_exp", 0) for base in ("len", "force")]
            unit = "" if any(powers) else label
        elif kind in _QUANTITIES and label.casefold() not in _FIXED_UNITS:
            is_rotation = abs(function[f"{side}_dir"]) > 3
            unit, *powers = _QUANTITIES[kind][2 if is_rotation else 1]
        else:
            continue
        scale /= (system["length"] ** powers[0] * system["force"] ** powers[1]) ** sign
        function[f"{axis}_axis_units_lab"] = unit
    if scale == 1 or function["func_type"] in (_COHERENCE, _MULTIPLE_COHERENCE):
        return function
    notices.append("Converted its values to metres and newtons, by its data set 164.")
    return function | {"data": function["data"] * scale}


def _is_record(function: Function) -> bool:
    is_real = not np.iscomplexobj(function["data"])
    is_timed = function["func_type"] in (_GENERAL, _TIME)
    return (
        is_real
        and is_timed
        and function["abscissa_spec_data_type"] not in (_FREQUENCY, _RPM, _ORDER)
    )


def _text(function: Function, key: str) -> str:
    text = function.get(key, "").strip()
    return "" if text.upper() == "NONE" else text


def _place(function: Function, side: str) -> str:
    """A node and its direction, as in 12+Z."""
    node, direction = function[f"{side}_node"], function[f"{side}_dir"]
    axis = _DIRECTIONS[abs(direction)] if abs(direction) < len(_DIRECTIONS) else str(abs(direction))
    return f"{node}{'-' if direction < 0 else '+'}{axis}" if axis else f"node {node}"


def _point(function: Function, side: str) -> Point:
    kind = function[f"{'ordinate' if side == 'rsp' else 'orddenom'}_spec_data_type"]
    quantity = _QUANTITIES[kind][0] if kind in _QUANTITIES else ""
    return Point(int(function[f"{side}_node"]), int(function[f"{side}_dir"]), quantity)


def _with_one_sign(responses: list[Function], side: str) -> list[Function]:
    """A point that is hit or measured in both directions is one point, in the positive one."""
    keys = f"{side}_node", f"{side}_dir"
    places = {(response[keys[0]], response[keys[1]]) for response in responses}

    def turned(response: Function) -> Function:
        node, direction = (response[key] for key in keys)
        if direction >= 0 or (node, -direction) not in places:
            return response
        return response | {keys[1]: -direction, "data": -response["data"]}

    def pairs(functions: list[Function]) -> int:
        return len({(_place(function, "rsp"), _place(function, "ref")) for function in functions})

    joined = list(map(turned, responses))
    return joined if pairs(joined) == pairs(responses) else responses


def _abscissa(functions: list[Function], what: str) -> np.ndarray:
    first = functions[0]["x"]
    for function in functions:
        if len(function["x"]) != len(first) or not np.allclose(function["x"], first, 1e-5, 0):
            raise ValueError(
                f"The {what} of {quoted(_place(function, 'rsp'))} differ from those of "
                f"{quoted(_place(functions[0], 'rsp'))}. Export one measurement to a file."
            )
    return first


def _add_records(table: ArrayTable, records: list[Function]) -> None:
    titles = [_text(record, "id1") for record in records]
    forces = [record["ordinate_spec_data_type"] == _EXCITATION_FORCE for record in records]
    are_titled = all(titles) and len(set(titles)) == len(titles)
    for record, title, is_force in zip(records, titles, forces, strict=True):
        place = _place(record, "rsp")
        table.add(
            title if are_titled else f"{'force ' * is_force}{place}",
            record["data"],
            aliases=(place,),
            point=_point(record, "rsp"),
            unit=_text(record, "ordinate_axis_units_lab"),
            role=("input" if is_force else "output") if len(set(forces)) > 1 else "",
        )
    stamps = _abscissa(records, "time stamps")
    unit = _text(records[0], "abscissa_axis_units_lab") or "s"
    table.add("time", stamps, unit=unit)


def _add_responses(table: ArrayTable, responses: list[Function]) -> None:
    kind, unit = (
        responses[0]["abscissa_spec_data_type"],
        _text(responses[0], "abscissa_axis_units_lab"),
    )
    if kind == _ORDER:
        raise ValueError("Its responses are given by order, not by frequency. Export them in Hz.")
    unit = "rpm" if kind == _RPM or unit.casefold() in ("1/min", "cpm") else unit or "Hz"
    responses = _with_one_sign(_with_one_sign(responses, "ref"), "rsp")
    table.add("frequency", _abscissa(responses, "frequencies"), unit=unit, spare=True)
    for response in sorted(responses, key=_order):
        output, drive = (
            Column(
                _place(response, side),
                "complex",
                unit=_text(response, f"{axis}_axis_units_lab"),
                point=_point(response, side),
            )
            for side, axis in (("rsp", "ordinate"), ("ref", "orddenom"))
        )
        values = response["data"].astype(complex)
        table.add(f"{output.name}/{drive.name}", values, spare=True, route=(output, drive))


def _order(function: Function) -> tuple[int, ...]:
    return tuple(abs(function[key]) for key in ("rsp_node", "rsp_dir", "ref_node", "ref_dir"))


def _add_coherence(table: ArrayTable, responses: list[Function], functions: list[Function]) -> None:
    """In the order of the responses: one for each, or else one for each output."""
    for kind, depth in ((_COHERENCE, 4), (_MULTIPLE_COHERENCE, 2)):
        found = sorted((f for f in functions if f["func_type"] == kind), key=_order)
        places = sorted({_order(response)[:depth] for response in responses})
        is_whole = all(len(function["x"]) == len(responses[0]["x"]) for function in found)
        if is_whole and [_order(function)[:depth] for function in found] == places:
            for number, function in enumerate(found):
                table.add(f"coherence {number}", function["data"].real, spare=True)
            return
