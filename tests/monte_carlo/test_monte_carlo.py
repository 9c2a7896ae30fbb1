import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, signal, special, stats

import jaxbcd as jb
from jaxbcd._monte_carlo import batch, entry, padding

TF = jb.TransferFunction
G1, G2 = TF([2], [0.25, 0.25, 1]), TF([1], [0.025, 0.01, 1])
GB, NEAR_G2 = TF([1.7], [0.1, 0.27, 1]), TF([0.8], [0.024, 0.02, 1])
ADDITIVE, START = jb.Model.additive(G1, G2), jb.Model.additive(GB, NEAR_G2)
LAG, LAG_START = TF([2], [0.5, 1]), TF([1], [0.3, 1])
KEY, DT = jax.random.key(7), 0.02


def paper(system=ADDITIVE, start=START, key=KEY, **changes):
    settings = {"runs": 6, "samples": 4000, "solver": jb.BlockDescent(), **changes}
    return jb.monte_carlo(key, system, start, dt=DT, noise_std=0.5, **settings)


def lag(system=LAG, start=LAG_START, key=KEY, **changes):
    settings = {"runs": 6, "samples": 600, "dt": DT, "noise_std": 0.1, **changes}
    return jb.monte_carlo(key, system, start, **settings)


def key_of(samples, run, stream):
    key = KEY
    for number in (samples, run, stream):
        key = jax.random.fold_in(key, number)
    return key


