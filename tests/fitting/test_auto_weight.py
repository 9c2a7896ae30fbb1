"""`weight="auto"`, against SciPy's optimisers and the noise that was put in."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

import jaxbcd as jb
from jaxbcd._records.noise_floor import noise_law

OMEGA = np.geomspace(0.01, 300, 200)
PARAMS = np.array([1.4, 1.0, 3.0])
SHARE, FLOOR = 0.01, 0.006


def lowpass(params):
    return params[2] / (1 + params[0] * 1j * OMEGA - params[1] * OMEGA**2)


def noisy(seed, truth, share=SHARE, floor=FLOOR):
    noise = np.random.default_rng(seed).standard_normal((2, *truth.shape, 2)) @ [1, 1j] / 2**0.5
    return truth * (1 + share * noise[0]) + floor * noise[1]


def auto(response, omega=OMEGA):
    return jb.FrequencyData(response, omega=omega, weight="auto")


def likeliest_variances(fitted, errors):
    def variances(logs):
        return np.exp(logs[0]) * abs(fitted) ** 2 + np.exp(logs[1])

    def misfit(logs):
        return np.sum(np.log(variances(logs)) + abs(errors) ** 2 / variances(logs))

    options = {"xatol": 1e-8, "fatol": 1e-12}
    return variances(optimize.minimize(misfit, [-9, -9], method="Nelder-Mead", options=options).x)


@given(st.integers(0, 1000), st.floats(-3, -1), st.floats(-2.5, -0.5), st.integers(-30, 30))
def test_the_law_of_the_noise_is_the_likeliest_in_any_unit(seed, share, ratio, unit):
    truth = lowpass(PARAMS)
    errors = noisy(seed, truth, 10**share, 10 ** (share + ratio)) - truth
    squares = (abs(part * 10.0**unit) ** 2 for part in (truth, errors))
    found = noise_law(*squares, np.ones(len(OMEGA), bool)).log_variance - unit * np.log(100)
    np.testing.assert_allclose(np.exp(found), likeliest_variances(truth, errors), rtol=2e-3)


def test_the_fit_is_least_squares_under_the_noise_that_it_leaves(tmp_path):
    frf = auto(response := noisy(0, lowpass(PARAMS)))
    result = jb.fit(frf, (2, 0))
    fitted = lowpass(np.asarray(result.params))
    variances = likeliest_variances(fitted, response - fitted)
    best = optimize.least_squares(
        lambda params: ((response - lowpass(params)) / variances**0.5).view(float), PARAMS
    )
    assert result.converged and not result.notices
    np.testing.assert_allclose(result.params, best.x, rtol=1e-6)
    np.testing.assert_allclose(result.cost, np.exp(np.log(variances).mean()), rtol=1e-6)
    np.testing.assert_allclose(jb.cost(result.model, frf), result.cost, rtol=1e-6)
    assert jb.validate(result, frf).fit_percent == pytest.approx(float(result.fit_percent))
    np.testing.assert_allclose(result._evidence.noise_levels, [[SHARE, FLOOR / 3]], rtol=0.15)

    jb.save(tmp_path / "fit.json", result)
    assert "plus a floor" in repr(result) and repr(jb.load(tmp_path / "fit.json")) == repr(result)
    assert frf.weight == frf[::2].weight == "auto"


def test_standard_errors_match_the_scatter_and_the_bound():
    truth = lowpass(PARAMS)
    results = [jb.fit(auto(noisy(seed, truth)), (2, 0)) for seed in range(60)]
    params, std = (np.array([getattr(r, name) for r in results]) for name in ("params", "std"))
    slopes = np.array([lowpass(PARAMS + step) - truth for step in 1e-6 * np.eye(3)]) / 1e-6
    information = 2 * (slopes / (SHARE**2 * abs(truth) ** 2 + FLOOR**2) @ slopes.conj().T).real
    np.testing.assert_allclose(std.mean(axis=0), np.diag(np.linalg.inv(information)) ** 0.5, 0.05)
    assert np.sqrt(np.mean(((params - PARAMS) / std) ** 2)) == pytest.approx(1, abs=0.2)


def test_exact_data_outliers_and_a_start_from_a_model():
    exact = jb.fit(auto(lowpass(PARAMS)), (2, 0))
    assert exact.converged
    np.testing.assert_allclose(exact.params, PARAMS, rtol=1e-9)

    response = noisy(1, lowpass(PARAMS))
    clean = jb.fit(auto(response), exact.model)
    response[[20, 90, 150]] += [1, 1j, 0.3]
    robust = jb.fit(auto(response), (2, 0), robust=True)
    assert list(robust.outliers) == [20, 90, 150]
    assert np.all(abs(robust.params - clean.params) < clean.std)


def test_each_channel_of_a_modal_model_has_its_own_noise():
    poles, omega = np.array([-0.02 + 1j, -0.1 + 4j]), np.geomspace(0.2, 300, 400)
    model = jb.ModalModel(poles, -1j * np.array([[1, 2e3], [1, -1e3]]), [[1, 0.5], [-0.7, 1]])
    truth = np.asarray(model.frequency_response(omega))
    shares, floors = np.array([[0.01, 0.04], [0.02, 0.005]]), np.array([[1, 3], [2, 0.5]]) * 1e-4
    response = noisy(0, truth, shares, floors * abs(truth).max(axis=0))
    result = jb.fit(auto(response, omega), jb.Modal())
    modes = result.modes()
    assert result.converged and len(modes) == 2
    assert np.all(abs(modes.frequency - abs(poles)) < 3 * modes.frequency_std)
    levels = np.stack([shares, floors], axis=-1).reshape(-1, 2)
    np.testing.assert_allclose(result._evidence.noise_levels, levels, rtol=0.25)


def test_only_some_responses_with_auto_weight_are_refused():
    both = [auto(lowpass(PARAMS)), jb.FrequencyData(lowpass(PARAMS), omega=OMEGA)]
    with pytest.raises(ValueError, match="all of them"):
        jb.fit(both, (2, 0))


@pytest.mark.slow
def test_the_derivative_follows_the_weights_under_jit_and_vmap():
    response, direction = noisy(0, lowpass(PARAMS)), noisy(1, 0 * OMEGA + 0j)
    start = jb.fit(auto(response), (2, 0)).model

    def loss(amount):
        result = jb.fit(auto(response + amount * direction), start, solver=jb.Joint())
        return result.params[0] + 10 * result.std[0]

    amounts = np.array([0.0, 0.5])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(loss)))(amounts)
    np.testing.assert_allclose(values, list(map(loss, amounts)), rtol=1e-8)
    differences = [(loss(amount + 1e-2) - loss(amount - 1e-2)) / 2e-2 for amount in amounts]
    np.testing.assert_allclose(slopes, differences, rtol=1e-3)


def test_single_precision_stays_single_beside_double():
    response = 1e-12 * noisy(0, lowpass(PARAMS))
    result = jb.fit(auto(response.astype(np.complex64), OMEGA.astype(np.float32)), (2, 0))
    assert result.converged and result.cost.dtype == np.float32
    np.testing.assert_allclose(result.params, jb.fit(auto(response), (2, 0)).params, rtol=1e-4)
