"""Responses, several outputs, noise models, references and unstable plants."""

import numpy as np
import pytest
from scipy import signal, stats

import jaxbcd as jb
from jaxbcd._models.response import response_slopes
from jaxbcd._validation import validate_rest
from jaxbcd._validation.outputs import each_output

N, DT = 400, 0.1
DEN = [0.25, 0.25, 1.0]
SYSTEM = jb.TransferFunction([2.0], DEN)
B, A, _ = signal.cont2discrete(([2.0], DEN), DT)
GAINS = np.array([1.0, -300.0, 0.01, 2.0])
OUTPUTS = jb.TransferFunction(2 * GAINS[:, None], DEN)
OMEGA = np.geomspace(0.1, 30, 150)
EXACT = signal.freqs([2.0], DEN, OMEGA)[1]
STD = 0.02 + 0.05 * np.abs(EXACT)


def assert_nominal(p_values, level=0.05):
    alarms = int(np.sum(np.array(p_values) < level))
    assert stats.binomtest(alarms, len(p_values), level).pvalue > 0.001, alarms


def complex_noise(seed, shape):
    return np.random.default_rng(seed).normal(size=(*shape, 2)).view(complex)[..., 0] / 2**0.5


def measured(seed, std=STD, **options):
    response = EXACT + std * complex_noise(seed, EXACT.shape)
    return jb.FrequencyData(response, omega=OMEGA, **{"std": std, **options})


def record(seed, gains=GAINS, **options):
    rng = np.random.default_rng(seed)
    u, v = rng.normal(size=N), 0.3 * rng.normal(size=(N, len(GAINS))) * GAINS
    return jb.Data(u, np.outer(signal.lfilter(B[0], A, u), gains) + v, DT, **options)


def test_a_response_is_scored_and_tested_by_the_formulas():
    frf = measured(0)
    errors, found = (np.asarray(frf.response) - EXACT) / STD, jb.validate(SYSTEM, frf)
    miss = np.linalg.norm(errors) / np.linalg.norm(frf.response / STD)
    assert found.fit_percent == pytest.approx(100 * (1 - miss)) and found.samples == 150
    assert found.rmse == pytest.approx(np.sqrt(np.mean(np.abs(errors) ** 2)))
    chi_squared = 2 * np.sum(np.abs(errors) ** 2)
    assert found.noise_level.p_value == pytest.approx(stats.chi2.sf(chi_squared, 300))
    assert "150 lines" in str(found) and "Whiteness" not in str(found)
    assert np.isnan(found.whiteness.p_value) and "order in time" in found.whiteness.verdict
    shuffled = jb.validate(SYSTEM, frf[np.random.default_rng(0).permutation(150)])
    assert shuffled.independence.p_value == pytest.approx(found.independence.p_value)


def test_false_alarms_on_responses_allow_for_the_fit():
    plain, own, fresh = [], [], []
    for seed in range(100):
        result = jb.fit(frf := measured(seed), SYSTEM)
        plain.append(jb.validate(SYSTEM, frf))
        own.append(jb.validate(result, frf))
        # A cleaner response shows up the error of the parameters, which is no fault of structure.
        fresh.append(jb.validate(result, measured(1000 + seed, STD / 20)))
    assert own[-1].fit_percent == pytest.approx(float(result.fit_percent))
    for found in (plain, own, fresh):
        assert_nominal([one.noise_level.p_value for one in found])
        assert_nominal([one.independence.p_value for one in found])


def test_a_wrong_model_of_a_response_fails_with_or_without_std():
    wrong = jb.TransferFunction([2.2], DEN)
    found = jb.validate(wrong, measured(1))
    assert not found.noise_level.passed and not found.independence.passed
    bare = jb.FrequencyData(measured(1).response, omega=OMEGA)
    assert not jb.validate(wrong, bare).independence.passed
    found = jb.validate(SYSTEM, bare)
    assert found.independence.passed and "no std" in found.noise_level.verdict


def test_lines_without_weight_do_not_count():
    spoilt = np.where(kept := np.arange(150) % 7 > 0, measured(2).response, 1e3)
    frf = jb.FrequencyData(spoilt, omega=OMEGA, std=STD, weight=kept / STD**2)
    found, expected = jb.validate(SYSTEM, frf), jb.validate(SYSTEM, measured(2)[kept])
    assert found.noise_level.p_value == pytest.approx(expected.noise_level.p_value)
    assert found.fit_percent == pytest.approx(expected.fit_percent)


