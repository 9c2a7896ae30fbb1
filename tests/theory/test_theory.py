import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, signal

from jaxbcd import Model, Order, TransferFunction, signals, theory

DT = 0.02
G1, G2 = TransferFunction([2], [0.25, 0.25, 1]), TransferFunction([1], [0.025, 0.01, 1])
GA, GB = TransferFunction([2.2], [0.2, 0.2, 1]), TransferFunction([1.7], [0.1, 0.27, 1])
START = TransferFunction([0.8], [0.024, 0.02, 1])
ADDITIVE, MISO = Model.additive(G1, G2), Model.miso(G1, G2)
LAGS = Model.additive(TransferFunction([1], [1, 1]), TransferFunction([2], [0.2, 1]))
INTEGRATOR = TransferFunction([1], [1, 1, 0])
TIME = np.arange(4000)


def filtered(num, den, u, dt=DT):
    top, bottom, _ = signal.cont2discrete((np.asarray(num), np.asarray(den)), dt)
    return signal.lfilter(top[0], bottom, u)


def impulse_response(source_poles=()):
    """Its sums of products after filtering are the expectations for unit AR noise."""
    response = signal.lfilter([1], np.poly(source_poles), signal.unit_impulse(8000))
    return response / np.linalg.norm(response)


def assert_same_covariance(actual, expected, tolerance):
    scale = np.sqrt(np.outer(np.diag(expected), np.diag(expected)))
    np.testing.assert_allclose(actual / scale, expected / scale, atol=tolerance, rtol=0)


def assert_prints_as(values, printed):
    words = printed.split()
    assert [f"{v:.{len(w.split('.')[1])}f}" for v, w in zip(values, words, strict=True)] == words


def test_the_figures_of_the_paper():
    assert_prints_as([theory.h2_norm(GA, G1), theory.h2_norm(GB, G1)], "1.25 2.11")
    exact = [theory.snr_db(model, DT, 0.5) for model in (MISO, ADDITIVE)]
    first, second = (filtered(g.num, g.den, impulse_response()) for g in (G1, G2))
    variances = np.array([np.sum(first**2 + second**2), np.sum((first + second) ** 2)])
    np.testing.assert_allclose(exact, 10 * np.log10(variances / 0.25), rtol=1e-9)
    assert 6.6 <= exact[0] < 6.7
    assert_prints_as(exact, "6.66 6.71")
    # Taking the held input for continuous white noise adds 0.005 dB.
    unheld = [10 * np.log10(DT * theory.h2_norm(model) ** 2 / 0.25) for model in (MISO, ADDITIVE)]
    assert_prints_as(unheld, "6.67 6.71")
    for model, printed in [
        (MISO, "0.62504 0.22099 3.5358 0.010007 0.0011188 0.70758"),
        (ADDITIVE, "0.62610 0.22113 3.5427 0.010024 0.0011188 0.70952"),
    ]:
        assert_prints_as(np.diag(theory.cramer_rao(model, dt=DT, noise_std=0.5)) ** 0.5, printed)
    for frozen, printed in [
        (GA, "0.00990970 0.02499936 0.992517"),
        (GB, "0.00945016 0.02499418 0.946093"),
    ]:
        limit = theory.visit_limit(ADDITIVE, Model.additive(frozen, START), 1, dt=DT)
        assert_prints_as(limit, printed)
        limit = theory.visit_limit(MISO, Model.miso(frozen, START), 1, dt=DT)
        np.testing.assert_allclose(limit, [0.01, 0.025, 1], rtol=1e-10)


def least_squares_visit(target, u):
    def error(theta):
        return target - filtered(theta[2:], [theta[1], theta[0], 1], u)

    guess = [0.01, 0.025, 1]
    return optimize.least_squares(error, guess, "3-point", x_scale=guess, xtol=1e-14, ftol=None).x


def test_visit_limit_for_coloured_input_is_the_least_squares_fit():
    u = impulse_response([0.95])
    target = sum(sign * filtered(g.num, g.den, u) for sign, g in [(1, G1), (1, G2), (-1, GB)])
    current = Model.additive(GB, START)
    limit = theory.visit_limit(ADDITIVE, current, 1, DT, u=signals.coloured(0.95))
    np.testing.assert_allclose(limit, least_squares_visit(target, u), rtol=1e-6)


