"""The automatic choice on time records. SciPy simulates them, and they share one length."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import signal

import jaxbcd as jb
from jaxbcd._base.arrays import on_host
from jaxbcd._objective import pose, prediction
from jaxbcd._selection.widening import Capacity, Widened

N = 500
TIME = np.arange(N)
SWING = np.repeat(np.random.default_rng(0).choice([-2.0, 2.0], 40), 20)
LAG = [2.0], [30, 1], 6.5


def response(path, u):
    """Held at a period of 1, with the delay in halves."""
    num, den, delay = path
    (b,), a, _ = signal.cont2discrete((num, den), 0.5)
    return signal.lfilter(b, a, np.r_[np.zeros(int(2 * delay)), np.repeat(u, 2)])[: 2 * len(u) : 2]


def step(first):
    return 5.0 * (first <= TIME)


def logged(u, y, level=40, share=0.02):
    noise = np.random.default_rng(1).standard_normal(y.shape)
    return jb.Data(level + u, 100 + y + share * y.std(axis=0) * noise, dt=1)[-N:]


def assert_is(block, path):
    num, den, delay = path
    assert (len(block.num), len(block.den), bool(block.order.delay)) == (
        len(num),
        len(den),
        bool(delay),
    )
    assert_allclose([*block.num, *block.den], [*num, *den], rtol=0.1)
    assert_allclose(block.delay, delay, atol=1)


def test_an_early_step_is_not_taken_for_the_initial_state(programs):
    selection = jb.select(logged(step(3), response(LAG, step(3))), "auto")
    best = selection.best
    assert best.converged and (best.initial_state, best.drift) == ("steady", 0)
    assert np.all(abs(best.params - np.array([30, 2, 6.5])) < 4 * best.std)
    assert len(selection.rows) > 8 and not selection.stages
    assert programs.count("_levenberg_marquardt") <= 1


@pytest.mark.parametrize(("first", "zero"), [(25, -15), (65, -42)])
def test_a_delayed_jump_from_zero_is_not_taken_for_the_step(first, zero):
    path, u = ([zero, 1], [620, 56, 1], 0), step(first)
    assert_is(jb.select(logged(u, response(path, u)), "auto").best.model.blocks[0], path)


@pytest.mark.parametrize(
    ("path", "u"),
    [
        (([-50, 2], [400, 50, 1], 0), step(40)),
        (([0.04], [1, 0], 12.5), SWING[:N] * (TIME > 30)),
        (([2], [30, 1], 150), step(20)),
    ],
    ids=["inverse response", "level", "long delay"],
)
def test_the_structure_is_the_true_one(path, u):
    best = jb.select(logged(u, response(path, u)), "auto").best
    assert best.converged
    assert_is(*best.model.blocks, path)


def test_the_start_and_the_drift_are_found():
    def choice(*record):
        best = jb.select(logged(*record), "auto").best
        assert_is(*best.model.blocks, LAG)
        return best

    settled, heater = SWING[:N] * (TIME > 30), 5 + SWING[:N]
    assert choice(heater, response(LAG, heater), 0).initial_state == "zero"
    assert choice(SWING[:640], response(LAG, SWING[:640])).initial_state == "estimate"
    drifting = choice(settled, response(LAG, settled) + 0.004 * TIME)
    assert drifting.drift == pytest.approx(0.004, rel=0.05)


def test_options_that_were_given_hold():
    u = SWING[:N] * (TIME > 30)
    data = logged(u, response(([0.04], [1, 0], 2.5), u))
    given = {"initial_state": "estimate", "integrators": 1, "delay": 2.5, "zeros": 0}
    selection = jb.select(data, "auto", drift=True, **given)
    assert selection.best.initial_state == "estimate" and selection.best.drift_std > 0
    orders = {order for row in selection.rows for order in row.orders}
    assert {(o.integrators, o.zeros, o.delay) for o in orders} == {(1, 0, 2.5)} and len(orders) > 1


def test_a_slight_curvature_buys_no_drift_zero_or_integrator():
    """A heater whose gain falls by a tenth as it warms."""
    u = 5 + SWING[:N]
    y = response(([2.0], [100, 1], 6.5), u)
    best = jb.select(logged(u, y - 0.01 * y**2, 0, 0.002), "auto").best
    (block,) = best.model.blocks
    assert (block.order.zeros, block.order.integrators, best.drift) == (0, 0, 0)
    assert best.initial_state == "zero" and 1.6 < block.num[0] < 2


def test_outputs_that_do_not_ring_get_a_model_for_each_path():
    u, paths = SWING[:N] * (TIME > 30), [LAG, ([-1.0], [12, 1], 15)]
    data = logged(u, np.transpose([response(path, u) for path in paths]))
    selection = jb.select(data, "auto")
    best = selection.best
    assert best.converged and best.model.outputs == (0, 1) and "Output 1" in str(selection)
    for block, path in zip(best.model.blocks, paths, strict=True):
        assert_is(block, path)
    assert_allclose(jb.validate(best, data).fit_percents, best.fit_percents)
    held = jb.select(data, "auto", fixed={"gain[1]": -1.0}).best
    assert held.model.blocks[1].num.tolist() == [-1] and held.model.blocks[0].num[0] > 1.9
    with pytest.raises(ValueError, match=r"gain\[2\]"):
        jb.select(data, "auto", fixed={"gain[2]": 1})


@pytest.mark.slow
def test_outputs_that_ring_share_their_modes():
    u = np.random.default_rng(2).standard_normal(N)
    modes = [response(([w * w], [1, 0.04 * w, w * w], 0), u) for w in (0.3, 0.8)]
    best = jb.select(logged(u, np.transpose(modes) @ [[1, 2], [1, -1]]), "auto", max_modes=4).best
    assert isinstance(best.model, jb.ModalModel)
    assert_allclose(best.modes().frequency, [0.3, 0.8], rtol=1e-3)


@given(
    st.sampled_from(["zero", "steady", "estimate"]),
    st.sampled_from([([2], [30, 1]), ([3, 1], [8, 1, 0]), ([0.1], [1, 0])]),
    st.floats(0, 20),
)
def test_a_widened_problem_has_the_output_of_the_plain_one(state, fraction, delay):
    model, u = jb.Model([jb.TransferFunction(*fraction, round(2 * delay) / 2)]), 3 + SWING[:N]
    problem, units = pose(on_host(model), (on_host(jb.Data(u, 0 * u, dt=1)),), 1, state)
    wide = Widened.of(problem, Capacity(2, 3, 2, True, 2, "estimate"))
    x = wide.vector(units.vector(on_host(model)))
    (output,) = wide.problem.each(lambda record: prediction(wide.problem, x, record))
    expected = response((*fraction, round(2 * delay) / 2), u - u[0] * (state != "zero"))
    if state == "estimate" and model._integrates:
        # The first input is no balance, and goes on being integrated.
        expected += signal.lsim(([fraction[0][-1]], fraction[1]), 0 * u + u[0], TIME)[1]
    assert_allclose(units.output * output[0, -N:], expected, atol=1e-7)


def rate_loop(seed):
    """100 / (s (0.02 s + 1)), three samples late, under PI control. It follows a chirp in gusts."""
    rng, dt = np.random.default_rng(seed), 0.002
    reference = signal.chirp(dt * np.arange(2000), 0.5, 4, 40, "log", phi=-90)
    (b,), a, _ = signal.cont2discrete(([100], [0.02, 1, 0]), dt)
    b, a, c, d = np.r_[0, 0, 0, b], np.r_[a, 0, 0, 0], [0.2, dt / 2 - 0.2], [1, -1]

    def through(first, second, x):
        return signal.lfilter(np.convolve(first, second), np.convolve(a, d) + np.convolve(b, c), x)

    noise = 0.02 * rng.standard_normal(2000)
    gust = signal.lfilter([0.002], [1, -0.98], rng.standard_normal(2000))
    u = through(a, c, reference - noise) - through(b, c, gust)
    y = through(b, c, reference) + through(a, d, noise) + through(b, d, gust)
    return jb.Data(u, y, dt=dt, reference=reference)


def test_a_chirp_finds_a_rate_loop_and_its_fit_is_not_spoilt_by_the_gusts():
    for data in map(rate_loop, range(4)):
        result = jb.fit(data, jb.Order(1, 0, 1, (0, 0.03)))
        assert result.converged and result.fit_percent > 85
        assert_allclose(result.params, [0.02, 100, 0.006], rtol=0.1)
        assert jb.validate(result, data).fit_percent == pytest.approx(result.fit_percent)
    y, simulated = np.asarray(data.y), np.asarray(result.simulate(data))
    assert np.std(y - simulated) > 3 * (1 - result.fit_percent / 100) * y.std()
    # The observer's error, by SciPy.
    pole, changes = np.exp(-np.diff(simulated).std() / y.std()), np.diff(y - simulated)
    error = signal.lfilter([1], [1, -pole], changes - changes.mean())
    assert result.fit_percent == pytest.approx(100 * (1 - error.std() / y.std()), abs=0.02)


@pytest.mark.slow
def test_auto_finds_a_rate_loop():
    for data in map(rate_loop, range(3)):
        best = jb.select(data, "auto").best
        assert best.converged and best.iterations < 50 and best.fit_percent > 85
        assert_allclose(best.params, [0.02, 100, 0.006], rtol=0.1)


@pytest.mark.slow
def test_a_board_with_two_heaters_gets_its_gains(measured):
    table = np.loadtxt(measured / "tclab.csv", delimiter=",", skiprows=1)
    best = jb.select(jb.Data(table[:, 1:3], table[:, 3:], dt=3), "auto").best
    assert best.converged and best.initial_state == "zero" and best.fit_percents[0] > 97.9
    assert all(not b.order.zeros and not b.integrators for b in best.model.blocks)
    assert best.model.blocks[0].num[0] == pytest.approx(0.611, rel=0.03)
