"""Untidy logs, against the samples that were written."""

import datetime

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxbcd._files.read import read_with_details

U, Y = np.random.default_rng(0).normal(size=(2, 120)).round(4)
K = np.arange(120)


def rows(form, stamps=K):
    return [form.format(t=t, u=u, y=y) for t, u, y in zip(stamps, U, Y, strict=True)]


def assert_is_the_record(reading, dt=1, rel=1e-12):
    np.testing.assert_array_equal([reading.data.u[:, 0], reading.data.y], [U, Y])
    assert reading.data.t is None and reading.data.dt == pytest.approx(dt, rel=rel)


@pytest.fixture
def load(tmp_path):
    def load(*lines, **options):
        (tmp_path / "log.txt").write_text("\n".join(lines) + "\n")
        return read_with_details(tmp_path / "log.txt", **options)

    return load


@pytest.mark.parametrize("mark", ["", "# "])
def test_a_header_with_spare_names(load, mark):
    found = load(mark + "time,u,y,P,I", *rows("{t},{u},{y}"))
    assert_is_the_record(found)
    assert found.outputs == ("y",) and "5 names for 3 columns" in found.notices[0]


@pytest.mark.parametrize("word", ["I/O Timeout", "Bad", "[-11059] No Good Data", "#DIV/0!", "故障"])
def test_a_status_masks_an_output_and_is_refused_in_an_input(load, tmp_path, word):
    lines = rows("{t},{u},{y}")
    lines[0], lines[40] = f"0,{U[0]},{word}", f"40,{U[40]},{word}"
    for found in load("t,u,y", *lines), read_with_details(pd.read_csv(tmp_path / "log.txt")):
        assert np.flatnonzero(~found.data.mask).tolist() == [0, 40] and word in found.notices[0]
    with pytest.raises(ValueError, match="Line 2 has"):
        load("t,y,u", *lines)


@pytest.mark.parametrize(
    "form", ["{t},{u},{y}", "{t} {u} {y}", "t:{t},u:{u},y:{y}", "14:02:00.000 -> {t}\t{u}\t{y}"]
)
@pytest.mark.parametrize(
    "message",
    ["WiFi connected", "Sensor not ready", "Error 5", "I (1234) wifi: up", "No link, retry, wait"],
)
def test_chatter_is_skipped_with_a_notice(load, form, message):
    lines, stamp = rows(form), form[: form.find("> ") + 2] * (">" in form)
    found = load(*lines[:30], stamp + message, *lines[30:], stamp + message, time=0)
    assert_is_the_record(found)
    assert "31, 122 among the data" in " ".join(found.notices)


SWEEP = ["SWEEP\tTABLE", "\tFreq\tZreal\tZimag", "\tHz\tohm\tohm", "\t1\t5\t-1", "\t2\t4\t-2"]
SWEEP += ["\t4\t3\t-1"]


@pytest.mark.parametrize("is_first", [True, False])
def test_of_several_tables_the_response_is_read_unless_another_is_named(load, is_first):
    tables = [SWEEP, ["RUN\tTABLE\t120", "\tt\tu\ty", *rows("\t{t}\t{u}\t{y}")]]
    lines = sum(tables if is_first else tables[::-1], ["Instrument", "GAIN\t5\tvolt"])
    found = load(*lines)
    assert found.data.response.tolist() == [5 - 1j, 4 - 2j, 3 - 1j] and "'RUN'" in found.notices[0]
    for options in ({"sheet": "run"}, {"sheet": int(is_first)}, {"output": "y"}):
        assert_is_the_record(load(*lines, **options))
    with pytest.raises(ValueError, match="no table 'C'"):
        load(*lines, sheet="C")


def test_a_far_table_keeps_its_line_numbers_and_a_second_run_is_a_table(load):
    first = ["t,u,y", *(f"{t},1,2" for t in range(1500))]
    second = ["t,u,y", *rows("{t},{u},{y}")]
    assert_is_the_record(load(*first, *second, sheet=1))
    with pytest.raises(ValueError, match="Line 1623 "):
        load(*first, *second, "120,x,1", sheet=1)


def tagged(tag, stamps, values, quality="Good"):
    start = pd.Timestamp("2024-01-31 23:59:00")
    times = start + pd.to_timedelta(stamps, "s")
    return [f"{tag},{t},{value},{quality}" for t, value in zip(times, values, strict=True)]


@pytest.mark.parametrize("header", ["Tag,Time,Value,Quality", "Piste,Aika,Arvo,Laatu"])
@pytest.mark.parametrize("order", ["tag", "time"])
def test_a_row_for_each_tag(load, tmp_path, header, order):
    lines = tagged("F1.PV", K, Y) + tagged("F1.OP", K, U)
    lines = sorted(lines, key=lambda line: line[6:25]) if order == "time" else lines
    assert_is_the_record(load(header, *lines))
    assert_is_the_record(read_with_details(pd.read_csv(tmp_path / "log.txt")))


def test_tags_with_stamps_of_their_own_hold_inputs_and_mask_outputs(load):
    lines = tagged("OP", [1, 2.5, 3.5], [7, 8, 8]) + tagged("PV", range(5), [0, 1, 2, 3, 4])
    data = load("Tag,Time,Value,Quality", *lines, *tagged("PV", [5], [0], "Bad")).data
    assert data.times.tolist() == [0, 1, 1.5, 2, 3, 4]
    assert data.u[:, 0].tolist() == [7, 7, 8, 8, 8, 8]
    assert data.y[data.mask].tolist() == [1, 2, 3, 4] and not data.mask[2]


