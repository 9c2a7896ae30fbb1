"""TDMS, ULog, .xls and Touchstone files."""

import datetime
import struct
import sys

import nptdms
import numpy as np
import pytest
import xlwt

from jaxbcd._files import limits
from jaxbcd._files.read import read, read_with_details

U, Y = np.random.default_rng(0).normal(size=(2, 24)).astype("f4").astype(float)
T = 0.25 * np.arange(24)


def assert_is_the_record(reading):
    np.testing.assert_array_equal([reading.data.u[:, 0], reading.data.y], [U, Y])
    assert reading.data.dt == pytest.approx(0.25) and reading.data.t is None


def tdms(path, *channels):
    with nptdms.TdmsWriter(path) as writer:
        writer.write_segment([nptdms.ChannelObject(*channel) for channel in channels])
    return path


def ulog(path, *topics, formats=()):
    """Each topic is a name, its stamps in seconds, and the values of its field x."""

    def message(kind, content):
        return struct.pack("<HB", len(content), ord(kind)) + content

    formats = [*formats, *(f"{name}:uint64_t timestamp;float x;" for name, *_ in topics)]
    parts = [b"ULog\x01\x12\x35\x01" + bytes(8), *(message("F", one.encode()) for one in formats)]
    for number, (name, stamps, values) in enumerate(topics):
        parts.append(message("A", struct.pack("<BH", 0, number) + name.encode()))
        for stamp, value in zip(stamps, values, strict=True):
            parts.append(message("D", struct.pack("<HQf", number, round(1e6 * stamp), value)))
    path.write_bytes(b"".join(parts))
    return path


def xls(path, rows, formats=("General",) * 3):
    book = xlwt.Workbook()
    book.add_sheet("Notes").write(0, 0, "Rig 5")
    sheet, styles = book.add_sheet("Run"), [xlwt.easyxf(num_format_str=one) for one in formats]
    for number, row in enumerate(rows):
        for column, value in enumerate(row):
            sheet.write(number, column, value, styles[column])
    book.save(path)
    return path


def test_tdms_waveforms_give_their_period_units_and_scaling(tmp_path):
    timing = {"wf_increment": 0.25, "wf_start_time": np.datetime64("2024-01-31T10:00:00")}
    scale = {"NI_Number_Of_Scales": 1, "NI_Scale[0]_Scale_Type": "Linear"}
    scale |= {"NI_Scale[0]_Linear_Slope": 2.0, "NI_Scale[0]_Linear_Y_Intercept": 0.0}
    force = "Run", "Force", U / 2, timing | scale | {"unit_string": "N"}
    path = tdms(tmp_path / "a.tdms", force, ("Run", "Note", ["a", "b"]), ("Run", "Gap", Y, timing))
    found = read_with_details(path)
    assert_is_the_record(found)
    assert (found.inputs, found.input_units, found.time_unit) == (("Force",), ("N",), "s")


def test_tdms_with_stamps_and_groups(tmp_path):
    stamps = np.datetime64("2024-01-31") + (1000 * T).astype("timedelta64[ms]")
    channels = [("A", "When", stamps), ("A", "x", U), ("B", "x", Y)]
    path = tdms(tmp_path / "a.tdms", *((*one, {"wf_increment": 1.0}) for one in channels))
    assert_is_the_record(read_with_details(path, inputs="A/x", output="B/x"))


def test_tdms_channels_at_two_rates(tmp_path):
    fast, slow = {"wf_increment": 0.1}, {"wf_increment": 0.3}
    data = read_with_details(
        tdms(tmp_path / "a.tdms", ("A", "u", U, fast), ("B", "y", Y[::3], slow))
    ).data
    np.testing.assert_array_equal(data.y[data.mask], Y[::3])
    np.testing.assert_array_equal(data.u[:, 0], U[:22])
    assert data.t is None and data.dt == pytest.approx(0.1)


def test_ulog_topics_are_joined_by_their_stamps(tmp_path):
    topics = ("torque", 9 + T, U), ("rate", 9 + T, Y), ("late", 9.125 + T, Y)
    path = ulog(tmp_path / "a.ulg", *topics)
    found = read_with_details(path, inputs="torque.x", output="rate.x")
    assert_is_the_record(found)
    assert found.time_unit == "s"
    data = read_with_details(path, inputs="torque.x", output="late.x").data
    np.testing.assert_array_equal([data.u[::2, 0], data.y[1::2]], [U, Y])
    assert data.dt == 0.125 and not data.mask[::2].any()
    with pytest.raises(ValueError, match="in their names: 'torque.x'.*topics are late, rate"):
        read(path, inputs="torque")


def test_the_fields_that_a_ulog_declares_are_counted_before_they_are_made(tmp_path):
    nested = ["inner:float[9999] a;", "outer:uint64_t timestamp;inner[9999] b;"]
    with pytest.raises(ValueError, match="columns, and the limit"):
        read(ulog(tmp_path / "a.ulg", ("rate", T, Y), formats=nested))