def white(samples, run, stream):
    words = np.array(jax.random.key_data(jax.random.split(key_of(samples, run, stream), samples)))
    return special.ndtri((words.ravel()[:samples] // 512 + 0.5) / 2**23)


def simulate(den, gain, u):
    num, den, _ = signal.cont2discrete(([gain], den), DT)
    return signal.lfilter(num[0], den, u)


def scipy_fit(u, y):
    """The least-squares lag, its cost and its standard errors in white noise."""
    found = optimize.least_squares(
        lambda p: y - simulate([p[0], 1], p[1], u), [0.5, 2], "3-point", xtol=1e-14, ftol=1e-14
    )
    variance = 2 * found.cost / (len(y) - 2)
    std = np.sqrt(variance * np.diag(np.linalg.inv(found.jac.T @ found.jac)))
    return found.x, 2 * found.cost / len(y), std


def chirp(key, samples, dt):
    return jnp.sin(60 * jnp.linspace(0, 1, samples) ** 2 + jax.random.uniform(key))


def test_padded_runs_are_the_least_squares_fits_of_their_records():
    study = lag(samples=[150, 600], runs=3)
    assert study.params.shape == (2, 3, 2) and study.converged.all()
    for row, samples in enumerate(study.samples):
        u = white(samples, 2, 1)
        params, cost, std = scipy_fit(u, simulate([0.5, 1], 2, u) + 0.1 * white(samples, 2, 0))
        np.testing.assert_allclose(study.params[row, 2], params, rtol=1e-6)
        # White noise is drawn in float32, whose last digit depends on the compiler.
        np.testing.assert_allclose(study.cost[row, 2], cost, rtol=1e-6)
        np.testing.assert_allclose(study.std[row, 2], std, rtol=1e-4)


@pytest.mark.parametrize(
    "source", [jb.signals.prbs(clock=3), jb.signals.multisine(band=(1, 30)), chirp]
)
def test_each_size_gets_the_signals_that_its_sources_draw_for_that_size(source):
    def uniform(key, samples, dt):
        return jax.random.uniform(key, (samples,), minval=-1)

    study = lag(samples=[500, 600], runs=2, u=source, noise=uniform)
    u = np.asarray(source(key_of(500, 1, 1), 500, DT))
    y = simulate([0.5, 1], 2, u) + 0.1 * np.asarray(uniform(key_of(500, 1, 0), 500, DT))
    np.testing.assert_allclose(study.params[0, 1], scipy_fit(u, y)[0], rtol=1e-6)
    assert np.isnan(study.cramer_rao).all()


def test_a_fixed_input_has_the_bound_of_that_record():
    u = np.sign(np.sin(np.arange(600) ** 1.3 / 40))
    study = lag(samples=[500, 600], runs=400, u=u)
    for row, samples in enumerate(study.samples):
        y = simulate([0.5, 1], 2, u[:samples]) + 1e-6 * white(samples, 0, 0)
        _, cost, std = scipy_fit(u[:samples], y)
        bound = 0.1 * std / np.sqrt(cost * samples / (samples - 2))
        np.testing.assert_allclose(study.cramer_rao[row], bound, rtol=1e-4)
    np.testing.assert_allclose(study.spread, study.cramer_rao, rtol=4 / np.sqrt(800))


def test_a_run_depends_only_on_the_key_its_size_and_its_index():
    study = lag(runs=70)
    np.testing.assert_array_equal(lag(runs=9).params, study.params[:9])
    np.testing.assert_array_equal(lag(key=jax.random.PRNGKey(7)).params, study.params[:6])
    np.testing.assert_array_equal(lag(samples=[600, 150]).params[0], study.params[:6])
    assert len(np.unique(np.r_[study.params, lag(key=jax.random.key(8)).params])) == 2 * 76
    np.testing.assert_allclose(
        lag(samples=[150, 600]).params[0], lag(samples=150).params, rtol=1e-8
    )


@pytest.mark.slow
def test_other_sizes_wirings_schedules_and_numbers_share_a_compilation(monkeypatch):
    traced, original = [], batch._over_runs
    monkeypatch.setattr(batch, "_over_runs", lambda *a: traced.append(a) or original(*a))
    paper()
    traced.clear()
    system, start = jb.Model.miso(G2, G1), jb.Model.miso(NEAR_G2, GB)
    assert paper(system, start, samples=[2000, 3000, 4000], runs=9).converged.all()
    paper(solver=jb.BlockDescent(sweeps=1, blocks=[1]))
    assert not traced
    paper(noise=jb.signals.prbs(), samples=[2000, 3000, 4000])
    assert len(traced) == 1, "a new source compiles once, and the fit not at all"


@pytest.mark.parametrize(("blocks", "sweeps"), [([1], 1), ([1, 0], 2)])
@pytest.mark.filterwarnings("ignore::jaxbcd.FitWarning")
def test_a_schedule_gives_what_fit_gives_on_the_record_without_padding(blocks, sweeps):
    solver = jb.BlockDescent(sweeps=sweeps, blocks=blocks)
    u = np.random.default_rng(0).standard_normal(4000)
    study = paper(solver=solver, u=u)
    y = ADDITIVE.simulate(u, DT) + 0.5 * white(4000, 1, 0)
    result = jb.fit(jb.Data(u, y, DT), START, solver=solver)
    np.testing.assert_allclose(study.params[1], result.params, rtol=1e-6)
    assert study.status[1] == result.status and study.iterations[1] == result.iterations


@given(st.sets(st.integers(1, 60_000), min_size=1, max_size=8))
def test_sizes_get_the_fewest_lengths_with_the_least_padding(sizes):
    def padded_to(tops):
        return [min(top for top in tops if top >= size) for size in sizes]

    choices = [
        (len(set(lengths)), sum(lengths))
        for count in range(len(sizes))
        for tops in itertools.combinations(sizes, count)
        if all(map(padding._may_pad, sizes, lengths := padded_to([*tops, max(sizes)])))
    ]
    found = padding.padded_lengths(sizes)
    tops = {max(size for size in sizes if found[size] == length) for length in found.values()}
    assert (len(tops), sum(padded_to(tops))) == min(choices)
    assert all(size <= length <= 4.5 * size for size, length in found.items())


@pytest.mark.parametrize("noise", [jb.signals.white(), jb.signals.coloured(0.9)])
def test_intervals_cover_the_truth_and_white_noise_meets_the_bound(noise):
    runs = 200
    study = paper(runs=runs, noise=noise)
    assert study.converged.mean() >= 0.98
    np.testing.assert_allclose(study.coverage(), 0.95, atol=4 * np.sqrt(0.95 * 0.05 / runs))
    if noise == jb.signals.white():
        published = [0.62610, 0.22113, 3.5427, 0.010024, 0.0011188, 0.70952]
        np.testing.assert_allclose(study.cramer_rao * np.sqrt(4000), published, rtol=1e-4)
        np.testing.assert_allclose(
            study.spread[:3], study.cramer_rao[:3], rtol=4 / np.sqrt(2 * runs)
        )


def test_blocks_found_in_the_other_order_are_matched():
    straight, crossed = paper(), paper(start=jb.Model.additive(NEAR_G2, GB))
    np.testing.assert_allclose(crossed.params, straight.params, rtol=1e-6)
    np.testing.assert_allclose(crossed.std, straight.std, rtol=1e-5)


def test_a_block_with_a_fixed_parameter_keeps_its_place_and_lowers_the_bound():
    crossed = paper(start=jb.Model.additive(G2, GB), fixed=["a1[0]", "a2[0]", "b0[0]"])
    np.testing.assert_array_equal(crossed.params[:, :3], np.tile([0.01, 0.025, 1], (6, 1)))
    study = paper(fixed={"gain[0]": 2.0})
    information = np.linalg.inv(jb.theory.cramer_rao(ADDITIVE, DT, 0.5) / 4000)
    rest = np.delete(np.delete(information, 2, 0), 2, 1)
    bound = np.insert(np.sqrt(np.diag(np.linalg.inv(rest))), 2, 0)
    np.testing.assert_allclose(study.cramer_rao, bound, rtol=1e-8)
    assert np.isnan(study.coverage()[2]) and "(fixed)" in str(study)


@pytest.mark.filterwarnings("ignore::jaxbcd.FitWarning")
@pytest.mark.slow
def test_padding_does_not_hide_a_lack_of_excitation():
    lags = jb.Model.additive(TF([2], [2, 1]), TF([1], [0.2, 1]))
    one_line = jb.signals.multisine([1.5], period=1000)
    study = lag(lags, lags, samples=[2000, 7000], dt=0.05, noise_std=0.01, u=one_line)
    assert np.all(study.status == jb.Status.NOT_EXCITED)


def test_failed_runs_are_kept_counted_and_shown():
    def sometimes_dead(key, samples, dt):
        alive, signal = jax.random.split(key)
        return jax.random.bernoulli(alive, 0.7) * jax.random.normal(signal, (samples,))

    def sometimes_nan(key, samples, dt):
        return jax.random.normal(key, (samples,)) / jax.random.bernoulli(key, 0.8)

    study = lag(runs=40, u=sometimes_dead, noise=sometimes_nan)
    dead = np.array([not sometimes_dead(key_of(600, run, 1), 600, DT).any() for run in range(40)])
    broken = np.array([np.isinf(sometimes_nan(key_of(600, r, 0), 600, DT)[0]) for r in range(40)])
    good = ~dead & ~broken
    assert study.counts == {
        jb.Status.CONVERGED: good.sum(),
        jb.Status.NOT_EXCITED: np.sum(dead & ~broken),
        jb.Status.NOT_FINITE: broken.sum(),
    }
    assert f"{broken.sum()} not finite" in str(study)
    assert f"{np.sum(~good)} of them are left out" in str(study)
    kept = study.params[good]
    np.testing.assert_allclose(study.bias, kept.mean(0) - [0.5, 2])
    np.testing.assert_allclose(study.spread, kept.std(0, ddof=1))
    np.testing.assert_allclose(study.mean_error, stats.sem(kept))
    low, high = stats.norm.interval(0.6, kept, study.std[good])
    np.testing.assert_allclose(
        study.coverage(0.6), np.mean((low < [0.5, 2]) & (high > [0.5, 2]), 0)
    )
    nothing = study.over(np.zeros(40, bool))
    assert np.isnan([nothing.mean, nothing.spread, nothing.coverage()]).all()
    assert "40 of them are left out" in str(nothing)


@pytest.mark.slow
def test_a_few_runs_out_of_steps_are_failures():
    # From the truth, only the runs that have noise need steps.
    def noise(key, samples, dt):
        return jax.random.bernoulli(key, 0.25) * jax.random.normal(key, (samples,))

    solver = jb.BlockDescent(sweeps=1, inner=1)
    study = lag(start=LAG, solver=solver, noise=noise, standard_errors=False, runs=20)
    assert 0 < study.counts[jb.Status.MAX_ITERATIONS] < 10
    np.testing.assert_allclose(study.mean, [0.5, 2], rtol=1e-12)


def test_a_truncated_run_is_summarised_and_standard_errors_are_optional():
    study = lag(solver=jb.BlockDescent(sweeps=1, inner=1), standard_errors=False)
    assert study.counts == {jb.Status.MAX_ITERATIONS: 6}
    np.testing.assert_allclose(study.mean, study.params.mean(0))
    assert np.isnan(study.std).all() and np.isnan(study.coverage()).all()


@pytest.mark.slow
def test_orders_an_offset_and_a_periodic_input_give_the_truth_without_noise():
    source = jb.signals.multisine(band=(1, 20))
    study = lag(start=(1, 0), u=source, hold="periodic", offset=True, noise_std=0, runs=2)
    np.testing.assert_allclose(study.params, [[0.5, 2]] * 2, rtol=1e-9)


@pytest.mark.filterwarnings("error")
@pytest.mark.slow
def test_float32_meets_the_same_signals():
    with jax.enable_x64(False):
        single = lag(TF([2], [0.5, 1]), TF([1], [0.3, 1]))
    assert single.params.dtype == np.float32 and single.converged.all()
    np.testing.assert_allclose(single.params, lag().params, rtol=1e-3)


def test_a_source_that_has_changed_is_compiled_anew():
    level = 1.0

    def noise(key, samples, dt):
        return level * jax.random.normal(key, (samples,))

    before = lag(noise=noise)
    level = 2.0
    np.testing.assert_allclose(lag(noise=noise).cost, 4 * before.cost, rtol=0.01)


def test_progress_is_shown_when_asked(capsys):
    lag()
    assert capsys.readouterr().err == ""
    lag(progress=True, samples=[150, 600])
    assert "12/12" in capsys.readouterr().err


@pytest.mark.slow
def test_the_batch_for_accelerators_lowers_for_cuda_and_gives_the_same_runs(monkeypatch):
    expected, calls = lag(), []
    original = entry.finished_batches
    monkeypatch.setattr(entry, "finished_batches", lambda *a: calls.append(a) or original(*a))
    paper()
    monkeypatch.setattr(batch, "_is_cpu", lambda mesh: False)
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    design, mesh, *_ = calls[0]
    # Batch sizes that no other test has, since JAX remembers how it traced each shape.
    function = jax.jit(
        lambda key, indices: tuple(batch.run_batch(design, mesh, 4000, key, indices))
    )
    text = jax.export.export(function, platforms=["cuda"])(KEY, np.arange(7)).mlir_module()
    assert (
        f"tensor<7x{design.lengths[4000]}xf64>" in text
        and "callback" not in text
        and "lapack" not in text
    )
    np.testing.assert_allclose(lag(batch_size=5).params, expected.params, rtol=1e-8)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"key": 0}, "Pass one key"),
        ({"key": jax.random.split(KEY)}, "Pass one key"),
        ({"key": np.zeros(3)}, "Pass one key"),
        ({"system": (1, 0)}, "Expected a Model"),
        ({"system": TF([1], [-0.5, 1])}, "unstable"),
        ({"runs": 0}, "runs is 0"),
        ({"samples": []}, "one or more sizes"),
        ({"samples": [600, 600]}, "each once"),
        ({"samples": [600.5]}, "whole number"),
        ({"samples": [1, 600]}, "1 observed samples for 2 parameters"),
        ({"dt": 0}, "dt is 0"),
        ({"noise_std": -1}, "noise_std is -1"),
        ({"noise": np.zeros(600)}, "Pass a source"),
        ({"noise": lambda key, samples, dt: jnp.zeros(3)}, r"shape \(3,\) for 600"),
        ({"u": np.ones(599)}, "u has 599 samples"),
        ({"u": np.full(600, np.nan)}, "u is NaN"),
        ({"u": jb.signals.multisine([5], period=70)}, "not whole periods"),
        ({"system": jb.Model.miso(LAG, LAG), "u": [chirp]}, "there are 2 inputs"),
        ({"hold": "linear"}, "hold is"),
        ({"batch_size": 0}, "batch_size is 0"),
        ({"devices": []}, "devices is"),
        ({"checkpoint": True}, "path of a folder"),
    ],
)
def test_bad_arguments_are_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        lag(**changes)


def test_misuse_of_a_study_is_refused():
    study = lag()
    with pytest.raises(ValueError, match="cannot run under jit"):
        jax.jit(lambda key: lag(key=key).params)(KEY)
    with pytest.raises(ValueError, match="level is 95"):
        study.coverage(95)
    with pytest.raises(ValueError, match="true or false for each run"):
        study.over([0, 1])
    with pytest.raises(ValueError, match="one size"):
        study[0]
    with pytest.raises(ValueError, match="read-only"):
        study.params[0] = 0
