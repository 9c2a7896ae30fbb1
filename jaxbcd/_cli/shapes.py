"""Where the mode shapes of `--uff` belong, from the points that the input file names."""

from argparse import Namespace
from typing import Any

from jaxbcd._cli.console import Console
from jaxbcd._files.reading import Reading

_MOTIONS = ("displacement", "velocity", "acceleration")
_Z = 3


def with_measured_points(options: Namespace, reading: Reading) -> Namespace:
    """The flags that the file's points imply, where the user has left them open."""
    implied: dict[str, Any] = {}
    if options.uff and _is_roving(reading) and not options.orders:
        implied["shared"] = True
    if (options.real_shapes or options.rigid) and not options.measured:
        implied["measured"] = _motion(reading)
    return Namespace(**vars(options) | implied)


def uff_arguments(options: Namespace, reading: Reading, console: Console) -> dict[str, Any]:
    """Those of `to_uff`. They are settled before the fit, so that no work is lost after it."""
    arguments: dict[str, Any] = {"measured": options.measured or _motion(reading) or "unknown"}
    is_roving = _is_roving(reading)
    points = reading.input_points if is_roving else reading.output_points
    if not points:
        return arguments
    if any(abs(point.direction) > _Z for point in points):
        raise ValueError(
            "--uff writes no rotations, and some of the signals are. Choose the others with "
            f"{'--inputs' if is_roving else '--output'}."
        )
    places = {(point.node, abs(point.direction) or _Z) for point in points}
    if len(places) < len(points) or min(places)[0] < 1:
        console.notice(
            "The file does not give each signal a node and a direction of its own, so --uff "
            "numbers the outputs from 1, in Z."
        )
        return arguments
    if not all(point.direction for point in points):
        console.notice("--uff writes the signals that have no direction in Z.")
    if is_roving:
        console.notice(
            "More points were excited than measured, as with a roving hammer, so --uff writes the "
            "shapes at the excited points."
        )
    nodes, directions = [p.node for p in points], [p.direction or _Z for p in points]
    return arguments | {"nodes": nodes, "directions": directions, "roving": is_roving}


def _is_roving(reading: Reading) -> bool:
    """By reciprocity either side shows the shapes, so the one with more nodes is taken."""
    excited, measured = (
        (len({point.node for point in side}), len(side))
        for side in (reading.input_points, reading.output_points)
    )
    return excited > measured


def _motion(reading: Reading) -> str | None:
    quantities = {point.quantity for point in reading.output_points}
    return next((motion for motion in _MOTIONS if quantities == {motion}), None)
