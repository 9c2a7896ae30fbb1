"""Text tables as people save them, against the numbers that were written."""

import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxbcd._files import limits
from jaxbcd._files.read import read, read_with_details

U, Y = np.random.default_rng(0).normal(size=(2, 12))
T = 0.25 * np.arange(12)
ROWS = [[repr(value) for value in row] for row in np.column_stack([T, U, Y]).tolist()]
NAMES = ["Time (s)", "Heater 1", "Temp °C"]


def table(separator=",", names=NAMES, cell=str, end="\n"):
    rows = [names] * bool(names) + [[cell(value) for value in row] for row in ROWS]
    return "".join(separator.join(row) + end for row in rows)


def with_line(index, line, text=None):
    lines = (text or table()).splitlines()
    return "\n".join([*lines[:index], line, *lines[index:]])


def comma(value):
    return value.replace(".", ",")


@pytest.fixture
def load(tmp_path):
    def load(content, **options):
        path = tmp_path / "record.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_with_details(path, **options)

    return load


SAVED = {
    "clean": table(),
    **{
        encoding: table().encode(encoding)
        for encoding in ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
    },
    "cr": table(end="\r"),
    "crlf": table(end="\r\n"),
    "doubled cr": table(end="\r\r\n"),
    "tabs": table("\t"),
    "bars": table("|"),
    "aligned": table("   "),
    "semicolons": table(";"),
    "decimal commas": table(";", cell=comma),
    "decimal commas and tabs": table("\t", cell=comma),
    "decimal commas and spaces": table("  ", cell=comma),
    "quoted decimal commas": table(cell=lambda value: f'"{comma(value)}"'),
    "sep line": "sep=;\n" + table(";"),
    "quoted": table(", ", [f'"{name}"' for name in NAMES], lambda value: f'"{value}"'),
    "titles": 'Run 5, "hot",\n,,\nRate,4,Hz\n\n' + table(),
    "long export details": "Gain,5\n" * 8 + table(),
    "comments": '# a,"b\n% c\n' + with_line(4, "# valve opened"),
    "names in a comment": "# logged today\n# " + table(),
    "groups": "Clock,Drive,Sensor\n" + table(),
    "units": with_line(1, "s,%,°C"),
    "bracketed units": with_line(1, "[s],[-],[furlong]"),
    "unknown units": with_line(1, "ticks,steps,furlongs"),
    "blank rows": with_line(3, "\n  \n,,") + "\n,,\n\n",
    "trailing separators": table(end=",\n"),
    "some trailing separators": table(end=",\n").replace(",\n", "\n", 4),
    "other case": table(names=[" TIME  (S) ", "heater   1", "TEMP °c "]),
    "unicode minus": table(cell=lambda value: value.replace("-", "−")),
    "fortran": table(cell=lambda value: f"{float(value):.17E}".replace("E", "D")),
    "remarks": table(end=',"fine, 2; really"\n'),
    "remarks of two lines": table(end=',"one\ntwo"\n'),
    "code fence": f"```csv\n{table()}```",
    "padded by a logger": table() + "\0" * 9,
}


@pytest.mark.parametrize("form", SAVED)
def test_every_form_gives_the_same_numbers(load, form):
    data = load(SAVED[form], inputs="Heater 1", output="Temp °C", time="time (s)").data
    np.testing.assert_array_equal(data.u[:, 0], U)
    np.testing.assert_array_equal(data.y, Y)
    assert (data.dt, data.t, data.mask) == (0.25, None, None)


@pytest.mark.parametrize("separator", [",", ";", "\t", " ", " \t "])
@pytest.mark.parametrize("top", ["", "Test of the rig 5 on Monday\n", "# Source: rig\n"])
def test_tables_without_names(load, separator, top):
    reading = load(top + table(separator, None), inputs=[1], output="-1", time=0)
    np.testing.assert_array_equal(reading.data.y, Y)
    assert reading.headings == (("column 1",), ("column 2",), "column 0")


@given(
    st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=2, max_size=6),
    st.sampled_from([(",", "."), (";", ","), ("\t", ","), (" ", "."), (" ", ",")]),
)
def test_any_float_survives(tmp_path_factory, values, marks):
    path = tmp_path_factory.mktemp("floats") / "record.txt"
    rows = [f"0.5{marks[0]}{value!r}\n".replace(".", marks[1]) for value in values]
    path.write_text("".join(rows))
    np.testing.assert_array_equal(read(path, dt=1).y, values)


@pytest.mark.parametrize(("page", "name"), [("cp1251", "Выход"), ("cp932", "温度表")])
def test_code_page_follows_the_names_or_the_option(load, page, name):
    content = f"a,{name}\n1,2\n3,4\n".encode(page)
    assert load(content, output=name, dt=1).output == name
    assert load(content, encoding=page, dt=1).output == name