def test_correlated_inputs_bias_a_miso_visit_as_in_simulation():
    random = np.random.default_rng(0)
    u = random.standard_normal((50_000, 2)) @ [[1, 0.8], [0, 0.6]]
    target = filtered(G1.num, G1.den, u[:, 0]) - filtered(GB.num, GB.den, u[:, 0])
    target += filtered(G2.num, G2.den, u[:, 1]) + 0.1 * random.standard_normal(len(u))
    limit = theory.visit_limit(MISO, Model.miso(GB, START), 1, DT, u=u)
    np.testing.assert_allclose(limit, least_squares_visit(target, u[:, 1]), rtol=0.01)
    assert limit[2] < 0.98


def test_bias_terms_match_their_definition_and_vanish_after_a_visit():
    a1, a2, b0 = theory.visit_limit(ADDITIVE, Model.additive(GB, START), 1, DT)
    current = Model.additive(GB, TransferFunction([b0], [a2, a1, 1]))
    eta, phi = theory.bias_terms(ADDITIVE, current, DT)
    np.testing.assert_allclose(eta[0], 1.7 * G1.den - 2 * GB.den)

    def derivatives(firsts, seconds):
        dens = [np.convolve(f.den, s.den) for f, s in zip(firsts, seconds, strict=True)]
        powers = [[1, 0, 0], [1, 0], [1]]
        return np.array([filtered(p, den, impulse_response()) for den in dens for p in powers])

    left, right = (derivatives(model.blocks, current.blocks) for model in (current, ADDITIVE))
    scale = np.outer(np.linalg.norm(left, axis=1), np.linalg.norm(right, axis=1))
    np.testing.assert_allclose(phi / scale, left @ right.T / scale, atol=1e-7)
    balance = np.abs(phi @ np.concatenate(eta)) / (np.abs(phi) @ np.abs(np.concatenate(eta)))
    assert balance[3:].max() < 1e-9 and balance[:3].max() > 0.1


def test_one_sinusoid_cannot_identify_two_lags():
    one, two = signals.multisine(2), signals.multisine([1, 4])
    assert np.isinf(theory.cramer_rao(LAGS, DT, u=one)).all()
    assert np.isfinite(theory.cramer_rao(LAGS, DT, u=two)).all()
    ranks = [np.linalg.matrix_rank(theory.bias_terms(LAGS, LAGS, DT, u=u).phi) for u in (one, two)]
    assert ranks == [2, 4]
    with pytest.raises(ValueError, match="no single limit"):
        theory.visit_limit(G2, START, 0, DT, u=one)


MIXED = Model(
    [
        TransferFunction([0.1, 2], [0.05, 0.25, 1], delay=0.73, delay_range=(0, 1)),
        TransferFunction([0.3, 1], [0.1, 1]),
        TransferFunction([1], [0.4, 1], delay=0.05),
    ],
    inputs=[0, 0, 1],
)


def test_bound_for_sources_equals_that_for_a_record_with_their_spectrum():
    u = np.zeros((4000, 2))
    u[1:2000, 0], u[2000:, 1] = impulse_response([0.8])[:1999], 3 * impulse_response()[:2000]
    sources = [signals.coloured(0.8), signals.white(3)]
    for_record = theory.cramer_rao(MIXED, DT, 0.5, u=u * np.sqrt(len(u)), hold="foh")
    assert_same_covariance(
        theory.cramer_rao(MIXED, DT, 0.5, u=sources, hold="foh"), for_record, 1e-9
    )


@pytest.mark.parametrize(
    "source",
    [
        signals.prbs(clock=5),
        signals.prbs(clock=5, bits=6),
        signals.multisine(band=(1, 30)),
        signals.multisine([1, 2, 6, 7]),
    ],
)
def test_bound_and_snr_match_a_long_simulation(source):
    u = np.asarray(jax.jit(source, static_argnums=(1, 2))(jax.random.key(0), 2**19, DT))
    num, den = [1.7], [0.1, 0.27, 1]
    square = np.convolve(den, den)
    rows = [([-1.7, 0], square), ([-1.7, 0, 0], square), ([1], den)]
    gradients = np.array([filtered(*row, u) for row in rows])
    expected = 0.25 * np.linalg.inv(gradients @ gradients.T / len(u))
    assert_same_covariance(theory.cramer_rao(GB, DT, 0.5, u=source), expected, 0.05)
    measured = 10 * np.log10(filtered(num, den, u).var() / 0.25)
    assert theory.snr_db(GB, DT, 0.5, u=source) == pytest.approx(measured, abs=0.2)


