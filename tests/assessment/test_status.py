"""A wrong model must not be reported as converged, nor a doubtful one without a notice."""

import numpy as np
import pytest
from scipy import signal

import jaxbcd as jb
from jaxbcd import Status

pytestmark = pytest.mark.filterwarnings("ignore::jaxbcd.FitWarning")
N, DT = 1000, 0.02
T = DT * np.arange(N)
TWO_LAGS = jb.Model.additive(jb.TransferFunction(1, [0.5, 1]), jb.TransferFunction(1, [0.1, 1]))


@pytest.fixture(params=range(3))
def noises(request):
    return np.random.default_rng(request.param).standard_normal((2, N))


def respond(num, den, u):
    return signal.lsim((num, den), u, T, interp=False)[1]


def fit(u, y, start=((2, 0),), **options):
    return jb.fit(jb.Data(u, y, dt=DT), start, **options)


def says(result, words):
    return any(words in notice for notice in result.notices)


def resonant(u, noise):
    clean = respond([1], [0.05, 0.05, 1], u)
    return clean + 0.1 * clean.std() * noise


def test_a_zero_input_warns_and_has_no_finite_errors(noises):
    with pytest.warns(jb.FitWarning, match="does not excite") as caught:
        result = fit(np.zeros(N), noises[0])
    assert caught[0].filename == __file__
    assert result.status == Status.NOT_EXCITED and not result.converged
    assert np.all(np.isinf(result.std)) and np.all(np.isfinite(result.params))


def test_one_sinusoid_does_not_excite_two_blocks(noises):
    u = np.sin(2 * np.pi * T / 2)
    y = respond([1], [0.3, 1], u) + respond([2], [0.05, 1], u) + 0.01 * noises[0]
    assert fit(u, y, TWO_LAGS).status == Status.NOT_EXCITED
    periodic = jb.Data(u, TWO_LAGS.simulate(u, dt=DT, hold="periodic"), dt=DT, hold="periodic")
    assert jb.fit(periodic, TWO_LAGS).status == Status.NOT_EXCITED


def test_identical_blocks_are_not_a_minimum(noises):
    twins = jb.Model.additive(*[jb.TransferFunction(1, [0.3, 1])] * 2)
    result = fit(noises[0], respond([2], [0.3, 1], noises[0]), twins)
    assert result.status == Status.UNIDENTIFIABLE and says(result, "share a pole")


@pytest.mark.parametrize("growth", [0.05, 0.3, 2.0])
@pytest.mark.parametrize("real", [False, True])
def test_an_unstable_plant_is_called_so(noises, growth, real):
    u, noise = noises
    y = respond([9], np.poly([growth, -9] if real else [growth + 3j, growth - 3j]), u)
    y += 0.05 * y[:100].std() * noise
    assert fit(u, y).status == Status.UNSTABLE
    mirror = jb.TransferFunction([9], [1, 9 + growth if real else 2 * growth, 9])
    assert fit(u, y, mirror, solver=jb.BlockDescent()).status == Status.UNSTABLE


def test_an_unstable_plant_under_feedback_is_called_so(noises):
    pole = np.exp(2 * DT)
    y = signal.lfilter([0, (pole - 1) / 2], [1, -pole + 5 * (pole - 1) / 2], noises[0])
    assert fit(noises[0] - 5 * y, y).status == Status.UNSTABLE


def test_late_outliers_are_not_instability(noises):
    y = resonant(*noises)
    y[[N - 150, N - 100, N - 10]] += y.std() * np.array([5, 13, 32])
    assert fit(noises[0], y).converged


def test_heavy_noise_alone_is_no_fault(noises):
    result = fit(noises[0], resonant(noises[0], 20 * noises[1]))
    assert result.converged and says(result, "explains little")


@pytest.mark.parametrize("noisy", [False, True])
@pytest.mark.parametrize(
    "orders, words", [([(2, 0), (2, 0)], "adds nothing"), ([(4, 2)], "a zero cancels")]
)
def test_too_many_poles_give_a_usable_model_and_a_notice(noises, noisy, orders, words):
    u, y = noises[0], resonant(noises[0], noisy * noises[1])
    result = fit(u, y, orders)
    assert says(result, words) and "nan" not in str(result)
    assert np.std(result.model.simulate(u, dt=DT) - resonant(u, 0)) < 0.03 * y.std()
    assert noisy or result.status == Status.UNIDENTIFIABLE


@pytest.mark.parametrize("gain, status", [(1e-10, Status.UNIDENTIFIABLE), (1e-5, Status.CONVERGED)])
def test_exact_data_do_not_identify_a_block_at_the_level_of_rounding(noises, gain, status):
    system = jb.Model.additive(
        jb.TransferFunction(1, [0.5, 1]), jb.TransferFunction(gain, [0.1, 1])
    )
    y = respond([1], [0.5, 1], noises[0]) + respond([gain], [0.1, 1], noises[0])
    assert fit(noises[0], y, system).status == status


def test_a_spare_lag_runs_beyond_nyquist(noises):
    result = fit(noises[0], respond([1], [0.3, 1], noises[0]) + 1e-3 * noises[1])
    assert says(result, "beyond the Nyquist") and result.fit_percent > 99


def test_an_integrator_is_suggested(noises):
    result = fit(noises[0], respond([1], [0.2, 1, 0], noises[0]) + 1e-4 * noises[1])
    assert says(result, "integrators=1")


def test_the_missing_option_is_named(noises):
    u, y = noises[0], resonant(*noises)
    assert fit(u, y).notices == ()
    assert says(fit(u, y + y.std()), "offset=True")
    assert says(fit(u + 50, y + 300), "offset=True")
    transient = fit(u, y + np.exp(-0.5 * T) * np.cos(4.44 * T))
    assert says(transient, 'initial_state="estimate"') and not says(transient, "offset=True")
