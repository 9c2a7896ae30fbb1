"""Physical parameters, against records from SciPy and bounds from finite differences."""

import math
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib
import numpy as np
import pytest
from scipy import optimize, signal

import jaxbcd as jb
from examples import battery, heater

matplotlib.use("Agg")
N, DT = 500, 0.01
TRUTH = {"m": 2.0, "c": 1.5, "k": 800.0}
RANGES = {"m": (1e-3, 10), "c": (0.1, 1e3), "k": (100, 1e6)}
U = np.random.default_rng(0).standard_normal(N)
OMEGA = np.geomspace(1, 1e4, 40)
ARC = {"R0": 3.0, "R1": 20.0, "Q": 1e-3, "alpha": 0.8}


def matrices(m, c, k):
    """A mass on a spring, with its position and its speed."""
    return [[0, 1], [-k / m, -c / m]], [[0], [1 / m]], [[1, 0], [0, 1]], [[0], [0]]


def spring(m, c, k):
    return jb.StateSpace(*matrices(m, c, k))


def arc(R0, R1, Q, alpha):
    return lambda s: R0 + 1 / (1 / R1 + Q * s**alpha)


def outputs(values, u=U):
    return signal.lsim(matrices(*values), u, DT * np.arange(len(u)), interp=False)[1]


CLEAN = outputs(TRUTH.values())
LEVELS = 0.05 * CLEAN.std(axis=0)
NOISE = LEVELS * np.random.default_rng(1).standard_normal(CLEAN.shape)
DATA = jb.Data(U, CLEAN + NOISE, DT)
IMPEDANCE = arc(**ARC)(1j * OMEGA) + 0.1 * np.random.default_rng(2).standard_normal((40, 2)) @ [
    1,
    1j,
]
SPECTRUM = jb.FrequencyData(IMPEDANCE, omega=OMEGA)


def assert_finds(result, truth):
    assert result.converged
    assert np.all(abs(result.params - np.array(list(truth.values()))) <= 4 * result.std)
    assert np.all(result.std < 0.1 * abs(result.params))


@pytest.fixture(scope="module")
def fitted():
    return jb.fit(DATA, jb.Physical(spring, RANGES))


@pytest.fixture(scope="module")
def of_arc():
    ranges = {"R0": (0.01, 100), "R1": (1, 1e4), "Q": (1e-6, 1e-2), "alpha": (0.3, 1)}
    return jb.fit(SPECTRUM, jb.Physical(arc, ranges))


def test_ranges_alone_give_the_truth_with_the_errors_of_the_bound(fitted):
    assert_finds(fitted, TRUTH)
    values = np.asarray(fitted.params)
    slopes = [(outputs(values + h) - outputs(values - h)) / LEVELS for h in np.diag(1e-6 * values)]
    slopes = np.reshape(slopes, (3, -1)) / 2e-6
    bound = values * np.sqrt(np.diag(np.linalg.inv(slopes @ slopes.T)))
    np.testing.assert_allclose(fitted.std, bound, rtol=0.1)
    assert fitted.notices == () and "Strong correlations: m and k" in str(fitted)


def test_a_function_of_s_ends_where_scipy_does_from_the_truth(of_arc):
    def errors(logs):
        return (arc(*np.exp(logs))(1j * OMEGA) - IMPEDANCE).view(float)

    best = optimize.least_squares(errors, np.log(list(ARC.values())), xtol=1e-14, ftol=1e-14)
    np.testing.assert_allclose(of_arc.params, np.exp(best.x), rtol=1e-6)
    assert_finds(of_arc, ARC)


def test_a_function_written_again_compiles_nothing_and_a_changed_one_is_seen(of_arc, programs):
    def with_lead(lead):
        return jb.Physical(lambda **values: lambda s: arc(**values)(s) + np.ones(2) @ lead, ARC)

    first = jb.fit(SPECTRUM, with_lead(np.zeros(2)))
    programs.clear()
    again = jb.fit(SPECTRUM, with_lead(np.zeros(2)))
    assert programs == [] and np.array_equal(first.params, again.params)
    assert jb.fit(SPECTRUM, with_lead(np.ones(2))).params[0] == pytest.approx(
        float(first.params[0]) - 2
    )