def test_bound_for_a_record_is_differentiable_and_allows_integrators():
    u, direction = np.random.default_rng(1).standard_normal((2, 200))
    rows = [([-1], [1, 2, 1]), ([1], [1, 1, 0])]

    def expected(u):
        gradients = np.array([filtered(*row, u) for row in rows])
        return np.trace(np.linalg.inv(gradients @ gradients.T / len(u)))

    def spread(u, model):
        return jnp.trace(theory.cramer_rao(model, DT, u=u))

    differentiate = jax.jit(jax.value_and_grad(spread, (0, 1)))
    value, (by_input, by_model) = differentiate(u, INTEGRATOR)
    assert value == pytest.approx(expected(u), rel=1e-8)
    slope = (expected(u + 1e-4 * direction) - expected(u - 1e-4 * direction)) / 2e-4
    assert by_input @ direction == pytest.approx(slope, rel=1e-5)
    sides = [differentiate(u, TransferFunction([1], [1 + h, 1, 0]))[0] for h in (1e-5, -1e-5)]
    assert by_model.den[0] == pytest.approx(float(sides[0] - sides[1]) / 2e-5, rel=1e-6)
    assert differentiate(0 * u, INTEGRATOR)[0] == np.inf


@given(st.floats(-6, -0.1), st.floats(-7, 7))
def test_light_damping_in_any_units_matches_closed_forms(log_damping, log_unit):
    damping, unit = 10**log_damping, 10**log_unit
    a1, a2, dt = 2 * damping * unit, unit**2, 1e-3 * unit
    mode = TransferFunction([3], [a2, a1, 1])
    assert theory.h2_norm(mode) ** 2 == pytest.approx(9 / (2 * a1), rel=1e-8)
    assert 10 ** (theory.snr_db(mode, dt) / 10) == pytest.approx(9 * dt / (2 * a1), rel=1e-5)
    # The continuous-time information for white noise of intensity dt.
    cross = -3 / (4 * a1**2)
    information = dt * np.array([[9 / (4 * a1**3), cross], [cross, 1 / (2 * a1)]])
    found = np.linalg.inv(theory.cramer_rao(mode, dt))[np.ix_([0, 2], [0, 2])]
    assert_same_covariance(found, information, 1e-5)
    start = TransferFunction([2], [1.1 * a2, 0.3 * unit, 1])
    np.testing.assert_allclose(theory.visit_limit(mode, start, 0, dt), [a1, a2, 3], rtol=1e-7)


def test_periodic_hold_uses_the_continuous_response():
    source, omega = signals.multisine([6, 100]), 1j * np.array([6, 100])
    power = np.mean(np.abs(1 / np.polyval([0.025, 0.01, 1], omega)) ** 2)
    assert theory.snr_db(G2, DT, u=source, hold="periodic") == pytest.approx(10 * np.log10(power))


def test_h2_norm_with_delays_inputs_and_direct_terms():
    lag, late = TransferFunction([1], [2, 1]), TransferFunction([1], [2, 1], delay=3)
    assert theory.h2_norm(lag, late) ** 2 == pytest.approx((1 - np.exp(-1.5)) / 2)
    assert theory.h2_norm(Model.miso(lag, late)) ** 2 == pytest.approx(0.5)
    direct = TransferFunction([6, 4], [2, 1])
    assert theory.h2_norm(direct, TransferFunction([3], [1])) == pytest.approx(0.5)


def sines(count, lowest=0.005):
    return sum(np.sin(lowest * (k + 1) * TIME + k * k) for k in range(count))


def periodic_bits(clock=1):
    return np.resize(np.repeat(2.0 * signal.max_len_seq(4)[0] - 1, clock), len(TIME))


