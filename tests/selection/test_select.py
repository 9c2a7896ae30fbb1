import itertools
import warnings

import numpy as np
import oracle
import pytest
from families import N, close_modes, draw, modes
from numpy.testing import assert_allclose
from scipy import signal

import jaxbcd as jb
from jaxbcd import Order
from jaxbcd._selection.scoring import Attempt, Criterion

LATE_LAG = jb.Model([jb.TransferFunction([3], [8, 1], 4.5)])


def logged(system, seed=0):
    """Cut from mid-run, with an offset."""
    rng = np.random.default_rng(seed)
    u = oracle.steps(rng, 500, 7)
    y = 20 + np.array(system.simulate(u, dt=1))
    return jb.Data(u, y + 0.03 * y.std() * rng.standard_normal(500), dt=1)[100:]


@pytest.mark.parametrize("family", [modes, close_modes])
def test_select_counts_the_modes(family):
    for seed in range(2):
        selection = jb.select(draw(family, seed)[1], zeros=0, max_modes=6)
        assert selection.best.converged and selection.rows[0].orders == (Order(2, 0),) * 4
        assert_allclose(selection.rows[0].bic, selection.best.bic)
        assert str(selection).splitlines()[1].startswith("4 × (2, 0)")


def test_select_does_not_take_a_slow_disturbance_for_modes():
    for seed in range(3):
        _, data = draw(modes, seed)
        drift = signal.lfilter([1], [1, -0.98], np.random.default_rng(seed + 50).standard_normal(N))
        disturbed = jb.Data(data.u, data.y + 0.3 * data.y.std() * drift / drift.std(), dt=1)
        assert len(jb.select(disturbed, zeros=0, max_modes=6).best.model.blocks) == 4


def test_select_ranks_candidates_by_bic_or_on_fresh_data():
    system, data = draw(modes, 2)
    candidates = [[(1, 0)] * 3, [(2, 0)] * 4]
    fresh = np.random.default_rng(9).standard_normal(N)
    validation = jb.Data(fresh, system.simulate(fresh, dt=1), dt=1)[N // 2 :]
    for selection in (
        jb.select(data, candidates),
        jb.select(data, candidates, validation=validation),
    ):
        assert [len(row.orders) for row in selection.rows] == [4, 3]
    assert selection.rows[0].validation_percent > 99 > selection.rows[0].fit_percent
    with pytest.raises(ValueError, match="candidates is empty"):
        jb.select(data, [])


def test_auto_turns_to_modes_and_drops_their_zeros():
    system = jb.Model.additive(oracle.mode(0.2, 0.03), oracle.mode(0.7, 0.02))
    best = jb.select(logged(system), "auto", max_modes=4).best
    assert [block.order for block in best.model.blocks] == [Order(2, 0)] * 2
    assert_allclose(best.modes().frequency, [0.2, 0.7], rtol=0.005)


def test_modes_are_counted_beside_a_rigid_body_and_behind_a_delay():
    mode = oracle.mode(0.5, 0.03)
    system = jb.Model.additive(
        jb.TransferFunction([0.02], [1, 0], 2.5), jb.TransferFunction(mode.num, mode.den, 2.5)
    )
    u, noise = np.random.default_rng(0).standard_normal((2, 600))
    data = jb.Data(u, system.simulate(u, dt=1) + 0.02 * noise, dt=1)
    best = jb.select(data, zeros=0, max_modes=2, delay=2.5, integrators=1).best
    assert np.all(abs(best.params - system.params) < 4 * best.std)


def test_listed_structures_share_a_solver_and_fit_as_they_would_alone(programs):
    data, options = logged(LATE_LAG), {"offset": True, "initial_state": "estimate"}
    candidates = [[(1, 0)], [Order(1, delay=(0, 9))], [Order(2, 0, delay=3)]]
    selection = jb.select(data, candidates, **options)
    assert programs.count("_levenberg_marquardt") <= 1
    alone = jb.fit(data, candidates[1], **options)
    assert_allclose(selection.best.params, alone.params, rtol=1e-7)
    assert_allclose(selection.best.std, alone.std, rtol=1e-6)
    assert_allclose(selection.best.simulate(data), alone.simulate(data), rtol=1e-7)


def test_an_interrupt_carries_the_best_model_so_far():
    lines = itertools.count()

    def interrupt(text):
        if next(lines) == 1:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt) as stop:
        jb.select(logged(LATE_LAG), "auto", progress=interrupt)
    assert stop.value.selection.best.fit_percent > 95 and "interrupted" in str(stop.value.selection)