def test_fixed_and_bounds_take_the_names(fitted):
    result = jb.fit(
        DATA, jb.Physical(spring, RANGES | {"c": 1.4}), fixed=["c"], bounds={"k": (None, 790)}
    )
    assert result.model.values["c"] == 1.4 and result.std[1] == 0
    assert result.model.values["k"] == pytest.approx(790) and "k is at its bound" in str(result)


def test_outliers_are_left_out(fitted):
    y = CLEAN + NOISE
    y[[40, 300], [0, 1]] += 100 * LEVELS
    result = jb.fit(jb.Data(U, y, DT), jb.Physical(spring, RANGES), robust=True)
    assert_finds(result, TRUTH)
    assert np.array_equal(result.outliers, [[40, 300], [0, 1]])


def test_a_black_box_shows_that_a_wrong_constant_matters(fitted):
    result = jb.fit(DATA, fitted.model, fixed={"c": 3.0})
    assert "A black box of the same order" in " ".join(result.notices)
    assert result._evidence.black_box_share == pytest.approx(
        float(fitted.cost / result.cost), rel=0.05
    )


def test_an_unstable_model_is_not_called_converged(fitted):
    data = jb.Data(U, outputs([2, -2, 800]) + NOISE, DT)
    with pytest.warns(jb.FitWarning, match="Check the signs"):
        result = jb.fit(data, jb.Physical(spring, RANGES | {"c": (-100, 100)}))
    assert result.status is jb.Status.UNSTABLE and result.params[1] == pytest.approx(-2, rel=0.02)


def test_what_is_undetermined_is_named_and_the_rest_keeps_its_errors(of_arc):
    def split(R0, length, area, Q, alpha):
        return arc(R0, length / area, Q, alpha)

    guesses = {"R0": 2.0, "length": 5.0, "area": 0.2, "Q": 2e-3, "alpha": 0.7}
    with pytest.warns(jb.FitWarning, match="unidentifiable"):
        result = jb.fit(SPECTRUM, jb.Physical(split, guesses))
    assert np.isinf(result.std[1:3]).all() and np.isinf(np.diag(result.covariance)[1:3]).all()
    np.testing.assert_allclose(np.delete(result.std, [1, 2]), np.delete(of_arc.std, 1), rtol=0.02)
    assert "length·area is open" in result.notices[0] and "give length/area = " in result.notices[0]
    _, (of_ratio, of_area) = result.derived(lambda m: (m.params[1] / m.params[2], m.params[2]))
    assert of_ratio == pytest.approx(float(of_arc.std[1]), rel=0.02) and np.isinf(of_area)


def test_a_rival_solution_is_listed():
    def lags(first, second):
        return lambda s: 1 / (first * s + 1) / (second * s + 1)

    exact = lags(0.1, 0.003)(1j * OMEGA)
    data = jb.FrequencyData(exact + (IMPEDANCE - arc(**ARC)(1j * OMEGA)) / 100, omega=OMEGA)
    result = jb.fit(data, jb.Physical(lags, dict.fromkeys(["first", "second"], (1e-4, 1))))
    (notice,) = result.notices
    assert notice.startswith("Another solution fits as well")
    np.testing.assert_allclose(result.runners_up[0][0].params, result.params[::-1], rtol=1e-3)


def test_a_result_validates_exports_and_has_modes(fitted):
    assert jb.validate(fitted, DATA).independence.p_value > 0.01
    wrong = jb.validate(spring(2, 3, 800), DATA, initial_state="zero")
    errors = np.sqrt(np.mean((CLEAN + NOISE - outputs([2, 3, 800])) ** 2, axis=0))
    np.testing.assert_allclose(wrong.rmses, errors)
    np.testing.assert_allclose(jb.to_scipy(fitted).A, matrices(*fitted.params)[0])
    value, std = fitted.derived(lambda model: (model.values["k"] / model.values["m"]) ** 0.5)
    np.testing.assert_allclose(
        [fitted.modes().frequency, fitted.modes().frequency_std], [[value], [std]]
    )


