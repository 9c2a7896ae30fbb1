"""PI and PID controllers, against the independent checks of loops.py and published settings."""

from pathlib import Path

import jax
import jax.numpy as jnp
import loops
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from systems import complex_noise, response_of, structure

import jaxbcd as jb

TF = jb.TransferFunction


def step_test(seed=0, delay=1.3, noise=0.1):
    t = 0.1 * np.arange(-20, 180)
    y = 2 * np.expm1(-np.maximum(t - delay, 0) / 3)
    return jb.Data(1.0 * (t >= 0), y + noise * np.random.default_rng(seed).normal(size=200), 0.1)


@pytest.fixture(scope="module")
def result():
    return jb.fit(step_test(), [jb.Order(1, delay=(0, 5))])


@pytest.mark.parametrize("family", loops.FAMILIES)
@settings(max_examples=2)
@given(seed=st.integers(0, 2**32 - 1), limit=st.floats(1.3, 2))
def test_random_loops_are_stable_and_reach_their_limit(family, seed, limit):
    plant = loops.random_plant(np.random.default_rng(seed), family)
    pi, pid = (jb.tune(TF(*plant), kind, max_sensitivity=limit) for kind in ("PI", "PID"))
    for controller in pi, pid:
        peak = loops.peak_sensitivity(plant, loops.settings(controller), 50_000)
        assert 0.99 * limit < peak <= limit
        assert controller.margins.sensitivity == pytest.approx(peak, rel=1e-3)
    assert pid.ki / pi.ki >= 1


@pytest.mark.slow
@pytest.mark.parametrize("family", loops.FAMILIES)
def test_brute_force_finds_no_better_pi(family):
    plant = loops.random_plant(np.random.default_rng(1), family)
    ki = float(jb.tune(TF(*plant)).ki)
    assert ki == pytest.approx(loops.best_pi_by_brute_force(plant, 1.6, ki), rel=0.02)


def test_an_integrator_with_a_delay_scales_as_its_dimensions_demand():
    unit, other = jb.tune(TF(1, [1, 0], 1), "PID"), jb.tune(TF(-50, [1, 0], 1e-3), "PID")
    scales = np.array([-20, -2e4, -0.02, 1e-3])
    np.testing.assert_allclose(loops.settings(other), scales * loops.settings(unit), rtol=1e-4)


def test_margins_and_steps_are_those_of_python_control():
    control = pytest.importorskip("control")
    model = TF([-1, 2], [2, 3, 1, 0], 0.5)
    pid = jb.tune(model, "PID")
    c, g = jb.to_control(pid), jb.to_control(model, pade=8)
    kp, ki, kd, tf = loops.settings(pid)
    assert c(2j) == pytest.approx(kp + ki / 2j + kd * 2j / (tf * 2j + 1))
    assert c(2j) == pytest.approx(
        kp * (1 + 1 / (float(pid.ti) * 2j) + float(pid.td) * 2j / (tf * 2j + 1))
    )
    gains, (phase,), _, _, (crossover,), _ = control.stability_margins(c * g, returnall=True)
    expected = gains[gains > 1].min(), phase, np.radians(phase) / crossover, crossover
    found = pid.margins.gain, pid.margins.phase, pid.margins.delay, pid.margins.crossover
    np.testing.assert_allclose(found, expected, rtol=1e-3)
    steps = pid.steps
    set_point, load = (
        control.step_response(system, steps.t).outputs
        for system in (control.feedback(c * g), control.feedback(g, c))
    )
    np.testing.assert_allclose(steps.set_point, set_point, atol=0.02)
    np.testing.assert_allclose(steps.load, load, atol=1e-3 * steps.load_peak)
    info = control.step_info(set_point, steps.t, yfinal=1, SettlingTimeThreshold=0.05)
    assert 100 * steps.overshoot == pytest.approx(info["Overshoot"], abs=0.1)
    assert steps.settling_time == pytest.approx(info["SettlingTime"], rel=0.01)
    error = loops.load_error(([-1, 2], [2, 3, 1, 0], 0.5), loops.settings(pid), 100)
    assert steps.load_error == pytest.approx(error, rel=0.01)
    assert f"Ti = {pid.ti:.4g} time units" in repr(pid) and f"kd = {kd:.4g} " in repr(pid)


