"""Records in .mat, HDF5, .npy and .npz files."""

import io
import struct

import h5py
import numpy as np
import pytest
from scipy.io import loadmat, savemat

from jaxbcd._files import limits
from jaxbcd._files.read import read, read_with_details

U, V, Y = np.random.default_rng(0).normal(size=(3, 12))
T = 0.25 * np.arange(12)


@pytest.fixture(params=["record.mat", "record.npz"])
def save(request, tmp_path):
    def save(**variables):
        path = tmp_path / request.param
        if path.suffix == ".mat":
            savemat(path, variables, do_compression=True)
        else:
            np.savez_compressed(path, **variables)
        return path

    return save


def test_a_variable_for_each_signal(save):
    reading = read_with_details(save(y=Y, u=np.column_stack([U, V]), t=T, note="rig", gain=2.0))
    np.testing.assert_array_equal(reading.data.u, np.column_stack([U, V]))
    np.testing.assert_array_equal(reading.data.y, Y)
    assert (reading.inputs, reading.output, reading.data.dt) == (("u[0]", "u[1]"), "y", 0.25)


@pytest.mark.parametrize("axis", [0, 1])
def test_one_matrix(save, axis):
    reading = read_with_details(save(log=np.stack([T, U, Y], axis)), time=0)
    np.testing.assert_array_equal(reading.data.y, Y)
    assert len(reading.notices) == (axis == 0)


def test_a_matrix_by_name_and_a_gap(save):
    path = save(drive=np.column_stack([U, V]), out=np.where(T == 0.5, np.nan, Y), spare=T[:3])
    with pytest.warns(UserWarning, match="Masked 1 of 12 .* sample 3"):
        data = read(path, inputs="DRIVE", output="out", dt=1)
    assert data.u.shape == (12, 2)
    np.testing.assert_array_equal(data.mask, T != 0.5)


@pytest.mark.parametrize(
    ("variables", "options", "message"),
    [
        ({"u": U, "y": Y[:5]}, {}, "12 samples in column 'u', but 5"),
        ({"u": U, "y": Y + 1j}, {"output": "y"}, "'y' is complex"),
        ({"cube": np.ones((2, 3, 4))}, {}, "no signals.*'cube'"),
        ({"log": np.column_stack([T, Y])}, {}, "rises evenly"),
        ({"u": np.where(T == 1, np.nan, U), "y": Y}, {}, "Sample 5 has no value"),
    ],
)
def test_refusals(save, variables, options, message):
    with pytest.raises(ValueError, match=message):
        read(save(**variables), dt=1, **options)


def test_a_file_that_is_cut_short(save):
    path = save(u=U, y=Y)
    path.write_bytes(path.read_bytes()[:-40])
    with pytest.raises(ValueError, match="damaged"):
        read(path, dt=1)


@pytest.mark.parametrize("unit", ["bytes", "rows"])
def test_limits_hold_for_the_unpacked_size(save, monkeypatch, unit):
    path = save(log=np.zeros((20_000, 2)))
    monkeypatch.setattr(limits, f"MAX_{unit.upper()}", 10_000)
    assert path.stat().st_size < 10_000
    with pytest.raises(ValueError, match=f"{unit}, and the limit"):
        read(path, dt=1)


