"""The verdict is one answer and one doubt, which the notices and the report's title agree with."""

import json

import numpy as np
import pytest
from scipy import signal

from jaxbcd._cli import files, main
from jaxbcd._results.wording import with_names

pytest.importorskip("pandas")

N = 400
K, (U, V) = np.arange(N), np.random.default_rng(0).normal(size=(2, N))
(B,), A, _ = signal.cont2discrete(([2.0], [25, 2.5, 1]), 1)
Y = signal.lfilter(B, A, U) + 0.02 * V
RECORDS = {
    "sound": (U, Y, "usable", "looks like noise"),
    "a spike and a drift": (U, Y + 3 * (K == 123) + 0.002 * K, "use with care", "--robust"),
    "swapped": (Y, U, "not reliable", "swapped"),
    "another input": (V, Y, "not reliable", ""),
}


def run(path, capsys, columns, *flags):
    table = np.column_stack([K, *columns.values()])
    np.savetxt(path, table, delimiter=",", header=",".join(["time", *columns]), comments="")
    main(["fit", str(path), "--inputs", "valve", "--orders", "2,0", *flags])
    return capsys.readouterr()


@pytest.mark.parametrize("record", RECORDS)
def test_the_text_has_one_doubt_and_the_rest_on_request(record, tmp_path, capsys):
    u, y, answer, doubt = RECORDS[record]

    def output(*flags):
        return run(tmp_path / "a.csv", capsys, {"valve": u, "flow": y}, "--output", "flow", *flags)

    document = json.loads(output("--json").out)
    assert document["answer"] == answer and doubt in document["verdict"]
    assert ("like noise" in document["verdict"]) == (not document["notices"])
    brief, whole = (" ".join(output(*flags).out.split()) for flags in ([], ["--details"]))
    assert brief.endswith(document["verdict"]) and whole.endswith(document["verdict"])
    assert sum(notice in brief for notice in document["notices"]) <= 1
    assert all(whole.count(notice) == 1 for notice in document["notices"])


def test_the_title_agrees_with_the_verdict(tmp_path, capsys, monkeypatch):
    pytest.importorskip("matplotlib")
    titles = []
    monkeypatch.setattr(files, "write_picture", lambda _, page: titles.append(page.get_suptitle()))
    flags = "--output", "flow", "--plot", str(tmp_path / "a.png")
    out = run(tmp_path / "a.csv", capsys, {"valve": Y, "flow": U}, *flags).out
    assert titles[0].startswith("a.csv: not reliable") and "Verdict: Do not rely" in out


@pytest.mark.slow
def test_an_output_goes_by_its_name_throughout(tmp_path, capsys):
    columns = {"valve": U, "flow": Y, "level": 0.02 * V[::-1] - Y + 5 * (K == 50)}
    out = run(tmp_path / "a.csv", capsys, columns, "--output", "flow", "level", "--details").out
    words = " ".join(out.split())
    assert "sample 50 of output 'level'" in words and "for output 'level'" in words
    assert "output 0" not in words and "output 1" not in words


def test_numbers_become_names_and_names_stay_text():
    text = "Inputs 0 and 1; output(s) 0, 1 and 7; 'output 1'; block 1"
    named = with_names(text, ["a", r"\1"], ["input 0", "d"])
    assert named == r"Inputs a and \1; output(s) input 0, d and 7; 'output 1'; block 1"
