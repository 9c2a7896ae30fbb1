"""Noise models, references and unstable plants."""

import jax
import numpy as np
import pytest
from scipy import io, optimize, signal
from systems import DT, PI, central_difference, lead, loop

import jaxbcd as jb

pytestmark = pytest.mark.filterwarnings("error::jaxbcd.FitWarning")
PLANT, TRUTH = ([1.5], [100, 25, 1]), np.array([25, 100, 1.5])
LEVITATOR, OPEN = ([2.0], [30**-2, 0, -1]), ([0.0], [1.0])


def signals(plant=PLANT, dt=1.0, controller=PI, colour=([1], [1, -0.9]), level=0.08, seed=0):
    rng = np.random.default_rng(seed)
    r = np.repeat(rng.choice([-1.0, 1], 400), 5)
    v = level * signal.lfilter(*colour, rng.standard_normal(len(r)))
    return *loop(plant, dt, controller, r, v), r


def is_near(result, truth=TRUTH):
    return np.all(abs(result.params - truth) < 4 * result.std)


@pytest.mark.parametrize("solver", [None, jb.BlockDescent()], ids=["joint", "rivc"])
def test_a_noise_model_gives_scipys_least_innovations(solver):
    u, y, _ = signals(controller=OPEN, colour=([1, 0.5], np.poly([0.95, 0.4])), level=0.02)

    def innovations(p):
        num, den, _ = signal.cont2discrete(([p[2]], [p[1], p[0], 1]), 1.0)
        errors = signal.lfilter([1, *p[3:5]], 1, y - signal.lfilter(num[0], den, u))
        return signal.lfilter([1], [1, p[5]], errors[2:])

    best = optimize.least_squares(innovations, [*TRUTH, -1.35, 0.38, 0.5], xtol=1e-14, ftol=1e-14)
    data = jb.Data(u, y, 1.0)
    result = jb.fit(data, [(2, 0)], noise=(2, 1), solver=solver)
    noise = result.noise
    np.testing.assert_allclose([*result.params, *noise.ar[1:], noise.ma[1]], best.x, rtol=1e-5)
    errors = np.sqrt(np.diag(np.linalg.inv(best.jac.T @ best.jac)) * np.mean(best.fun**2))
    np.testing.assert_allclose([*result.std, *noise.ar_std[1:], noise.ma_std[1]], errors, rtol=0.02)
    np.testing.assert_allclose(result.cost, jb.cost(result.model, data))
    assert "Noise" in str(result) and result.notices == ()

    # What cannot be predicted is the last few innovations, through C/D.
    white = signal.lfilter(noise.ar, noise.ma, y - result.simulate(data))
    taps = signal.lfilter(noise.ma, noise.ar, np.eye(1, 4)[0])
    np.testing.assert_allclose(
        y - result.predict(data, 4), signal.lfilter(taps, 1, white), atol=1e-10
    )


def test_a_plain_fit_under_feedback_says_so_and_both_remedies_work():
    u, y, r = signals()
    plain = jb.fit(jb.Data(u, y, 1.0), [(2, 0)])
    assert not is_near(plain) and "reference" in plain.notices[0] and "noise=" in plain.notices[0]
    assert not any("offset" in notice for notice in plain.notices)
    chosen = jb.fit(jb.Data(u, y, 1.0), [(2, 0)], noise="auto")
    assert is_near(chosen) and (len(chosen.noise.ar), len(chosen.noise.ma)) == (2, 1)
    instrumental = jb.fit(jb.Data(u, y, 1.0, reference=r), [(2, 0)])
    assert is_near(instrumental) and instrumental.noise is None
    assert (
        np.all(instrumental.std < 2 * chosen.std) and chosen.notices == instrumental.notices == ()
    )


def test_a_missing_delay_or_mode_is_not_blamed_on_feedback():
    u, y, _ = signals(controller=OPEN, colour=([1], [1]), level=0.01)
    for output in (np.r_[np.zeros(6), y[:-6]], y + signal.lfilter([0, 0.01], [1, -1.9, 0.94], u)):
        assert "Data(reference" not in "".join(jb.fit(jb.Data(u, output, 1.0), [(2, 0)]).notices)


def test_a_reference_that_explains_nothing_has_its_status():
    u, y, r = signals()
    unrelated = jb.Data(u, y, 1.0, reference=np.random.default_rng(9).standard_normal(len(r)))
    for data in (unrelated, jb.Data(u, y, 1.0, reference=0 * r)):
        with pytest.warns(jb.FitWarning, match="reference"):
            assert jb.fit(data, [(2, 0)]).status == jb.Status.WEAK_REFERENCE


@pytest.mark.parametrize("way", ["reference", pytest.param("noise", marks=pytest.mark.slow)])
def test_an_unstable_plant_is_fitted_simulated_and_predicted(way):
    u, y, r = signals(LEVITATOR, DT, lead(150**2 / 5400, 150), level=0.004)
    data = jb.Data(u, y, DT, reference=r if way == "reference" else None)
    result = jb.fit(data, [(2, 0)], stable=False, noise=(1, 0) if way == "noise" else None)
    assert is_near(result, np.array([0, -(30**-2), -2])) and result.notices == ()
    errors = np.asarray(y - result.simulate(data))
    np.testing.assert_allclose(np.mean(errors**2), result.cost)
    np.testing.assert_allclose(errors.std(), 0.004 / np.sqrt(1 - 0.81), rtol=0.15)
    if way == "noise":
        np.testing.assert_allclose(
            (y - result.predict(data))[200:].std(), 0.004 * np.exp(0.03), rtol=0.05
        )


