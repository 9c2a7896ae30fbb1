"""Offsets, initial states, delays, integrators, gaps, uneven time and several records."""

import numpy as np
import optax
import oracle
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, signal

import jaxbcd as jb
from jaxbcd import Model, Order
from jaxbcd import TransferFunction as TF

LAGS = Model([TF([1.5], [40, 14, 1])])
FOPDT = [Order(1, delay=(0, 30))]


def assert_exact(result, system, data):
    assert result.converged
    assert_allclose(result.params, system.params, rtol=1e-6)
    records = data if isinstance(data, list) else [data]
    for record, simulated in zip(records, result.simulate(records), strict=True):
        seen = np.isfinite(record.y)
        assert_allclose(simulated[seen], record.y[seen], atol=1e-6 * np.ptp(record.y[seen]))


def test_an_input_that_is_constant_from_the_first_sample():
    data = jb.Data(np.ones(200), -np.expm1(-0.05 * np.arange(200)), dt=0.05)
    assert_exact(jb.fit(data, [(1, 0)]), Model([TF(1, [1, 1])]), data)


@pytest.mark.parametrize("delay", [10.4, 7.0, 0.0, 29.5])
def test_a_delay_from_one_step(delay):
    t = np.arange(200.0)
    data = jb.Data(t >= 2, -np.expm1(-np.maximum(t - 2 - delay, 0) / 14.6), dt=1)
    result = jb.fit(data, FOPDT)
    assert result.converged
    assert_allclose(result.params, [14.6, 1, delay], rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("solver", [jb.Joint(), jb.BlockDescent(), jb.BlockDescent("gn")], ids=str)
def test_a_delay_of_whole_samples_converges_at_its_kink(solver):
    start, at_kink = TF(0.8, [5, 1], 6.6, delay_range=(0, 30)), 0
    for seed in range(24):
        rng = np.random.default_rng(seed)
        u = oracle.steps(rng, 200, 6)
        y = Model([TF(1, [4, 1], 7)]).simulate(u, dt=1) + 0.05 * rng.standard_normal(200)
        result = jb.fit(jb.Data(u, y, dt=1), start, solver=solver)
        assert result.converged and abs(result.params[2] - 7) < 5 * result.std[2]
        at_kink += abs(result.params[2] - 7) < 1e-5
    assert at_kink


def test_data_from_lsim_is_exact_under_a_first_order_hold():
    u = np.random.default_rng(0).standard_normal(200)
    data = jb.Data(u, signal.lsim(([1.5], [40, 14, 1]), u, np.arange(200.0))[1], dt=1, hold="foh")
    assert_exact(jb.fit(data, [(2, 0)]), LAGS, data)


def test_a_steady_start_at_an_operating_point():
    t = np.arange(200.0)
    u = 50 + 2.0 * (t >= 20)
    data = jb.Data(u, 300 + 1.5 * 50 + oracle.simulate(LAGS, u - 50, t), dt=1)
    result = jb.fit(data, [(2, 0)], offset=True, initial_state="steady")
    assert_exact(result, LAGS, data)
    assert_allclose(result.offset, 300)


def test_a_rigid_body_beside_a_mode():
    system = Model.additive(TF([1e-4], [1, 0, 0]), oracle.mode(0.7, 0.03))
    u = np.random.default_rng(1).standard_normal(300)
    data = jb.Data(u, oracle.simulate(system, u, np.arange(300.0)), dt=1)[50:]
    result = jb.fit(data, [Order(0, integrators=2), (2, 0)], offset=True, initial_state="estimate")
    assert_exact(result, system, data)


def cut_from_mid_run(
    system, rng, samples, dt=1.0, offset=0.0, uneven=False, gaps=False, hold="zoh"
):
    t = dt * np.cumsum(rng.uniform(0.4, 1.6, samples + 40) if uneven else np.ones(samples + 40))
    u = 3 + oracle.steps(rng, len(t), 5) + 0.3 * rng.standard_normal(len(t))
    y = offset + oracle.simulate(system, u, t, hold)
    mask = rng.random(len(t)) > 0.25 if gaps else None
    return jb.Data(u, np.where(mask, y, np.nan) if gaps else y, t=t, mask=mask, hold=hold)[40:]


@pytest.fixture(scope="module")
def three_records():
    rng = np.random.default_rng(2)
    plan = [(80, 2.0, 5.0), (200, 1.0, -3.0), (333, 0.5, 40.0)]
    return [cut_from_mid_run(LAGS, rng, *row) for row in plan]


@pytest.mark.parametrize(
    "start, solver",
    [
        ([(2, 0)], None),
        (TF(1, [30, 10, 1]), jb.BlockDescent()),
        (TF(1, [30, 10, 1]), jb.Optax(optax.lbfgs(), tol=1e-12)),
    ],
    ids=["orders", "srivc", "lbfgs"],
)
def test_three_records_from_mid_run(three_records, start, solver):
    result = jb.fit(three_records, start, solver=solver, offset=True, initial_state="estimate")
    assert_exact(result, LAGS, three_records)
    assert_allclose(result.offset, [5, -3, 40], rtol=1e-6)


def test_fresh_data_is_scored_from_its_own_state(three_records):
    result = jb.fit(three_records, [(2, 0)], offset=True, initial_state="estimate")
    fresh = cut_from_mid_run(LAGS, np.random.default_rng(3), 120, offset=-11.0)
    assert_allclose(result.simulate(fresh, initial_state="estimate"), fresh.y, atol=1e-6)
    with pytest.raises(ValueError, match='initial_state="estimate"'):
        result.simulate(fresh)


def test_standard_errors_count_the_offset_state_and_delay():
    rng, t = np.random.default_rng(4), np.arange(300.0)
    u, mask = oracle.steps(rng, 300, 9), rng.random(300) > 0.3

    def predicted(point):
        tau, gain, delay, offset, state = point
        forced = oracle.respond([gain], [tau, 1], u - u[0], t, delay) + gain * u[0]
        return forced + offset + state * np.exp(-t / tau)

    y = predicted([8, 2, 4.5, 10, 3]) + 0.1 * rng.standard_normal(300)
    data = jb.Data(u, y, dt=1, mask=mask)
    result = jb.fit(data, FOPDT, offset=True, initial_state="estimate")
    peer = optimize.least_squares(lambda point: (predicted(point) - y)[mask], [8, 2, 4.5, 10, 3])
    variances = np.diag(np.linalg.inv(peer.jac.T @ peer.jac)) * 2 * peer.cost / (mask.sum() - 5)
    assert_allclose([*result.params, result.offset], peer.x[:4], rtol=1e-5)
    assert_allclose([*result.std, result.offset_std], np.sqrt(variances[:4]), rtol=1e-3)
    assert_allclose(np.mean((result.simulate(data) - y)[mask] ** 2), result.cost)


@pytest.mark.parametrize("seed", range(4))
def test_a_long_delay_and_fast_poles_in_mid_run(seed):
    rng = np.random.default_rng(seed)
    system = Model([TF(2, [30, 14, 1], rng.uniform(60, 90), delay_range=(0, 100))])
    u = np.r_[oracle.steps(rng, 300, 20), np.sin(np.arange(600) ** 2 / 2000)]
    noise = 0.02 * rng.standard_normal(900)
    data = jb.Data(u, system.simulate(u, dt=1) + noise, dt=1)[300:]
    result = jb.fit(data, [system.blocks[0].order], offset=True, initial_state="estimate")
    assert result.converged and result.cost <= np.mean(noise[300:] ** 2)
    assert np.all(np.abs(result.params - system.params) < 4 * result.std)
    assert_allclose(np.mean((result.simulate(data) - data.y) ** 2), result.cost)


FEATURES = ["offset", "delay", "integrator", "uneven", "gaps", "foh", "second record"]


@pytest.mark.slow
@settings(max_examples=3)
@given(seed=st.integers(0, 2**32 - 1))
def test_random_combinations_of_features_are_exact(seed):
    rng = np.random.default_rng(seed)
    has = dict(zip(FEATURES, rng.random(len(FEATURES)) < 0.6, strict=True))
    delay = {"delay": rng.uniform(0.5, 9), "delay_range": (0, 12)} if has["delay"] else {}
    den = [rng.uniform(3, 15), 1] + [0] * int(has["integrator"])
    system = Model([TF(rng.uniform(0.5, 2), den, **delay)])
    options = {"uneven": has["uneven"], "gaps": has["gaps"], "hold": "foh" if has["foh"] else "zoh"}
    records = [
        cut_from_mid_run(system, rng, samples, dt, has["offset"] * rng.normal(0, 30), **options)
        for samples, dt in [(150, 1.0), (100, 0.7)][: 1 + has["second record"]]
    ]
    orders = [system.blocks[0].order]
    result = jb.fit(records, orders, offset=has["offset"], initial_state="estimate")
    assert_exact(result, system, records)


def test_the_gas_furnace_reaches_its_known_fit(measured):
    rate, co2 = np.loadtxt(measured / "gas-furnace.csv", delimiter=",", skiprows=1).T
    result = jb.fit(jb.Data(rate, co2, dt=9), [Order(2, 0, delay=(0, 54))], offset=True)
    assert result.converged and round(float(result.fit_percent), 1) >= 74.2
    assert_allclose(result.params[2:], [-3.23, 20.5], rtol=2e-3)


def test_the_heater_kit_reaches_its_known_fit(measured):
    table = np.loadtxt(measured / "tclab.csv", delimiter=",", skiprows=1)
    data = jb.Data(table[:, 1:3], table[:, 3], t=table[:, 0])
    result = jb.fit(data, [(2, 0), (1, 0)], offset=True)
    assert result.converged and result.fit_percent >= 97.9
    assert_allclose(result.params[2], 0.611, atol=5e-4)
    # With a free state as well, the main heater's gain is in doubt, but that block is not idle.
    loose = jb.fit(data, result.model, offset=True, initial_state="estimate")
    assert any("gain of block 0 is poorly determined" in notice for notice in loose.notices)


def test_a_record_that_is_mostly_a_transient_says_so():
    # A warm-up under an input that hardly moves: the initial state explains the rise.
    rng, t = np.random.default_rng(5), np.arange(300.0)
    u = np.c_[1 + 0.002 * oracle.steps(rng, 300, 40), oracle.steps(rng, 300, 9)]
    system = Model.miso(TF(1, [60, 1]), TF(0.1, [5, 1]))
    data = jb.Data(u, oracle.simulate(system, u, t) + 0.003 * rng.standard_normal(300), dt=1)
    notices = " ".join(jb.fit(data, system, initial_state="estimate").notices)
    assert "put down to the initial state" in notices
