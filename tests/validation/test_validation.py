import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal, stats

import jaxbcd as jb

N, DT = 400, 0.1
NUM, DEN = [2.0], [0.25, 0.25, 1.0]
SYSTEM = jb.TransferFunction(NUM, DEN)
B, A, _ = signal.cont2discrete((NUM, DEN), DT)


def response(u):
    return signal.lfilter(B[0], A, u)


def noise(rng, pole=0.0, samples=N):
    white = rng.normal(size=samples + 200)
    return signal.lfilter([np.sqrt(1 - pole**2)], [1, -pole], white)[200:]


def record(seed, pole=0.0, gain=1.0, std=0.3, u=None, mask=None):
    rng = np.random.default_rng(seed)
    u = noise(rng, pole) if u is None else u
    return jb.Data(u, gain * response(u) + std * noise(rng, pole), DT, mask=mask)


def assert_nominal(p_values, level=0.05):
    alarms = int(np.sum(np.array(p_values) < level))
    assert stats.binomtest(alarms, len(p_values), level).pvalue > 0.001, alarms
    assert 0.4 < np.mean(p_values) < 0.6


@pytest.fixture(scope="module")
def result():
    return jb.fit(record(0), SYSTEM)


def test_fitted_data_reproduce_the_fit(result):
    found = jb.validate(result, record(0))
    assert found.initial_state == "fitted" and found.samples == N
    assert found.fit_percent == pytest.approx(float(result.fit_percent), abs=1e-9)
    assert found.rmse == pytest.approx(float(result.cost) ** 0.5, rel=1e-10)
    assert f"{result.fit_percent:.2f} %" in str(found) and "Whiteness" in str(found)


def test_score_and_whiteness_match_their_formulas():
    data = record(1)
    y, error = np.asarray(data.y), np.asarray(data.y) - response(data.u[:, 0])
    found = jb.validate(SYSTEM, data, initial_state="zero", lags=10)
    assert found.rmse == pytest.approx(np.sqrt(np.mean(error**2)))
    assert found.fit_percent == pytest.approx(100 * (1 - found.rmse / y.std()))
    lags = np.arange(1, 11)
    rho = np.correlate(error, error, "full")[N - 1 + lags] / (error @ error)
    ljung_box = N * (N + 2) * np.sum(rho**2 / (N - lags))
    assert found.whiteness.p_value == pytest.approx(stats.chi2.sf(ljung_box, 10))


def test_fresh_data_from_mid_run_is_scored_from_its_own_state(result):
    u = np.r_[np.full(N, 30.0), noise(np.random.default_rng(2))]
    fresh = jb.Data(u[N:], response(u)[N:], DT)
    found = jb.validate(result, fresh)
    assert found.fit_percent > 98 and "estimated initial state" in str(found)
    assert jb.validate(result, fresh, initial_state="fitted").fit_percent < 20


def test_outputs_that_answer_unlogged_inputs_are_not_scored():
    u = noise(np.random.default_rng(3), samples=2 * N)
    fresh = jb.Data(u[N:], response(u)[N - 7 : -7], DT)
    found = jb.validate(jb.TransferFunction(NUM, DEN, delay=7 * DT), fresh)
    assert found.rmse < 1e-9 and found.samples == N - 7


@pytest.mark.parametrize("case", ["white", "coloured", "step", "gaps"])
def test_false_alarms_are_nominal(case):
    u = 1.0 * (np.arange(N) > 80) if case == "step" else None
    mask = np.random.default_rng(0).random(N) > 0.3 if case == "gaps" else None
    records = (record(seed, 0.9 * (case != "white"), u=u, mask=mask) for seed in range(150))
    found = [jb.validate(SYSTEM, data, initial_state="zero", lags=8) for data in records]
    assert_nominal([one.independence.p_value for one in found])
    assert_nominal([one.no_feedback.p_value for one in found])
    if case == "white":
        assert_nominal([one.whiteness.p_value for one in found])
    else:
        assert not any(one.whiteness.passed for one in found)


def test_false_alarms_allow_for_the_fit_on_its_own_and_on_fresh_data():
    own, fresh = [], []
    for seed in range(100):
        data = record(seed, 0.9)
        fitted = jb.fit(data, SYSTEM)
        own.append(jb.validate(fitted, data, lags=6).independence.p_value)
        # A stronger input shows up the error of the parameters, which is no fault of structure.
        other = record(1000 + seed, 0.9, u=5 * noise(np.random.default_rng(2000 + seed), 0.9))
        fresh.append(jb.validate(fitted, other, initial_state="zero", lags=6).independence.p_value)
    assert_nominal(own)
    assert_nominal(fresh)


