"""From the points of a Universal file to those of the shapes that are written."""

from argparse import Namespace

import numpy as np
import pytest
import pyuff

import jaxbcd as jb
from jaxbcd._cli import main
from jaxbcd._cli.console import Console
from jaxbcd._cli.shapes import uff_arguments, with_measured_points
from jaxbcd._files.read import read_with_details

F = np.arange(1.0, 121)
W = 2 * np.pi * np.array([30, 90])
SHAPES = np.array([[1, 0.7, -0.5], [0.6, -0.8, 1]])
POINTS = [(101, 1), (205, -2), (307, 3)]
ACCELERATION, VELOCITY = 12, 11


def accelerance(output, drive):
    s = 2j * np.pi * F[:, None]
    return (SHAPES[:, output] * SHAPES[:, drive] * s**2 / (s**2 + 0.02 * W * s + W**2)).sum(axis=1)


def response(values, output, drive, quantity=ACCELERATION, **fields):
    places = zip(("rsp_node", "rsp_dir", "ref_node", "ref_dir"), (*output, *drive), strict=True)
    kinds = {"ordinate_spec_data_type": quantity, "orddenom_spec_data_type": 13}
    common = {"type": 58, "func_type": 4, "x": F, "abscissa_spacing": 1}
    return common | kinds | dict(places) | {"data": values} | fields


def universal(path, *sets):
    pyuff.UFF(str(path)).write_sets(list(sets), "add")
    return path


def measurement(path, is_roving):
    pairs = [(0, i) if is_roving else (i, 0) for i in range(3)]
    noise = 1e-4 * np.random.default_rng(0).normal(size=(3, len(F)))
    sets = (response(accelerance(o, i) + noise[o + i], POINTS[o], POINTS[i]) for o, i in pairs)
    return universal(path, *sets)


def flags(**given):
    unset = dict.fromkeys(("measured", "orders", "real_shapes", "rigid", "shared"))
    return Namespace(**unset | {"uff": "modes.uff"} | given)


def assert_has_the_shapes(path):
    for mode, (x, y, z) in zip(pyuff.UFF(str(path)).read_sets(), SHAPES, strict=True):
        assert (list(mode["node_nums"]), mode["spec_data_type"]) == ([101, 205, 307], ACCELERATION)
        table = np.array([mode["r1"], mode["r2"], mode["r3"]])
        np.testing.assert_allclose(table / table[0, 0], np.diag([x, -y, z]) / x, atol=1e-3)


@pytest.mark.parametrize("is_roving", [False, True])
def test_shapes_are_written_where_they_were_measured(tmp_path, is_roving):
    reading = read_with_details(measurement(tmp_path / "a.uff", is_roving))
    sides = (SHAPES[:, :1], SHAPES) if is_roving else (SHAPES, SHAPES[:, :1])
    model = jb.ModalModel(W * (-0.01 + 1j), *sides)
    jb.to_uff(tmp_path / "modes.uff", model, **uff_arguments(flags(), reading, Console()))
    assert_has_the_shapes(tmp_path / "modes.uff")
    implied = with_measured_points(flags(real_shapes=True), reading)
    assert (implied.measured, bool(implied.shared)) == ("acceleration", is_roving)


@pytest.mark.slow
def test_the_command_writes_the_shapes_of_a_roving_hammer(tmp_path):
    source, target = measurement(tmp_path / "a.uff", True), tmp_path / "modes.uff"
    assert main(["fit", str(source), "--modes", "2", "--uff", str(target)]) == 0
    assert_has_the_shapes(target)


def test_rotations_are_refused_before_the_fit_and_missing_nodes_are_numbered(tmp_path):
    def arguments(name, *outputs):
        path = universal(
            tmp_path / name, *(response(F + 1j * one[1], one, (1, 3)) for one in outputs)
        )
        return uff_arguments(flags(), read_with_details(path), Console())

    with pytest.raises(ValueError, match="no rotations"):
        arguments("a.uff", (1, 3), (1, 4))
    assert arguments("b.uff", (0, 1), (0, 2)) == {"measured": "acceleration"}


def test_mixed_quantities_are_told_and_marked_unknown(tmp_path):
    sets = response(F + 1j, (1, 3), (1, 3)), response(F - 1j, (2, 3), (1, 3), VELOCITY)
    reading = read_with_details(path := universal(tmp_path / "a.uff", *sets))
    assert "mix acceleration and velocity" in reading.notices[0]
    assert uff_arguments(flags(), reading, Console())["measured"] == "unknown"
    assert not read_with_details(path, output="1+Z").notices


def test_references_of_opposite_sign_are_one_input(tmp_path):
    sets = (
        response(accelerance(0, 0), (1, 3), (1, 3)),
        response(-accelerance(1, 0), (2, 3), (1, -3)),
    )
    reading = read_with_details(universal(tmp_path / "a.uff", *sets))
    assert reading.inputs == ("1+Z",)
    np.testing.assert_allclose(reading.data.response[:, 1, 0], accelerance(1, 0), rtol=1e-9)


@pytest.mark.parametrize(
    ("direction", "label", "scale", "unit"),
    [
        (3, "NONE", 0.0254, "m/s²"),
        (3, "in/s^2", 0.0254, "m/s²"),
        (3, "g", 1, "g"),
        (4, "", 1, "rad/s²"),
    ],
)
def test_inches_and_pounds_become_metres_and_newtons(tmp_path, direction, label, scale, unit):
    inches = {"type": 164, "units_code": 7, "length": 1 / 0.0254, "force": 1 / 4.448222}
    inches |= {"temp": 1.8, "temp_offset": 459.67, "temp_mode": 1, "units_description": "IN"}
    function = response(F + 1j, (1, direction), (1, 3), ordinate_axis_units_lab=label)
    reading = read_with_details(universal(tmp_path / "a.uff", inches, function))
    np.testing.assert_allclose(reading.data.response, (F + 1j) * scale / 4.448222, rtol=1e-9)
    assert (reading.output_units, reading.input_units) == ((unit,), ("N",))


def test_an_abscissa_in_rpm(tmp_path):
    function = response(F + 1j, (1, 3), (1, 3), abscissa_spec_data_type=19)
    np.testing.assert_allclose(jb.read(universal(tmp_path / "a.uff", function)).hertz, F / 60)