@pytest.mark.parametrize("options", [{}, {"width": 41}, {"method": "h1", "segment": 512}])
def test_errors_that_the_lines_of_an_estimate_share_are_not_held_against_the_model(options):
    u, v = np.random.default_rng(3).normal(size=(2, 8000))
    data = jb.Data(u, signal.lfilter(B[0], A, u) + 0.3 * v, DT)
    frf = jb.FrequencyData.estimate(data, **options).band(omega=(0, 10))
    found = jb.validate(SYSTEM, frf)
    assert found.independence.passed and found.noise_level.passed
    assert not jb.validate(jb.TransferFunction([2.4], DEN), frf).independence.passed


def test_each_output_is_scored_and_tested_as_if_alone():
    mask = np.random.default_rng(4).random((N, 4)) > 0.1
    data = record(4, GAINS * [1, 1, 1.5, 1], mask=mask)
    found = jb.validate(OUTPUTS, data, initial_state="zero", lags=10)
    alone = [
        jb.validate(
            jb.TransferFunction([2 * gain], DEN),
            jb.Data(data.u, y, DT, mask=seen),
            initial_state="zero",
            lags=10,
        )
        for gain, y, seen in zip(GAINS, np.asarray(data.y).T, mask.T, strict=True)
    ]
    np.testing.assert_allclose(found.fit_percents, [one.fit_percent for one in alone])
    np.testing.assert_allclose(found.rmses, [one.rmse for one in alone])
    assert found.fit_percent == pytest.approx(found.fit_percents.mean())
    assert found.independence.output == 2 and "worst at output 2 of 4" in str(found)
    expected = 4 * alone[2].independence.p_value
    assert found.independence.p_value == pytest.approx(expected, rel=1e-6, abs=0)


def test_false_alarms_allow_for_the_number_of_outputs():
    found = [jb.validate(OUTPUTS, record(s), initial_state="zero", lags=5) for s in range(80)]
    assert_nominal([one.independence.p_value for one in found])
    assert_nominal([one.whiteness.p_value for one in found])


def test_a_response_with_several_outputs_names_the_worst():
    std = np.abs(GAINS)[:, None] * STD[:, None, None]
    exact = EXACT[:, None, None] * (GAINS * [1, 1.1, 1, 1])[:, None]
    frf = jb.FrequencyData(exact + std * complex_noise(5, std.shape), omega=OMEGA, std=std)
    found = jb.validate(OUTPUTS, frf)
    assert found.noise_level.output == found.independence.output == 1
    assert not found.noise_level.passed and np.argmin(found.fit_percents) == 1


def test_a_masked_or_dead_output_does_not_spoil_the_others():
    data = record(6)
    y, mask = np.asarray(data.y) * [1, 1, 0, 1], np.ones((N, 4), bool) & [True, False, True, True]
    model = jb.TransferFunction(2 * (GAINS * [1, 1, 0, 1])[:, None], DEN)
    found = jb.validate(model, jb.Data(data.u, y, DT, mask=mask), initial_state="zero")
    assert found.independence.passed
    assert found.fit_percent == pytest.approx(found.fit_percents[[0, 3]].mean())


@pytest.fixture(scope="module")
def modal():
    rng = np.random.default_rng(7)
    shapes, drives = [[1j, 2j, -1j], [2j, 1j, 3j]], [[1, 0.5], [-0.3, 1]]
    truth = jb.ModalModel([-0.2 + 3j, -0.4 + 8j], shapes, drives, delay=0.15)
    u = rng.normal(size=(900, 2))
    data = jb.Data(u, truth.simulate(u, DT) + 0.2 * rng.normal(size=(900, 3)), DT)[100:]
    structure = jb.Modal(2, delay=(0.11, 0.19), shapes="real")
    return jb.fit(data[:500], structure, initial_state="estimate"), data


@pytest.mark.slow
def test_a_modal_result_validates_on_its_own_record_and_on_the_rest(modal):
    result, data = modal
    own, rest = jb.validate(result, data[:500]), validate_rest(result, data, 500)
    np.testing.assert_allclose(own.fit_percents, result.fit_percents)
    assert own.initial_state == "fitted" and rest.samples == 300
    errors = np.asarray(data.y - result.simulate(data))[500:]
    np.testing.assert_allclose(rest.rmses, np.sqrt(np.mean(errors**2, axis=0)))
    fresh = jb.validate(result, data[500:])
    assert fresh.initial_state == "estimate"
    assert all(found.independence.passed for found in (own, rest, fresh))


