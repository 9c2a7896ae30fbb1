import json
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy import signal

import jaxbcd as jb
from jaxbcd._cli import main
from jaxbcd._cli.arguments import parser
from jaxbcd._cli.structure import search_arguments
from jaxbcd._selection import search

pytest.importorskip("pandas")

N, DT = 400, 0.1
B, A, _ = signal.cont2discrete(([2.0], [0.25, 0.25, 1.0]), DT)


def write(path, u, y):
    table = np.column_stack([DT * np.arange(len(u)), u, y])
    np.savetxt(path, table, delimiter=",", header="time,Force ($),Travel ($)", comments="")
    return str(path)


def refuse_constant(name):
    raise AssertionError(f"{name} is not JSON")


@pytest.fixture
def file(tmp_path):
    """Cut from mid-run, with an offset."""
    u, v = np.random.default_rng(0).normal(size=(2, N + 100))
    y = signal.lfilter(B[0], A, u) + 5 + 0.05 * v
    return write(tmp_path / "run.csv", u[100:], y[100:])


def test_from_a_file_to_a_model_a_picture_and_json(file, tmp_path, capsys):
    pytest.importorskip("matplotlib")
    saved, picture = tmp_path / "model.json", tmp_path / "report.png"
    columns = ["--input", "force", "--output", "2", "--orders", "2,0", "--validate", "25%"]
    assert (
        main(["fit", file, *columns, "--save", str(saved), "--plot", str(picture), "--json"]) == 0
    )
    out, err = capsys.readouterr()
    document, result = json.loads(out, parse_constant=refuse_constant), jb.load(saved)
    assert document["version"] == 1 and document["converged"] is True and "Fitting" in err
    np.testing.assert_allclose(document["blocks"][0]["den"], [0.25, 0.25, 1], rtol=0.02)
    assert document["offset"]["value"] == pytest.approx(5, abs=0.02)
    assert document["blocks"][0]["num"] == result.model.blocks[0].num.tolist()
    assert picture.read_bytes().startswith(b"\x89PNG")
    data = jb.read(file)
    held_out = np.asarray(data.y - result.simulate(data))[300:]
    assert document["validation"]["samples"] == 100
    assert document["validation"]["rmse"] == pytest.approx(np.sqrt(np.mean(held_out**2)))


def test_json_of_version_1_keeps_its_keys_and_their_meaning(file, capsys):
    def assert_within(old, new):
        if isinstance(old, dict):
            for key in old.keys() - {"file", "jaxbcd"}:
                assert_within(old[key], new[key])
        elif isinstance(old, list):
            for pair in zip(old, new, strict=True):
                assert_within(*pair)
        else:
            assert new == (pytest.approx(old, rel=1e-5) if isinstance(old, float) else old)

    assert main(["fit", file, "--orders", "2,0", "--json"]) == 0
    stored = Path(__file__).parents[1] / "stored" / "command-1.json"
    assert_within(json.loads(stored.read_text("utf-8")), json.loads(capsys.readouterr().out))


def test_notices_name_the_flags_that_mend_the_record(tmp_path, capsys):
    u, v = np.random.default_rng(5).normal(size=(2, N))
    y = signal.lfilter(B[0], A, u) + 0.02 * v + 0.002 * np.arange(N)
    file = write(tmp_path / "flawed.csv", u, y + 3 * (np.arange(N) == 123))
    flags = ["--orders", "2,0", "--json"]
    for advice in ("--robust", "--drift", None):
        assert main(["fit", file, *flags]) == 0
        document = json.loads(capsys.readouterr().out)
        assert advice in document["notices"][0] if advice else not document["notices"]
        flags.append(advice)
    assert document["outliers"] == [123]
    assert document["drift"]["value"] == pytest.approx(0.002 / DT, rel=0.02)


def test_text_shows_the_model_and_the_verdicts(file, capsys):
    command = ["fit", file, "--modes", "1", "--zeros", "0", "--validate", ".25", "--quiet"]
    assert main([*command, "--details"]) == 0
    assert "Independence of the inputs: passed" in capsys.readouterr().out
    assert main(command) == 0
    out, err = capsys.readouterr()
    assert "Status: converged" in out and "Independence" not in out and not err
    _, values, structure, *_ = out.split("\n\n")
    assert values.startswith("From 'Force' to 'Travel'")
    assert structure == "Structure: 2 poles, as given."
    gain = re.search(r"gain +(\S+) ± (\S+) \$/\$\n", values)
    mode = re.search(r"mode 0 +(\S+) ± \S+ cycles per time unit +damping (\S+) ± \S+ %", values)
    assert abs(float(gain[1]) - 2) < 3 * float(gain[2]) < 0.05
    assert [float(mode[1]), float(mode[2])] == pytest.approx([1 / np.pi, 25], rel=0.02)
    assert "Verdict: The values can be used." in out and out.split()[-1] == "noise."


