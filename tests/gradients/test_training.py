"""`Optax` as a solver, and `parametrize` in a loop of one's own."""

from fractions import Fraction

import jax
import numpy as np
import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import least_squares
from scipy.signal import cont2discrete, lfilter

import jaxbcd as jb
from jaxbcd import TransferFunction

SAMPLES, DT = 400, 0.05
U, NOISE = np.random.default_rng(1).normal(size=(2, SAMPLES))
TRUTH, START = np.array([0.9, 0.35, 0.1, 2, 0.5]), np.array([1.0, 0.33, 0.08, 1.6, 0.7])
LBFGS, ADAM = jb.Optax(optax.lbfgs()), jb.Optax(optax.adam(0.02))


def block(params, time=1.0, gain=1.0):
    """Three poles and a zero, in other units of time and of the output."""
    den, num = np.r_[1, params[:3]] * time ** np.arange(4), params[3:] * time ** np.arange(2)
    return TransferFunction(gain * num[::-1], den[::-1])


def output(params):
    num, den, _ = cont2discrete((params[:2:-1], np.r_[params[2::-1], 1]), DT)
    return lfilter(num[0], den, U)


Y = output(TRUTH) + 0.1 * NOISE


def best(lower=0.0, upper=np.inf):
    tight = {"xtol": 1e-14, "ftol": 1e-14, "gtol": 1e-14, "jac": "3-point"}
    start = np.clip(START, lower, upper)
    return least_squares(lambda p: output(p) - Y, start, bounds=(lower, upper), **tight).x


def is_stable(den):
    """Routh's test in exact arithmetic."""
    row = [Fraction(float(value)) for value in den]
    while len(row) > 1 and min(row) > 0:
        ratio, padded = row[0] / row[1], [*row, 0]
        row = [padded[i + 1] - i % 2 * ratio * padded[i + 2] for i in range(len(row) - 1)]
    return min(row) > 0


@pytest.mark.parametrize("solver", [LBFGS, ADAM], ids=["lbfgs", "adam"])
class TestSolver:
    @pytest.mark.parametrize(("time", "gain"), [(1.0, 1.0), (1e-6, 1e9)])
    def test_reaches_the_minimum_in_any_units(self, solver, time, gain):
        result = jb.fit(jb.Data(U, gain * Y, DT * time), block(START, time, gain), solver=solver)
        assert result.converged
        np.testing.assert_allclose(
            result.params, jb.Model([block(best(), time, gain)]).params, 1e-6
        )

    def test_comes_to_rest_on_its_bounds(self, solver):
        bounds = {"a1[0]": (0.95, None), "gain[0]": (1.6, 1.9), "b1[0]": (0, 5)}
        result = jb.fit(jb.Data(U, Y, DT), block(START), solver=solver, bounds=bounds)
        expected = best([0.95, 0, 0, 1.6, 0], [np.inf, np.inf, np.inf, 1.9, 5])
        assert result.converged
        np.testing.assert_allclose(expected[[0, 3]], [0.95, 1.9])
        np.testing.assert_allclose(result.params, expected, 1e-6)

    def test_holds_a_fixed_coefficient(self, solver):
        result = jb.fit(jb.Data(U, Y, DT), block(START), solver=solver, fixed={"a2[0]": 0.36})
        lower, upper = np.zeros(5), np.full(5, np.inf)
        lower[1], upper[1] = 0.36, 0.36 + 1e-9
        assert result.converged and result.params[1] == 0.36
        np.testing.assert_allclose(result.params, best(lower, upper), 1e-6)

    def test_says_when_there_is_no_input(self, solver):
        with pytest.warns(jb.FitWarning, match="not excited"):
            result = jb.fit(jb.Data(0 * U, Y, DT), block(START), solver=solver)
        assert np.isfinite(result.params).all()


def test_a_loop_of_ones_own_reaches_the_minimum():
    data, optimizer = jb.Data(U, Y, DT), optax.adam(0.02, eps=1e-12)
    coordinates, to_model = jb.parametrize(block(START), data)

    @jax.jit
    def step(coordinates, state):
        gradient = jax.grad(lambda at: jb.cost(to_model(at), data))(coordinates)
        updates, state = optimizer.update(gradient, state)
        return coordinates + updates, state

    state = optimizer.init(coordinates)
    for _ in range(300):
        coordinates, state = step(coordinates, state)
    np.testing.assert_allclose(jax.jit(to_model)(coordinates).params, best(), 1e-4)


def test_coordinates_are_free_of_units_and_scaled_to_the_output():
    steps = 0.01 * np.r_[np.zeros((1, 5)), np.eye(5)]
    plain, odd = (
        jax.vmap(jb.parametrize(block(TRUTH, time, gain), jb.Data(U, gain * Y, DT * time))[1])(
            steps
        )
        for time, gain in [(1.0, 1.0), (1e-6, 1e9)]
    )
    params = np.asarray(plain.params)
    units = [1e-6, 1e-12, 1e-18, 1e9, 1e3]
    np.testing.assert_allclose(odd.params / np.array(units), params, 1e-9)
    np.testing.assert_allclose(params[0], TRUTH, 1e-12)
    moves = [np.linalg.norm(output(p) - output(TRUTH)) / np.std(Y) / SAMPLES**0.5 for p in params]
    np.testing.assert_allclose(moves[1:], 0.01, rtol=0.2)


@pytest.fixture(scope="module")
def of_high_order():
    """In float32, where rounding threatens stability most. The start is unstable."""
    modes = [[1, 0.6, 1], [1 / 9, 0.03, 1], [1 / 49, 0.03, 1], [1 / 225, 0.003, 1]]
    eighth = np.poly(np.concatenate([np.roots(mode) for mode in modes]))
    model = jb.Model.additive(
        TransferFunction([1], eighth),
        TransferFunction([1], np.poly([-1, -2, 3, -4, -5]), 0.2, delay_range=(0.125, 0.25)),
    )
    _, to_model = jb.parametrize(model, jb.Data(np.float32(U), np.float32(Y), DT))
    return jax.jit(jax.vmap(to_model))


@given(seed=st.integers(0, 2**32), size=st.sampled_from([0, 0.1, 1, 10, 1e6]))
def test_any_coordinates_give_a_stable_model(of_high_order, seed, size):
    models = of_high_order(np.float32(size * np.random.default_rng(seed).normal(size=(20, 16))))
    assert all(is_stable(den) for part in models.blocks for den in np.asarray(part.den))
    assert np.all(np.abs(models.blocks[1].delay - 0.1875) <= 0.0625 + 1e-7)


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match="optax.adam"):
        jb.Optax(optax.adam)
    with pytest.raises(ValueError, match="steps"):
        jb.Optax(optax.adam(0.1), steps=0)
    with pytest.raises(ValueError, match="5 parameters"):
        jb.parametrize(block(START), jb.Data(U, Y, DT))[1](np.zeros(4))