@pytest.mark.parametrize(
    ("cells", "options", "expected"),
    [
        (["1,234", "2,5"], {}, [1.234, 2.5]),
        (["1,234", "2,000"], {"decimal": ","}, [1.234, 2]),
        (["1,234", "2,000"], {"decimal": "."}, [1234, 2000]),
        (["1,234.5", "2,000"], {}, [1234.5, 2000]),
        (["1.234,5", "2.000"], {}, [1234.5, 2000]),
        (["1\u202f234,5", "1'000"], {}, [1234.5, 1000]),
        (["1.234", "2.000"], {}, [1.234, 2]),
    ],
)
def test_decimal_and_thousands_marks(load, cells, options, expected):
    content = "u;y\n" + "".join(f"1;{cell}\n" for cell in cells)
    np.testing.assert_array_equal(load(content, dt=1, **options).data.y, expected)


@pytest.mark.parametrize("cell", ["", " ", "NaN", "n/a", "#N/A", "NULL", "-"])
@pytest.mark.parametrize("separator", [",", "\t"])
def test_missing_outputs_are_masked_with_a_warning(tmp_path, cell, separator):
    path = tmp_path / "record.csv"
    path.write_text(f"y,u\n{cell},1\n5,2\n{cell},3\n6,4\n".replace(",", separator))
    with pytest.warns(UserWarning, match="Masked 2 of 4 .* line 2"):
        data = read(path, inputs="u", output="y", dt=1, hold="foh")
    assert data.mask.tolist() == [False, True, False, True]
    assert (data.u[:, 0].tolist(), data.y.tolist()[1::2]) == ([1, 2, 3, 4], [5, 6])
    assert data.hold == "foh"


@pytest.mark.parametrize(
    "line",
    ["0,x,1", "0,,1", ",1,1", "0,1", "0,1,2,3", "0,1,about 5", "0,1,inf", "0,1,1_0", "0;1;2"]
    + ["#REF!,1,2", "#N/A,1,2", "NaN,NaN,NaN", "0.0.,1.5x,2.5x", '0,1,"2', "#REF!,#REF!,#REF!"],
)
@pytest.mark.parametrize("names", [NAMES, None])
@pytest.mark.parametrize("row", [0, 5])
def test_a_damaged_row_is_refused_with_its_line(load, line, names, row):
    index = row + bool(names)
    with pytest.raises(ValueError, match=rf"record.csv: Line {index + 1} ") as error:
        load(with_line(index, line, table(names=names)), time=0, inputs=1, output=2)
    assert "\n" not in str(error.value)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "empty"),
        ("u,y\n", {}, "no rows of numbers"),
        ("Heater 1, Heater 2, Temp 1\n", {}, "no rows of numbers"),
        ("u,y\n1,2.5-\n2,3.5-\n", {}, "too few columns.* Line 2 has '2.5-'"),
        ("u,y\n1,2\n", {}, "only sample is on line 2"),
        ("u\n1\n2\n", {}, "too few columns"),
        ("u,y\n1,\n2,\n", {"output": "y"}, "has no values"),
        ("u,y\nERR,ERR\n1,2\n3,4\n", {}, "Line 2 has 'ERR'"),
        ("u,y\n1,2\nERR,OFF\n3,4\n5,6\n", {}, "Line 3 has 'ERR'"),
        ("u,y\n1,x\nERR,OFF\n3,4\n5,6\n7,8\n", {}, "Line 3 has 'ERR'"),
        ("u;y\n1;1,234\n2;2,345\n", {}, "Line 2 .* decimal option"),
        ("u;y\n0,5;999\n1,5;1.234\n", {}, "Line 3 .* decimal option"),
        ("u;y\n1;0,5\n2;1,5\n3;2.5\n", {}, "Line 4 .* decimal mark is ','"),
        ("u,y\n1,5,2,5\n3,5,4,5\n", {"inputs": 0, "output": 1}, "Line 1 has 2 names"),
        ("n,u,y\n1,1,2\n2,3,4\nTotal,4,6\n", {"inputs": "u", "output": "y"}, "Line 4 .* summary"),
        ('u,y,n\n1,2,"\n3,4,a\n5,6,"\n7,8,b\n', {}, "Line 2 has an unclosed quote"),
        ("u,u,y\n1,2,3\n3,4,5\n", {}, "Several columns are named 'u'.*line 1"),
        ("a,b\n1,2\n3,4\n", {"output": "2:5"}, "range holds no column"),
        ("a,b\n1,2\n3,4\n", {"rate": 5}, "dt and rate options are both set"),
        ("a,b\n1,2\n3,4\n", {"dt": None, "rate": 0}, "rate option is 0"),
        (
            "x,2,3\n1,2,3\n".replace("\n", "\ns,V,V\n", 1),
            {"inputs": "1", "output": "2"},
            "both the name",
        ),
        ("a,b,B \n1,2,3\n3,4,5\n", {"time": 0}, "both set"),
        ("a,bb,BB\n1,2,3\n3,4,5\n", {"output": "Bb"}, "Several columns are named"),
        ("a,b,c\n1,2,3\n3,4,5\n", {}, "not clear .* 0 'a', 1 'b', 2 'c'"),
        ("a,b\n1,2\n3,4\n", {"output": "c"}, "No column is named 'c'.* 0 'a', 1 'b'"),
        ("a,b\n1,2\n3,4\n", {"output": 2}, "no column 2"),
        ("a,b\n1,2\n3,4\n", {"output": 1.0}, "float is no column"),
        ("a,b\n1,2\n3,4\n", {"output": 0, "inputs": "a"}, "chosen twice"),
        ("a,b\n1,2\n3,4\n", {"inputs": []}, "inputs option is empty"),
        ("a,b\n1,2\n3,4\n", {"dt": None}, "time option .* dt option"),
        ("time,y\n1,2\n3,4\n", {}, "too few columns"),
        ("t,u,y\n0,1,2\n\n1,1,2\n1,1,2\n", {"dt": None}, "repeats on line 5"),
        ("a,b\n1,2\n3,4\n", {"encoding": "klingon"}, "unknown"),
        (b"a,b\n1,2\n3,\xff\n", {"encoding": "utf-8"}, "Line 3 is not valid"),
        (b"\xd0\xcf\x11\xe0\0\0\0\x01", {}, "binary data"),
    ],
)
def test_refusals_name_the_cause(load, content, options, message):
    with pytest.raises(ValueError, match=message):
        load(content, **{"dt": 1} | options)


