import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import signal

import jaxbcd as jb

DT, N = 0.05, 203
T = DT * np.arange(N)
U = np.random.default_rng(0).standard_normal(N)
seeds = st.integers(0, 2**32 - 1)


def close(actual, expected, tolerance=1e-10):
    assert_allclose(actual, expected, rtol=0, atol=tolerance * np.abs(expected).max())


@pytest.mark.parametrize("hold", ["zoh", "foh"])
@pytest.mark.parametrize("poles", [1, 2, 5, 8])
@given(seed=seeds, spare=st.integers(0, 8))
def test_matches_lsim(hold, poles, seed, spare):
    block = oracle.random_block(np.random.default_rng(seed), poles, max(poles - spare, 0))
    _, expected, _ = signal.lsim((block.num, block.den), U, T, interp=hold == "foh")
    close(jb.Model([block]).simulate(U, dt=DT, hold=hold), expected)


@pytest.mark.parametrize(
    "num, den",
    [([1], np.poly([-2.0] * 5)), ([1, 3], [1, 0, 0]), ([2, 1, 5], [1, 0, 9]), ([1], [1, -0.3])],
    ids=["repeated", "integrators", "undamped biproper", "unstable"],
)
def test_awkward_poles_match_lsim(num, den):
    _, expected, _ = signal.lsim((num, den), U, T, interp=False)
    close(jb.Model([jb.TransferFunction(num, den)]).simulate(U, dt=DT), expected)


def test_blocks_of_any_order_and_wiring_add_up():
    rng = np.random.default_rng(1)
    gain = jb.TransferFunction([0.7], [1])
    blocks = [oracle.random_block(rng, 3, 1), gain, oracle.random_block(rng, 1, 0)]
    u = rng.standard_normal((N, 3))
    expected = 0.7 * u[:, 0] + oracle.simulate(jb.Model(blocks[::2], inputs=[2, 0]), u, T)
    close(jb.Model(blocks, inputs=[2, 0, 0]).simulate(u, dt=DT), expected)


@pytest.mark.parametrize("hold", ["zoh", "foh"])
@pytest.mark.parametrize("uneven", [False, True])
@given(seed=seeds, samples_late=st.sampled_from([0.3, 1.0, 3.0, 7.6, 500.0]))
def test_delays_and_uneven_time_are_exact(hold, uneven, seed, samples_late):
    rng = np.random.default_rng(seed)
    block = oracle.random_block(rng, 2, 2)
    model = jb.Model([jb.TransferFunction(block.num, block.den, samples_late * DT)])
    t = np.cumsum(rng.uniform(0.2, 3, N)) * DT if uneven else T
    expected = oracle.simulate(model, U, t, hold)
    assert_allclose(model.simulate(U, t=t, hold=hold), expected, atol=1e-10)


def test_periodic_input_gives_the_steady_state():
    block = jb.TransferFunction([0.3, 1], [0.25, 0.25, 1], delay=0.123)
    omega = 2 * np.pi / (N * DT) * np.array([0, 3, 40])
    waves = np.exp(1j * (omega * T[:, None] + [0, 1, 2]))
    gains = signal.freqs(block.num, block.den, omega)[1] * np.exp(-0.123j * omega)
    simulated = jb.Model([block]).simulate(waves.real.sum(1), dt=DT, hold="periodic")
    close(simulated, (waves * gains).real.sum(1))


@given(seed=seeds, exponent=st.integers(-9, 9))
def test_the_unit_of_time_does_not_matter(seed, exponent):
    block, stretch = oracle.random_block(np.random.default_rng(seed), 8, 8), 10.0**exponent
    powers = stretch ** np.arange(8.0, -1, -1)
    stretched = jb.Model([jb.TransferFunction(block.num * powers, block.den * powers)])
    close(stretched.simulate(U, dt=DT * stretch), jb.Model([block]).simulate(U, dt=DT))


@pytest.mark.parametrize("tau", [1e-12, 1e-5, 1e9])
def test_extreme_time_constants_keep_their_digits(tau):
    step = jb.Model([jb.TransferFunction([1], [tau, 1])]).simulate(np.ones(N), dt=DT)
    close(step, -np.expm1(-T / tau), 1e-12)


def test_second_derivatives_match_differences():
    model = jb.Model([oracle.random_block(np.random.default_rng(2), 3, 3)])

    def energy(point):
        simulated = model.with_params(model.params * point[:7]).simulate(U**2 + point[7] * U, dt=DT)
        return jnp.sum(simulated**2)

    point, slope = np.ones(8), jax.jit(jax.grad(energy))
    differences = [(slope(point + h) - slope(point - h)) / 2e-6 for h in 1e-6 * np.eye(8)]
    close(jax.jit(jax.hessian(energy))(point), np.array(differences), 1e-7)
