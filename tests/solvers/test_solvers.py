import jax
import numpy as np
import oracle
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxbcd as jb
from benchmarks import baseline

pytestmark = pytest.mark.filterwarnings("ignore::jaxbcd.FitWarning")
N = 2000
SOLVERS = {"srivc": jb.BlockDescent(), "gn": jb.BlockDescent("gn"), "joint": jb.Joint()}
POOR = [baseline.START[0], (np.array([0.1, 0.05, 0.5]), 2)]


def problem(seed, additive=True, start=baseline.START, **options):
    inputs, y = baseline.realisation(seed, N, additive)
    u = inputs[0] if additive else np.transpose(inputs)
    return inputs, y, jb.Data(u, y, dt=baseline.DT, **options), oracle.as_model(start, additive)


@pytest.mark.parametrize("step", ["srivc", "gn"])
@pytest.mark.parametrize("masked", [False, True], ids=["inner products", "signals"])
def test_one_step_is_the_papers(step, masked):
    inputs, y, data, start = problem(0, mask=np.ones(N, bool) if masked else None)
    target = y - baseline.simulate(baseline.START[0], inputs[0], baseline.DT)
    expected, _ = baseline.take_step(baseline.START[1], inputs[1], target, baseline.DT, step)
    result = jb.fit(data, start, solver=jb.BlockDescent(step, sweeps=1, inner=1, blocks=[1]))
    assert_allclose(result.params[3:], expected, rtol=1e-7)
    assert_array_equal(result.params[:3], start.params[:3])
    assert_array_equal(result.std[:3], 0)
    assert_allclose(result.history, [jb.cost(start, data), jb.cost(result.model, data)], rtol=1e-10)
    assert result.status == jb.Status.MAX_ITERATIONS


@pytest.mark.parametrize("name, additive", [*((name, True) for name in SOLVERS), ("srivc", False)])
def test_solvers_reach_the_baselines_point(name, additive):
    for seed in range(4):
        inputs, y, data, start = problem(seed, additive)
        expected, _ = baseline.descend(baseline.START, inputs, y, baseline.DT)
        result = jb.fit(data, start, solver=SOLVERS[name])
        assert result.converged
        assert_allclose(result.params, baseline.flatten(expected), rtol=1e-7)


def test_backfitting_follows_the_baseline_and_tol_zero_runs_every_step():
    inputs, y, data, start = problem(1, start=POOR)
    expected, steps = baseline.descend(POOR, inputs, y, baseline.DT, sweeps=4, inner=1, tol=0)
    result = jb.fit(data, start, solver=jb.BlockDescent(sweeps=4, inner=1, tol=0))
    assert result.iterations == steps == 8
    assert_allclose(result.params, baseline.flatten(expected), rtol=1e-6)


@pytest.mark.parametrize("name", ["gn", "joint"])
def test_safeguarded_steps_never_raise_the_cost(name):
    for seed in range(10):
        _, _, data, start = problem(seed, start=POOR)
        result = jb.fit(data, start, solver=SOLVERS[name])
        assert np.all(np.diff(result.history) <= 1e-10 * result.cost)
        assert result.cost < jb.cost(start, data)
        assert np.all(result.model.modes().damping > 0)


def test_the_default_finds_the_weak_mode_from_a_poor_start():
    truth = oracle.as_model(baseline.SYSTEM)
    cases = [problem(seed, start=POOR)[2:] for seed in range(40)]
    found = [jb.fit(data, start).cost <= jb.cost(truth, data) for data, start in cases]
    # Joint steps alone find it in about three runs of four.
    assert sum(found) >= 38


@pytest.mark.parametrize("name", SOLVERS)
def test_an_unstable_start_is_mirrored(name):
    _, _, data, start = problem(2)
    unstable = start.with_params(start.params * np.array([1, 1, 1, -1, 1, 1]))
    expected = jb.fit(data, start, solver=SOLVERS[name]).params
    assert_allclose(jb.fit(data, unstable, solver=SOLVERS[name]).params, expected, rtol=1e-9)


@pytest.mark.parametrize("step", ["srivc", "gn"])
def test_steps_on_a_high_order_block_stay_stable(step):
    rng = np.random.default_rng(3)
    system = jb.Model([jb.TransferFunction([-6400, 1600], [1, 5, 408, 416, 1600])])
    u = oracle.steps(rng, N, 7)
    y = system.simulate(u, dt=0.01) + 0.1 * rng.standard_normal(N)
    data, solver = jb.Data(u, y, dt=0.01), jb.BlockDescent(step)
    for pole in (-1, -5, -30, 4):
        start = jb.TransferFunction([1, 1], np.poly([pole] * 4))
        assert np.roots(jb.fit(data, start, solver=solver).model.blocks[0].den).real.max() < 0
    near = system.with_params(system.params * np.array([1.2, 1.05, 1.2, 1.05, 0.5, 0.8]))
    result = jb.fit(data, near, solver=solver)
    assert result.converged
    assert np.all(np.abs(result.params - system.params) < 5 * result.std)


def test_a_loose_tolerance_is_not_called_converged():
    _, _, data, start = problem(0)
    assert jb.fit(data, start, solver=jb.Joint(tol=0.1)).status == jb.Status.STALLED


def test_new_numbers_do_not_compile_again():
    _, _, data, start = problem(0)
    jb.fit(data, start, solver=jb.BlockDescent())
    other = jb.Data(2 * np.array(data.u), -np.array(data.y), dt=0.5)
    poor, compilations = oracle.as_model(POOR), []

    def listen(event, duration, **_):
        compilations.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        jb.fit(other, poor, solver=jb.BlockDescent())
        assert not compilations
        jax.jit(lambda x: x + 1)(1)
        assert compilations
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


@pytest.mark.parametrize(
    "build, cause",
    [
        (lambda: jb.BlockDescent("newton"), '"srivc" or "gn"'),
        (lambda: jb.BlockDescent(sweeps=0), "1 or more"),
        (lambda: jb.BlockDescent(blocks=1), "List the blocks"),
        (lambda: jb.Joint(tol=-1), "relative change"),
        (lambda: jb.Optax("adam"), "optax.adam"),
    ],
)
def test_bad_settings_name_their_cause(build, cause):
    with pytest.raises(ValueError, match=cause):
        build()