@pytest.mark.parametrize(
    ("names", "options", "expected"),
    [
        ("a,b", {"dt": 1}, (("a",), "b", None)),
        ("y,u", {"dt": 1}, (("u",), "y", None)),
        ("I,U", {"dt": 1}, (("I",), "U", None)),
        ("Q,T", {"dt": 1}, (("Q",), "T", None)),
        (",a,b", {"dt": 1}, (("a",), "b", None)),
        ("t,a,b", {"dt": 1}, (("a",), "b", None)),
        ("a,b,Time [ms]", {}, (("a",), "b", "Time [ms]")),
        ("t,u1,u2,y", {}, (("u1", "u2"), "y", "t")),
        ("t,T,Q", {"output": "T"}, (("Q",), "T", "t")),
        ("t,a (V),b (K)", {"inputs": "B"}, (("b (K)",), "a (V)", "t")),
        ("t,mode,y,u,load", {}, (("u",), "y", "t")),
        ("millis,a,b", {}, (("a",), "b", "millis")),
        ("a,b,uptime [s]", {}, (("a",), "b", "uptime [s]")),
        ("time,millis,a,b", {}, (("a",), "b", "time")),
        ("t,a,b,c", {"inputs": np.array([3, 1])}, (("c", "a"), "b", "t")),
    ],
)
def test_choice_of_columns(load, names, options, expected):
    rows = [",".join([str(row)] * len(names.split(","))) for row in range(3)]
    inputs, (output,), time = load("\n".join([names, *rows]), **options).headings
    assert (inputs, output, time) == expected


@pytest.mark.parametrize(
    ("header", "expected"),
    [
        ("Time (ms),Force [kN],Flow (m3/h)", ("Time", "ms", "Force", "kN", "Flow", "m3/h")),
        ("t,a,b\nsec,[-],(°C)", ("t", "s", "a", "", "b", "°C")),
        ("TimeUS,U(V),V(out)", ("TimeUS", "µs", "U", "V", "V(out)", "")),
        ("time_min,Level (tank 2),x[3]", ("time_min", "min", "Level (tank 2)", "", "x[3]", "")),
    ],
)
def test_names_and_units_are_kept_apart(load, header, expected):
    found = load(header + "\n" + table(names=None))
    sides = (*found.inputs, *found.input_units, *found.outputs, *found.output_units)
    assert (found.time, found.time_unit, *sides) == expected


@pytest.mark.parametrize("output", ["3:", "-2:5", slice(3, 5), range(3, 5), ["d", 4]])
def test_several_outputs_each_with_its_mask_and_a_reference(load, output):
    content = "r,a,b,d,e\n0,1,2,3,\n5,6,7,8,9\n1,2,3,,4\n"
    reading = load(content, reference="r", inputs="1:3", output=output, rate=4)
    data = reading.data
    assert (reading.outputs, reading.output, reading.references) == (("d", "e"), "d", ("r",))
    assert data.mask.tolist() == [[True, False], [True, True], [False, True]]
    assert (data.u[1].tolist(), data.y[1].tolist(), data.reference[1]) == ([6, 7], [8, 9], 5)
    assert (data.dt, reading.time_unit) == (0.25, "s")


