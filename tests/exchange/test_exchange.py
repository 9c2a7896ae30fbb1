import subprocess
import sys
from types import SimpleNamespace

import control
import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

from jaxbcd import Model, TransferFunction
from jaxbcd._exchange import from_control, from_scipy, to_control, to_scipy

pytestmark = pytest.mark.filterwarnings("error", "ignore::DeprecationWarning:control")
MODE, LEAD = TransferFunction([0.5, 2], [0.25, 0.25, 1]), TransferFunction([0.3, 1], [0.1, 1])
DRIFT, GAIN = TransferFunction([3], [2, 1, 0]), TransferFunction([4], [1])
MIXED = Model([MODE, LEAD, DRIFT, DRIFT, GAIN], inputs=[0, 0, 2, 2, 3])
OMEGA = np.geomspace(0.1, 100, 9)
FORMS = pytest.mark.parametrize("form", ["tf", "ss"])


def response(model, omega):
    total = np.zeros((max(model.inputs) + 1, len(omega)), complex)
    for block, column in zip(model.blocks, model.inputs, strict=True):
        gain = signal.freqs(np.asarray(block.num), np.asarray(block.den), omega)[1]
        total[column] += gain * np.exp(-1j * omega * float(block.delay))
    return total


def assert_same_block(model, block):
    (found,) = model.blocks
    assert found.order == block.order
    np.testing.assert_allclose(found.num, block.num, rtol=1e-10)
    np.testing.assert_allclose(found.den, block.den, rtol=1e-10)


@FORMS
def test_continuous_export_and_import_keep_the_response(form):
    system, expected = to_control(SimpleNamespace(model=MIXED), form=form), response(MIXED, OMEGA)
    assert system.isctime(strict=True)
    np.testing.assert_allclose(system(1j * OMEGA)[0], expected, rtol=1e-12)
    for model in from_control(system), from_scipy(to_scipy(MIXED, form="ss")):
        np.testing.assert_allclose(response(model, OMEGA), expected, rtol=1e-12)
        assert [block.order.poles for block in model.blocks] == [3, 0, 2, 0]


@FORMS
@pytest.mark.parametrize("delays", [(0, 0, 0), (0.3, 0.7, 0.1), (0.04, 0.26, 1.23)])
def test_discrete_export_matches_simulation_on_a_finer_grid(form, delays):
    blocks = [
        TransferFunction(block.num, block.den, delay)
        for block, delay in zip([MODE, LEAD, DRIFT], delays, strict=True)
    ]
    u = np.random.default_rng(0).standard_normal(60)
    parts = []
    for block, delay in zip(blocks, delays, strict=True):
        fine = np.pad(np.repeat(u, 10), (round(100 * delay), 0))[:600]
        system = np.asarray(block.num), np.asarray(block.den)
        parts.append(signal.lsim(system, fine, 0.01 * np.arange(600), interp=False)[1][::10])
    sampled = to_scipy(Model.additive(*blocks), 0.1, form=form)
    assert sampled.dt == 0.1
    np.testing.assert_allclose(signal.dlsim(sampled, u)[1][:, 0], sum(parts), atol=1e-9)
    sampled = to_control(Model(blocks, [0, 0, 1]), 0.1, form=form)
    outputs = [control.forced_response(sampled[0, column], U=u).outputs for column in (0, 1)]
    np.testing.assert_allclose(outputs, [parts[0] + parts[1], parts[2]], atol=1e-9)


def test_a_delay_of_whole_samples_adds_only_those():
    for delay, dt, samples in [(0.3, 0.1, 3), (0.07, 0.01, 7)]:
        system = to_scipy(TransferFunction([1], [1, 1], delay), dt)
        np.testing.assert_allclose(system.num, [1 - np.exp(-dt)])
        np.testing.assert_allclose(system.den, [1, -np.exp(-dt)] + [0] * samples)


@FORMS
def test_a_continuous_delay_needs_a_pade_order(form):
    late = TransferFunction(MODE.num, MODE.den, delay=0.4)
    with pytest.raises(ValueError, match="delay of 0.4"):
        to_scipy(late, form=form)
    expected = to_control(MODE) * control.tf(*control.pade(0.4, 3)) + to_control(LEAD)
    system = to_control(Model.additive(late, LEAD), form=form, pade=3)
    np.testing.assert_allclose(system(1j * OMEGA), expected(1j * OMEGA), rtol=1e-11)


