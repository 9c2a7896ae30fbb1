"""Fits of frequency responses with one output."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from scipy import optimize
from systems import central_difference, complex_noise

import jaxbcd as jb

pytestmark = pytest.mark.filterwarnings("error::jaxbcd.FitWarning")
OMEGA = np.geomspace(0.05, 50, 200)
NUM, DEN = np.array([0.6, 2.0]), np.array([0.25, 0.3, 1.0])
TRUTH = np.array([0.3, 0.25, 2.0, 0.6])


def ratio(num, den, omega=OMEGA):
    return np.polyval(num, 1j * omega) / np.polyval(den, 1j * omega)


def noisy(clean, seed=0, share=0.03):
    return clean * (1 + share * complex_noise(np.random.default_rng(seed), clean.shape))


def measured(seed=0):
    return jb.FrequencyData(
        noisy(ratio(NUM, DEN), seed), omega=OMEGA, std=0.03 * abs(ratio(NUM, DEN))
    )


def random_polynomial(rng, degree, decades, flips):
    """With roots spread over some decades, about half of them in pairs."""
    polynomial, sizes = np.ones(1), iter(rng.permutation(np.logspace(0, decades, degree + 1)))
    while (left := degree + 1 - len(polynomial)) > 0:
        lag, sign = rng.uniform(0.8, 1.25) / next(sizes), rng.choice([-1, 1]) if flips else 1
        pair = [lag**2, 2 * sign * 10 ** rng.uniform(-2, -0.1) * lag, 1]
        polynomial = np.convolve(
            polynomial, pair if left > 1 and rng.random() < 0.6 else [sign * lag, 1]
        )
    return polynomial


@given(st.integers(0, 2**31), st.sampled_from([(2, 1), (5, 2), (8, 7)]), st.sampled_from([1, 4]))
@example(61913055, (8, 7), 1)
@example(47, (8, 7), 1)
def test_exact_responses_give_back_their_parameters(seed, order, decades):
    rng, omega = np.random.default_rng(seed), np.logspace(-1, decades + 1, 300)
    den = random_polynomial(rng, order[0], decades, False)
    num = 10 ** rng.uniform(-6, 6) * random_polynomial(rng, order[1], decades, True)
    result = jb.fit(
        jb.FrequencyData(ratio(num, den, omega), omega=omega, weight="relative"), [order]
    )
    np.testing.assert_allclose(result.params, np.r_[den[-2::-1], num[::-1]], rtol=1e-8)


@pytest.mark.parametrize(
    "solver",
    [None, jb.BlockDescent("srivc"), jb.BlockDescent("gn"), jb.Optax(optax.lbfgs())],
    ids=["joint", "srivc", "gn", "optax"],
)
def test_each_solver_finds_scipys_minimum(solver):
    frf = measured()

    def errors(p):
        error = (np.asarray(frf.response) - ratio(p[:1:-1], [p[1], p[0], 1])) / np.asarray(frf.std)
        return np.r_[error.real, error.imag]

    best = optimize.least_squares(errors, TRUTH, xtol=1e-14, ftol=1e-14, gtol=1e-14)
    result = jb.fit(frf, jb.TransferFunction([0.5, 1.6], [0.2, 0.4, 1]), solver=solver)
    np.testing.assert_allclose(result.params, best.x, rtol=1e-6)
    np.testing.assert_allclose([result.cost, jb.cost(result.model, frf)], 2 * best.cost / len(frf))
    expected = np.sqrt(np.diag(np.linalg.inv(best.jac.T @ best.jac)) * 2 * best.cost / (400 - 4))
    np.testing.assert_allclose(result.std, expected, rtol=0.02)
    assert result.notices == ()


def test_the_order_of_the_lines_and_their_unit_do_not_matter():
    frf, order = measured(), np.random.default_rng(0).permutation(200)
    shuffled = jb.FrequencyData(frf.response[order], hertz=frf.hertz[order], std=frf.std[order])
    halves = [frf[::2], frf[1::2]]
    for other in (shuffled, halves):
        np.testing.assert_allclose(jb.fit(other, (2, 1)).params, jb.fit(frf, (2, 1)).params, 1e-8)


def test_a_weight_of_zero_leaves_a_line_out():
    response, weight = noisy(ratio(NUM, DEN)), np.arange(200) % 7 > 0
    spoilt = jb.FrequencyData(np.where(weight, response, 1e3), omega=OMEGA, weight=weight)
    rest = jb.FrequencyData(response[weight], omega=OMEGA[weight])
    first, second = jb.fit(spoilt, (2, 1)), jb.fit(rest, (2, 1))
    np.testing.assert_allclose([*first.params, first.cost], [*second.params, second.cost], 1e-8)


def test_two_inputs_with_a_delay_an_integrator_and_a_fixed_gain():
    late, ramp = ratio([2], [0.5, 1]) * np.exp(-0.4j * OMEGA), ratio([3], [0.1, 1, 0])
    frf = jb.FrequencyData(noisy(np.c_[late, ramp], share=0.01), omega=OMEGA, weight="relative")
    orders = [jb.Order(1, delay=(0, 1)), jb.Order(1, integrators=1)]
    result = jb.fit(frf, orders, fixed={"gain[1]": 3.0}, bounds={"a1[0]": (0.1, 2)})
    assert result.params[3] == 3
    assert np.all(abs(result.params - np.array([0.5, 2, 0.1, 3, 0.4])) <= 4 * result.std)
    np.testing.assert_allclose(result.simulate(frf), np.c_[late, ramp], rtol=0.01)


def test_a_sum_of_modes_is_found_and_counted():
    omega, peaks = np.linspace(1, 100, 400), np.array([11.0, 37, 41])
    clean = sum(
        ratio([g], [w**-2, 0.02 / w, 1], omega) for g, w in zip([1, -0.3, 0.2], peaks, strict=True)
    )
    frf = jb.FrequencyData(clean + 0.05 * complex_noise(np.random.default_rng(1), 400), omega=omega)
    for result in (jb.fit(frf, [(2, 0)] * 3), jb.select(frf, zeros=0, max_modes=6).best):
        np.testing.assert_allclose(result.modes().frequency, peaks, rtol=1e-3)


def test_unstable_poles_are_fitted_on_request_and_reported_otherwise():
    den = np.convolve([-0.25, 0, 1], [0.05, 1])
    frf = jb.FrequencyData(noisy(ratio([2], den)), omega=OMEGA, weight="relative")
    result = jb.fit(frf, (3, 0), stable=False)
    assert np.all(abs(result.params - np.r_[den[-2::-1], 2]) < 4 * result.std)
    with pytest.warns(jb.FitWarning, match="stable=False"):
        assert jb.fit(frf, (3, 0)).status == jb.Status.UNSTABLE


def test_too_low_an_order_gets_a_notice_and_auto_finds_the_right_one():
    frf = measured()
    assert "misses something" in jb.fit(frf, (2, 0)).notices[0]
    assert jb.select(frf, "auto", delay=0).best.model.blocks[0].order == jb.Order(2, 1)


def test_the_analytic_gradient_is_that_of_the_cost():
    frf, model = (
        measured(),
        jb.Model([jb.TransferFunction([0.5, 1.6], [0.2, 0.4, 1], 0.1, delay_range=(0, 1))]),
    )

    def cost(p):
        fitted = ratio(p[3:1:-1], [p[1], p[0], 1]) * np.exp(-1j * OMEGA * p[4])
        return np.mean(abs((frf.response - fitted) / frf.std) ** 2)

    expected = [central_difference(cost, np.array(model.params), e, 1e-6) for e in np.eye(5)]
    np.testing.assert_allclose(jb.analytic_gradient(model, frf), expected, rtol=1e-7)


@pytest.mark.slow
def test_gradients_in_the_response_match_differences():
    def estimate(response):
        result = jb.fit(jb.FrequencyData(response, omega=OMEGA, weight="relative"), (2, 1))
        return result.params @ np.array([1.0, -2, 0.5, 3]) + result.cost

    response = noisy(ratio(NUM, DEN))
    direction = response * complex_noise(np.random.default_rng(5), 200)
    slope = jnp.sum(jax.grad(estimate)(response) * direction).real
    np.testing.assert_allclose(slope, central_difference(estimate, response, direction, 1e-4), 1e-6)


@pytest.mark.slow
def test_intervals_cover_whether_or_not_std_is_given():
    clean, rng = ratio(NUM, DEN), np.random.default_rng(2)
    responses = clean + 0.03 * abs(clean) * complex_noise(rng, (2000, 200))

    @jax.jit
    def covered(weight):
        def one(response):
            result = jb.fit(jb.FrequencyData(response, omega=OMEGA, weight=weight), (2, 1))
            return result.converged & (abs(result.params - TRUTH) < 1.96 * result.std)

        return jax.vmap(one)(responses).mean(axis=0)

    for weight in (abs(clean) ** -2, np.ones(200)):
        assert np.all(abs(covered(weight) - 0.95) < 0.02)


@pytest.mark.parametrize("weight", [None, "relative"])
def test_a_nan_line_is_left_out_traced_or_not(weight):
    whole, kept = measured(), np.arange(len(measured())) % 17 != 3
    lines, start = np.where(kept, whole.response, np.nan), jb.fit(whole, (2, 1)).model

    def cost(lines):
        return jb.cost(start, jb.FrequencyData(lines, omega=whole.omega, weight=weight))

    expected = jb.cost(start, jb.FrequencyData(lines[kept], omega=whole.omega[kept], weight=weight))
    value, slope = jax.value_and_grad(cost)(lines)
    np.testing.assert_allclose([cost(lines), value], expected)
    assert np.all(slope[~kept] == 0) and np.all(abs(slope[kept]) > 0)


@pytest.mark.parametrize(
    ("frf", "orders", "options", "cause"),
    [
        (slice(3), (2, 1), {}, "3 lines for 4 parameters"),
        (None, jb.Order(1, integrators=1), {}, "0 Hz"),
        (slice(None), (2, 1), {"offset": True}, "no offset"),
        (slice(None), (2, 1), {"noise": (1, 0)}, "std instead"),
    ],
)
def test_what_cannot_be_fitted_is_refused(frf, orders, options, cause):
    data = measured()[frf] if frf else jb.FrequencyData(np.ones(9), omega=np.arange(9.0))
    with pytest.raises(ValueError, match=cause):
        jb.fit(data, orders, **options)


def test_a_complex_output_points_here():
    with pytest.raises(ValueError, match="FrequencyData"):
        jb.Data(OMEGA, ratio(NUM, DEN), dt=1)
