import json
from pathlib import Path

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal
from systems import complex_noise, response_of, structure

import jaxbcd as jb

STORED = Path(__file__).parents[1] / "stored"
MODEL = jb.Model(
    [
        jb.TransferFunction([1e-300, 1 / 3], [2, 0.1, 1], 0.7, delay_range=(0, 2)),
        jb.TransferFunction(np.float32([0.1]), np.float32([0.3, 1, 0])),
    ],
    inputs=[2, 0],
)


def mid_run_record():
    """The record behind the stored result of format version 1."""
    k = np.arange(160)
    u = np.sign(np.sin(0.004 * k**2 + 0.3 * k))
    y = jb.Model([jb.TransferFunction([2], [6, 1], 4.5)]).simulate(u, dt=1)
    return jb.Data(u, 10 + y + 0.01 * np.sin(k**3.0), dt=1)[40:]


def flawed_record():
    """The record behind the stored result of format version 2."""
    data, k = mid_run_record(), np.arange(120)
    return jb.Data(data.u, data.y + 0.002 * k + 3.0 * (k == 70), dt=1)


def new_kinds():
    """The data, structure and options behind each stored result of format version 3."""
    rng, omega = np.random.default_rng(0), np.linspace(20, 700, 80)
    clean = response_of(structure(0, (150, 420), 2, 2), omega)
    lines = clean + 1e-3 * complex_noise(rng, clean.shape)
    u, white = rng.standard_normal((2, 500))
    y = signal.lfilter([0, 0.2], [1, -0.8], u) + 0.1 * signal.lfilter([1], [1, -0.7], white)
    return {
        "modal": (jb.FrequencyData(lines, omega=omega), jb.Modal(2), {}),
        "outputs": (jb.FrequencyData(lines[..., :1], omega=omega), [(2, 1)] * 2, {}),
        "noise": (jb.Data(u, y, 1.0), (1, 0), {"noise": (1, 0)}),
    }


def kinds_of_version_4():
    """Two outputs with a spike, as shared poles with a noise model, and as paths."""
    u, *white = np.random.default_rng(0).standard_normal((3, 200))
    y = np.outer(signal.lfilter([0, 0.2], [1, -0.8], u), [1, -2])
    y += 0.02 * signal.lfilter([1], [1, -0.7], white).T
    y[70, 1] += 5
    data = jb.Data(u, y, 1.0)
    return {
        "outputs": (data, (1, 0), {"noise": (1, 0), "robust": True}),
        "paths": (data, [(1, 0)] * 2, {"outputs": [0, 1], "robust": True}),
    }


def assert_same(first, second):
    assert jax.tree.structure(first) == jax.tree.structure(second)
    for one, other in zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True):
        assert_array_equal(one, other)
        assert one.dtype == other.dtype or one.dtype.kind == "i"


def round_trip(item, folder):
    jb.save(folder / "item.json", item)
    json.loads((folder / "item.json").read_text(), parse_constant=pytest.fail)
    return jb.load(folder / "item.json")


def test_models_and_blocks_come_back_exactly(tmp_path):
    for item in (MODEL, *MODEL.blocks):
        assert_same(round_trip(item, tmp_path), item)


@given(params=st.lists(st.floats(), min_size=7, max_size=7))
def test_any_numbers_come_back_exactly(tmp_path, params):
    model = MODEL.with_params(params)
    assert_same(round_trip(model, tmp_path), model)


@pytest.mark.filterwarnings("ignore::jaxbcd.FitWarning")
@pytest.mark.parametrize("drive", [1, 0], ids=["converged", "infinite errors"])
def test_results_come_back_exactly(tmp_path, drive):
    record = mid_run_record()
    data = jb.Data(drive * record.u, record.y, dt=1)
    start = jb.TransferFunction([1], [5, 1], 4, delay_range=(0, 9))
    result = jb.fit(data, start, offset=True, initial_state="estimate")
    loaded = round_trip(result, tmp_path)
    assert_same(loaded, result)
    assert str(loaded) == str(result) and bool(loaded.converged) == bool(drive)


