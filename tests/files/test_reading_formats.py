"""Workbooks, frames, Parquet, WAV and Universal files."""

import datetime
import sys
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
import pyuff
from scipy.io import wavfile

from jaxbcd._files import limits
from jaxbcd._files.read import read, read_with_details

U, V, Y = np.random.default_rng(0).normal(size=(3, 12)).round(5)
T = 0.25 * np.arange(12)
DATES = pd.Timestamp("2024-01-31 23:59:59") + pd.to_timedelta(T, "s")


def assert_is_the_record(reading):
    np.testing.assert_array_equal([reading.data.u[:, 0], reading.data.y], [U, Y])
    assert reading.data.dt == 0.25 and reading.data.t is None


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(list(row))
    book.save(path)
    return path


@pytest.mark.parametrize(
    "stamps",
    [
        T,
        DATES.to_pydatetime(),
        DATES.time,
        [datetime.timedelta(1, t) for t in T],
        list(map(str, T)),
    ],
)
def test_workbook(tmp_path, stamps):
    top = [["Rig 5"], [], ["Time", "Valve", "Flow\n(l/h)"], [None, "%"]]
    run = [*top, *zip(stamps, U, Y, strict=True)]
    path = workbook(tmp_path / "log.xlsx", Notes=[[1, 2], [3, 4]], Run=run)
    reading = read_with_details(path)
    assert_is_the_record(reading)
    assert reading.output_units == ("l/h",) and "not 'Notes'" in reading.notices[0]


def test_sheets_by_name_or_number(tmp_path):
    path = workbook(tmp_path / "log.xlsx", A=[[1, 2], [3, 4], [5, 6]], B=[[True, 1.234], [0, 8]])
    for sheet in ("b", 2, "2"):
        assert read(path, sheet=sheet, dt=1, decimal=",").y.tolist() == [1.234, 8]
    with pytest.raises(ValueError, match="no sheet 'C'.* 1 'A'"):
        read(path, sheet="C")


FRAMES = {
    "columns": pd.DataFrame({"t": T, "a": U, "b": Y, "note": "fine"}),
    "dates as index": pd.DataFrame({"a": U, "b": Y}, DATES.tz_localize("UTC")),
    "named index": pd.DataFrame({"a": U, "b": Y}, pd.Index(T, name="Time (s)")),
    "durations": pd.DataFrame({"when": DATES - DATES[0], "a": U, "b": Y}),
    "text": pd.DataFrame({"t": DATES, "a": U, "b": Y}).astype(str),
    "dates and clock times": pd.DataFrame({"d": DATES.date, "c": DATES.time, "a": U, "b": Y}),
    "categories": pd.DataFrame({"t": T, "a": U, "b": Y, "c": pd.Categorical(["on", None] * 6)}),
    "nullable": pd.DataFrame({"t": T, "a": U, "b": Y}, dtype="Float64"),
}


@pytest.mark.parametrize("form", FRAMES)
def test_frames_and_parquet(tmp_path, form):
    assert_is_the_record(read_with_details(FRAMES[form]))
    FRAMES[form].to_parquet(tmp_path / "log.parquet")
    assert_is_the_record(read_with_details(tmp_path / "log.parquet"))


def test_a_frame_masks_and_asks_like_a_file():
    frame = pd.DataFrame({"a": [1, 0, 1], "b": pd.array([1, None, 3], "Int64")})
    assert read_with_details(frame, dt=1).data.mask.tolist() == [True, False, True]
    with pytest.raises(ValueError, match=r"^frame: .*Try: jaxbcd.read\(frame, dt=1\)"):
        read(frame)


@pytest.mark.parametrize(("dtype", "offset"), [("int16", 0), ("float32", 0), ("uint8", 128)])
def test_wav(tmp_path, dtype, offset):
    counts = np.round(20 * np.column_stack([U, Y]))
    wavfile.write(tmp_path / "sound.wav", 4, (counts + offset).astype(dtype))
    data = read_with_details(tmp_path / "sound.wav").data
    np.testing.assert_array_equal(np.column_stack([data.u, data.y]), counts)
    assert data.dt == 0.25


def function(kind, values, output, drive=(0, 0), quantity=12, **fields):
    """One data set 58. `output` and `drive` are a node and a direction."""
    places = zip(("rsp_node", "rsp_dir", "ref_node", "ref_dir"), (*output, *drive), strict=True)
    return {
        "type": 58,
        "func_type": kind,
        "x": T,
        "data": values,
        "abscissa_spacing": 1,
        "ordinate_spec_data_type": quantity,
        "orddenom_spec_data_type": 0,
        **dict(places),
        **fields,
    }


