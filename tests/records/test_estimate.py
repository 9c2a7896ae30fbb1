"""`FrequencyData.estimate`, against closed forms and scipy.signal."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

import jaxbcd as jb

DT = 0.1
estimate = jb.FrequencyData.estimate


def plant(outputs=1, inputs=1):
    """A state space with two damped modes."""
    rng = np.random.default_rng(7)
    a = np.array([[0, 2, 0, 0], [-2, -1.6, 0, 0], [0, 0, 0, 8], [0, 0, -8, -4.0]])
    b, c = rng.normal(size=(4, inputs)), rng.normal(size=(outputs, 4))
    return a, b, c, np.zeros((outputs, inputs))


def at(system, points):
    a, b, c, d = system[:4]
    return c @ np.linalg.solve(points[:, None, None] * np.eye(len(a)) - a, b[None]) + d


def continuous(system, frf):
    return at(system, 1j * np.asarray(frf.omega)).reshape(frf.response.shape)


def filtered(discrete, u):
    parts = (signal.ss2tf(*discrete[:4], input=column) for column in range(u.shape[1]))
    return sum(
        np.column_stack([signal.lfilter(num, den, x) for num in nums])
        for (nums, den), x in zip(parts, u.T, strict=True)
    )


def random_record(rng, system, samples, noise=0.0, hold="zoh"):
    """Logged in mid-run, around an operating point."""
    u = rng.normal(size=(samples + 100, system[1].shape[1]))
    y = filtered(signal.cont2discrete(system, DT, hold), u)[100:]
    return jb.Data(u[100:] + 3, y + 5 + noise * rng.normal(size=y.shape), DT, hold=hold)


def multisine(rng, period, lines):
    """A column for each list of lines."""
    spectrum = np.zeros((period // 2 + 1, len(lines)), complex)
    for column, own in enumerate(lines):
        spectrum[own, column] = np.exp(2j * np.pi * rng.random(len(own)))
    u = np.fft.irfft(spectrum, period, axis=0)
    return u / u.std(0)


def periodic_record(rng, system, period, lines, periods=1, noise=0.0, input_noise=0.0):
    u = multisine(rng, period, lines)
    gains = at(system, 2j * np.pi * np.fft.rfftfreq(period, DT))
    y = np.fft.irfft(np.einsum("loi,li->lo", gains, np.fft.rfft(u, axis=0)), period, axis=0)
    u, y = (np.tile(x, (periods, 1)) for x in (u, y))
    u, y = u + input_noise * rng.normal(size=u.shape), y + noise * rng.normal(size=y.shape)
    return jb.Data(u, y, DT, hold="periodic")


def closed_loop(rng, r, noise):
    """x' = 0.8 x + 0.5 M u, y = x + v and u = r − 0.8 y; and the sampled plant."""
    eye = np.eye(r.shape[1])
    b = 0.5 * (eye + 0.3 * np.tril(np.ones_like(eye), -1))
    v = signal.lfilter([noise], [1, -0.5], rng.normal(size=r.shape), axis=0)
    y = filtered((0.8 * eye - 0.8 * b, b, eye, 0 * eye), r - 0.8 * v) + v
    return r - 0.8 * y, y, (0.8 * eye, b, eye, 0 * eye)


def miss(frf, truth):
    """The mean of |error|²/std², which is 1 if std is right."""
    return np.mean(np.abs((np.asarray(frf.response) - truth) / np.asarray(frf.std)) ** 2)


def lines_of(frf, period):
    return np.rint(np.asarray(frf.hertz) * period * DT).astype(int)