def test_other_mat_versions(tmp_path):
    path = tmp_path / "record.MAT"
    savemat(path, {"u": U, "y": Y}, format="4", appendmat=False)
    np.testing.assert_array_equal(read(path, dt=1).y, Y)
    np.savetxt(path, np.column_stack([U, Y]))
    np.testing.assert_array_equal(read(path, dt=1).y, Y)
    path.write_bytes(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    with pytest.raises(ValueError, match="damaged"):
        read(path, dt=1)


@pytest.mark.parametrize("stated", [{"Ts": 0.25}, {"dt": 0.25, "Fs": 4}, {"sample_rate": 4.0}])
def test_a_stated_period_and_signals_among_others(save, stated):
    path = save(load=V, y=np.column_stack([Y, V]), u=U, **stated)
    reading = read_with_details(path)
    assert (reading.inputs, reading.outputs, reading.data.dt) == (("u",), ("y[0]", "y[1]"), 0.25)
    assert "makes it 0.25" in read_with_details(path, dt=2).notices[-1]


def test_periods_that_disagree_are_not_used(save):
    with pytest.raises(ValueError, match="No column looks like time"):
        read(save(u=U, y=Y, Ts=1, dt=2))


def labelled(**signals):
    """An array of structs, as Simulink saves."""
    rows = [(values[:, None], name) for name, values in signals.items()]
    return np.array(rows, dtype=[("values", object), ("label", object)])


@pytest.mark.parametrize(
    ("variables", "names"),
    [
        ({"rig": {"y": Y, "u": U, "Ts": 0.25, "note": "hot"}}, ("rig.u", "rig.y")),
        ({"log": {"time": T, "signals": labelled(valve=U, flow=Y)}}, ("log.valve", "log.flow")),
        ({n: {"time": T, "signals": {"values": v}} for n, v in (("y", Y), ("u", U))}, ("u", "y")),
        ({"log": np.rec.fromarrays([T, U, Y], names="t,a,b")}, ("log.a", "log.b")),
        ({"settings": {"gains": V, "time": 2 * T}, "t": T, "a": U, "b": Y}, ("a", "b")),
    ],
)
def test_structs(tmp_path, variables, names):
    savemat(tmp_path / "record.mat", variables, do_compression=True)
    reading = read_with_details(tmp_path / "record.mat")
    assert (*reading.inputs, *reading.outputs) == names and reading.data.dt == 0.25
    np.testing.assert_array_equal([reading.data.u[:, 0], reading.data.y], [U, Y])


def test_a_packed_struct_is_measured_before_it_is_read(tmp_path, monkeypatch):
    savemat(tmp_path / "record.mat", {"rig": {"u": np.zeros(20_000)}}, do_compression=True)
    monkeypatch.setattr(limits, "MAX_BYTES", 10_000)
    monkeypatch.setattr("scipy.io.loadmat", None)
    with pytest.raises(ValueError, match="bytes, and the limit"):
        read(tmp_path / "record.mat", dt=1)


@pytest.mark.parametrize("order", "<>")
def test_either_order_of_bytes_and_an_object_that_is_left_out(tmp_path, order):
    def element(kind, *parts):
        content = b"".join(parts)
        return struct.pack(f"{order}II", kind, len(content)) + content + bytes(-len(content) % 8)

    def matrix(kind, *parts):
        return element(14, element(6, struct.pack(f"{order}II", kind, 0)), *parts)

    def vector(name, values):
        shape = element(5, struct.pack(f"{order}ii", len(values), 1))
        return matrix(6, shape, element(1, name), element(9, values.astype(f"{order}f8").tobytes()))

    opaque = matrix(17, *(element(1, word) for word in (b"sys", b"MCOS", b"tf")), vector(b"", T))
    header = b"MATLAB 5.0 MAT-file".ljust(124) + struct.pack(f"{order}HH", 0x100, 0x4D49)
    (tmp_path / "record.mat").write_bytes(header + vector(b"u", U) + opaque + vector(b"y", Y))
    np.testing.assert_array_equal(read(tmp_path / "record.mat", dt=1).y, Y)


def test_version_7_3(tmp_path):
    content = io.BytesIO()
    with h5py.File(content, "w", userblock_size=512) as file:

        def stored(name, values, kind=b"double"):
            file[name] = np.atleast_2d(values)
            file[name].attrs["MATLAB_class"] = np.bytes_(kind)
            return file[name].ref

        stored("log/time", T)
        stored("drive", np.stack([U, V]))
        labels = [stored(f"#refs#/{n}", np.uint16([*n.encode()]), b"char") for n in ("in", "out")]
        values = [stored(f"#refs#/{index}", signal) for index, signal in enumerate([U, Y])]
        file["log/signals/label"] = np.array([labels], h5py.ref_dtype)
        file["log/signals/values"] = np.array([values], h5py.ref_dtype)
        file["elsewhere"] = h5py.ExternalLink("other.h5", "/")
    path = tmp_path / "record.mat"
    path.write_bytes(b"MATLAB 7.3 MAT-file" + content.getvalue()[19:])
    data = read(path, inputs=["drive", "in"], output="log.out")
    np.testing.assert_array_equal(np.column_stack([data.u, data.y]).T, [U, V, U, Y])
    assert data.dt == 0.25


def test_hdf5_with_its_rate_and_its_limit(tmp_path):
    path = tmp_path / "record.h5"
    with h5py.File(path, "w") as file:
        file["run/u"], file["run/y"], file.attrs["fs"] = U, Y, 4
    data = read_with_details(path).data
    assert (data.dt, data.y.tolist()) == (0.25, Y.tolist())
    with h5py.File(path, "a") as file:
        file.create_dataset("huge", (10**6, 10**3), float, compression="gzip")
    with pytest.raises(ValueError, match="bytes, and the limit"):
        read(path)


@pytest.mark.parametrize("array", [np.column_stack([U, Y]), np.rec.fromarrays([Y, U], names="y,u")])
def test_npy(tmp_path, monkeypatch, array):
    np.save(tmp_path / "record.npy", array)
    np.testing.assert_array_equal(read_with_details(tmp_path / "record.npy", dt=1).data.y, Y)
    monkeypatch.setattr(limits, "MAX_ROWS", 5)
    with pytest.raises(ValueError, match="rows, and the limit"):
        read(tmp_path / "record.npy", dt=1)


def test_npz_keeps_float32_and_dates(tmp_path):
    stamps = np.datetime64("2024-01-01") + np.arange(12) * np.timedelta64(250, "ms")
    np.savez(tmp_path / "record.npz", when=stamps, u=U.astype("f4"), y=Y.astype("f4"))
    data = read(tmp_path / "record.npz")
    assert (data.y.dtype, data.dt) == (np.float32, 0.25)


def test_measured_matrix(measured):
    path = measured / "flexible_structure.mat"
    expected = loadmat(path)["flexible_structure_dat"]
    data = read(path, inputs="0:2", output="2:30", rate=1024)
    np.testing.assert_array_equal(np.column_stack([data.u, data.y]), expected)


def test_hdf5_attributes_give_units_packing_gaps_and_the_period(tmp_path):
    packed = np.where(T == 1, -9999, np.round(1000 * Y)).astype(np.int16)
    with h5py.File(tmp_path / "record.h5", "w") as file:
        file["u"], file["y"] = U, packed
        file["u"].attrs.update(units=np.bytes_(b"V"), sample_rate=0.004, sample_rate_unit="kHz")
        file["y"].attrs.update(units="K", scale_factor=[1e-3], add_offset=300, _FillValue=-9999)
    found = read_with_details(tmp_path / "record.h5")
    assert (found.data.dt, *found.input_units, *found.output_units) == (0.25, "V", "K")
    np.testing.assert_array_equal(found.data.mask, T != 1)
    np.testing.assert_allclose(found.data.y[T != 1], 300 + Y[T != 1], atol=5e-4)


def test_signals_that_are_structs_go_by_their_names(tmp_path):
    signals = [("Voltage", U, "V"), ("Current", V, "A"), ("Speed", Y, "rpm")]
    fields = [(name, object) for name in ("Name", "Data", "Unit")]
    run = {"X": {"Name": "", "Data": T, "Unit": "ms"}, "Y": np.array(signals, fields)}
    savemat(tmp_path / "record.mat", {"rec": run})
    found = read_with_details(tmp_path / "record.mat", inputs="Voltage", output="Speed")
    np.testing.assert_array_equal([found.data.u[:, 0], found.data.y], [U, Y])
    assert (found.data.dt, found.time_unit, found.output_units) == (0.25, "ms", ("rpm",))
