"""The automatic choice on frequency responses, and the count of each input's modes."""

import numpy as np
import pytest
from systems import complex_noise

import jaxbcd as jb

OMEGA = np.geomspace(0.01, 1000, 200)
S = 1j * OMEGA
NOISE = complex_noise(np.random.default_rng(0), (2, len(S)))


def chosen(response):
    return jb.select(jb.FrequencyData(response, omega=OMEGA, weight="relative"), "auto").best


@pytest.mark.parametrize(
    ("exact", "share", "floor", "order", "params"),
    [
        pytest.param(2 / (1 + 1.4 * S + S**2), 0.01, 2e-3, (2, 0, 0), [1.4, 1, 2], id="a floor"),
        pytest.param(2 / S / (1 + S), 0.01, 0, (1, 0, 1), [1, 2], id="an integrator"),
        # One pole fits this to 99.99 %, if what it misses is taken for a floor.
        pytest.param(1 / (1 + 10 * S) / (1 + S / 500), 1e-6, 0, (2, 0, 0), [10.002, 0.02, 1]),
    ],
)
def test_auto_finds_the_block_of_a_bode_table(exact, share, floor, order, params):
    best = chosen(exact * (1 + share * NOISE[0]) + floor * NOISE[1])
    assert best.converged and best.model.blocks[0].order == jb.Order(*order)
    np.testing.assert_allclose(best.params, params, rtol=0.01)


@pytest.mark.slow
def test_auto_finds_a_long_delay_and_names_a_reversed_phase():
    lag = (1 + 0.01 * NOISE[0]) / (1 + S)
    np.testing.assert_allclose(chosen(lag * np.exp(-0.3 * S)).params, [1, 1, 0.3], rtol=0.01)
    with pytest.warns(jb.FitWarning):
        assert "conjugate" in chosen(lag.conj()).notices[0]


@pytest.mark.slow
def test_a_fit_that_converged_beats_closer_ones_that_did_not(measured):
    with pytest.warns(UserWarning, match="Skipped"):
        frf = jb.read(measured / "test_circuit.z")
    best = jb.select(frf, "auto", delay=0).best
    lag, both, lead = np.asarray(best.params)
    series = lead / lag
    assert best.converged
    np.testing.assert_allclose(
        [series, both - series, lag / (both - series)], [29.1, 46.7, 10.4e-6], 0.01
    )


@pytest.mark.slow
def test_each_input_keeps_the_modes_that_it_drives_behind_its_own_delay():
    omega = np.linspace(0.01, 1, 200)
    slow, middle, fast = (1 / (1 - (omega / w) ** 2 + 0.04j * omega / w) for w in (0.2, 0.4, 0.7))
    response = np.c_[slow + fast, (middle + fast) * np.exp(-5j * omega)] + 0.02 * NOISE.T
    frf = jb.FrequencyData(response, omega=omega)
    model = jb.select(frf, zeros=0, max_modes=3, delay=[0, 5]).best.model
    assert model.inputs == (0, 0, 1, 1)
    np.testing.assert_allclose([b.den[0] ** -0.5 for b in model.blocks], [0.2, 0.7, 0.4, 0.7], 1e-3)