def test_a_close_fit_that_fails_its_tests_says_how_much_that_matters(tmp_path, capsys):
    u = np.random.default_rng(3).normal(size=N)
    slow = signal.lfilter([0, 0.02], [1, -0.98], u)
    file = write(tmp_path / "close.csv", u, signal.lfilter(B[0], A, u) + 0.3 * slow)
    assert main(["fit", file, "--orders", "2,0", "--rate", "10", "--details"]) == 0
    out = " ".join(capsys.readouterr().out.split())
    share, fit = re.search(r"leaves (\S+) %", out)[1], re.search(r"Fit: (\S+) %", out)[1]
    assert float(share) == pytest.approx(100 - float(fit), abs=0.06)
    assert "inputs: failed" in out and "but it is small" in out.split("Verdict:")[1]
    assert float(re.search(r"(\S+) ± \S+ Hz", out)[1]) == pytest.approx(1 / np.pi, rel=0.02)


def test_a_record_that_is_mostly_a_transient_names_the_flag(tmp_path, capsys):
    u = 30 + np.random.default_rng(4).normal(size=N)
    file = write(tmp_path / "start.csv", u, signal.lfilter(B[0], A, u))
    assert main(["fit", file, "--orders", "2,0", "--validate", "0.25", "--json"]) == 0
    (notice,) = json.loads(capsys.readouterr().out)["notices"]
    assert "--initial-state zero" in notice


def test_a_fit_that_fails_is_shown_saved_and_an_error(tmp_path, capsys):
    u = np.random.default_rng(1).normal(size=N)
    file = write(tmp_path / "unstable.csv", u, signal.lfilter([0, 1], [1, -1.05], u))
    saved = tmp_path / "model.json"
    flags = ["--orders", "2,0", "--validate", "0.25", "--json", "--quiet", "--save", str(saved)]
    assert main(["fit", file, "--output", "2", *flags]) == 1
    out, err = capsys.readouterr()
    assert json.loads(out, parse_constant=refuse_constant)["converged"] is False
    assert not jb.load(saved).converged
    assert err.count("\n") == 1 and "has not converged" in err


def test_automatic_choice_drops_what_the_data_do_not_need(tmp_path, capsys):
    u, v = np.random.default_rng(2).normal(size=(2, N))
    y = signal.lfilter([0, 3 * (1 - np.exp(-DT))], [1, -np.exp(-DT)], u)
    file = write(tmp_path / "lag.csv", u, y + signal.lfilter([0.02], [1, -0.9], v))
    flags = ["--delay", "0", "--initial-state", "zero", "--no-offset", "--json"]
    assert main(["fit", file, *flags]) == 0
    out, err = capsys.readouterr()
    (block,), structure = json.loads(out)["blocks"], json.loads(out)["structure"]
    assert re.match(r"1 pole\. .* It beat [^.]+ \(\S+ %\), whose extra terms", structure)
    assert "Fitting 1 pole\n" in err
    np.testing.assert_allclose([*block["num"], *block["den"]], [3, 1, 1], rtol=0.05)


def test_flags_become_orders():
    def structure(flags, inputs):
        options = parser().parse_args(["fit", "run.csv", *flags.split()])
        found = search_arguments(options, (1, inputs), is_response=False)
        return found["candidates"][0], found["inputs"]

    known = "--delay 0:5 2 --integrators 1 0"
    first, second = jb.Order(2, 1, 1, (0, 5)), jb.Order(2, 1, 0, 2)
    assert structure(f"--orders 2,1 {known}", 2) == ((first, second), (0, 1))
    wired = structure(f"--orders 2,1@1 2,1@0 1,0@0 {known}", 2)
    assert wired == ((second, first, jb.Order(1, 0, 0, (0, 5))), (1, 0, 0))
    rigid, _ = structure("--modes 2 --zeros 2 --integrators 2", 1)
    assert rigid == (jb.Order(0, 0, 2), jb.Order(2, 2), jb.Order(2, 1))


