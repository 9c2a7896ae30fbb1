"""The flags that read and write files, as far as they need no fit."""

import shlex

import numpy as np
import pytest
from matplotlib.figure import Figure

import jaxbcd as jb
from jaxbcd._cli import fitting, main
from jaxbcd._cli.arguments import parser
from jaxbcd._cli.files import check_destinations, write_picture

SIGNALS = np.random.default_rng(0).normal(size=(20, 4))


@pytest.fixture
def readings(monkeypatch, tmp_path):
    """What the command read, after which it stops."""
    found, read = [], fitting.read_with_details

    def read_and_stop(*arguments, **options):
        found.append(read(*arguments, **options))
        raise SystemExit(0)

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(fitting, "read_with_details", read_and_stop)
    return found


@pytest.mark.parametrize("clock", ["--rate 1024", "--dt 1/1024"])
def test_ranges_references_and_fractions(readings, clock):
    np.save("log.npy", SIGNALS)
    assert main(f"fit log.npy --reference 0 --inputs 1 --outputs 2:4 {clock}".split()) == 0
    data = readings[0].data
    np.testing.assert_array_equal(np.column_stack([data.reference, data.u, data.y]), SIGNALS)
    assert data.dt == 1 / 1024


def test_the_file_may_follow_the_output():
    options = parser().parse_args(["fit", "--output", "y", "run.csv", "--dt", "1"])
    assert (options.file, options.output) == ("run.csv", ["y"])
    with pytest.raises(ValueError, match="FILE"):
        parser().parse_args(["fit", "--output", "y"])


@pytest.mark.parametrize(
    ("content", "flags"),
    [
        ("PV,A OP,$ OP\n1,5,2\n0,3,4\n7,4,1\n", "--dt 1 --inputs 'A OP' 2 --output PV"),
        ("Freq,Mag,Phase\n1,-1,-10\n2,-3,-45\n", "--frequency-unit Hz --form db-deg"),
        ("t;u;y\n01/02/2024;1;2\n02/02/2024;3;4\n", "--dayfirst"),
        ("t;u;y\n0;1;1,234\n1;3;2,345\n", "--decimal ,"),
    ],
)
def test_a_question_ends_in_a_command_that_works(readings, tmp_path, capsys, content, flags):
    (tmp_path / "my run.csv").write_text(content)
    assert main(["fit", "my run.csv", "--quiet"]) == 2
    message, command = capsys.readouterr().err.split(" Try: ")
    assert command == f"jaxbcd fit 'my run.csv' --quiet {flags}\n" and " option" not in message
    assert main(shlex.split(command)[1:]) == 0 and readings


@pytest.mark.parametrize("suffix", ["png", "pdf", "svg", "jpg"])
def test_only_our_own_pictures_are_replaced(tmp_path, suffix):
    source, picture, figure = tmp_path / "run.csv", tmp_path / f"a.{suffix}", Figure((1, 1))
    write_picture(picture, figure)
    check_destinations(source, None, picture, overwrite=False)
    figure.savefig(picture)
    check_destinations(source, None, picture, overwrite=True)
    with pytest.raises(ValueError, match="--overwrite"):
        check_destinations(source, None, picture, overwrite=False)


def test_saved_models_empty_files_and_reports_of_the_first_release_are_replaced(tmp_path):
    source, saved, picture = (tmp_path / name for name in ("run.csv", "a.json", "a.png"))
    Figure((13, 7.2)).savefig(picture, dpi=120)
    saved.touch()
    check_destinations(source, saved, picture, overwrite=False)
    jb.save(saved, jb.TransferFunction([1.0], [1.0, 1.0]))
    check_destinations(source, saved, None, overwrite=False)