def test_a_saved_result_keeps_its_values_and_its_model_but_no_code(fitted, of_arc, tmp_path):
    for result, data in ((fitted, DATA), (of_arc, SPECTRUM)):
        jb.save(tmp_path / "fit.json", result)
        loaded = jb.load(tmp_path / "fit.json")
        assert str(loaded) == str(result) and np.array_equal(loaded.covariance, result.covariance)
        np.testing.assert_allclose(loaded.simulate(data), result.simulate(data), atol=1e-14)
        with pytest.raises(ValueError, match="not its function"):
            jb.fit(data, loaded.model)


def test_a_stored_file_opens():
    result = jb.load(Path(__file__).parents[1] / "stored" / "result-4-physical.json")
    assert result.model.values == pytest.approx(TRUTH, rel=0.02)
    np.testing.assert_allclose(result.model.system.A, matrices(*result.params)[0])


def test_the_nyquist_plot_draws_the_data_and_the_model(of_arc):
    dots, curve, _ = jb.plot.nyquist(of_arc, SPECTRUM, omega=OMEGA, impedance=True).lines
    np.testing.assert_allclose(dots.get_xydata() @ [1, -1j], IMPEDANCE)
    np.testing.assert_allclose(
        curve.get_xydata() @ [1, -1j], arc(**of_arc.model.values)(1j * OMEGA)
    )