def test_one_path_of_a_larger_model():
    blocks = [TF([[1.0], [0.0]], [1, 1], 50.0), TF([[2.0], [-3.0]], [4, 1], 0.1)]
    model = jb.Model(blocks + [TF([[1.0], [1.0]], [9, 1])], [0, 0, 1])
    chosen, alone = jb.tune(model, input=0, output=1), jb.tune(TF(-3, [4, 1], 0.1))
    np.testing.assert_allclose(loops.settings(chosen), loops.settings(alone), rtol=1e-3)
    paths = jb.Model([TF(1, [1, 1], 50.0), TF(-3, [4, 1], 0.1)], [0, 0], outputs=[0, 1])
    chosen = jb.tune(paths, output=1)
    np.testing.assert_allclose(loops.settings(chosen), loops.settings(alone), rtol=1e-3)
    with pytest.raises(ValueError, match="Pass output=, a number from 0 to 1"):
        jb.tune(model, input=0)


def test_a_resonance_may_get_a_proportional_gain_of_the_other_sign():
    pi = jb.tune(TF(9, np.polymul([1, 1], [1, 0.1, 9])))
    assert pi.kp < 0 < pi.ki and "opposite signs" in pi.notices[0]


def test_the_limit_holds_on_95_percent_of_the_models_that_a_fit_allows(result):
    pid, plain = jb.tune(result, "PID"), jb.tune(result.model, "PID", dt=0.1)
    lag, gain, delay = (
        np.random.default_rng(7)
        .multivariate_normal(result.params, result.covariance, 4000)
        .T[..., None]
    )
    s = 1j * np.geomspace(0.1, 30, 400)
    plants = gain / (lag * s + 1) * np.exp(-s * (delay + 0.05))

    def share(controller):
        kp, ki, kd, tf = loops.settings(controller)
        return np.mean(abs(1 + plants * (kp + ki / s + kd * s / (tf * s + 1))).min(1) >= 1 / 1.6)

    assert 0.945 < share(pid) < 0.975 and share(plain) < 0.6
    assert not pid.notices and "95 % of the models" in repr(pid)


def test_a_fit_repeats_its_doubts_and_gets_those_of_the_tuning():
    result = jb.fit(step_test(), [(1, 0)])
    *repeated, last = jb.tune(result).notices
    assert tuple(repeated) == result.notices != () and "no delay" in last


@pytest.mark.slow
def test_a_result_that_was_saved_without_its_period_says_so():
    older = jb.load(Path(__file__).parents[1] / "stored" / "result-3-outputs.json")
    assert "Pass dt=" in jb.tune(older, input=0, output=0).notices[-1]
    assert "Pass dt=" not in repr(jb.tune(older, input=0, output=0, dt=0.1))


def test_the_crossover_stays_within_the_measured_band():
    omega = np.geomspace(0.1, 5, 60)
    noise = 0.01 * complex_noise(np.random.default_rng(0), 60)
    frf = jb.FrequencyData((1 + noise) * 3 / (2j * omega + 1), omega=omega, weight="relative")
    pi = jb.tune(jb.fit(frf, [(1, 0)]), max_crossover=100)
    assert 0.98 < abs(pi.model.frequency_response(5.0) * 3 / (10j + 1)) < 1.005
    assert "crossover below 5 rad" in pi.notices[-1] and "half a sample" not in repr(pi)


