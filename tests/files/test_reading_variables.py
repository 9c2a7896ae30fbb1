"""Records in .mat and .npz files."""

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
        ({"u": U, "y": Y + 1j}, {"output": "y"}, "left out: 'y'"),
        ({"rig": {"u": U, "y": Y}}, {}, "no signals.*'rig'"),
        ({"u": U, "y": np.column_stack([Y, V])}, {"output": "y"}, "has several"),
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
    with pytest.raises(ValueError, match="'-v7'"):
        read(path, dt=1)


def test_npz_keeps_float32_and_dates(tmp_path):
    stamps = np.datetime64("2024-01-01") + np.arange(12) * np.timedelta64(250, "ms")
    np.savez(tmp_path / "record.npz", when=stamps, u=U.astype("f4"), y=Y.astype("f4"))
    data = read(tmp_path / "record.npz")
    assert (data.y.dtype, data.dt) == (np.float32, 0.25)


def test_measured_matrix(measured):
    path = measured / "flexible_structure.mat"
    expected = loadmat(path)["flexible_structure_dat"]
    data = read(path, inputs=[0, 1], output=2, dt=1 / 1024)
    np.testing.assert_array_equal(np.column_stack([data.u, data.y]), expected[:, :3])