def test_the_errors_of_one_output_are_those_of_the_whole_covariance(modal):
    result, omega = modal[0], np.array([1.0, 3.0, 9.0])
    draws = np.random.default_rng(8).multivariate_normal(result.params, result.covariance, 600)
    spread = np.std([result.model.with_params(p).frequency_response(omega) for p in draws], axis=0)
    for number, output in enumerate(each_output(result, range(3))):
        errors = np.linalg.norm(response_slopes(output.model, 1, omega) @ output.errors, axis=1)
        np.testing.assert_allclose(errors, spread[:, number, 1], rtol=0.12)


def test_a_noise_model_is_judged_by_its_innovations():
    u, e = np.random.default_rng(9).normal(size=(2, 1000))
    data = jb.Data(u, signal.lfilter(B[0], A, u) + 0.1 * signal.lfilter([1, 0.5], [1, -0.9], e), DT)
    result = jb.fit(data, SYSTEM, noise=(1, 1))
    found, (_, d), (_, c) = jb.validate(result, data, lags=10), result.noise.ar, result.noise.ma
    error = np.asarray(data.y - result.simulate(data))
    white, lags = signal.lfilter([1], [1, c], error[1:] + d * error[:-1]), np.arange(1, 11)
    rho = np.correlate(white, white, "full")[998 + lags] / (white @ white)
    ljung_box = 999 * 1001 * np.sum(rho**2 / (999 - lags))
    assert found.whiteness.p_value == pytest.approx(stats.chi2.sf(ljung_box, 8))
    assert found.fit_percent == pytest.approx(100 * (1 - found.rmse / np.std(data.y)))
    assert found.rmse == pytest.approx(np.sqrt(np.mean(error**2)))
    assert found.independence.passed and "Whiteness of the innovations: passed" in str(found)


def in_loop(seed, b=B[0], a=A, gain=0.3, std=0.3):
    """u = reference − gain · y, solved for u."""
    reference, v = np.random.default_rng(seed).normal(size=(2, 1000)) * [[1], [std]]
    loop = a + gain * b
    y = signal.lfilter(b, loop, reference) + signal.lfilter(a, loop, v)
    return jb.Data(reference - gain * y, y, DT, reference=reference)


def test_under_feedback_the_tests_are_against_the_reference():
    data = in_loop(10, gain=0.3, std=1.0)
    found = jb.validate(SYSTEM, data, initial_state="zero")
    assert found.independence.passed and found.no_feedback.passed and "references" in str(found)
    assert not jb.validate(jb.TransferFunction([3.0], DEN), data).independence.passed
    blind = jb.validate(SYSTEM, jb.Data(data.u, data.y, DT), initial_state="zero")
    assert not blind.independence.passed or not blind.no_feedback.passed
    with pytest.raises(ValueError, match="differ in their references"):
        jb.validate(SYSTEM, [data, jb.Data(data.u, data.y, DT)])


@pytest.mark.slow
def test_an_unstable_result_is_validated_on_its_bounded_output():
    b, a, _ = signal.cont2discrete(([2.0], [1.0, -1.0]), DT)
    data = in_loop(11, b[0], a, gain=2.0)
    result = jb.fit(data, (1, 0), stable=False)
    for found in (jb.validate(result, data), jb.validate(result, in_loop(13, b[0], a, gain=2.0))):
        assert found.rmse == pytest.approx(0.3, rel=0.15) and found.independence.passed
        assert "run backwards" in str(found).splitlines()[0]
    blind = jb.validate(result, jb.Data(data.u, data.y, DT))
    assert np.isnan(blind.independence.p_value) and "reference=" in blind.independence.verdict


def test_a_robust_fit_knows_its_own_record():
    data = record(14)
    data = jb.Data(data.u, np.asarray(data.y)[:, 0] + 30 * (np.arange(N) == 99), DT)
    result = jb.fit(data, SYSTEM, robust=True, offset=True, drift=True)
    found = jb.validate(result, data)
    assert found.initial_state == "fitted" and found.samples == N - len(result.outliers) < N
    assert found.fit_percent == pytest.approx(float(result.fit_percent))


def test_a_response_has_no_state_or_offset():
    for options in ({"initial_state": "estimate"}, {"offset": True}):
        with pytest.raises(ValueError, match="no offset, drift or initial state"):
            jb.validate(SYSTEM, measured(0), **options)
    with pytest.raises(ValueError, match="4 output"):
        jb.validate(OUTPUTS, measured(0))
