"""Flaws in the data get their own name and samples, and the advice leads to the right model."""

import jax
import numpy as np
import oracle
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal

import jaxbcd as jb

pytestmark = pytest.mark.filterwarnings("ignore::jaxbcd.FitWarning")
N, DT, TRUTH = 1000, 0.1, [1.2, 1, 2]
K = np.arange(N)
NAMES = ("spikes", "clipped", "frozen", "refreshed", "drift", "transient")


def respond(num, den, u):
    b, a, _ = signal.cont2discrete((num, den), DT)
    return signal.lfilter(b[0], a, u)


def record(seed, noise=0.01):
    rng = np.random.default_rng(seed)
    u = oracle.steps(rng, N, 10)
    return u, respond([2], [1, 1.2, 1], u) + noise * rng.standard_normal(N)


def fit(u, y, orders=((2, 0),), **options):
    return jb.fit(jb.Data(u, y, dt=DT), orders, **options)


def named(result):
    return [name for name in NAMES if name in " ".join(result.notices)]


def assert_right(result, truth=TRUTH):
    assert result.converged
    assert np.all(np.abs(result.params - np.array(truth)) < 4.5 * result.std)
    assert_allclose(result.params, truth, rtol=0.02)


STUCK = np.r_[:300, [300] * 300, 600:N]
FLAWS = {
    "a spike": (lambda u, y: (u, y + 5 * (K == 400)), "spikes", "sample 400"),
    "a small spike": (lambda u, y: (u, y - 0.15 * (K == 77)), "spikes", "sample 77"),
    "a first sample": (lambda u, y: (u, y + 30 * (K == 0)), "spikes", "sample 0"),
    "an early sample": (lambda u, y: (u, y + 8 * (K == 3)), "spikes", "sample 3"),
    "a last sample": (lambda u, y: (u, y + 1e4 * (K == N - 1)), "spikes", "sample 999"),
    "an overload code": (lambda u, y: (u, np.where(K == 950, 9.9e37, y)), "spikes", "950"),
    "many spikes": (lambda u, y: (u, np.where(K % 19 == 5, 30, y)), "spikes", "5, 24, 43"),
    "short dropouts": (lambda u, y: (u, np.where(K % 200 // 3 == 20, -9, y)), "spikes", "60 to 62"),
    "a long dropout": (lambda u, y: (u, np.where(K // 40 == 9, 0, y)), "frozen", "360 to 399"),
    "clipping": (lambda u, y: (u, np.clip(y, -1.5, 1.5)), "clipped", "samples"),
    "slight clipping": (lambda u, y: (u, np.minimum(y, np.quantile(y, 0.97))), "clipped", "to"),
    "a frozen sensor": (lambda u, y: (u, y[STUCK]), "frozen", "300 to 599"),
    "a frozen logger": (lambda u, y: (u[STUCK], y[STUCK]), "frozen", "300 to 599"),
    "a slow sensor": (lambda u, y: (u, y[K - K % 4]), "refreshed", "5 to 7, 9 to 11"),
    "a slightly slow one": (lambda u, y: (u, y[K - (K % 3 == 2)]), "refreshed", "2, 5, 8"),
}


@pytest.mark.parametrize("flaw", FLAWS)
def test_a_flaw_is_named_with_its_samples_and_robust_mends_it(flaw):
    spoil, name, samples = FLAWS[flaw]
    for seed in range(3):
        u, y = spoil(*record(seed))
        plain = fit(u, y)
        assert named(plain) == [name] and plain.status != jb.Status.UNSTABLE
        assert samples in plain.notices[0] and "robust=True" in plain.notices[0]
        assert_right(fit(u, y, robust=True))


@given(st.integers(0, 2**32 - 1), st.floats(0.002, 0.25), st.floats(0.5, 100))
def test_a_robust_fit_is_the_fit_without_the_outliers_that_it_lists(seed, share, size):
    u, y = record(seed)
    bad = np.random.default_rng(seed + 1).random(N) < share
    result = fit(u, y + size * bad, robust=True)
    assert (
        set(np.flatnonzero(bad)) <= set(result.outliers) and len(result.outliers) <= bad.sum() + 1
    )
    masked = jb.fit(jb.Data(u, y, DT, mask=~np.isin(K, result.outliers)), [(2, 0)])
    assert_allclose([result.params, result.std], [masked.params, masked.std], rtol=1e-6)


def test_a_robust_fit_is_printed_saved_and_validated_without_its_outliers(tmp_path):
    u, y = record(0)
    data = jb.Data(u, y + 9.0 * np.isin(K, [17, 500]), DT)
    result = jb.fit(data, [(2, 0)], robust=True)
    assert "Outliers left out: samples 17, 500" in str(result) and result.notices == ()
    jb.save(tmp_path / "result.json", result)
    assert_array_equal(jb.load(tmp_path / "result.json").outliers, [17, 500])
    assert_allclose(jb.validate(result, data).fit_percent, result.fit_percent)
    with pytest.raises(ValueError, match="robust=True"):
        fit(u, y).outliers  # noqa: B018


def test_a_robust_fit_says_when_it_left_out_what_the_model_misses():
    step = 1.0 * (K >= 100)
    y = respond([2], [1, 1.2, 1], step) + 0.003 * np.random.default_rng(0).standard_normal(N)
    assert any("smooth stretches" in text for text in fit(step, y, [(1, 0)], robust=True).notices)


@pytest.mark.slow
def test_robust_and_drift_have_the_derivatives_that_differences_give():
    u, y = record(1)
    y, start = y + 7.0 * (K % 97 == 5) + 1e-3 * K, jb.TransferFunction([1.5], [1, 1, 1])
    direction = np.random.default_rng(2).standard_normal((2, N))

    def quantities(size):
        data = jb.Data(u + size * direction[0], y + size * direction[1], DT)
        result = jb.fit(data, start, robust=True, drift=True, initial_state="steady")
        return jax.numpy.hstack([result.params, result.offset, result.drift, result.std])

    values, slopes = jax.jvp(quantities, (0.0,), (1.0,))
    assert_allclose(values, quantities(0.0), rtol=1e-7)
    assert_allclose(slopes, (quantities(1e-5) - quantities(-1e-5)) / 2e-5, rtol=1e-4)


@pytest.mark.parametrize("seed", range(3))
def test_a_drifting_step_test(seed):
    step, noise = 1.0 * (K >= 100), 0.01 * np.random.default_rng(seed).standard_normal(N)
    y = 20 + respond([1], [5, 1], 1.0 * (K >= 120)) + 3e-4 * K + noise
    orders = [jb.Order(1, delay=(0, 10))]
    assert named(fit(step, y, orders, offset=True)) == ["drift"]
    result = fit(step, y, orders, drift=True)
    assert_right(result, [5, 1, 2])
    assert abs(result.drift - 3e-3) < 4 * result.drift_std and result.notices == ()
    assert_allclose(np.mean((result.simulate(jb.Data(step, y, DT)) - y) ** 2), result.cost)


def test_a_biased_input_to_an_integrator_is_a_drift():
    u, _ = record(0)
    y = respond([5], [1, 2, 0], u + 0.1) + 0.01 * np.random.default_rng(1).standard_normal(N)
    options = {"orders": [jb.Order(1, integrators=1)], "offset": True, "initial_state": "estimate"}
    assert "drift" in named(fit(u, y, **options))
    assert_right(fit(u, y, drift=True, **options), [0.5, 2.5])


def test_each_record_has_its_own_trend_and_flaws_as_least_squares_has_them():
    (u, y), (v, z) = record(0), record(1)
    records = [jb.Data(u, y + 3 - 0.02 * DT * K, DT), jb.Data(v, z + 0.05 * DT * K, DT)[:700]]
    result = jb.fit(records, [(2, 0)], drift=True, fixed={"a1[0]": 1.2, "a2[0]": 1, "b0[0]": 2})
    for number, data in enumerate(records):
        rest = np.asarray(data.y) - respond([2], [1, 1.2, 1], np.asarray(data.u)[:, 0])
        line, covariance = np.polyfit(data.times, rest, 1, cov="unscaled")
        assert_allclose([result.drift[number], result.offset[number]], line, atol=1e-9)
        errors = [result.drift_std[number], result.offset_std[number]]
        assert_allclose(errors, 0.01 * np.sqrt(covariance.diagonal()), rtol=0.1)
    records[1] = jb.Data(v, z + 4.0 * (K == 33), DT)[:700]
    assert "sample 33 of record 1" in jb.fit(records, [(2, 0)], drift=True).notices[0]


def test_select_is_robust_too():
    u, y = record(0)
    data = jb.Data(u, np.where(K % 23 == 7, 50, y) + 2e-3 * K, DT)
    best = jb.select(data, [[(1, 0)], [(2, 0)], [(2, 1)]], robust=True, drift=True).best
    assert_right(best)


@pytest.mark.parametrize("order", [1, 2], ids=["ramp", "parabola"])
def test_an_input_that_determines_the_model_by_its_transient_excites_it(order):
    u = (DT * K) ** order
    y = respond([2], [1, 1.2, 1], u) + 0.01 * np.random.default_rng(0).standard_normal(N)
    result = fit(u, y, [(2, 1)] if order == 1 else [(2, 0)])
    assert result.converged
    assert_allclose(result.params[:3], TRUTH, rtol=0.03)


@pytest.mark.parametrize("state", ["steady", "estimate"])
def test_float32_keeps_its_digits_at_an_operating_point(state):
    u, y = record(0)
    u, y = np.r_[u[0], u], np.r_[0, y] + 2 * u[0] * (1 - respond([1], [1, 1.2, 1], np.r_[0, u**0]))
    data = jb.Data(np.float32(u + 1e4), np.float32(y + 1e4), DT)
    result = jb.fit(data, [(2, 0)], offset=True, initial_state=state)
    assert_right(result)
    assert result.params.dtype == np.float32 and abs(result.offset + 1e4) < 4 * result.offset_std
    assert_allclose(result.simulate(data), data.y, atol=0.05)


def test_few_sound_records_get_a_notice():
    noticed = []
    for seed in range(200):
        rng = np.random.default_rng(seed)
        u = [oracle.steps(rng, N, 10), rng.standard_normal(N), 1.0 * (K > 50)][seed % 3]
        noise = signal.lfilter([1], [1, -rng.choice([0, 0.6, 0.9])], rng.standard_normal(N))
        y = respond([2], [1, 1.2, 1], u) + 0.03 * noise / noise.std()
        step = rng.choice([1e-9, 0.01, 0.06])
        noticed += [seed] * bool(fit(u, step * np.round(y / step)).notices)
    assert len(noticed) <= 4


@pytest.mark.parametrize("orders", [[(1, 0)], [(2, 0)]], ids=["too simple", "exact"])
@pytest.mark.parametrize("quantum", [0, 0.02])
def test_a_quiet_step_response_has_no_flaws(orders, quantum):
    step = 1.0 * (K >= 100)
    y = respond([2], [1, 1.2, 1], step)
    result = fit(step, quantum * np.round(y / quantum) if quantum else y, orders)
    assert not set(named(result)) & set(NAMES[:4])