def test_files_of_version_1_open_whole():
    assert_same(jb.load(STORED / "model-1.json"), MODEL)
    result, data = jb.load(STORED / "result-1.json"), mid_run_record()
    assert result.converged and len(result.history) == result.iterations + 1
    assert np.all(np.abs(result.params - np.array([6, 2, 4.5])) < 4 * result.std)
    assert_allclose(np.mean((data.y - result.simulate(data)) ** 2), result.cost, rtol=1e-6)


def test_a_result_of_version_2_opens_whole():
    result, data = jb.load(STORED / "result-2.json"), flawed_record()
    assert result.converged and result.outliers.tolist() == [70] and result.runners_up
    assert abs(result.drift - 0.002) < 4 * result.drift_std
    errors = np.delete(data.y - result.simulate(data), 70)
    assert_allclose(np.mean(errors**2), result.cost, rtol=1e-6)


def test_results_of_version_3_open_whole():
    for name, (data, _, _) in new_kinds().items():
        result = jb.load(STORED / f"result-3-{name}.json")
        np.testing.assert_allclose(jb.cost(result.model, data), result.cost)
        assert result.converged and np.isfinite(result.modes().frequency_std).all()
        assert ("Noise" in str(result)) == (name == "noise") and result.notices == ()
    modal = jb.load(STORED / "result-3-modal.json")
    np.testing.assert_allclose(modal.modes().frequency, [150, 420], rtol=1e-3)
    np.testing.assert_allclose(np.sqrt(modal.covariance.diagonal()), modal.std)


def test_results_of_version_4_open_whole():
    for name, (data, _, _) in kinds_of_version_4().items():
        result = jb.load(STORED / f"result-4-{name}.json")
        assert result.converged and np.ravel(result.outliers).tolist() == [70, 1]
        errors = np.array(data.y - result.simulate(data))
        errors[70, 1] = np.nan
        counts = np.isfinite(errors).sum(axis=0)
        variances = np.nanmean(errors**2, axis=0)
        assert_allclose(np.prod(variances ** (counts / counts.sum())), result.cost)
        assert ("Noise of output 1" in str(result)) == (name == "outputs")


@pytest.mark.parametrize("name", ["3-modal", "3-outputs", "3-noise", "4-outputs", "4-paths"])
def test_the_new_kinds_come_back_exactly(tmp_path, name):
    result = jb.load(STORED / f"result-{name}.json")
    for item in (result, result.model):
        assert_same(round_trip(item, tmp_path), item)


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    path = tmp_path / "model.json"
    jb.save(path, MODEL)

    def fail(_):
        raise OSError("disk full")

    monkeypatch.setattr("os.fsync", fail)
    with pytest.raises(OSError, match="disk full"):
        jb.save(path, MODEL.blocks[0])
    assert list(tmp_path.iterdir()) == [path]
    assert_same(jb.load(path), MODEL)


@pytest.mark.parametrize(
    "damage, cause",
    [
        (lambda text: text[:50], "not JSON"),
        (lambda text: "[1, 2]", "not a saved model"),
        (lambda text: text.replace('"version": 1', '"version": 99'), "Upgrade jaxbcd"),
        (lambda text: text.replace('"den"', '"dem"'), "lacks 'den'"),
        (lambda text: text.replace("0.1, 1.0]", "0.1, 2.0]"), "den must end in"),
        (lambda text: text.replace("[2, 0]", "[2]"), "damaged"),
    ],
)
def test_damaged_files_name_their_cause(tmp_path, damage, cause):
    path = tmp_path / "model.json"
    path.write_text(damage((STORED / "model-1.json").read_text()))
    with pytest.raises(ValueError, match=cause):
        jb.load(path)


def test_what_cannot_be_saved_is_refused(tmp_path):
    with pytest.raises(ValueError, match="does not exist"):
        jb.save(tmp_path / "missing" / "model.json", MODEL)
    with pytest.raises(ValueError, match=r"save\(path, item\)"):
        jb.save(MODEL, tmp_path / "model.json")
    with pytest.raises(ValueError, match="from a batch"):
        jb.save(tmp_path / "model.json", jax.vmap(MODEL.with_params)(np.ones((2, 7))))
