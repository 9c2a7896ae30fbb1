"""From a file to a controller, a table of curves, and a check on another record."""

import csv
import json
from pathlib import Path

import loops
import numpy as np
import pytest

import jaxbcd as jb
from jaxbcd._cli import main

pytest.importorskip("pandas")

STRUCTURE = ["--orders", "1,0", "--delay", "0:10", "--quiet"]
HEADER = "=valve;=1+1 (%),flow (l/h)"


def write(path, seed=0, gain=2.0, level=50.0, spoilt=0):
    """A lag of 8 and a delay of 3, sampled at 0.5. The first `spoilt` outputs are stuck."""
    rng, t = np.random.default_rng(seed), 0.5 * np.arange(400)
    u = np.repeat(rng.choice([-1.0, 1.0], 16), 25)
    lags = -np.expm1(-np.maximum(t[:, None] - t - 3, 0) / 8)
    y = level + gain * lags @ np.diff(u, prepend=0) + 0.05 * rng.standard_normal(400)
    y[:spoilt] = 0
    rows = (f'"{a}","{b}"' for a, b in zip(u, y, strict=True))
    path.write_text("\n".join([",".join(f'"{name}"' for name in HEADER.split(",")), *rows]))
    return str(path)


def document_of(capsys, *arguments, code=0):
    assert main([*arguments, "--json"]) == code
    return json.loads(capsys.readouterr().out)


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    folder = tmp_path_factory.mktemp("saved")
    path = str(folder / "model.json")
    assert main(["fit", write(folder / "a.csv"), "--dt", "0.5min", *STRUCTURE, "--save", path]) == 0
    return path


def test_from_a_window_of_a_file_to_settings_and_curves(tmp_path, capsys):
    file, table = write(tmp_path / "run.csv", spoilt=20), tmp_path / "curves.csv"
    flags = ["--dt", "0.5min", "--window", "600s:", "--tune", "PID", "--max-sensitivity", "1.4"]
    flags += ["--csv", str(table), "--validate", "0.2"]
    document = document_of(capsys, "fit", file, *STRUCTURE, *flags)
    data, pid = document["data"], document["controller"]
    assert (data["samples"], data["dt"], data["window"]) == (380, 0.5, [10, 199.5])
    assert pid["units"]["ki"] == "%/(l/h) per min" and pid["dt"] == 0.5
    settings = [pid[name] for name in ("kp", "ki", "kd", "tf")]
    assert 1.35 < loops.peak_sensitivity(([2.0], [8, 1], 3.25), settings, 20_000) < 1.42

    headings, *rows = csv.reader(table.read_text().splitlines())
    assert headings[:2] == ["time (min)", "input =valve,=1+1 (%)"]
    t, _, measured, simulated, held = np.array(rows, float).T
    np.testing.assert_allclose(t, 0.5 * np.arange(20, 400))
    np.testing.assert_allclose(measured, jb.read(file, dt=1, inputs=0, output=1).y[20:], rtol=1e-14)
    rmse = np.sqrt(np.mean((measured - simulated)[held == 1] ** 2))
    assert rmse == pytest.approx(document["validation"]["rmse"]) and rmse < 0.06

    # Its own table may be replaced, and the text says the same as the JSON.
    assert main(["fit", file, *STRUCTURE, *flags]) == 0
    text = capsys.readouterr().out
    assert f"Ti = {pid['ti']:.4g} min" in text and "holding 'flow' by '=valve;=1+1'" in text
    table.write_text("time,mine\n1,2\n")
    assert main(["fit", file, *STRUCTURE, *flags]) == 2
    assert "--overwrite" in capsys.readouterr().err and table.read_text() == "time,mine\n1,2\n"


@pytest.mark.slow
def test_the_report_lists_the_settings(tmp_path, capsys):
    matplotlib = pytest.importorskip("matplotlib")
    flags = ["--dt", "0.5s", "--tune", "pi", "--plot", str(picture := tmp_path / "report.svg")]
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        document = document_of(capsys, "fit", write(tmp_path / "run.csv"), *STRUCTURE, *flags)
    assert f"Ti = {document['controller']['ti']:.4g} s" in picture.read_text("utf-8")