@pytest.mark.parametrize("std", [0.0, 0.001, 0.1])
@pytest.mark.parametrize(
    "u",
    [noise(np.random.default_rng(9)), np.arange(N) > 80, np.ones(N), np.sin(np.arange(N) / 5)],
    ids=["white", "step", "constant", "sine"],
)
def test_a_wrong_gain_fails_for_any_input_and_noise(result, u, std):
    data = record(4, gain=1.5, std=std, u=u * 1.0)
    for source in (SYSTEM, result):
        found = jb.validate(source, data, initial_state="zero")
        assert not found.independence.passed and "misses" in found.independence.verdict


def test_coloured_noise_is_not_held_against_the_model():
    found = jb.validate(SYSTEM, record(5, 0.9), initial_state="zero")
    assert found.independence.passed and not found.whiteness.passed
    assert "does not make the model wrong" in found.whiteness.verdict
    assert "feedback" not in str(found)


def test_feedback_is_mentioned():
    rng = np.random.default_rng(6)
    reference, v = noise(rng), noise(rng)
    # u = reference − 0.3 y one sample ago, solved for u.
    delayed = np.r_[0, v[:-1]]
    u = signal.lfilter(A, np.r_[A, 0] + 0.3 * np.r_[0, B[0]], reference - 0.3 * delayed)
    found = jb.validate(SYSTEM, jb.Data(u, response(u) + v, DT), initial_state="zero")
    assert found.independence.passed and not found.no_feedback.passed
    assert "under feedback" in str(found).replace("\n ", "")


def test_exact_data_pass():
    found = jb.validate(SYSTEM, record(7, std=0.0), initial_state="zero")
    assert found.independence.passed and found.whiteness.passed
    assert found.fit_percent == pytest.approx(100) and "rounding" in str(found)


def test_several_records_with_gaps_offsets_and_uneven_time():
    rng, records, errors = np.random.default_rng(8), [], []
    for samples, offset in ((300, 5.0), (120, -3.0)):
        held = np.cumsum(rng.integers(1, 4, samples))
        u, mask = rng.normal(size=samples), rng.random(samples) > 0.1
        y = response(np.repeat(u, np.diff(held, append=held[-1] + 1)))[held - held[0]]
        v = 0.1 * rng.normal(size=samples)
        records.append(jb.Data(u, np.where(mask, y + v + offset, np.nan), t=held * DT, mask=mask))
        errors.append(v[mask] - v[mask].mean())
    found = jb.validate(SYSTEM, records, initial_state="zero", offset=True)
    assert found.rmse == pytest.approx(np.sqrt(np.mean(np.concatenate(errors) ** 2)))
    assert found.independence.passed and found.whiteness.passed
    wrong = jb.TransferFunction([2.5], DEN)
    assert not jb.validate(wrong, records, initial_state="zero", offset=True).independence.passed


@given(st.floats(-8, 8), st.floats(-8, 8))
def test_units_do_not_matter(input_power, output_power):
    data, a, b = record(10, 0.5), 10**input_power, 10**output_power
    scaled = jb.Data(a * np.asarray(data.u), b * np.asarray(data.y), DT)
    first = jb.validate(SYSTEM, data, initial_state="zero")
    second = jb.validate(jb.TransferFunction([2 * b / a], DEN), scaled, initial_state="zero")
    assert second.independence.p_value == pytest.approx(first.independence.p_value, rel=1e-5)
    assert second.rmse == pytest.approx(b * first.rmse)


@pytest.mark.parametrize("observed", [1, 8, 19])
def test_too_few_samples_are_not_a_pass(observed):
    found = jb.validate(SYSTEM, record(11, mask=np.arange(N) < observed), initial_state="zero")
    assert np.isnan(found.independence.p_value) and not found.independence.passed
    assert "too few" in str(found)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"level": 5}, "between 0 and 1"),
        ({"lags": 0}, "whole number"),
        ({"lags": N, "initial_state": "zero"}, "Pass fewer"),
        ({"initial_state": "rest"}, "steady"),
        ({"initial_state": "fitted"}, "result of the fit"),
        ({"offset": 2.0}, "offset"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        jb.validate(SYSTEM, record(0), **{"initial_state": "zero", **options})


def test_bad_arguments(result):
    with pytest.raises(ValueError, match="Expected a Model"):
        jb.validate(record(0), result)
    with pytest.raises(ValueError, match="from a batch"):
        jb.validate(jax.tree.map(lambda leaf: np.stack([leaf] * 2), result), record(0))
    with pytest.raises(ValueError, match="masked"):
        jb.validate(result, record(0, mask=np.zeros(N, bool)))
