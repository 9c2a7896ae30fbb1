"""Traced, a long plain record is judged without forming its slopes. That must not show."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal

import jaxbcd as jb

SAMPLES, DEN = 2101, [9, 1.5, 1]
START = jb.Model([jb.TransferFunction([1.5], [8, 2, 1])])
NOISE = np.random.default_rng(0).standard_normal((3, SAMPLES))


def respond(params, u):
    (b,), a, _ = signal.cont2discrete((params[2:], [params[1], params[0], 1]), 1)
    return signal.lfilter(b, a, u)


def fit(u, y):
    return jb.fit(jb.Data(u, y, dt=1), START)


def assert_same(traced, known):
    assert traced.status == known.status and traced.notices == known.notices
    for ours, theirs in zip(jax.tree.leaves(traced), jax.tree.leaves(known), strict=True):
        assert_allclose(ours, theirs, rtol=1e-6, atol=1e-9)


traced_fit = jax.jit(fit)
RECORDS = {
    "white": (NOISE[0], 0.1 * NOISE[1]),
    "coloured": (NOISE[0], signal.lfilter([0.1], [1, -0.7], NOISE[1])),
    "drift": (NOISE[0], 0.1 * NOISE[1] + np.linspace(-0.1, 0.1, SAMPLES)),
    "step": (1.0 * (np.arange(SAMPLES) > 9), 0.01 * NOISE[1]),
}


@pytest.mark.parametrize("case", RECORDS)
def test_the_result_is_that_of_formed_slopes(case):
    u, noise = RECORDS[case]
    y = respond([1.5, 9, 2], u) + noise
    assert_same(traced_fit(u, y), fit(u, y))


def test_the_errors_are_those_of_differences_of_scipy():
    u, noise = RECORDS["white"]
    y = respond([1.5, 9, 2], u) + noise
    result = traced_fit(u, y)
    params = np.asarray(result.params)
    slopes = np.array([respond(params + h, u) - respond(params - h, u) for h in 1e-5 * np.eye(3)])
    variance = np.sum((y - respond(params, u)) ** 2) / (SAMPLES - 3)
    expected = np.sqrt(variance * np.diag(np.linalg.inv(slopes @ slopes.T / 4e-10)))
    assert_allclose(result.std, expected, rtol=1e-6)


def test_one_sinusoid_is_still_too_little():
    u = np.sin(0.3 * np.arange(SAMPLES))
    result = traced_fit(u, respond([1.5, 9, 2], u) + 0.01 * NOISE[1])
    assert result.status == jb.Status.NOT_EXCITED


@pytest.mark.slow
@pytest.mark.parametrize("hold", ["zoh", "foh"])
def test_two_inputs_with_a_delay_and_their_gradient(hold):
    late = jb.TransferFunction([2], DEN, 2.6, delay_range=(0, 8))
    system, u = jb.Model.miso(late, jb.TransferFunction([1], [3, 1])), NOISE[:2].T
    y = system.simulate(u, 1, hold=hold) + 0.1 * NOISE[2]

    def fitted(change):
        return jb.fit(jb.Data(u + change * u[::-1], y + change * y**2, dt=1, hold=hold), system)

    def total(change):
        result = fitted(change)
        return result.params.sum() + 100 * result.std.sum(), result

    slope, result = jax.jit(jax.grad(total, has_aux=True))(0.0)
    assert_same(result, fitted(0.0))
    assert_allclose(slope, (total(1e-5)[0] - total(-1e-5)[0]) / 2e-5, rtol=1e-5)