def test_signals_may_be_called_like_tags_and_values(load):
    lines = (f"{line},{'AB'[k % 2]}" for k, line in enumerate(rows("{t},{u},{y}")))
    assert_is_the_record(load("t,signal,value,name", *lines))


def test_a_column_of_states_is_no_tag(load):
    with pytest.raises(ValueError, match="too few columns"):
        load("t,level,mode", *(f"{t},{y},{'AB'[t % 2]}" for t, y in enumerate(Y)))


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.floats(0.1, 0.9) | st.floats(2.1, 9.9), st.floats(-50, 50), st.booleans())
def test_rounded_stamps_give_the_even_clock(period, start, is_truncated):
    stamps = (np.floor if is_truncated else np.round)(start + period * K)
    found = read_with_details(pd.DataFrame({"x (ms)": stamps, "u": U, "y": Y}))
    # Rounding moves each end of the record by up to one unit.
    assert_is_the_record(found, period, rel=2 / (period * K[-1]))


def test_lost_rows_and_long_stalls_are_no_rounding(load):
    for stamps in (K + (K > 50), 3 * K + 3 * (K > 50)):
        assert load("t,u,y", *rows("{t},{u},{y}", stamps)).data.times.tolist() == stamps.tolist()
    for stamps in (K // 4 + 5 * (K > 50), np.minimum(K // 4, 15)):
        with pytest.raises(ValueError, match="repeats on line 3"):
            load("t,u,y", *rows("{t},{u},{y}", stamps))


def test_one_repeated_stamp(load):
    found = load("t,u,y", *rows("{t},{u},{y}", K - (K > 5)))
    assert_is_the_record(found, rel=1 / 119)
    assert "repeat 1 time(s), first on line 8" in found.notices[0]
    uneven = np.where(K == 6, 25, K**2)
    assert load("t,u,y", *rows("{t},{u},{y}", uneven)).data.times[5:8].tolist() == [25, 37, 49]


def test_of_two_rows_at_one_instant_the_later_input_holds(load):
    lines = rows("{t},{u},{y}")
    assert_is_the_record(load("t,u,y", *lines[:9], f"9,77,{Y[9]}", *lines[9:]))
    data = load("t,u,y", f"0,77,{Y[0]}", *lines).data
    assert (data.u[:2, 0].tolist(), data.t, data.dt) == ([77, U[0]], None, 1)


def test_rows_that_were_dropped_leave_their_gaps(tmp_path):
    whole = pd.DataFrame({"u": U, "y": np.where(K % 17 == 5, np.nan, Y)})
    frame = whole.dropna()
    frame.to_csv(tmp_path / "a.csv")
    frame.to_parquet(tmp_path / "a.parquet")
    for source in (frame, frame.reset_index(), tmp_path / "a.csv", tmp_path / "a.parquet"):
        found = read_with_details(source, rate=4)
        np.testing.assert_array_equal(found.data.times, K[K % 17 != 5] / 4)
        assert "7 are missing" in " ".join(found.notices)
    assert read_with_details(whole[::2], dt=3).data.times[1] == 3


def sheet(path, stamps, shown_as):
    book = openpyxl.Workbook()
    for row in [("when", "u", "y"), *zip(stamps, U, Y, strict=True)]:
        book.active.append(row)
        book.active.cell(book.active.max_row, 1).number_format = shown_as
    book.save(path)
    return read_with_details(path)


@pytest.mark.parametrize("rate", [400, 800, 1024, 5000])
def test_the_milliseconds_of_a_workbook_leave_a_fast_clock_even(tmp_path, rate):
    start = datetime.datetime(2024, 1, 31, 10)
    stamps = [start + datetime.timedelta(seconds=k / rate) for k in K.tolist()]
    found = sheet(tmp_path / "a.xlsx", stamps, "yyyy-mm-dd hh:mm:ss.000")
    assert_is_the_record(found, 1 / rate, rel=1e-3 * rate / 119)


@pytest.mark.parametrize("shown_as", ["h:mm:ss", "[h]:mm:ss"])
def test_a_clock_may_pass_24_hours(tmp_path, load, shown_as):
    assert_is_the_record(sheet(tmp_path / "a.xlsx", K / 24, shown_as), 3600)
    assert_is_the_record(load("t,u,y", *rows("{t}:00:00,{u},{y}")), 3600)


@pytest.mark.parametrize(("dtype", "fill"), [("f4", 9.969209968386869e36), ("i2", -32767)])
def test_the_default_fill_of_netcdf_is_missing(tmp_path, dtype, fill):
    with h5py.File(tmp_path / "a.nc", "w") as file:
        file["u"] = U
        file.create_dataset("y", (120,), dtype, fillvalue=fill)[:100] = 100 * Y[:100]
    assert read_with_details(tmp_path / "a.nc", dt=1).data.mask.tolist() == (K < 100).tolist()


def test_unsigned_counts_and_counts_that_are_no_fill(tmp_path):
    counts = (500 * K).astype("u2")
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["u"], file["y"] = np.where(K == 3, -32767, K % 5).astype("i2"), counts.view("i2")
        file["y"].attrs.update(_Unsigned="true", scale_factor=0.5)
    data = read_with_details(tmp_path / "a.h5", dt=1).data
    assert data.u[3] == -32767 and data.y.tolist() == (250 * K).tolist()


@pytest.mark.parametrize("text", [h5py.string_dtype(), "S4"])
def test_a_compound_table_with_text(tmp_path, text):
    fields = [("t", float), ("note", text), ("u", float), ("y", float)]
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["log"] = np.array(list(zip(K, [b"ok"] * 120, U, Y, strict=True)), fields)
    assert_is_the_record(read_with_details(tmp_path / "a.h5"))