@pytest.mark.parametrize(
    ("names", "first"),
    [(None, T), (None, 1000 + np.round(80 * T + 5 * U)), (["X", "CH1"], T), (["Nr", "a"], 4 * T)],
)
def test_a_clock_or_a_counter_is_no_input_unless_the_user_says_so(load, names, first):
    content = "\n".join(
        [",".join(names or []), *(f"{a},{b}" for a, b in zip(first, Y, strict=True))]
    )
    if names is None and first[0]:
        assert "only rises" in load(content, dt=1).notices[0]
    else:
        with pytest.raises(ValueError, match="too few columns.*rises evenly"):
            load(content, dt=1)
    np.testing.assert_array_equal(load(content, dt=1, inputs=0).data.u[:, 0], first)


def test_a_question_ends_in_a_call_that_works(tmp_path):
    path = tmp_path / "record.csv"
    u, stray, noise = np.random.default_rng(0).normal(size=(3, 200))
    y = np.roll(u, 1) + 0.5 * noise
    np.savetxt(path, np.column_stack([0.25 * np.arange(200), y, u, stray]))
    with pytest.raises(ValueError, match="like time.*not clear.*0 to 3") as error:
        read(path, hold="foh")
    data = eval(str(error.value).partition("Try: jaxbcd.")[2])
    assert (data.dt, data.hold, data.u[0], data.y[0]) == (0.25, "foh", u[0], y[0])


def test_a_space_between_columns_is_no_thousands_mark(load):
    assert load("1 101,5\n2 102,5\n", dt=1).data.y.tolist() == [101.5, 102.5]


def test_a_name_of_digits_comes_before_a_number(load):
    reading = load("x-axis,2,1\nsecond,Volt,Volt\n0,5,7\n1,6,8\n", time=0, inputs="2", output="1")
    assert reading.data.y.tolist() == [7, 8]


@pytest.mark.parametrize(
    ("content", "notice"),
    [
        ("Title\nu,y\nV,V\n1,2\n3,4\n", "Skipped line(s) 1, 3 "),
        ("u,y\n1,2\n#5,6\n,\n3,4\n", "Skipped line(s) 3, 4 "),
        ("0,1\n1.5,2.5\n3.5,4.5\n", "Line 1 was read as a sample"),
        ("y,u\n1,2\n3,4\n", "Took column 'u' as input"),
        ("a,a\n1,2\n3,4\n", "Both signals are named 'a'"),
        ("u,y\n1,2\n3,4\n5,6\n7", "last line, 5, which is cut short"),
        ("t,u,y\n0,1,2\n1,3,4\n", "in place of column 't'"),
    ],
)
def test_nothing_is_assumed_silently(load, content, notice):
    (given_notice,) = load(content, dt=1).notices
    assert notice in given_notice


def test_a_clean_file_has_no_notices(load):
    assert load(table()).notices == ()


def test_rows_beyond_the_first_lines_are_checked(load):
    body = "u,y\n" + "1,2\n" * 1500
    assert len(load(body, dt=1).data) == 1500
    with pytest.raises(ValueError, match="Line 1502 has 1 cell"):
        load(body + "1\n1,2", dt=1)


@pytest.mark.parametrize("unit", ["bytes", "rows", "columns"])
def test_limits(load, monkeypatch, unit):
    monkeypatch.setattr(limits, f"MAX_{unit.upper()}", 2)
    with pytest.raises(ValueError, match=f"{unit}, and the limit is 2"):
        load(table())


def test_bad_paths(tmp_path):
    for path, message in [(tmp_path / "none", "opened"), (tmp_path, "folder"), (3, "name of a")]:
        with pytest.raises(ValueError, match=message):
            read(path, dt=1)


def test_libraries_are_imported_only_when_needed(load, monkeypatch):
    extras = {"pandas", "openpyxl", "h5py", "pyarrow", "pyuff", "xlrd", "nptdms", "pyulog"}
    script = f"import sys, jaxbcd._files.read; sys.exit(bool({extras} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ImportError, match=r"\[files\]"):
        load(table())


@pytest.mark.filterwarnings("ignore:.*do not show which signal drives which")
def test_measured_tables(measured):
    for name, skip, separator, options in [
        ("robot_arm.dat", 0, None, {"dt": 1}),
        ("gas-furnace.csv", 1, ",", {"dt": 9}),
        ("tclab.csv", 1, ",", {"inputs": ["heater 1", "heater 2"], "output": "temperature 2"}),
    ]:
        expected = np.loadtxt(measured / name, skiprows=skip, delimiter=separator)
        np.testing.assert_array_equal(read(measured / name, **options).y, expected[:, -1])
