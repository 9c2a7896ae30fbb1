"""A record that cannot give the plant is named for what it is, and a right model is left alone."""

import numpy as np
import oracle
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

import jaxbcd as jb

pytestmark = pytest.mark.filterwarnings("ignore::jaxbcd.FitWarning")
N, PLANT, MODE = 1000, ([2], [24, 10, 1]), ([0.16], [1, 0.02, 0.16])
K, SEEDS = np.arange(N), st.integers(0, 2**32 - 1)
INPUTS = {
    "steps": lambda rng: oracle.steps(rng, N, 10),
    "one step": lambda rng: 1.0 * (K >= 300),
    "white": lambda rng: rng.standard_normal(N),
    "slow": lambda rng: slow(rng, 0.95),
    "sweep": lambda rng: np.sin(K**2 / 3000),
}
CONTROLLERS = {"P": ([1], [1]), "PI": ([1.1, -1], [1, -1]), "PID": ([2.1, -3, 1], [1, -1])}


def slow(rng, pole):
    return signal.lfilter([np.sqrt(1 - pole**2)], [1, -pole], rng.standard_normal(N))


def sampled(plant):
    (b,), a, _ = signal.cont2discrete(plant, 1)
    return b, a


def respond(u, plant=PLANT):
    return signal.lfilter(*sampled(plant), u)


def closed_loop(controller, reference, disturbance):
    (b, a), (c, d) = sampled(PLANT), controller
    loop = np.polynomial.polynomial.polyadd(np.convolve(a, d), np.convolve(b, c))
    u = signal.lfilter(np.convolve(a, c), loop, reference - disturbance)
    return u, respond(u) + disturbance


def fit(u, y, orders=(2, 0), **options):
    return jb.fit(jb.Data(u, y, dt=1), orders, **options)


def said(result):
    return " ".join(result.notices)


@pytest.mark.parametrize("kind", INPUTS)
def test_swapped_columns_are_named_and_the_right_way_round_is_not(kind):
    rng = np.random.default_rng(0)
    y = respond(u := INPUTS[kind](rng))
    y += 0.03 * y.std() * rng.standard_normal(N)
    (notice,) = fit(y, u).notices
    assert "swapped" in notice and fit(u, y).notices == ()


@pytest.mark.parametrize("kind", CONTROLLERS)
@pytest.mark.parametrize("wait", [0, 1])
def test_a_loop_at_rest_shows_only_its_controller(kind, wait):
    num, den = CONTROLLERS[kind]
    controller = np.r_[np.zeros(wait), num] / (1 + wait), den
    u, y = closed_loop(controller, 0, slow(np.random.default_rng(1), 0.98))
    (notice,) = fit(u, y).notices
    assert "shows only" in notice and "controller" in notice


@pytest.mark.parametrize("kind", ["steps", "one step", "sweep"])
@pytest.mark.parametrize("wait", [0, 1])
def test_a_loop_whose_set_point_moves_shows_its_plant(kind, wait):
    rng, controller = np.random.default_rng(2), (np.r_[np.zeros(wait), 0.55, -0.5], [1, -1])
    result = fit(*closed_loop(controller, INPUTS[kind](rng), 0.03 * rng.standard_normal(N)))
    np.testing.assert_allclose(result.params, [10, 24, 2], rtol=0.1)
    assert "controller" not in said(result)


@pytest.mark.parametrize("kind", INPUTS)
def test_a_biased_input_is_not_blamed_on_feedback(kind):
    rng = np.random.default_rng(3)
    u, noise = INPUTS[kind](rng), 0.01 * rng.standard_normal(N)
    for plant in PLANT, ([0.2], [5, 1, 0]):
        notices = said(fit(u + 0.3, respond(u, plant) + noise))
        assert notices and "feedback" not in notices and "swapped" not in notices


@pytest.mark.slow
def test_a_shaker_test_is_not_blamed_on_feedback(measured):
    data = jb.read(measured / "flexible_structure.mat", inputs=[0, 1], output=[2, 3], rate=1024)
    notices = said(jb.fit(data, jb.Modal(14), offset=True, initial_state="estimate"))
    assert "depends on the input" in notices and "feedback" not in notices


@pytest.mark.parametrize("late", [0, 2])
def test_a_step_before_the_record_is_named(late):
    y = respond(np.ones(N + late))[late:] + 0.002 * np.random.default_rng(4).standard_normal(N)
    assert "before the first sample" in said(fit(np.ones(N), y + 20, offset=True))
    assert ("before the first sample" in said(fit(np.ones(N), y))) == (late > 0)


@pytest.mark.parametrize("structure", [(2, 2), jb.Modal(1)], ids=["orders", "modal"])
def test_a_right_model_under_an_unmeasured_force_misses_nothing(structure):
    u, *others = np.random.default_rng(5).standard_normal((41, N))
    pairs = zip(others[::2], others[1::2], strict=True)
    outputs = [respond(u + 0.05 * force, MODE) + 0.01 * sensor for force, sensor in pairs]
    assert sum("depends on the input" in said(fit(u, y, structure)) for y in outputs) <= 1
    echo = 0.01 * np.r_[np.zeros(7), u[:-7]]
    assert "depends on the input" in said(fit(u, outputs[0] + echo, structure))


def test_errors_that_a_random_walk_makes_too_small_get_a_notice():
    u, missed, silent = INPUTS["one step"](None), 0, 0
    for walk, sensor in np.random.default_rng(6).standard_normal((40, 2, N)):
        result = fit(u, respond(u) + 0.002 * walk.cumsum() + 0.02 * sensor, offset=True)
        misses = abs(result.params[2] - 2) > 2 * result.std[2]
        missed, silent = missed + misses, silent + (misses and not result.notices)
    assert missed >= 8 and silent <= 3


@given(SEEDS, st.floats(1, 3), st.floats(0.6, 0.99))
def test_a_fit_that_leaves_most_of_a_structured_output_is_not_silent(seed, size, pole):
    rng = np.random.default_rng(seed)
    y = respond(u := INPUTS["steps"](rng))
    result = fit(u, y + size * y.std() * slow(rng, pole))
    assert result.fit_percent > 50 or "explains little" in said(result)


def test_poles_that_select_kept_are_not_called_cancelled():
    rng = np.random.default_rng(7)
    y = respond(u := INPUTS["steps"](rng), ([2 * 4.5, 2], [60, 16, 1]))
    noise = rng.standard_normal(N)
    kept = []
    for level in np.geomspace(0.05, 0.4, 8):
        data = jb.Data(u, y + level * noise, dt=1)
        best = jb.select(data, [(1, 0), (2, 1)]).best
        if len(best.params) == 4 and "cancels" in said(jb.fit(data, (2, 1))):
            kept.append(said(best))
    assert kept and "cancels" not in "".join(kept)
