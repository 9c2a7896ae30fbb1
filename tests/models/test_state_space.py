"""`StateSpace` against SciPy and python-control."""

import control
import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, signal

import jaxbcd as jb

OMEGA = np.geomspace(0.1, 30, 7)


def matrices(seed):
    """Three stable states in very different units, two inputs and two outputs."""
    rng, units = np.random.default_rng(seed), np.array([1e-4, 1, 1e4])
    a = rng.standard_normal((3, 3))
    a -= (np.linalg.eigvals(a).real.max() + 0.2) * np.eye(3)
    b, c, d = (rng.standard_normal(shape) for shape in ((3, 2), (2, 3), (2, 2)))
    return a * units[:, None] / units, b * units[:, None], c / units, d


def response(system):
    return np.moveaxis(system(1j * OMEGA), -1, 0)


@given(st.integers(0, 1000), st.sampled_from(["zoh", "foh"]))
def test_it_simulates_and_responds_as_scipy_does(seed, hold):
    model, u = jb.StateSpace(*matrices(seed)), np.random.default_rng(seed).standard_normal((200, 2))
    expected = signal.lsim(matrices(seed), u, 0.1 * np.arange(200), interp=hold == "foh")[1]
    np.testing.assert_allclose(model.simulate(u, 0.1, hold=hold), expected, atol=1e-9)
    np.testing.assert_allclose(
        model.frequency_response(OMEGA), response(control.ss(*matrices(seed)))
    )


@pytest.mark.slow
def test_uneven_time_and_a_delay_for_each_input():
    rng = np.random.default_rng(0)
    stamps = np.r_[0, np.sort(rng.choice(np.arange(1, 400), 99, replace=False))]
    u = rng.standard_normal((100, 2))
    fine = u[np.searchsorted(stamps, np.arange(400), "right") - 1]
    late = np.c_[fine[:, 0], np.r_[np.zeros(7), fine[:-7, 1]]]
    expected = signal.lsim(matrices(0), late, 0.05 * np.arange(400), interp=False)[1][stamps]
    found = jb.StateSpace(*matrices(0), delay=[0, 0.35]).simulate(u, t=0.05 * stamps)
    np.testing.assert_allclose(found, expected, atol=1e-9)


@pytest.mark.slow
def test_a_period_in_steady_state():
    turns = np.exp(2j * np.pi * 3 * np.arange(64) / 64)
    gains = control.ss(*matrices(1))(2j * np.pi * 3 / 6.4)[:, 0]
    found = jb.StateSpace(*matrices(1)).simulate(
        np.c_[turns.real, np.zeros(64)], 0.1, hold="periodic"
    )
    np.testing.assert_allclose(found, (turns[:, None] * gains).real, atol=1e-10)


def test_modes_leave_out_an_integrator():
    a = linalg.block_diag(0, [[0, 1], [-25, -1]], -0.5)
    modes = jb.StateSpace(a, np.ones(4), np.ones(4), 0).modes()
    np.testing.assert_allclose([modes.frequency, modes.damping], [[0.5, 5], [1, 0.1]])


def test_it_goes_to_and_from_other_libraries_with_its_states():
    model = jb.StateSpace(*matrices(2))
    for back in (jb.from_control(jb.to_control(model)), jb.from_scipy(jb.to_scipy(model))):
        np.testing.assert_allclose(back.params, model.params, rtol=1e-14)
    expected = response(control.ss(*matrices(2)))
    np.testing.assert_allclose(response(jb.to_control(model, form="tf")), expected)
    late = jb.to_control(jb.StateSpace(*matrices(2), delay=[0, 0.02]), pade=6)
    np.testing.assert_allclose(
        response(late), expected * np.exp(-1j * OMEGA[:, None, None] * [0, 0.02])
    )


def test_it_is_saved_exactly(tmp_path):
    model = jb.StateSpace(*matrices(3), delay=0.1)
    jb.save(tmp_path / "model.json", model)
    loaded = jb.load(tmp_path / "model.json")
    assert jax.tree.all(jax.tree.map(np.array_equal, loaded, model))


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (([[1, 2]], [1], [1], 0), "A has shape"),
        ((np.eye(2), [1], [1, 0], 0), "B has shape"),
        ((np.eye(2), [1, 0], [1], 0), "C has shape"),
        ((np.eye(2), [1, 0], [1, 0], [0, 0]), "D has shape"),
        ((np.nan, 1, 1, 0), "A is NaN"),
        ((-1, 1, 1, 0, -0.1), "delay is"),
    ],
)
def test_bad_matrices(given, message):
    with pytest.raises(ValueError, match=message):
        jb.StateSpace(*given)
