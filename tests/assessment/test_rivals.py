"""Where another explanation is as good, or the model misses something, the result says so."""

import numpy as np
import oracle
import pytest
from numpy.testing import assert_allclose

import jaxbcd as jb
from jaxbcd import Model, Order
from jaxbcd import TransferFunction as TF

pytestmark = pytest.mark.filterwarnings("ignore::jaxbcd.FitWarning")
N, FREE = 1000, {"offset": True, "initial_state": "estimate"}


def logged(system, u, noise=0.01, seed=0):
    y = np.array(system.simulate(u, dt=0.1))
    return jb.Data(u, y + noise * np.random.default_rng(seed).standard_normal(len(y)), dt=0.1)


def says(result, words):
    return any(words in notice for notice in result.notices)


def steps(seed=1, clock=10, samples=N):
    return oracle.steps(np.random.default_rng(seed), samples, clock)


def test_a_delay_under_a_square_wave_is_known_only_up_to_half_a_period():
    u = np.where(np.arange(3000) // 20 % 2, 1.0, -1.0)
    data = logged(Model([TF(2, [2, 3, 1], 1)]), u)[2000:]
    result = jb.fit(data, [Order(2, delay=(0, 10))], **FREE)
    assert says(result, "periodic: it repeats, or changes sign, every 2.")
    assert_allclose(abs(result.params[:3]), [3, 2, 2], rtol=0.25)
    assert not says(jb.fit(data, [Order(2, delay=(0, 1.9))], **FREE), "periodic")


def test_a_small_zero_may_be_on_either_side():
    system = Model([TF([0.04, 1], [1, 0.6, 1], 2, delay_range=(0, 5))])
    result = jb.fit(logged(system, steps(), noise=0.01), [system.blocks[0].order])
    (rival, cost), *_ = result.runners_up
    assert says(result, "quite different model") and 0 < (cost / result.cost - 1) * N < 10
    assert rival.params[3] * result.params[3] < 0
    assert_allclose(cost, jb.cost(rival, logged(system, steps(), noise=0.01)), rtol=1e-3)


def test_a_clear_minimum_has_runners_up_and_no_notice():
    system = Model([TF([-0.5, 1], [1, 0.6, 1], 1, delay_range=(0, 10))])
    result = jb.fit(logged(system, steps()), [system.blocks[0].order])
    assert_allclose(result.params, system.params, rtol=0.01)
    assert result.notices == () and result.runners_up[0][1] > 1.1 * result.cost


@pytest.mark.parametrize("gap", [0, 1e-3])
def test_collinear_inputs_are_named(gap):
    u = np.c_[steps(), 2 * steps() + gap * steps(2)]
    result = jb.fit(logged(Model.miso(TF(1, [2, 1]), TF(1, [0.2, 0.2, 1])), u), [(1, 0), (2, 0)])
    assert says(result, "Inputs 0 and 1 are collinear")


def test_an_input_that_hardly_moves_is_collinear_with_the_offset():
    u = 50 + 0.002 * steps()
    result = jb.fit(logged(Model([TF(1, [2, 1])]), np.r_[u, u])[N:], [(1, 0)], **FREE)
    assert says(result, "cannot separate the gain of block 0 from the offset")


def test_real_poles_that_blocks_could_trade_are_named():
    system = Model.additive(TF(1, [5, 1]), TF([-1, 2], [0.1, 1.1, 1]))
    assert says(
        jb.fit(logged(system, steps(clock=3), 1e-3), [(1, 0), (2, 1)]), "exchange real poles"
    )


@pytest.mark.parametrize(
    "system",
    [
        Model([TF(2, [0.3, 2.15, 1])]),
        Model([TF(2, [2, 1], 0.1)]),
        Model.additive(TF(2, [2, 1]), TF(0.004, [0.01, 0.002, 1])),
        Model.additive(TF(2, [2, 1]), TF(0.01, [1], 4)),
    ],
    ids=["a pole", "a delay", "a weak mode", "an echo"],
)
@pytest.mark.parametrize("start", [[(1, 0)], TF(1, [1, 1])], ids=["orders", "model"])
def test_a_residual_that_depends_on_the_input_is_not_covered(system, start):
    data = logged(system, np.random.default_rng(3).standard_normal(N), noise=0.02)
    assert says(jb.fit(data, start), "standard errors do not cover that")
    assert jb.fit(logged(Model([TF(2, [2, 1])]), data.u, noise=0.02), start).notices == ()


@pytest.mark.slow
def test_the_heater_kit_warming_up_hides_its_gain_behind_the_state(measured):
    data = jb.read(measured / "tclab.csv", inputs=[1, 2], output=3)
    orders = [Order(2, delay=(0, 120)), Order(1, delay=(0, 120))]
    assert says(jb.fit(data, orders, **FREE), 'initial_state="zero"')
    assert abs(jb.fit(data, orders, offset=True).params[2] - 0.611) < 0.15
