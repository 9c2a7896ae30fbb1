import sys

import numpy as np
import pytest
from scipy import linalg, signal

import jaxbcd as jb

control = pytest.importorskip("control")

OMEGA = np.geomspace(0.1, 60, 40)
POLES = np.array([-0.1 + 2j, -0.3 + 5j, -0.5 + 11j])
TWO_BLOCKS = jb.Model(
    [
        jb.TransferFunction([[0, 2], [1, -3]], [0.25, 0.25, 1]),
        jb.TransferFunction([[1], [4]], [3, 1]),
    ],
    [0, 0],
)


def drawn(outputs, inputs, damping=(0.02, 0.1, 0.3), **options):
    model = jb.ModalModel._blank(jb.Modal(3, **options), outputs, inputs, float)
    params = np.random.default_rng(0).normal(size=len(model.params))
    params[:6] = [2, 5, 11, *damping]
    return model.with_params(params)


def response(system, at=1j * OMEGA):
    return np.moveaxis(system(at, squeeze=False), -1, 0)


def gramian_ranks(system):
    # A shift leaves both ranks as they are, and gives rigid modes Gramians.
    a = system.A - 0.5 * np.eye(system.nstates)
    pairs = (a, system.B), (a.T, system.C.T)
    return [np.linalg.matrix_rank(linalg.solve_continuous_lyapunov(a, -b @ b.T)) for a, b in pairs]


def test_a_modal_model_is_its_formula_in_any_units():
    rng = np.random.default_rng(1)
    shapes, drives = (rng.normal(size=(3, n)) + 1j * rng.normal(size=(3, n)) for n in (3, 2))
    shapes, drives = shapes * [1e-12, 1, 1e9], drives * [1, 1e-15]
    residues, s = shapes[:, :, None] * drives[:, None], 1j * OMEGA[:, None, None, None]
    poles = POLES[:, None, None]
    expected = (residues / (s - poles) + residues.conj() / (s - poles.conj())).sum(1)
    system = jb.to_control(jb.ModalModel(POLES, shapes, drives))
    assert system.nstates == 6
    np.testing.assert_allclose(response(system), expected, rtol=1e-10)


@pytest.mark.parametrize(
    ("model", "states"),
    [
        (lambda: drawn(5, 3), 6),
        (lambda: drawn(2, 4), 6),
        (lambda: drawn(1, 1), 6),
        (lambda: drawn(4, 3, damping=(1.0, 2.5, 30.0)), 6),
        (lambda: drawn(4, 3, shapes="real", measured="acceleration"), 6),
        (lambda: drawn(4, 3, rank="full"), 18),
        (lambda: drawn(2, 3, damping=(0.1, 1.0, 3.0), rank="full"), 12),
        (lambda: drawn(4, 3, rigid=2), 10),
        (lambda: drawn(4, 3, rigid=2, measured="velocity"), 8),
        (lambda: drawn(1, 3, rigid=2), 8),
        (lambda: jb.ModalModel(POLES, [[1, 2], [0, 0], [1j, 1]]), 4),
    ],
)
def test_the_state_space_is_minimal(model, states):
    system = jb.to_control(model := model())
    assert system.nstates == states and gramian_ranks(system) == [states] * 2
    np.testing.assert_allclose(response(system), model.frequency_response(OMEGA), rtol=1e-9)
    np.testing.assert_array_equal(jb.to_scipy(model).A, system.A)


@pytest.mark.parametrize("shape", [(3, 2), (2, 3)])
def test_a_delay_takes_states_on_the_narrower_side(shape):
    model = drawn(*shape, delay=0.025)
    approximate = jb.to_control(model, pade=3)
    lag = control.tf(*control.pade(0.025, 3))(1j * OMEGA)[:, None, None]
    expected = lag * drawn(*shape).frequency_response(OMEGA)
    np.testing.assert_allclose(response(approximate), expected, rtol=1e-9)
    u, sampled = np.random.default_rng(2).normal(size=(50, shape[1])), jb.to_scipy(model, 0.01)
    # At half the period the delay is five whole samples.
    fine = jb.to_scipy(drawn(*shape)).to_discrete(0.005)
    late = np.pad(np.repeat(u, 2, axis=0), ((5, 0), (0, 0)))[:100]
    np.testing.assert_allclose(signal.dlsim(sampled, u)[1], signal.dlsim(fine, late)[1][::2])
    assert approximate.nstates == len(sampled.A) == 6 + 3 * 2


@pytest.mark.parametrize("form", ["tf", "ss"])
def test_several_outputs(form):
    s = 1j * OMEGA[:, None]
    expected = ([0, 1] * s + [2, -3]) / (s**2 / 4 + s / 4 + 1) + [1, 4] / (3 * s + 1)
    np.testing.assert_allclose(response(jb.to_control(TWO_BLOCKS, form=form))[..., 0], expected)
    system = jb.to_scipy(TWO_BLOCKS, form=form).to_ss()
    assert len(system.A) == 3
    same = control.ss(system.A, system.B, system.C, system.D)
    np.testing.assert_allclose(response(same)[..., 0], expected)
    at = np.exp(0.02j * OMEGA)
    sampled = jb.to_control(TWO_BLOCKS, 0.02, form=form)
    np.testing.assert_allclose(response(sampled, at), response(same.sample(0.02), at), rtol=1e-6)


def test_universal_file_reads_back(tmp_path):
    pyuff = pytest.importorskip("pyuff")
    shapes, path = np.arange(1, 10).reshape(3, 3) * (1 - 2j), tmp_path / "modes.uff"
    path.write_text("old")
    jb.to_uff(path, jb.ModalModel(POLES, shapes), nodes=[7, 3, 7], directions=["x", "-Z", 2])
    sets = pyuff.UFF(str(path)).read_sets()
    assert [(one["type"], one["mode_n"]) for one in sets] == [(55, 1), (55, 2), (55, 3)]
    for one, pole, (x, z, y) in zip(sets, POLES, shapes, strict=True):
        assert one["eig"] == pytest.approx(pole) and list(one["node_nums"]) == [3, 7]
        np.testing.assert_allclose([one["r1"], one["r2"], one["r3"]], [[0, x], [0, y], [-z, 0]])
    jb.to_uff(path, TWO_BLOCKS)
    lag = pyuff.UFF(str(path)).read_sets()[0]
    np.testing.assert_allclose([lag["eig"], *lag["r3"]], [-1 / 3, 1 / 3, 4 / 3], rtol=1e-5)
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((jb.TransferFunction([1], [1, 1, 1]),), "no mode shapes"),
        ((TWO_BLOCKS, [1]), "each of 2"),
        ((TWO_BLOCKS, [0, 1]), "from 1 up"),
        ((TWO_BLOCKS, [1, 1]), "same node"),
        ((TWO_BLOCKS, None, "RX"), "no rotations"),
    ],
)
def test_a_refused_universal_file_is_not_written(tmp_path, arguments, message):
    with pytest.raises(ValueError, match=message):
        jb.to_uff(tmp_path / "modes.uff", *arguments)
    assert not list(tmp_path.iterdir())


def test_pyuff_is_an_extra(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyuff", None)
    with pytest.raises(ImportError, match="pip install pyuff"):
        jb.to_uff(tmp_path / "modes.uff", TWO_BLOCKS)