@given(st.floats(-8, 8), st.floats(-30, 10), st.sampled_from(["tf", "ss"]))
def test_round_trips_keep_tiny_coefficients(log_unit, log_gain, form):
    unit = (10**log_unit) ** np.arange(4, -1, -1)
    block = TransferFunction(10**log_gain * unit[2:] * [1e-9, -2, 1], unit * [1, 2, 6, 3, 1])
    assert_same_block(from_scipy(to_scipy(block, form=form)), block)
    assert_same_block(from_control(to_control(block, form=form)), block)


def test_fast_sampling_keeps_a_tiny_numerator():
    system = to_scipy(TransferFunction([6], [1, 0, 0, 0]), 1e-7)
    np.testing.assert_allclose(system.num, 1e-21 * np.array([1, 4, 1]), rtol=1e-12)


def test_a_discrete_polynomial_that_rounding_spoils_warns():
    modes = Model.additive(*(TransferFunction([1], [w**-2, 0.02 / w, 1]) for w in (1, 2, 3, 4)))
    with pytest.warns(UserWarning, match='form="ss"') as caught:
        to_control(modes, 1e-3)
    assert caught[0].filename == __file__
    assert to_control(modes, 1e-3, form="ss").dcgain() == pytest.approx(4, rel=1e-9)


@FORMS
@pytest.mark.parametrize("dt", [None, 0.1])
def test_a_static_gain(form, dt):
    assert to_control(GAIN, dt, form=form).dcgain() == 4
    assert_same_block(from_scipy(to_scipy(GAIN, form=form)), GAIN)


@given(st.integers(0, 10_000))
def test_import_finds_the_structure_of_a_dense_realisation(seed):
    block = TransferFunction([2, 1], [0.3, 0.5, 1, 0, 0])
    a, b, c, d = signal.tf2ss(np.asarray(block.num), np.asarray(block.den))
    turn = np.linalg.qr(np.random.default_rng(seed).standard_normal((4, 4)))[0]
    assert_same_block(from_control(control.ss(turn @ a @ turn.T, turn @ b, c @ turn.T, d)), block)


def test_import_trims_padding_and_reads_zeros_and_poles():
    padded = signal.lti([1], [0.25, 0.25, 1])
    padded.num = [0, 2, 8]
    assert_same_block(from_scipy(padded), MODE)
    tiny = signal.ZerosPolesGain([-2], [-1 + 1j, -1 - 1j], 1e-20)
    assert_same_block(from_scipy(tiny), TransferFunction([1e-20, 2e-20], [1, 2, 2]))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: to_scipy(MIXED), 'form="ss"'),
        (lambda: to_scipy(MODE, form="zpk"), "form is"),
        (lambda: to_scipy(MODE, -1), "dt is"),
        (lambda: to_scipy(MODE, pade=0), "pade is"),
        (lambda: to_scipy(MODE, 0.1, pade=2), "not both"),
        (lambda: to_scipy(TransferFunction([1], [1, 1], 10), 1e-3, form="ss"), "10000 samples"),
        (lambda: to_scipy(jax.tree.map(lambda leaf: np.stack([leaf] * 2), MODE)), "batch"),
        (lambda: to_scipy(jax.tree.map(lambda leaf: np.nan * np.array(leaf), MODE)), "not finite"),
        (lambda: jax.jit(to_scipy)(MODE), "outside jit"),
        (lambda: from_scipy(signal.dlti([1], [1, -0.5])), "discrete time"),
        (lambda: from_control(control.tf([1], [1, -0.5], 0.1)), "discrete time"),
        (lambda: from_scipy(signal.lti([[1], [2]], [1, 1])), "2 outputs"),
        (lambda: from_control(control.tf([1, 0], [1])), "improper"),
        (lambda: from_scipy(signal.ZerosPolesGain([], [-1 + 1j], 1)), "complex"),
        (lambda: from_scipy(([1], [1, 1])), "scipy.signal.lti"),
        (lambda: from_control(MODE), "control.tf"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_missing_extra_says_how_to_install_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "control", None)
    with pytest.raises(ImportError, match=r"pip install control"):
        to_control(MODE)


def test_importing_the_package_loads_nothing_slow_or_optional():
    code = "import sys, jaxbcd._exchange, jaxbcd.theory; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "jaxbcd.signals" in loaded
    assert not {"control", "matplotlib", "pandas", "scipy.signal"} & set(loaded)