@pytest.mark.parametrize(
    ("u", "order"),
    [
        (0 * TIME, 0),
        (0 * TIME + 3, 1),
        (TIME >= 2, 1),
        (5.0 + (TIME >= 2000), 1),
        (sines(1), 2),
        (1e-9 * sines(1), 2),
        (np.sin(np.float32(0.7) * TIME.astype(np.float32)), 2),
        (np.r_[np.zeros(500), sines(1), np.zeros(500)], 2),
        (1e6 + sines(1), 3),
        (sines(12), 24),
        (sines(30, 2 * np.pi / len(TIME)), 60),
        (periodic_bits(), 15),
        (periodic_bits(2), 29),
        (np.random.default_rng(0).standard_normal(500), 100),
        (signals.prbs(bits=4, clock=2), 29),
        (signals.prbs(), 100),
        (signals.coloured(), 100),
        (signals.white(0), 0),
        (signals.multisine([1, 2, 3]), 6),
        (signals.multisine(band=(1, 10), period=100), 6),
    ],
)
def test_excitation_order(u, order):
    assert theory.excitation_order(u, DT) == order


def test_one_period_counts_in_full_when_it_repeats():
    assert theory.excitation_order(periodic_bits()[:15], hold="periodic") == 15


NOISE = np.random.default_rng(2).standard_normal((500, 2))


@pytest.mark.parametrize(
    ("structure", "u", "dt", "problem"),
    [
        (ADDITIVE, signals.white(), DT, None),
        (LAGS, sines(2), DT, None),
        (MISO, np.c_[sines(2), sines(2, 0.013)], DT, None),
        ([(2, 0), Order(1, delay=(0, 1))], NOISE, DT, None),
        ([(1, 0), (1, 0)], [signals.multisine(1), signals.multisine(2)], DT, None),
        (LAGS, sines(1), DT, "order 2, but its blocks need 4"),
        ([(2, 0), (2, 0)], signals.multisine([1, 2, 3]), DT, "at least 4 sinusoid"),
        ((1, 1), sines(1), DT, "need 3"),
        ([(1, 0), (1, 0)], [signals.multisine(1)] * 2, DT, "too alike"),
        (MISO, NOISE[:, [0, 0]] * [1, 5], DT, "too alike"),
        ([(1, 1), (2, 2)], signals.white(), DT, "direct terms"),
        (TransferFunction([1], [1, -1]), signals.white(), DT, "unstable"),
        (ADDITIVE, signals.white(), 0.5, "dt below 0.497"),
    ],
)
def test_check_experiment(structure, u, dt, problem):
    verdict = theory.check_experiment(structure, u, dt)
    assert bool(verdict) is verdict.ok is (problem is None)
    assert len(verdict.problems) == (problem is not None)
    assert (problem or "experiment meets") in str(verdict)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: theory.cramer_rao(INTEGRATOR, DT), "integrator.*array"),
        (lambda: theory.cramer_rao(G1, 0), "dt is"),
        (lambda: theory.cramer_rao(G1, DT, -1), "noise_std"),
        (lambda: theory.cramer_rao(G1, DT, hold="linear"), "hold"),
        (lambda: theory.cramer_rao(G1, DT, u=lambda key, samples, dt: 0), "known spectrum"),
        (lambda: theory.cramer_rao(MISO, DT, u=[signals.white()]), "one for each"),
        (lambda: theory.cramer_rao(MISO, DT, u=TIME), "column for each"),
        (lambda: jax.jit(lambda g: theory.cramer_rao(g, DT))(G1), "Pass u an array"),
        (lambda: theory.visit_limit(MISO, MISO, 2, DT), "0 to 1"),
        (lambda: theory.visit_limit(MIXED, MIXED, 0, DT), "delay_range"),
        (lambda: theory.visit_limit(G1, TransferFunction([1], [1, 0, 1]), 0, DT), "not stable"),
        (lambda: theory.bias_terms(MISO, ADDITIVE, DT), "block by block"),
        (lambda: theory.h2_norm(TransferFunction([1, 2], [1, 1])), "infinite"),
        (lambda: theory.excitation_order(NOISE), "one input at a time"),
        (lambda: theory.excitation_order(NOISE.T), "transposed"),
        (lambda: theory.check_experiment([(1, 0)] * 3, NOISE, DT), "inputs="),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call()
