"""Responses, several outputs, noise models and closed loops, through the command."""

import json

import numpy as np
import pytest
from scipy import signal

import jaxbcd as jb
from jaxbcd._cli import main
from jaxbcd._cli.arguments import parser
from jaxbcd._cli.record import record_to_fit
from jaxbcd._cli.structure import search_arguments
from jaxbcd._files.reading import Reading, Signals

pytest.importorskip("pandas")

HERTZ = np.geomspace(1, 1000, 40)


def write(path, header, *columns):
    np.savetxt(path, np.column_stack(columns), delimiter=",", header=header, comments="")
    return str(path)


def options_of(flags):
    return parser().parse_args(["fit", "run.csv", *flags.split()])


def document_of(capsys, file, flags):
    assert main(["fit", file, *flags.split(), "--json", "--quiet"]) == 0
    return json.loads(capsys.readouterr().out)


def values_of(document, kind):
    return [one["value"] for one in document["quantities"] if one["kind"] == kind]


@pytest.fixture
def bode(tmp_path):
    """A gain of 3 and a corner at 50 Hz, with 1 % of noise."""
    noise = np.random.default_rng(0).normal(size=(len(HERTZ), 2)) @ [0.007, 0.007j]
    response = 3 / (1 + 1j * HERTZ / 50) * (1 + noise)
    parts = 20 * np.log10(abs(response)), np.angle(response, deg=True)
    return write(tmp_path / "bode.csv", "Frequency (Hz),Gain (dB),Phase (deg)", HERTZ, *parts)


def loop(path, pole):
    """2 / (s − pole) under a gain of 2, with coloured noise and a second sensor."""
    (_, b), (_, a) = map(np.ravel, signal.cont2discrete(([2.0], [1, -pole]), 0.05)[:2])
    setpoint, white, other = np.random.default_rng(1).normal(size=(3, 2000))
    error = setpoint - (noise := signal.lfilter([0.02], [1, -0.8], white))
    state = signal.lfilter([0, 2 * b], [1, a + 2 * b], error)
    signals = setpoint, 2 * (error - state), state + noise, state / 2 + 0.01 * other
    return write(path, "time (ms),r,u (V),y (m),z (m)", 50 * np.arange(2000), *signals)


def test_a_bode_table_gives_its_gain_and_time_constant(bode, tmp_path, capsys):
    picture = tmp_path / "bode.png"
    document = document_of(capsys, bode, f"--band 2: --validate 0.25 --plot {picture}")
    assert values_of(document, "gain") == pytest.approx([3], rel=0.01)
    assert values_of(document, "time constant") == pytest.approx([1 / (100 * np.pi)], rel=0.01)
    assert [one["unit"] for one in document["quantities"]] == ["", "s"]
    band = pytest.approx([HERTZ[4], 1000])
    assert document["data"]["response"] == {"lines": 36, "band": band, "weight": "auto"}
    assert document["validation"]["samples"] == 9 and document["initial_state"] == "zero"
    assert document["offset"]["value"] == 0 and picture.read_bytes().startswith(b"\x89PNG")
    assert main(["fit", bode, "--band", "2:", "--validate", "0.25"]) == 0
    assert "Structure: 1 pole." in (out := capsys.readouterr().out) and "a corner at" in out


@pytest.mark.parametrize(
    "flag",
    ["--offset", "--initial-state steady", "--noise 1,0", "--hold foh", "--spectral"],
)
def test_a_response_refuses_the_flags_of_time(bode, capsys, flag):
    assert main(["fit", bode, *flag.split()]) == 2
    assert f"Drop {flag.split()[0]}." in capsys.readouterr().err


def test_an_exponential_window_is_undone_and_goes_with_spectral():
    t = np.arange(40_000) / 10_000
    force = np.exp(-(((t - 0.1) / 0.003) ** 2))
    motion = signal.lsim(([9e4], [1, 6, 9e4]), force, t)[1]
    u, y = (values[::10] * np.exp(-t[::10] / 0.8) for values in (force, motion))
    reading = Reading.of(jb.Data(u, y, 1e-3), Signals(), Signals(), "s")
    flags = "--band-limited --exponential-window 0.8 --band 10:100"
    frf = record_to_fit(reading, options_of(f"{flags} --spectral")).whole
    omega = np.asarray(frf.omega)
    np.testing.assert_allclose(frf.response, 9e4 / (9e4 - omega**2 + 6j * omega), rtol=5e-3)
    with pytest.raises(ValueError, match="Pass --spectral"):
        record_to_fit(reading, options_of(flags))


def test_a_stray_line_of_a_response_is_left_out(tmp_path, bode, capsys):
    table = np.loadtxt(bode, delimiter=",", skiprows=1)
    table[17, 1] += 6
    file = write(tmp_path / "stray.csv", "Frequency (Hz),Gain (dB),Phase (deg)", *table.T)
    assert main(["fit", file, "--orders", "1,0", "--robust"]) == 0
    assert "Outliers left out: line 17\n" in capsys.readouterr().out


def test_held_out_lines_are_spread_evenly_and_idle_lines_stay_idle():
    hertz = np.arange(20.0, 0, -1)
    response = jb.FrequencyData(hertz + 0j, hertz=hertz, weight=1.0 * (hertz != 1))
    reading = Reading.of(response, Signals(), Signals(), "s")
    record = record_to_fit(reading, options_of("--validate 0.2 --weight relative"))
    np.testing.assert_allclose(record.whole[record.split :].hertz, [3, 8, 13, 18])
    np.testing.assert_allclose(record.fitted.weight[:3], [0, 1 / 4, 1 / 16])


