"""Modes as data set 55 of the Universal File Format."""

import os
import tempfile
from collections.abc import Sequence
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Int

from jaxbcd._base.atomic import write_atomically
from jaxbcd._base.extras import extra
from jaxbcd._base.messages import Message
from jaxbcd._models.modal_model import ModalModel
from jaxbcd._models.realisation import concrete_model

_COMPLEX_MODES, _TRANSLATIONS = 3, 2
_QUANTITIES = {"unknown": 0, "displacement": 8, "velocity": 11, "acceleration": 12}
_AXES = {
    f"{sign}{axis}": -number if sign == "-" else number
    for number, axis in enumerate("XYZ", 1)
    for sign in ("", "+", "-")
}
_HIGHEST_NODE = 2**31 - 1


def to_uff(
    path: str | os.PathLike[str],
    result_or_model: Any,
    nodes: Sequence[int] | None = None,
    directions: str | int | Sequence[str | int] | None = None,
    *,
    measured: str | None = None,
    roving: bool = False,
) -> None:
    """Write the pole and the complex shape of each mode, as Universal data sets 55.

    The shapes are those of `modes()`, and the poles are in radians per unit of time.

    Args:
        path: The file, which is replaced in one step.
        result_or_model: A modal model or one with several outputs, or the result of its fit.
        nodes: The number of the node that each output measures: by default 1, 2, and so on.
        directions: The axis of each output, or one for all: `"X"`, `"-Y"`, `"+Z"`, or ±1 to ±3.
            By default it is Z. A direction that no output measures is written as zero.
        measured: `"displacement"`, `"velocity"`, `"acceleration"` or `"unknown"`, which marks the
            shapes. By default it is that of a modal model's structure.
        roving: Whether the inputs were moved over the structure, as a hammer is. The shapes are
            then the participations, and `nodes` and `directions` are those of the inputs.
    """
    model = concrete_model(result_or_model)
    if measured is None:
        measured = model.structure.measured if isinstance(model, ModalModel) else "unknown"
    if measured not in _QUANTITIES:
        raise ValueError(
            f"measured is {measured!r}. Use one of {', '.join(map(repr, _QUANTITIES))}."
        )
    modes, signals = model.modes(), "inputs" if roving else "outputs"
    if modes.shape is None or not len(modes):
        raise ValueError(
            "The model has no mode shapes. "
            + Message(
                "Fit with Modal, or with poles and several outputs.",
                "Give --modes, or --orders with poles.",
            )
        )
    shapes = np.asarray(modes.participation if roving else modes.shape, complex)
    count, damping = shapes.shape[1], np.asarray(modes.damping, float)
    poles = np.asarray(modes.frequency, float) * (np.emath.sqrt(damping**2 - 1) - damping + 0j)
    if not (np.isfinite(shapes).all() and np.isfinite(poles).all()):
        raise ValueError(
            "A mode is not finite, or is a double pole, which has no shape. If it comes from a "
            "fit, look at that fit's status."
        )
    numbers, rows = np.unique(_as_nodes(nodes, count, signals), return_inverse=True)
    axes = _as_directions(directions, count, signals)
    if len(set(zip(rows, abs(axes), strict=True))) < count:
        raise ValueError(
            f"Two {signals} have the same node and axis. Give each its own in nodes and directions."
        )
    table = np.zeros((len(poles), 3, len(numbers)), complex)
    table[:, abs(axes) - 1, rows] = shapes * np.sign(axes)
    quantity = _QUANTITIES[measured]
    common = {"type": 55, "id1": "jaxbcd", "load_case": 1, "node_nums": numbers}
    common |= {"analysis_type": _COMPLEX_MODES, "data_ch": _TRANSLATIONS}
    sets = [
        {**common, "spec_data_type": quantity, "mode_n": n, "eig": pole, "r1": x, "r2": y, "r3": z}
        for n, (pole, (x, y, z)) in enumerate(zip(poles, table, strict=True), 1)
    ]
    # pyuff writes to a path only, and a set at a time.
    with tempfile.TemporaryDirectory() as folder:
        draft = Path(folder) / "modes.uff"
        extra("pyuff", "Writing a Universal file").UFF(str(draft)).write_sets(sets, "overwrite")
        write_atomically(Path(path), draft.read_bytes())


def _as_nodes(nodes: Any, count: int, signals: str) -> Int[np.ndarray, " signals"]:
    numbers = np.arange(1, count + 1) if nodes is None else np.ravel(nodes)
    is_whole = numbers.dtype.kind in "iuf" and np.all(numbers % 1 == 0)
    if len(numbers) != count or not is_whole or numbers.min() < 1 or numbers.max() > _HIGHEST_NODE:
        raise ValueError(f"nodes must hold a whole number from 1 up for each of {count} {signals}.")
    return numbers.astype(int)


def _as_directions(directions: Any, count: int, signals: str) -> Int[np.ndarray, " signals"]:
    given = np.ravel(np.array("Z" if directions is None else directions, object))
    axes: list[Any] = [_AXES.get(one.upper()) if isinstance(one, str) else one for one in given]
    are_axes = all(isinstance(axis, Integral) and axis in _AXES.values() for axis in axes)
    if len(axes) not in (1, count) or not are_axes:
        raise ValueError(
            f'directions must be one axis, or one for each of {count} {signals}: "X", "-Y", "+Z", '
            "or ±1 to ±3. Complex modes in a Universal file hold no rotations."
        )
    return np.broadcast_to(np.array(axes, int), count)