@pytest.mark.slow
def test_a_response_gets_its_curves_and_a_controller_within_its_band(tmp_path, capsys):
    hertz, file, table = np.geomspace(0.01, 1, 40), tmp_path / "bode.csv", tmp_path / "curves.csv"
    true = 3 / (2j * np.pi * hertz + 1)
    noisy = true * (1 + 0.01 * np.random.default_rng(0).standard_normal(40))
    columns = np.c_[hertz, noisy.real, noisy.imag]
    np.savetxt(file, columns, delimiter=",", header="frequency (Hz),real,imag", comments="")
    flags = ["--orders", "1,0", "--tune", "pi", "--max-crossover", "0.5", "--csv", str(table)]
    document = document_of(capsys, "fit", str(file), *flags, "--validate", "0.2")
    assert 0.97 * np.pi < document["controller"]["margins"]["crossover"] <= np.pi
    values = np.loadtxt(table, delimiter=",", skiprows=1).T
    np.testing.assert_allclose(values[:2], [hertz, abs(noisy)], rtol=1e-12)
    np.testing.assert_allclose(values[3:5], [abs(true), np.angle(true, deg=True)], rtol=0.02)


def test_no_controller_is_an_error_that_keeps_the_model(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("jaxbcd._tuning.tune.optimum", lambda *_: None)
    assert main(["fit", write(tmp_path / "a.csv"), "--dt", "0.5", *STRUCTURE, "--tune", "pi"]) == 1
    out, err = capsys.readouterr()
    assert "time constant" in out and "No controller:" in out
    assert "Try --tune pid, or a higher --max-sensitivity" in err


def test_a_saved_model_holds_at_another_level_and_fails_on_another_plant(saved, tmp_path, capsys):
    same = write(tmp_path / "same.csv", seed=1, level=20)
    document = document_of(capsys, "check", saved, same, "--dt", "0.5min")
    assert document["holds"] and document["validation"]["rmse"] == pytest.approx(0.05, rel=0.1)
    stored = json.loads((Path(__file__).parents[1] / "stored" / "check-1.json").read_text("utf-8"))
    for part in (lambda d: d, lambda d: d["data"], lambda d: d["validation"]):
        assert part(stored).keys() <= part(document).keys()
    assert document["validation"]["rmse"] == pytest.approx(stored["validation"]["rmse"], rel=1e-3)
    for file, dt in (write(tmp_path / "other.csv", seed=1, gain=3), "0.5min"), (same, "30s"):
        assert main(["check", saved, file, "--dt", dt]) == 1
        assert "Verdict: The model" in capsys.readouterr().out


def test_a_model_without_its_fit_is_checked_too(tmp_path, capsys):
    jb.save(path := tmp_path / "true.json", jb.TransferFunction([2.0], [8, 1], 3.0))
    flags = ["--dt", "0.5", "--csv", str(table := tmp_path / "curves.csv")]
    assert document_of(capsys, "check", str(path), write(tmp_path / "a.csv"), *flags)["holds"]
    assert len(table.read_text().splitlines()) == 401


@pytest.mark.parametrize(
    "words, message",
    [
        ("fit FILE --dt 9parsec", "--dt has the unit 'parsec'"),
        ("fit FILE --dt 0s", "not a positive number"),
        ("fit FILE --dt 1 --window 5min:", "unit of time is not known"),
        ("fit FILE --dt 1 --window 900:", "runs from 0 to 399 time units"),
        ("fit FILE --dt 1 --window 50", "not START:END"),
        ("fit FILE --dt 1 --max-sensitivity 1.4", "goes with --tune"),
        ("fit FILE --dt 1 --tune pi --max-sensitivity 1", "not a number above 1"),
        ("fit FILE --dt 1 --csv FILE --overwrite", "would overwrite the input file"),
        ("check MODEL FILE --dt 1 --csv MODEL --overwrite", "would overwrite the input file"),
        ("check FILE MODEL --dt 1", "Name first the model"),
        ("check MODEL", "required: FILE"),
    ],
)
def test_bad_flags_are_refused_before_any_fit(saved, tmp_path, capsys, words, message):
    names = {"FILE": write(tmp_path / "a.csv"), "MODEL": saved}
    assert main([names.get(word, word) for word in words.split()]) == 2
    assert message in capsys.readouterr().err