@pytest.mark.parametrize(
    ("flags", "outputs", "is_response", "expected"),
    [
        ("", 3, False, "auto"),
        ("--modes auto", 3, False, jb.Modal()),
        ("", 3, True, jb.Modal()),
        ("", 1, True, "auto"),
        ("--modes 4", 1, True, [jb.Modal(4)]),
        ("--modes auto --delay 0:2", 1, True, jb.Modal(delay=(0, 2))),
        ("--orders 2,1", 3, False, [(jb.Order(2, 1),)]),
        ("--shared --integrators 2", 1, False, jb.Modal(rigid=1)),
        (
            "--modes 2 --rigid 3 --rank full --real-shapes --measured velocity",
            *(1, False),
            [jb.Modal(2, rigid=3, rank="full", shapes="real", measured="velocity")],
        ),
    ],
)
def test_flags_become_shared_modes(flags, outputs, is_response, expected):
    found = search_arguments(options_of(flags), (outputs, 1), is_response)
    assert found["candidates"] == expected and found["offset"] is not is_response


@pytest.mark.slow
def test_several_outputs_share_their_modes(tmp_path, capsys):
    pyuff = pytest.importorskip("pyuff")
    u, *noise = np.random.default_rng(2).normal(size=(4, 1000))
    modes = [([w * w], [1, 0.04 * w, w * w]) for w in 2 * np.pi * np.array([5, 12])]
    each = [signal.lfilter(*map(np.ravel, signal.cont2discrete(m, 0.01)[:2]), u) for m in modes]
    shapes = np.array([[1, 2, 3], [1, -1, 0.5]])
    y = np.transpose(each) @ shapes + 0.02 * np.transpose(noise)
    file, uff = write(tmp_path / "frame.csv", "F,a,b,c", u, y), tmp_path / "modes.uff"
    flags = f"--inputs 0 --output 1:4 --rate 100 --max-modes 8 --validate 0.2 --uff {uff}"
    document = document_of(capsys, file, f"{flags} --plot {tmp_path / 'frame.png'}")
    assert values_of(document, "frequency") == pytest.approx([5, 12], rel=1e-3)
    assert values_of(document, "damping") == pytest.approx([0.02, 0.02], rel=0.02)
    found = np.array([[complex(**z) for z in mode["shape"]] for mode in document["modes"]])
    np.testing.assert_allclose(found / found[:, :1], shapes, atol=0.02)
    assert document["data"]["outputs"] == ["a", "b", "c"] and min(document["fit_percents"]) > 95
    # The second run replaces the file of the first.
    assert main(["fit", file, *flags.split()]) == 0
    assert "Structure: 2 shared modes and a direct term." in capsys.readouterr().out
    poles = [mode["eig"] for mode in pyuff.UFF(str(uff)).read_sets()]
    np.testing.assert_allclose(np.abs(poles) / (2 * np.pi), [5, 12], rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("pole", "flags"),
    [
        (-1, "--output y --noise 1,0"),
        (1, "--output y --reference r --unstable"),
        (-1, "--output y z --reference r"),
        (-1, "--output y z --reference r --spectral --band :3"),
    ],
)
def test_a_plant_under_feedback(tmp_path, capsys, pole, flags):
    file = loop(tmp_path / "loop.csv", pole)
    document = document_of(capsys, file, f"--inputs u --orders 1,0 {flags}")
    assert values_of(document, "gain")[0] == pytest.approx(-2 / pole, rel=0.05)
    assert values_of(document, "time constant") == pytest.approx([-1000 / pole], rel=0.05)
    assert document["quantities"][0]["unit"] == "m/V"
    if "--noise" in flags:
        assert document["noise"]["ar"] == pytest.approx([1, -0.8], abs=0.04)
    if "--spectral" in flags:
        assert document["data"]["response"]["band"][1] == pytest.approx(3, abs=0.02)


def test_outputs_that_do_not_ring_are_given_path_by_path(tmp_path, capsys):
    u, *noises = np.random.default_rng(0).normal(size=(3, 400))
    paths = ([0, 0.4], [1, -0.6]), ([0, 0, 0, -0.2], [1, -0.9])
    outputs = [signal.lfilter(*path, u) for path in paths] + 0.01 * np.r_[noises]
    file = write(tmp_path / "paths.csv", "t,u,a,b", np.arange(400), u, *outputs)
    document = document_of(capsys, file, "--inputs u --output a b --validate 0.2")
    assert [block["output"] for block in document["blocks"]] == [0, 1]
    assert values_of(document, "gain") == pytest.approx([1, -2], rel=0.02)
    assert values_of(document, "delay") == pytest.approx([2], abs=0.05)
    assert main(["fit", file, "--inputs", "u", "--output", "a", "b"]) == 0
    first, second = capsys.readouterr().out.split("\nOutputs")[0].split("From 'u' to 'b'")
    assert "From 'u' to 'a'" in first and "delay" in second and "delay" not in first


def test_an_integrator_finds_the_input_at_which_it_stands_still(tmp_path, capsys):
    rng = np.random.default_rng(0)
    swing = np.repeat(rng.choice([-1.0, 1.0], 20), 20)
    level = 80 + signal.lfilter([0, 0.4], [1, -1], swing) + rng.normal(0, 0.1, 400)
    file = write(tmp_path / "tank.csv", "t,u,y", np.arange(400), 10 + swing, level)
    document = document_of(capsys, file, "--integrators 1 --orders 0,0")
    assert values_of(document, "gain") == pytest.approx([0.4], rel=0.01)
    assert document["drift"]["value"] == pytest.approx(-4, rel=0.01)
