"""Random systems and their records, for the searches."""

import numpy as np
import oracle
from scipy import signal

import jaxbcd as jb
from jaxbcd import Model
from jaxbcd import TransferFunction as TF

N = 4000


def log_uniform(rng, low, high, size=None):
    return np.exp(rng.uniform(np.log(low), np.log(high), size))


def with_modes(rng, omegas):
    zetas, gains = log_uniform(rng, 0.005, 0.03, len(omegas)), rng.choice([-1, 1], len(omegas))
    return Model.additive(*map(oracle.mode, omegas, zetas, gains * log_uniform(rng, 0.5, 2, 4)))


def modes(rng):
    omegas = np.array([0.05, 0.15, 0.5, 1.2]) * log_uniform(rng, 0.7, 1.4, 4)
    return with_modes(rng, omegas), rng.standard_normal(N)


def close_modes(rng):
    omegas = np.outer([0.2, 0.8] * log_uniform(rng, 0.7, 1.4, 2), [1, rng.uniform(1.02, 1.05)])
    return with_modes(rng, omegas.ravel()), rng.standard_normal(N)


def high_order(rng):
    system, u = modes(rng)
    return system.combined(), u


def unlike_blocks(rng):
    """A lag, a mode, and a mode with a zero share one input, and a lag has a correlated one."""
    first, second = (oracle.mode(w, 0.05) for w in rng.permutation([0.1, 0.6]) * rng.uniform(1, 2))
    with_zero = TF(first.num[0] * np.array([first.den[0] ** 0.5, 0.3]), first.den)
    lags = (TF([np.sqrt(tau)], [tau, 1]) for tau in log_uniform(rng, 3, 60, 2))
    white = rng.standard_normal((N, 2)) + rng.standard_normal((N, 1))
    u = signal.lfilter([1], [1, -0.5], white, axis=0)
    return Model([second, with_zero, *lags], [0, 0, 0, 1]), u


def stiff(rng):
    taus = np.array([1.5, 20, 300]) * log_uniform(rng, 0.7, 1.4, 3)
    u = sum(oracle.steps(rng, N, clock) for clock in (2, 30, 400))
    return Model.additive(*(TF([1], [tau, 1]) for tau in taus)), u


def late_resonance(rng):
    block = oracle.mode(log_uniform(rng, 0.1, 1.5), log_uniform(rng, 0.02, 0.5))
    delayed = TF(block.num, block.den, rng.uniform(1, 800), delay_range=(0, 1000))
    return Model([delayed]), rng.standard_normal(N)


def late_and_non_minimum_phase(rng):
    den = np.convolve([log_uniform(rng, 3, 40), 1], oracle.mode(rng.uniform(0.1, 0.5), 0.2).den)
    block = TF([-rng.uniform(2, 20), 1], den, rng.uniform(1, 25), delay_range=(0, 30))
    return Model([block]), oracle.steps(rng, N, 5)


def draw(family, seed):
    rng = np.random.default_rng(seed)
    system, u = family(rng)
    clean = np.asarray(system.simulate(u, dt=1))
    return system, jb.Data(u, clean + 0.1 * clean.std() * rng.standard_normal(N), dt=1)


def inverse_response(rng):
    omega = log_uniform(rng, 0.05, 0.2)
    num, den = [-rng.uniform(0.3, 1.5) / omega, 1], oracle.mode(omega, rng.uniform(0.25, 1.5)).den
    return Model([TF(num, den, rng.uniform(3, 80), delay_range=(0, 100))]), oracle.steps(rng, N, 10)


def two_delays(rng):
    first, second = rng.permutation([rng.uniform(10, 35), rng.uniform(50, 90)])
    lag = TF(1, [log_uniform(rng, 10, 50), 1], first, delay_range=(0, 100))
    pair = TF(1, oracle.mode(log_uniform(rng, 0.07, 0.2), 0.6).den, second, delay_range=(0, 100))
    return Model.additive(lag, pair), oracle.steps(rng, N, 20)


def four_structures(rng):
    w = rng.permutation([0.03, 0.1, 0.35, 1.1]) * log_uniform(rng, 0.8, 1.25, 4)
    _, plain, second, third = (oracle.mode(omega, log_uniform(rng, 0.03, 0.3)) for omega in w)
    with_zero = TF(np.array(second.num) * [1.5 / w[2], 1], second.den)
    cubic = TF(np.array(third.num) * [-1 / w[3], 1], np.convolve(third.den, [1.5 / w[3], 1]))
    lag = TF(w[0] ** -0.5, [1 / w[0], 1])
    return Model.additive(lag, plain, with_zero, cubic), rng.standard_normal(N)


def ten_modes(rng):
    omegas = np.geomspace(0.04, 1.4, 10) * log_uniform(rng, 0.9, 1.1, 10)
    blocks = map(oracle.mode, omegas, log_uniform(rng, 0.005, 0.05, 10), rng.choice([-1, 2], 10))
    return Model.additive(*blocks), rng.standard_normal(N)