@pytest.mark.parametrize(
    ("stamps", "shown_as"),
    [
        (T, "General"),
        ([datetime.datetime(2024, 1, 31) + datetime.timedelta(0, t) for t in T], "d/m/yy h:mm:ss"),
        ((86398 + T) / 86400, "h:mm:ss"),
    ],
)
def test_xls(tmp_path, stamps, shown_as):
    rows = [["Rig 5"], ["Time", "Valve (%)", "Flow"], *zip(stamps, U / 100, Y, strict=True)]
    data = read_with_details(xls(tmp_path / "a.xls", rows, (shown_as, "0%", "General"))).data
    np.testing.assert_allclose([data.u[:, 0], data.y, data.times], [U, Y, T], atol=1e-11)


def network(ports):
    return np.random.default_rng(ports).normal(size=(3, ports, ports, 2)) @ [1, 1j]


def touchstone(path, top, entries, form="RI", bottom=""):
    """`entries` has, for each frequency, the rows in which its parameters are written."""
    parts = {
        "RI": lambda z: f"{z.real} {z.imag}",
        "MA": lambda z: f"{abs(z)} {np.angle(z, deg=True)}",
        "DB": lambda z: f"{20 * np.log10(abs(z))} {np.angle(z, deg=True)}",
    }[form]
    text = f"! A network\n{top}\n"
    for number, rows in enumerate(entries, 1):
        lines = (row[i : i + 4] for row in rows for i in range(0, len(row), 4))
        text += f"{number} " + " ! ok\n".join(" ".join(map(parts, line)) for line in lines) + "\n"
    path.write_text(text + bottom)
    return path


@pytest.mark.parametrize("form", ["RI", "MA", "DB"])
@pytest.mark.parametrize("ports", [3, 4, 5, 12])
def test_touchstone_of_many_ports_is_a_matrix(tmp_path, ports, form):
    path = touchstone(tmp_path / "a.txt", f"# S {form} R 50 MHz", s := network(ports), form)
    np.testing.assert_allclose(read(path).response, s)
    np.testing.assert_allclose(read(path).hertz, [1e6, 2e6, 3e6])
    np.testing.assert_allclose(
        read(path, output="S2_1" if ports > 9 else "s21").response, s[:, 1, 0]
    )


def test_a_two_port_is_written_by_columns_and_its_noise_is_left_out(tmp_path):
    s, noise = network(2), "1 0.9 0.1 30 0.12\n3 0.9 0.1 30 0.12\n"
    path = touchstone(tmp_path / "a.s2p", "#", s.swapaxes(1, 2).reshape(3, 1, 4), "MA", noise)
    found = read_with_details(path, output="S21")
    np.testing.assert_allclose(
        [found.data.response, found.data.hertz / 1e9], [s[:, 1, 0], [1, 2, 3]]
    )
    assert "noise" in found.notices[0]


def test_touchstone_impedances_are_in_ohms(tmp_path):
    path = touchstone(tmp_path / "a.z1p", "# Hz Z RI R 75", z := network(1))
    np.testing.assert_allclose(read(path).response, 75 * z[:, 0, 0])


def test_touchstone_version_2(tmp_path):
    top = "[Version] 2.0\n# Hz Z RI\n[Number of Ports] {}\n[Reference] 50\n50\n{}\n[Network Data]"
    z = network(3) + network(3).swapaxes(1, 2)
    lower = [[row[: i + 1] for i, row in enumerate(matrix)] for matrix in z]
    path = touchstone(
        tmp_path / "a.ts", top.format(3, "[Matrix Format] Lower"), lower, bottom="[End]"
    )
    np.testing.assert_allclose(read(path).response, z)
    touchstone(path, top.format(2, "[Two-Port Data Order] 12_21"), z := network(2))
    np.testing.assert_allclose(read(path, output="Z21").response, z[:, 1, 0])


def long_file(folder, suffix):
    path, ones = folder / f"log.{suffix}", np.ones(3000)
    if suffix == "tdms":
        return tdms(path, ("A", "u", ones.astype("i1")), ("A", "y", ones.astype("i1")))
    if suffix == "ulg":
        return ulog(path, ("u", ones, ones), ("y", ones, ones))
    if suffix == "xls":
        return xls(path, [[1, 1]] * 3000)
    return touchstone(path, "# Hz S RI", [[[1]]] * 3000)


@pytest.mark.parametrize("suffix", ["tdms", "ulg", "xls", "s1p"])
def test_limits_and_damage(tmp_path, monkeypatch, suffix):
    path = long_file(tmp_path, suffix)
    for unit, limit in {"bytes": 40_000, "rows": 2000, "columns": 1}.items():
        with monkeypatch.context() as patch, pytest.raises(ValueError, match=f"{unit}, and the"):
            patch.setattr(limits, f"MAX_{unit.upper()}", limit)
            read(path)
    path.write_bytes(path.read_bytes()[:31])
    with pytest.raises(ValueError, match="damaged|do not add up"):
        read(path)


@pytest.mark.parametrize(
    ("suffix", "package"), [("tdms", "nptdms"), ("ulg", "pyulog"), ("xls", "xlrd")]
)
def test_a_missing_library_gives_its_pip_command(tmp_path, monkeypatch, suffix, package):
    path = long_file(tmp_path, suffix)
    monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(ImportError, match=f"pip install {package}"):
        read(path)