@given(
    seed=st.integers(0, 2**31),
    period=st.integers(64, 130),
    periods=st.integers(1, 4),
    outputs=st.integers(1, 3),
    inputs=st.integers(1, 3),
    surplus=st.integers(0, 1),
)
def test_whole_periods_are_exact(seed, period, periods, outputs, inputs, surplus):
    rng, system = np.random.default_rng(seed), plant(outputs, inputs)
    lines = np.sort(rng.choice(np.arange(1, period // 2), rng.integers(1, 31), replace=False))
    records = [
        periodic_record(rng, system, period, [lines] * inputs, periods + extra)
        for extra in range(inputs + surplus)
    ]
    frf = estimate(records)
    axes = (outputs, inputs) if outputs > 1 else (inputs,) * (inputs > 1)
    assert frf.response.shape == frf.std.shape == (len(lines), *axes)
    assert frf.coherence.shape == (len(lines), *(outputs,) * (outputs > 1))
    np.testing.assert_allclose(frf.hertz, lines / (period * DT))
    np.testing.assert_allclose(frf.response, continuous(system, frf), rtol=1e-9)
    assert np.min(frf.std) > 0 and frf.weight is None


@given(seed=st.integers(0, 2**31), method=st.sampled_from(["local", "h1"]))
def test_units_only_scale_the_estimate(seed, method):
    rng = np.random.default_rng(seed)
    data = random_record(rng, plant(2, 2), 300, 0.1)
    ins, outs = 10 ** rng.uniform(-9, 9, (2, 2))
    scaled = jb.Data(np.asarray(data.u) * ins, np.asarray(data.y) * outs, DT)
    plain, other = estimate(data, method=method), estimate(scaled, method=method)
    for name in ("response", "std"):
        expected = np.asarray(getattr(plain, name)) * outs[:, None] / ins
        np.testing.assert_allclose(getattr(other, name), expected, rtol=1e-7)
    np.testing.assert_allclose(other.coherence, plain.coherence, atol=1e-9)


@pytest.mark.parametrize(
    ("inputs", "records", "periods", "step"),
    [
        (1, 1, 2, 1),
        (1, 1, 8, 3),
        (1, 1, 1, 2),
        (1, 1, 1, 1),
        (2, 2, 1, 1),
        (2, 3, 1, 1),
        (3, 6, 2, 1),
    ],
)
def test_std_of_whole_periods_is_calibrated(inputs, records, periods, step):
    rng, system, lines = np.random.default_rng(0), plant(3, inputs), np.arange(1, 2000, step)
    data = [
        periodic_record(rng, system, 4000, [lines] * inputs, periods, 0.02) for _ in range(records)
    ]
    frf = estimate(data)
    # Random phases now and then make the experiments alike at a line.
    assert len(lines) - 5 < len(frf) <= len(lines)
    assert miss(frf, continuous(system, frf)) == pytest.approx(1, abs=0.08)


@pytest.mark.parametrize("settings", [{}, {"width": 31}, {"method": "h1", "segment": 1024}])
@pytest.mark.parametrize("lengths", [[12000], [6000, 4001, 2500]])
def test_std_of_random_records_is_calibrated(settings, lengths):
    rng, system = np.random.default_rng(1), plant(6, 2)
    frf = estimate([random_record(rng, system, n, 0.3) for n in lengths], **settings)
    assert miss(frf, continuous(system, frf)) == pytest.approx(1, abs=0.08)


def test_surplus_experiments_show_distortion_that_periods_do_not():
    rng, lines = np.random.default_rng(2), np.arange(1, 1000)
    inputs = [np.tile(multisine(rng, 2000, [lines]), (2, 1)) for _ in range(4)]
    outputs = [u + 0.1 * u**2 + 1e-3 * rng.normal(size=u.shape) for u in inputs]
    frf = estimate(
        [jb.Data(u, y, DT, hold="periodic") for u, y in zip(inputs, outputs, strict=True)]
    )
    assert miss(frf, 1) == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("periods", [1, 6])
def test_noise_on_the_input_is_not_taken_for_excitation(periods):
    rng, lines = np.random.default_rng(3), [3, 10, 44, 45, 120]
    frf = estimate(periodic_record(rng, plant(), 500, [lines], periods, 0.02, input_noise=0.02))
    assert list(lines_of(frf, 500)) == lines


def test_a_weak_line_beside_a_strong_one_sets_the_period():
    phase = 2 * np.pi * np.arange(400) / 400
    u = np.sin(40 * phase) + 0.01 * np.sin(7 * phase)
    assert list(lines_of(estimate(jb.Data(u, 2 * u, DT, hold="periodic")), 400)) == [7, 40]


def test_inputs_on_distinct_lines_need_one_record():
    rng, system = np.random.default_rng(4), plant(2, 2)
    frf = estimate(periodic_record(rng, system, 400, [range(1, 99, 2), range(2, 99, 2)], 2))
    counts = np.asarray(frf.weight) > 0
    odd = lines_of(frf, 400) % 2 == 1
    assert np.all(counts == np.column_stack([odd, ~odd])[:, None])
    np.testing.assert_allclose(frf.response[counts], continuous(system, frf)[counts], rtol=1e-9)
    np.testing.assert_allclose(frf.weight[counts], np.asarray(frf.std)[counts] ** -2)


@pytest.mark.parametrize("hold", ["zoh", "foh"])
def test_a_held_input_may_be_declared_periodic(hold):
    u = np.tile(2.0 * signal.max_len_seq(7)[0] - 1, 6)[:, None]
    y = filtered(signal.cont2discrete(plant(), DT, hold), u)
    frf = estimate(jb.Data(u, y, DT, hold=hold)[-300:], period=127)
    assert len(frf) == 63
    np.testing.assert_allclose(frf.response, continuous(plant(), frf), rtol=1e-9)


DIRECT = {
    "gain": ([2, 2], [1, 1]),
    "lead": ([3, 1], [0.5, 1]),
    "accelerance": ([1, 0, 0], [1, 0.25, 9]),
    "two accelerances": ([2, 0, 90, 0, 0], np.convolve([1, 0.3, 9], [1, 1, 80])),
}


@pytest.mark.parametrize("name", DIRECT)
@pytest.mark.parametrize("hold", ["zoh", "foh"])
@pytest.mark.parametrize("settings", [{}, {"period": 1000}, {"method": "h1", "segment": 1000}])
def test_a_direct_term_is_not_divided_by_the_hold(name, hold, settings):
    rng, system = np.random.default_rng(15), signal.tf2ss(*DIRECT[name])
    u = np.tile(rng.normal(size=1000), 5) if "period" in settings else rng.normal(size=5000)
    y = signal.lsim(system, u, DT * np.arange(5000), interp=hold == "foh")[1]
    frf = estimate(jb.Data(u, y + 0.01 * rng.normal(size=5000), DT, hold=hold)[1000:], **settings)
    assert np.median(np.abs(frf.response / continuous(system, frf) - 1)) < 0.01
    assert miss(frf, continuous(system, frf)) < 1.3


@given(seed=st.integers(0, 2**31), hold=st.sampled_from(["zoh", "foh"]))
def test_a_held_multisine_in_a_narrow_band_gives_the_continuous_response(seed, hold):
    rng = np.random.default_rng(seed)
    system = (*plant(2, 1)[:3], rng.normal(size=(2, 1)) * [[1], [0]])
    u = np.tile(multisine(rng, 400, [range(1, 60)]), (4, 1))
    y = filtered(signal.cont2discrete(system, DT, hold), u)
    frf = estimate(jb.Data(u, y, DT, hold=hold)[800:], period=400)
    np.testing.assert_allclose(frf.response, continuous(system, frf), rtol=1e-3)


@pytest.mark.parametrize("samples", [1, 3, 6, 12, 20])
@pytest.mark.parametrize("noise", [0, 1e-4, 1e-2])
def test_a_delay_keeps_only_its_own_small_aliases(samples, noise):
    rng, system = np.random.default_rng(samples), signal.tf2ss([1], [0.5, 1])
    data = random_record(rng, system, 2000 + samples, noise)
    frf = estimate(jb.Data(data.u[samples:], data.y[:-samples], DT)).band(omega=(None, 6))
    angles = np.asarray(frf.omega) * DT
    truth = continuous(system, frf) * np.exp(-1j * angles * samples)
    allowed = (angles**2 / 8 + 0.005) * np.abs(truth) + 6 * np.asarray(frf.std)
    assert np.all(np.abs(frf.response - truth) < allowed)


@pytest.mark.parametrize("settings", [{}, {"method": "h1", "segment": 1024}])
def test_band_limited_signals_have_no_hold_to_divide_by(settings):
    rng, system = np.random.default_rng(16), signal.tf2ss(*DIRECT["accelerance"])
    # A stretch of a far longer period is band-limited, and not periodic.
    whole = periodic_record(rng, system, 2**15, [range(1, 14000)], noise=0.01)
    data = jb.Data(whole.u[:8000], whole.y[:8000], DT)
    for band_limited in (True, False):
        frf = estimate(data, band_limited=band_limited, **settings).band(omega=(4, 25))
        assert (miss(frf, continuous(system, frf)) < 1.3) == band_limited


@pytest.mark.parametrize("hold", ["zoh", "foh"])
def test_local_polynomials_remove_the_transient_of_each_record(hold):
    rng, system = np.random.default_rng(5), plant(2, 2)
    records = [random_record(rng, system, n, hold=hold) for n in (2000, 1501)]
    local, windowed = estimate(records), estimate(records, method="h1")
    errors = [np.abs(f.response - continuous(system, f)) for f in (local, windowed)]
    assert len(local) == 999 and np.median(errors[0]) < 1e-3 * np.median(errors[1])
    assert np.min(local.coherence) > 0.999


def test_each_input_may_have_a_record_of_its_own():
    rng, system = np.random.default_rng(6), plant(1, 2)
    inputs = [rng.normal(size=(n, 1)) * own for n, own in ((3000, [1, 0]), (1500, [0, 1]))]
    frf = estimate([jb.Data(u, filtered(signal.cont2discrete(system, DT), u), DT) for u in inputs])
    np.testing.assert_allclose(frf.response, continuous(system, frf), atol=2e-3)


def test_lines_beyond_the_band_of_the_input_are_dropped():
    rng = np.random.default_rng(7)
    u = signal.sosfilt(signal.butter(16, 0.3, output="sos"), rng.normal(size=(3000, 1)), axis=0)
    data = jb.Data(u, filtered(signal.cont2discrete(plant(), DT), u), DT)[500:]
    for method in ("local", "h1"):
        assert 0.3 < np.max(estimate(data, method=method).omega) * DT / np.pi < 0.5


def test_h1_is_that_of_scipy():
    data = random_record(np.random.default_rng(8), plant(), 3000, 0.2)
    u, y, options = np.asarray(data.u)[:, 0], np.asarray(data.y), {"fs": 1 / DT, "nperseg": 200}
    frf = estimate(jb.Data(u, y, DT, hold="periodic"), method="h1", segment=200)
    hertz, cross = signal.csd(u, y, **options)
    np.testing.assert_allclose(frf.hertz, hertz[1:-1])
    np.testing.assert_allclose(frf.response, (cross / signal.welch(u, **options)[1])[1:-1])
    np.testing.assert_allclose(frf.coherence, signal.coherence(u, y, **options)[1][1:-1])


@pytest.mark.parametrize("settings", [{"width": 61}, {"method": "h1"}, {"period": 1000}])
def test_coherence_is_the_share_that_all_inputs_explain(settings):
    rng, data = np.random.default_rng(9), []
    for _ in range(6):
        u = np.tile(multisine(rng, 1000, [range(1, 500)] * 2), (2, 1))
        data.append(jb.Data(u, u @ [[1, 1], [1, 0]] + rng.normal(size=u.shape), DT))
    if "period" not in settings:
        u = rng.normal(size=(12000, 2))
        data = jb.Data(u, u @ [[1, 1], [1, 0]] + rng.normal(size=u.shape), DT)
    coherence = np.mean(estimate(data, **settings).coherence, axis=0)
    np.testing.assert_allclose(coherence, [2 / 3, 1 / 2], atol=0.04)


@pytest.mark.parametrize(("inputs", "spare"), [(1, 0), (2, 0), (2, 1)])
@pytest.mark.parametrize("settings", [{"width": 41}, {"method": "h1", "segment": 512}])
def test_a_reference_removes_the_bias_of_feedback(inputs, spare, settings):
    rng = np.random.default_rng(10)
    r = rng.normal(size=(40000, inputs + spare))
    u, y, sampled = closed_loop(rng, r[:, :inputs] + r[:, inputs:].sum(1, keepdims=True), 0.7)
    misses = []
    for reference in (None, r):
        # This hold leaves the sampled response as it is.
        data = jb.Data(u, y, DT, hold="periodic", reference=reference)
        frf = estimate(data, **{"method": "local"} | settings)
        truth = at(sampled, np.exp(1j * np.asarray(frf.omega) * DT))
        misses.append(miss(frf, truth.reshape(frf.response.shape)))
    assert misses[0] > 3 and misses[1] == pytest.approx(1, abs=0.15)


def test_a_periodic_reference_finds_its_lines_in_a_noisy_loop():
    rng, lines, records = np.random.default_rng(11), np.arange(1, 1000, 2), []
    for _ in range(3):
        r = np.tile(multisine(rng, 2000, [lines] * 2), (4, 1))
        u, y, sampled = closed_loop(rng, r, 0.3)
        records.append(jb.Data(u, y, DT, hold="periodic", reference=r)[2000:])
    frf = estimate(records)
    assert list(lines_of(frf, 2000)) == list(lines)
    truth = at(sampled, np.exp(1j * np.asarray(frf.omega) * DT))
    assert miss(frf, truth) == pytest.approx(1, abs=0.12)


def test_gaps_narrow_the_band():
    rng, system = np.random.default_rng(12), plant(2, 1)
    data = random_record(rng, system, 4000)
    mask = rng.random(data.y.shape) > 0.1
    frf = estimate(jb.Data(data.u, np.where(mask, data.y, np.nan), DT, mask=mask))
    assert 5 < np.max(frf.omega) < 10
    truth = continuous(system, frf)
    # Interpolation acts as noise, which std shows, and as a bias within 5 %.
    gain = np.vdot(truth, np.asarray(frf.response)) / np.vdot(truth, truth)
    assert abs(gain - 1) < 0.05 and miss(frf, truth) < 1.5


def test_exact_data_in_single_precision_keeps_its_type_and_a_std():
    u = np.random.default_rng(13).normal(size=200).astype(np.float32)
    frf = estimate(jb.Data(u, np.column_stack([2 * u, 0 * u]), DT, hold="periodic"))
    assert frf.response.dtype == np.complex64 and np.min(frf.std) > 0
    np.testing.assert_allclose(frf.response[..., 0], [[2, 0]] * 99, atol=1e-6)


def test_the_mirror_agrees_between_its_parts(measured):
    file = np.load(measured / "mirror.npz")

    def estimated(part):
        u, y = (file[f"{x}_{part}"].transpose(2, 3, 0, 1).reshape(-1, 2 * 8192, 3) for x in "uy")
        return estimate([jb.Data(*x, 1 / 6400, hold="periodic") for x in zip(u, y, strict=True)])

    train, test = estimated("train"), estimated("test")
    assert train.response.shape == (3839, 3, 3) and np.max(train.hertz) < 3000
    # Half as many experiments have twice the variance.
    assert miss(train, np.asarray(test.response)) == pytest.approx(3, rel=0.2)


U, V = np.random.default_rng(14).normal(size=(2, 600))
BOTH = np.column_stack([U, V])
PLAIN = {"u": U, "y": U + V, "dt": DT}


@pytest.mark.parametrize(
    ("records", "settings", "message"),
    [
        ([], {}, "non-empty list"),
        ([{}], {"method": "h2"}, "method is 'h2'"),
        ([{}], {"method": "impact"}, "not a series of hits"),
        ([{"reference": U}], {"method": "impact"}, "no reference"),
        ([{}], {"band_limited": "no"}, "True or False"),
        ([{}], {"exponential_window": -1}, "above zero"),
        ([{}], {"exponential_window": True}, "time constant"),
        ([{}], {"exponential_window": 0.01}, "nothing of the end"),
        ([{}], {"segment": 64}, 'Pass method="h1"'),
        ([{}], {"method": "h1", "period": 60}, "period belongs"),
        ([{}], {"period": 6.5}, "whole number"),
        ([{}], {"period": 60}, "does not repeat every 60"),
        ([{}], {"period": 601}, "less than the period"),
        ([{}], {"width": 5}, "11 or more"),
        ([{}], {"width": 301}, "smaller width"),
        ([{}], {"method": "h1", "segment": 601}, "less than a segment"),
        ([{}], {"method": "h1", "segment": 400}, "2 segment"),
        ([{"u": U[:20], "y": V[:20]}], {}, "longer record"),
        ([{}, {"u": U[:50], "y": V[:50]}], {}, "factor of 10"),
        ([{}, {"dt": 0.2}], {}, "sampling periods"),
        ([{}, {"hold": "foh"}], {}, "different holds"),
        ([{}, {"y": BOTH}], {}, "same outputs"),
        ([{}, {"reference": U}], {}, "numbers of references"),
        ([{"hold": "periodic"}, {"u": U[:400], "y": V[:400], "hold": "periodic"}], {}, "no period"),
        ([{"u": np.full(600, 0.1)}], {}, "No line"),
        ([{"u": np.full(600, 0.1)}], {"method": "h1"}, "No line"),
        ([{"u": np.full(600, 0.1), "hold": "periodic"}], {}, "No line"),
        ([{"u": BOTH * [1, 0]}], {}, "nothing of input 1"),
        ([{"u": np.column_stack([U, 2 * U])}], {}, "from each other"),
        ([{"u": BOTH, "hold": "periodic"}], {}, "2 or more records"),
        ([{"u": BOTH, "reference": U}], {}, "1 reference.* for 2 inputs"),
        ([{"reference": V}], {}, "explains too little"),
        ([{"mask": np.arange(600) == 3}], {}, "fewer than two"),
        ([{"y": BOTH, "mask": (np.arange(600)[:, None] < 300) == [True, False]}], {}, "separate"),
    ],
)
def test_bad_input_gets_cause_and_remedy(records, settings, message):
    with pytest.raises(ValueError, match=message):
        estimate([jb.Data(**PLAIN | changes) for changes in records], **settings)


def test_traced_data_is_refused_and_known_data_is_not():
    data = jb.Data(**PLAIN)
    with pytest.raises(ValueError, match="outside jit"):
        jax.jit(estimate)(data)
    np.testing.assert_array_equal(jax.jit(lambda: estimate(data).std)(), estimate(data).std)