@pytest.mark.slow
def test_an_interrupted_search_shows_and_saves_its_best_model(file, tmp_path, monkeypatch, capsys):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(search.Search, "_tell_count", interrupt)
    saved = tmp_path / "model.json"
    flags = ["--modes", "auto", "--max-modes", "2", "--zeros", "0", "--save", str(saved)]
    assert main(["fit", file, *flags]) == 130
    out, err = capsys.readouterr()
    assert "mode 0" in out and "best so far" in err
    modes = jb.load(saved).modes()
    np.testing.assert_allclose([*modes.frequency, *modes.damping], [2, 0.25], rtol=0.02)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--orders two", "POLES,ZEROS"),
        ("--orders 1,2", "improper"),
        ("--orders 2,0@1", "does not match"),
        ("--orders 2,0 --modes 2", "not allowed"),
        ("--orders 2,0 --zeros 1", "--modes"),
        ("--delay 5:1", "range"),
        ("--delay 1 2", "one for each"),
        ("--validate 30", "between 0 and 1"),
        ("--validate 0.001", "to test"),
        ("--output speed", "No column is named"),
        ("--time 0 --dt 1", "--time and --dt"),
        ("--dt nan", "positive"),
        ("--dt 1/0", "positive"),
        ("--dt 1 --rate 1", "--dt and --rate"),
        ("--form polar", "--form is 'polar'"),
        ("--save other.png", "--overwrite"),
        ("--plot other.png", "--overwrite"),
        ("--save run.csv --overwrite", "overwrite the input"),
        ("--save run.csv", "overwrite the input"),
        ("--save link.csv", "overwrite the input"),
        ("--save a.png --plot ./a.png", "overwrite the file of --save"),
        ("--save missing/model.json", "cannot be written"),
        ("--save .", "folder"),
        ("--plot report.doc", ".png"),
        ("--uff other.png --shared", "--overwrite"),
        ("--uff modes.uff", "--shared"),
        ("--band 1:2", "--spectral"),
        ("--band 2:1", "LOW:HIGH"),
        ("--weight uniform", "--spectral"),
        ("--spectral --band 100:", "holds no line"),
        ("--spectral --drift", "Drop --drift"),
        ("--noise 2", "POLES,ZEROS"),
        ("--noise 20,20 --orders 1,0", "--noise is 20,20"),
        ("--unstable --orders 1,0", "pass --reference or set --noise auto"),
        ("--shared --orders 2,1", "--modes in place of --orders"),
        ("--shared --zeros 1", "Drop --zeros"),
        ("--rigid 1 --measured acceleration", "Drop --rigid"),
        ("--rigid 1 --integrators 1", "--integrators sets"),
    ],
)
def test_refusals_are_one_line_and_come_before_the_work(
    file, tmp_path, monkeypatch, capsys, flags, message
):
    monkeypatch.chdir(tmp_path)
    os.link(file, "link.csv")
    Path("other.png").write_bytes(b"\x89PNG of a holiday")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    assert main(["fit", file, *flags.split()]) == 2
    out, err = capsys.readouterr()
    assert not out and err.count("\n") == 1 and message in err
    assert before == {path: path.read_bytes() for path in tmp_path.iterdir()}


def test_a_constant_input_names_the_flag_that_settles_it(tmp_path, capsys):
    file = write(tmp_path / "step.csv", np.ones(N), signal.lfilter(B[0], A, np.ones(N)))
    assert main(["fit", file]) == 2
    assert "--initial-state zero" in capsys.readouterr().err


def test_help_and_version(capsys):
    assert main(["fit", "--help"]) == 0 and "examples:" in capsys.readouterr().out
    assert main(["--version"]) == 0 and capsys.readouterr().out.startswith("jaxbcd ")
    assert main([]) == 2 and "--help" in capsys.readouterr().err


@pytest.mark.parametrize("flags", [["--help"], ["--version"], ["fit", "run.csv", "--wrong"]])
def test_help_and_wrong_flags_do_not_import_jax(flags):
    command = [sys.executable, "-X", "importtime", "-m", "jaxbcd", *flags]
    done = subprocess.run(command, capture_output=True, text=True)
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "argparse" in imported and not {"jax", "numpy"} & imported
    assert "jaxbcd" in done.stdout or "unrecognized" in done.stderr


def test_a_second_process_on_a_shorter_file_compiles_nothing(file, tmp_path):
    folder, shorter = tmp_path / "cache", tmp_path / "shorter.csv"
    shorter.write_text("".join(Path(file).read_text().splitlines(True)[:-17]))
    flags = ["--orders", "1,0", "--initial-state", "zero", "--json"]
    environment = {**os.environ, "JAXBCD_CACHE_DIR": str(folder), "JAX_ENABLE_X64": "0"}

    def run(path):
        command = [sys.executable, "-m", "jaxbcd", "fit", path, *flags]
        done = subprocess.run(command, env=environment, capture_output=True, check=True)
        return json.loads(done.stdout), {path: path.stat().st_ino for path in folder.iterdir()}

    document, programs = run(file)
    assert programs and run(shorter)[1] == programs
    assert run(file) == (document, programs)
    assert document["cost"] != float(np.float32(document["cost"]))