@pytest.mark.slow
def test_a_modal_fit_is_tuned_for():
    omega, modes = np.linspace(20, 1200, 250), structure(0)
    clean = response_of(modes, omega)
    noise = 0.01 * abs(clean).mean() * complex_noise(np.random.default_rng(0), clean.shape)
    result = jb.fit(jb.FrequencyData(clean + noise, omega=omega, weight="uniform"), jb.Modal(3))
    pi = jb.tune(result, input=1, output=2, dt=1e-3)
    omega = np.geomspace(0.01, 1e5, 50_000)
    true = response_of(modes, omega)[:, 2, 1] * np.exp(-0.5e-3j * omega)
    distance = 1 + true * (pi.kp + pi.ki / (1j * omega))
    phase = np.unwrap(np.angle(distance))
    assert 1.4 < 1 / abs(distance).min() < 1.62 and phase[-1] - phase[0] == pytest.approx(
        np.pi / 2, abs=0.2
    )


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["PI", "PID"])
def test_the_derivative_is_that_of_finite_differences(kind):
    """The peak of this loop's sensitivity is flat, so kp depends much on its curvature."""

    def gains(factors):
        *den, delay, zero = np.array([0.614, 0.968, 1.354, 1.154, -0.378]) * factors
        pid = jb.tune(TF([zero, 1], [*den, 1], delay), kind)
        return jnp.stack([pid.kp, pid.ki, pid.kd])

    differences = [(gains(1 + step) - gains(1 - step)) / 0.02 for step in 0.01 * np.eye(5)]
    slopes = jax.jit(jax.jacrev(gains))(np.ones(5))
    np.testing.assert_allclose(slopes.T, differences, rtol=0.03, atol=0.01 * abs(slopes).max())


@pytest.mark.slow
def test_under_a_transform_a_refusal_is_nan_and_the_errors_have_a_derivative(result):
    def ki(delay):
        return jb.tune(TF(1, [1, 1], delay)).ki

    np.testing.assert_allclose(jax.vmap(ki)(jnp.array([0.5, 0.0])), [ki(0.5), np.nan], rtol=1e-6)

    def of_errors(factor, status):
        wider = result._replace(std=factor * result.std, _covariance=factor**2 * result.covariance)
        return jb.tune(wider._replace(_status=result._status + status)).ki

    traced = jax.jit(jax.value_and_grad(of_errors))
    difference = (of_errors(1.001, 0) - of_errors(0.999, 0)) / 0.002
    np.testing.assert_allclose(traced(1.0, 0), [jb.tune(result).ki, difference], rtol=0.01)
    assert np.isnan(traced(1.0, 1)[0])


def test_float32_gives_the_same_controller():
    plant = [1.0], np.poly(-np.ones(8)), 0.5
    with jax.enable_x64(False):
        pid = jb.tune(TF(*plant), "PID")
        assert pid.kp.dtype == np.float32 and "overshoots" in repr(pid)
    np.testing.assert_allclose(
        loops.settings(pid), loops.settings(jb.tune(TF(*plant), "PID")), 5e-3
    )


@pytest.mark.parametrize(
    "plant, options, message",
    [
        (TF(1, [1, 1]), {}, "Nothing bounds the gain"),
        (TF(1, [1, 2, 1]), {"kind": "PID"}, "Nothing bounds the gain"),
        (TF(2, 1), {}, "Nothing bounds the gain"),
        (TF(1, [1, 0, 0], 0.1), {}, 'No PI controller .* Try kind="PID"'),
        (TF(1, [1, -1], 2.5), {"kind": "PID"}, "No PID controller"),
        (TF([1, 0], [1, 2, 1], 1), {}, "no steady gain"),
        (TF(1, [1, 0, 1], 1), {}, "undamped mode at 1 rad"),
        (TF(0, [1, 1], 1), {}, "does not move"),
        (TF(1, [1, 1], 1), {"kind": "PD"}, "kind is 'PD'"),
        (TF(1, [1, 1], 1), {"max_sensitivity": 1}, "above 1"),
        (TF(1, [1, 1], 1), {"dt": -1}, "dt is -1"),
        (TF(1, [1, 1], 1), {"input": 1}, "from 0 to 0"),
        ([1, 2], {}, "Expected a Model"),
    ],
)
def test_refusals_say_why(plant, options, message):
    with pytest.raises(ValueError, match=message):
        jb.tune(plant, **options)


def test_a_fit_that_failed_or_leaves_the_sign_open_is_refused(result):
    with pytest.raises(ValueError, match="has not converged"):
        jb.tune(result._replace(_status=result._status + 1))
    factor = float(abs(result.params[1]) / result.std[1])
    vague = result._replace(std=factor * result.std, _covariance=factor**2 * result.covariance)
    with pytest.raises(ValueError, match="less noisy record"):
        jb.tune(vague)