def test_coloured_noise_buys_no_mode_and_a_real_one_is_kept():
    rng, samples = np.random.default_rng(3), 400
    u = rng.normal(size=samples)
    model = jb.Model([oracle.mode(0.2, 0.25)])
    mode = oracle.simulate(model, u, np.arange(400.0))
    criterion = Criterion((jb.Data(u, mode, 1),), None, False)

    def beats(larger, smaller):
        return criterion.beats(
            Attempt(model, None, 0, 12, larger), Attempt(model, None, 0, 6, smaller)
        )

    noise = signal.lfilter([1], [1, -0.95], rng.normal(size=samples))
    spectrum = np.fft.rfft(noise)
    spectrum[np.abs(spectrum).argmax()] = 0
    notched = np.fft.irfft(spectrum)
    fall = samples * np.log(np.mean(noise**2) / np.mean(notched**2))
    assert fall > 6 * np.log(samples)  # BIC falls for it.
    assert not beats(notched, noise)
    assert beats(0.1 * noise, 0.1 * noise + mode)


@pytest.mark.parametrize(
    "candidates, options, cause",
    [
        ("best", {}, '"auto"'),
        (None, {"zeros": 3}, "0 or 1"),
        ("auto", {"delay": [1, 2]}, "one for each"),
        ([[(1, 0)]], {"delay": 1}, "its own Order"),
    ],
)
def test_bad_arguments_name_their_cause(candidates, options, cause):
    with pytest.raises(ValueError, match=cause):
        jb.select(jb.Data(np.ones(50), np.ones(50), 1), candidates, **options)


def test_auto_goes_past_a_failed_structure_to_a_simpler_one():
    """On a short, rounded table, two poles and a delay find an alias, and two poles run off."""
    u = np.resize(np.repeat([0.5, 2.0], 7), 40)
    y = signal.lfilter([0, 0.5], [1, -0.75], u).round(4)
    (block,) = jb.select(jb.Data(u, y, 0.002), "auto").best.model.blocks
    assert block.order == Order(1, 0)
    assert_allclose([*block.num, block.den[0]], [2, -0.002 / np.log(0.75)], rtol=1e-4)


def level_after_a_step(seed):
    """An integrator of gain 0.01 and delay 10, whose valve goes from its balance at 40 to 50."""
    time = np.arange(600)
    level = 50 + 0.1 * np.maximum(time - 110, 0) + np.random.default_rng(seed).normal(0, 0.2, 600)
    return jb.Data(40 + 10.0 * (time >= 100), level, dt=1)


@pytest.mark.parametrize("seed", range(3))
def test_auto_does_not_take_a_delay_for_two_poles(seed):
    best = jb.select(level_after_a_step(seed), "auto", integrators=1, drift=True).best
    assert best.converged and best.model.blocks[0].order.poles < 2
    assert_allclose(best.model.blocks[0].num, 0.01, rtol=0.03)


@pytest.mark.parametrize("seed", range(3))
def test_no_more_outputs_are_excused_than_the_delay_explains(seed):
    """Without its drift this model is wrong, and fits only if the start is left out."""
    order = Order(2, integrators=1, delay=(0, 120))
    with warnings.catch_warnings(action="ignore", category=jb.FitWarning):
        result = jb.fit(level_after_a_step(seed), order, offset=True, initial_state="estimate")
    excused = result._evidence.unknowns - 8
    assert excused <= 1.25 * result.model.blocks[0].delay + 4


@pytest.mark.slow
def test_auto_drops_zeros_past_a_structure_that_they_make_singular():
    omega = 2 * np.pi * np.geomspace(10, 1e5, 300)
    exact = 300 * np.exp(-2e-5j * omega) / (1j * omega * (1 + 1e-3j * omega))
    for seed in range(3):
        noise = np.random.default_rng(seed).normal(size=(300, 2)) @ [0.01, 0.01j]
        frf = jb.FrequencyData(exact * (1 + noise), omega=omega, weight="relative")
        (block,) = jb.select(frf, "auto", integrators=1).best.model.blocks
        assert (block.order.poles, block.order.zeros) == (1, 0)
        assert_allclose(block.delay, 2e-5, rtol=1e-3)