@pytest.mark.slow
@pytest.mark.parametrize("solver", [None, jb.BlockDescent()], ids=["joint", "srivc"])
def test_a_rigid_body_and_a_mode_from_mid_run(solver):
    mode = np.array([1, 40, 600**2])
    plant = (mode + [0.5, 0, 0]) / 2, np.r_[mode, 0, 0]
    u, y, r = (part[300:] for part in signals(plant, DT, lead(2 * 80**2 / 3, 80), level=1e-7))
    orders = [jb.Order(0, 0, 2), (2, 0)]
    result = jb.fit(jb.Data(u, y, DT, reference=r), orders, initial_state="estimate", solver=solver)
    assert is_near(result, np.array([0.5, 40 / 600**2, 600**-2, 0.25 / 600**2]))


@pytest.mark.slow
@pytest.mark.parametrize("way", ["reference", "noise"])
def test_gradients_match_differences(way):
    point = np.array(signals())

    def estimate(rows):
        data = jb.Data(rows[0], rows[1], 1.0, reference=rows[2] if way == "reference" else None)
        result = jb.fit(data, [(2, 0)], noise="auto" if way == "noise" else None)
        return (result.params / TRUTH).sum() + result.cost

    value, slope = jax.jit(jax.value_and_grad(estimate))(point)
    direction = np.random.default_rng(3).standard_normal(point.shape)
    np.testing.assert_allclose(value, estimate(point), rtol=1e-5)
    # A longer step would break the controller's exact law, where the estimate bends sharply.
    expected = central_difference(estimate, point, direction, 1e-6)
    np.testing.assert_allclose(np.sum(slope * direction), expected, rtol=1e-5)


@pytest.mark.slow
def test_the_positioning_system_has_its_published_mass_and_friction(measured):
    file = {name: np.ravel(value) for name, value in io.loadmat(measured / "emps.mat").items()}
    force = file["gtau"] * file["vir"] - 20.39 * np.sign(np.gradient(file["qm"])) + 3.16
    data = jb.Data(force, file["qm"], 1e-3, reference=file["qg"])
    lag, gain = jb.fit(data, jb.Order(1, integrators=1)).params
    np.testing.assert_allclose([lag / gain, 1 / gain], [95.1, 203.5], rtol=0.05)
    # Friction is not quite linear, and varies along the record. The mass does not.
    for part in (data, data[1500:], data[7000:20_000]):
        result = jb.fit(part, jb.Order(1, integrators=1), offset=True, initial_state="estimate")
        lag, gain = result.params
        assert result.converged and lag / gain == pytest.approx(95.1, rel=0.02)


@pytest.mark.parametrize("seed", range(3))
def test_a_finely_sampled_servo_is_identified_from_mid_run(seed):
    """A mass under PD control at 1 kHz: large gains, a smooth reference, and a fine encoder."""
    rng, dt, samples = np.random.default_rng(seed), 1e-3, 9000
    r = signal.sosfilt(signal.butter(3, 2, fs=1 / dt, output="sos"), rng.standard_normal(samples))
    (b,), a, _ = signal.cont2discrete(([1], [100, 200, 0]), dt)
    control = 4e4 * np.array([1, 0]) + 2e3 / dt * np.array([1, -1])
    closed, v = np.append(a, 0) + np.convolve(b, control), 1e-7 * rng.standard_normal(samples)
    u = signal.lfilter(np.convolve(a, control), closed, r - v)
    y = signal.lfilter(np.convolve(b, control), closed, r - v) + v
    data = jb.Data(u, y, dt, reference=r)[3000:]
    result = jb.fit(data, jb.Order(1, integrators=1), offset=True, initial_state="estimate")
    assert result.converged and result.iterations < 50
    np.testing.assert_allclose(result.params, [100 / 200, 1 / 200], rtol=1e-3)


@pytest.mark.parametrize(
    ("record", "options", "cause"),
    [
        ({"mask": np.arange(2000) % 2 == 0}, {"noise": (1, 0)}, "too few such runs"),
        ({"dt": None, "t": np.arange(2000) ** 1.1}, {"noise": "auto"}, "even samples"),
        ({}, {"noise": 2}, "poles, zeros"),
        ({}, {"stable": False}, "reference"),
        ({"reference": np.ones(2000)}, {"solver": jb.BlockDescent("gn")}, "no cost"),
    ],
)
def test_what_does_not_go_together_is_refused(record, options, cause):
    u, y, _ = signals()
    with pytest.raises(ValueError, match=cause):
        jb.fit(jb.Data(u, y, **{"dt": 1.0, **record}), [(2, 0)], **options)


@pytest.mark.slow
def test_the_orders_of_the_noise_do_not_depend_on_a_poor_start():
    u, e = np.random.default_rng(0).standard_normal((2, 4000))
    (b,), a, _ = signal.cont2discrete(([2], [0.25, 0.25, 1]), 0.05)
    y = signal.lfilter(b, a, u) + signal.lfilter([0.02], [1, -0.8], e)
    result = jb.fit(jb.Data(u, y, 0.05), jb.TransferFunction([1], [0.2, 0.4, 1]), noise="auto")
    np.testing.assert_allclose(np.trim_zeros(np.array(result.noise.ar)), [1, -0.8], atol=0.03)
    assert not np.any(result.noise.ma[1:])