def test_a_function_of_s_says_what_it_cannot_do(of_arc):
    for call in (jb.tune, jb.to_scipy, jb.plot.poles_zeros, jb.Result.modes):
        with pytest.raises(ValueError, match="A function of s has"):
            call(of_arc)
    with pytest.raises(ValueError, match="cannot be simulated on a time record"):
        jb.fit(jb.Data(U, U, DT), of_arc.model)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda a: 1 / 0, "raised ZeroDivisionError"),
        (lambda b: b, "keywords a"),
        (lambda a: jb.StateSpace(-np.exp(a), 1, 1, 0), "uses NumPy"),
        (lambda a: jb.StateSpace(-math.exp(a), 1, 1, 0), "uses NumPy"),
        (lambda a: jb.StateSpace(np.array([[-a]]), 1, 1, 0), "NumPy"),
        (lambda a: lambda s: np.sqrt(s), "uses NumPy"),
        (lambda a: jb.StateSpace([[a, 0], [0]], [1, 1], [1, 1], 0), "rows of A differ"),
        (lambda a: jb.StateSpace([[a]], [1, 1], 1, 0), "B has shape"),
        (lambda a: (a, 1, 1, 0), "returned a tuple"),
        (lambda a: lambda s: s * jnp.ones((2, 2, 2)), "returned the shape"),
    ],
)
def test_a_bad_function_is_explained(function, message):
    with pytest.raises(ValueError, match=message):
        jb.Physical(function, {"a": (1, 2)})


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jb.Physical(spring, RANGES | {"m": (2, 1)}), "lower first"),
        (lambda: jb.Physical(spring, list(RANGES)), "a range or a guess"),
        (lambda: jb.Physical(spring, RANGES, conditions={"m": [1]}), "and a condition"),
        (lambda: jb.fit(jb.Data(U, U, DT), jb.Physical(spring, RANGES)), "2 output"),
        (lambda: jb.fit(DATA, jb.Physical(spring, RANGES), fixed=["m"]), "no value to keep"),
        (lambda: jb.fit(DATA, jb.Physical(spring, RANGES), fixed={"x": 1}), "one of m, c, k"),
        (lambda: jb.fit(DATA, jb.Physical(spring, RANGES), solver=jb.BlockDescent()), "Use Joint"),
        (lambda: jb.fit(DATA, spring(**TRUTH)), "Name those to estimate"),
        (lambda: jb.select(DATA, [jb.Physical(spring, RANGES)]), "compare their bic"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.slow
def test_records_with_conditions_share_a_delay_and_have_their_own_states():
    def lag(gain, volume, delay, flow):
        return jb.TransferFunction([gain], [volume / flow, 1], delay)

    records = []
    for seed, flow in enumerate((1, 3)):
        rng = np.random.default_rng(seed)
        u = np.repeat(rng.standard_normal(40), 15) + 5
        late = np.r_[np.zeros(15), np.repeat(u, 2)[:-15]]
        y = signal.lsim(([-2], [20 / flow, 1]), late, np.arange(1200) / 2, interp=False)[1][::2]
        records.append(jb.Data(u[150:], y[150:] + 9 + 0.05 * rng.standard_normal(450), 1))
    ranges = {"gain": (-50, 50), "volume": (0.1, 1e3), "delay": (0, 30)}
    model = jb.Physical(lag, ranges, conditions={"flow": [1, 3]})
    result = jb.fit(records, model, offset=True, initial_state="estimate")
    assert_finds(result, {"gain": -2, "volume": 20, "delay": 7.5})
    assert np.all(abs(result.offset - 9) < 4 * result.offset_std)
    assert result.model.at(flow=4).modes().frequency[0] == pytest.approx(
        4 / float(result.params[1])
    )
    assert jb.validate(result, records).fit_percent == pytest.approx(float(result.fit_percent))


@pytest.mark.slow
def test_a_noise_model_is_found_for_each_output():
    noise = np.c_[
        signal.lfilter([1], [1, -0.9], NOISE[:, 0]), signal.lfilter([1], [1, 0.5], NOISE[:, 1])
    ]
    result = jb.fit(jb.Data(U, CLEAN + noise, DT), jb.Physical(spring, RANGES), noise=(1, 0))
    assert_finds(result, TRUTH)
    np.testing.assert_allclose(result.noise.ar[:, 1], [-0.9, 0.5], atol=0.1)


@pytest.mark.slow
def test_the_gradient_through_a_fit_matches_differences():
    def resistance(lead):
        model = jb.Physical(lambda **values: lambda s: arc(**values)(s) + 1e-4 * lead * s, ARC)
        return jb.fit(jb.FrequencyData(IMPEDANCE + lead**2, omega=OMEGA), model).params[1]

    difference = (resistance(0.1 + 1e-3) - resistance(0.1 - 1e-3)) / 2e-3
    assert jax.grad(resistance)(0.1) == pytest.approx(float(difference), rel=1e-6)


@pytest.mark.slow
def test_a_study_gives_the_truth_by_name():
    def lag(gain, time):
        return jb.TransferFunction([gain], [time, 1])

    truth, start = (
        jb.Physical(lag, {"gain": 2, "time": 5}),
        jb.Physical(lag, {"time": 3, "gain": 1}),
    )
    study = jb.monte_carlo(
        jax.random.key(0), truth, start, runs=200, samples=200, dt=1, noise_std=0.1
    )
    assert np.array_equal(study.truth, [5, 2])
    np.testing.assert_allclose(study.params.mean(axis=0), [5, 2], rtol=0.01)
    np.testing.assert_allclose(study.params.std(axis=0), study.std.mean(axis=0), rtol=0.2)


@pytest.mark.slow
def test_the_examples_meet_their_known_fits(measured):
    result = battery.main([str(measured / "battery_impedance.csv")])
    assert 57 * result.cost == pytest.approx(1.403e-5, rel=1e-3) and result.iterations < 100
    assert "hardly determine Z and tau" in result.notices[0]
    with pytest.warns(jb.FitWarning):
        result = heater.main([str(measured / "tclab_sine.csv")])
    assert result.params[0] == pytest.approx(0.0417, abs=1e-4) and result.std[0] < 1e-3
    assert "do not determine Ub, CH and CS" in result.notices[0]