def universal(path, *functions):
    pyuff.UFF(str(path)).write_sets(list(functions), "add")
    return path


def test_universal_time_records_take_forces_as_inputs(tmp_path):
    force = function(1, U, (1, 3), quantity=13, ordinate_axis_units_lab="N")
    path = universal(tmp_path / "a.uff", function(1, Y, (1, 3)), force, function(1, V, (2, -1)))
    reading = read_with_details(path)
    assert (reading.inputs, reading.input_units) == (("force 1+Z",), ("N",))
    assert (reading.outputs, reading.time_unit) == (("1+Z", "2-X"), "s")
    assert_is_the_record(read_with_details(path, output="1+Z"))
    path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(ValueError, match="cut short"):
        read(path)


def test_universal_responses_are_arranged_by_their_nodes(tmp_path):
    pairs = [(10, 2), (2, 1), (10, 1), (2, 2)]
    units = {"ordinate_axis_units_lab": "g", "orddenom_axis_units_lab": "N"}
    functions = [function(4, U + o + 1j * i, (o, 3), (i, 3), **units) for o, i in pairs]
    coherences = [function(6, 0 * U + i / o, (o, 3), (i, 3)) for o, i in pairs]
    reading = read_with_details(universal(tmp_path / "a.uff", *functions, *coherences))
    assert (reading.outputs, reading.inputs) == (("2+Z", "10+Z"), ("1+Z", "2+Z"))
    assert (reading.output_units, reading.input_units) == (("g", "g"), ("N", "N"))
    frf = reading.data
    np.testing.assert_allclose(frf.response[3] - U[3], [[2 + 1j, 2 + 2j], [10 + 1j, 10 + 2j]])
    np.testing.assert_allclose(frf.coherence[3], [[0.5, 1], [0.1, 0.2]])
    np.testing.assert_allclose(frf.hertz, T)
    path = universal(tmp_path / "b.uff", *functions[:3])
    with pytest.raises(ValueError, match=r"no responses of '2\+Z' to '2\+Z'"):
        read(path)
    assert read(path, inputs="1+Z").response.shape == (12, 2, 1)


def long_file(folder, suffix):
    path, zeros = folder / f"log.{suffix}", np.zeros((3000, 2))
    if suffix == "xlsx":
        workbook(path, Run=zeros)
    elif suffix == "parquet":
        pd.DataFrame(zeros, columns=["a", "b"]).to_parquet(path)
    elif suffix == "wav":
        wavfile.write(path, 4, zeros.astype("int16"))
    else:
        universal(path, *[function(1, zeros[:, 0], (1, 3), x=np.arange(3000.0))] * 2)
    return path


@pytest.mark.parametrize("suffix", ["xlsx", "parquet", "wav", "uff"])
def test_limits_and_damage(tmp_path, monkeypatch, suffix):
    path = long_file(tmp_path, suffix)
    for unit, limit in {"bytes": 40_000, "rows": 2000, "columns": 1}.items():
        with monkeypatch.context() as patch, pytest.raises(ValueError, match=f"{unit}, and the"):
            patch.setattr(limits, f"MAX_{unit.upper()}", limit)
            read(path, dt=1)
    path.write_bytes(path.read_bytes()[:30])
    with pytest.raises(ValueError, match="damaged"):
        read(path, dt=1)


@pytest.mark.parametrize(
    ("suffix", "package"), [("xlsx", "openpyxl"), ("parquet", "pyarrow"), ("uff", "pyuff")]
)
def test_a_missing_library_gives_its_pip_command(tmp_path, monkeypatch, suffix, package):
    path = long_file(tmp_path, suffix)
    monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(ImportError, match=f"pip install {package}"):
        read(path)


def test_other_archives_are_refused(tmp_path):
    with zipfile.ZipFile(tmp_path / "log.zip", "w") as archive:
        archive.writestr("log.csv", "1,2")
    with pytest.raises(ValueError, match="Unpack it"):
        read(tmp_path / "log.zip")


@pytest.mark.parametrize(
    ("heading", "shown_as", "scale"),
    [("Valve (%)", "0.0%", 100), ("Valve (%)", '0.0"%"', 1), ("Valve", "0.0%", 1)],
)
def test_cells_under_a_heading_in_per_cent_are_read_as_shown(tmp_path, heading, shown_as, scale):
    rows = [["t", heading, "Flow"], *zip(T, U, Y, strict=True)]
    book = openpyxl.load_workbook(path := workbook(tmp_path / "log.xlsx", Run=rows))
    for cell in book["Run"]["B"][1:]:
        cell.number_format = shown_as
    book.save(path)
    np.testing.assert_allclose(read(path).u[:, 0], scale * U, rtol=1e-12)
