"""Block coordinate descent in NumPy and SciPy: the yardstick for speed, and an oracle for tests.

It shares no code with jaxbcd. Filters are discrete transfer functions run by `lfilter`, which
lose digits above two poles a block. A block is `(theta, poles)`, theta = [a_1 … a_n, b_0 … b_m].
"""

import numpy as np
from scipy import linalg, signal

DT = 0.02
NOISE_STD = 0.5
# The two-block study of González et al. (2024), and the start that its figure 2 is run from.
SYSTEM = [(np.array([0.25, 0.25, 2.0]), 2), (np.array([0.01, 0.025, 1.0]), 2)]
START = [(np.array([0.27, 0.1, 1.7]), 2), (np.array([0.02, 0.024, 0.8]), 2)]


def num_den(block):
    """The polynomials of a block, highest power first."""
    theta, poles = block
    return theta[poles:][::-1], np.append(theta[:poles][::-1], 1.0)


def bank(numerators, den, x, dt):
    """Each row of `numerators`, as long as `den`, over `den`, applied to the held signal x."""
    order, monic = len(den) - 1, den / den[0]
    generator = np.eye(order + 1, k=-1)
    generator[0], generator[order] = np.append(-monic[1:], 1.0), 0.0
    transition = linalg.expm(generator * dt)
    direct = numerators[:, :1] / den[0]
    observe = numerators[:, 1:] / den[0] - direct * monic[1:]
    rows, poles = to_polynomials(
        transition[:order, :order], transition[:order, order:], observe, direct
    )
    return np.array([signal.lfilter(row, poles, x) for row in rows])


def from_pulse_response(a, b, c, d):
    """A leaner `signal.ss2tf`: a numerator is the denominator times the pulse response."""
    pulse, poles = [d[:, 0]], np.poly(a)
    for _ in range(len(a)):
        pulse.append(c @ b[:, 0])
        b = a @ b
    return [np.convolve(row, poles)[: len(poles)] for row in np.transpose(pulse)], poles


# `fits.py` also times the baseline with `from_pulse_response` in this place.
to_polynomials = signal.ss2tf


def simulate(block, u, dt):
    num, den = num_den(block)
    return bank(np.append(np.zeros(len(den) - len(num)), num)[None], den, u, dt)[0]


def take_step(block, u, target, dt, step):
    """One undamped `"gn"` or `"srivc"` step."""
    theta, poles = block
    num, den = num_den(block)
    powers = np.eye(poles + 1)[::-1]
    of_input = bank(powers[: len(num)], den, u, dt)
    padded = np.append(np.zeros(poles + 1 - len(num)), num)
    products = np.array([np.convolve(power, padded) for power in powers[1:]])
    instrument = np.concatenate([-bank(products, np.convolve(den, den), u, dt), of_input])
    regressor = instrument
    if step == "srivc":
        regressor = np.concatenate([-bank(powers[1:], den, target, dt), of_input])
    residual = target - theta[poles:] @ of_input
    return theta + np.linalg.solve(instrument @ regressor.T, instrument @ residual), poles


def reflect(block):
    """The block with its unstable poles mirrored."""
    theta, poles = block
    roots = np.roots(num_den(block)[1])
    if roots.real.max() < 0:
        return block
    den = np.poly(np.where(roots.real < 0, roots, -roots.conj())).real
    return np.append(den[-2::-1] / den[-1], theta[poles:]), poles


def descend(blocks, inputs, y, dt, step="srivc", sweeps=30, inner=10, tol=1e-10, order=None):
    """The fitted blocks, and the number of steps. Block i reads `inputs[i]`."""

    def settled(new, old):
        return np.linalg.norm(new - old) < tol * np.linalg.norm(old)

    blocks, steps = list(blocks), 0
    shares = [simulate(block, u, dt) for block, u in zip(blocks, inputs, strict=True)]
    for _ in range(sweeps):
        at_start = flatten(blocks)
        for i in range(len(blocks)) if order is None else order:
            target = y - sum(share for j, share in enumerate(shares) if j != i)
            for _ in range(inner):
                old, blocks[i] = (
                    blocks[i],
                    reflect(take_step(blocks[i], inputs[i], target, dt, step)),
                )
                steps += 1
                if settled(blocks[i][0], old[0]):
                    break
            shares[i] = simulate(blocks[i], inputs[i], dt)
        if settled(flatten(blocks), at_start):
            break
    return blocks, steps


def flatten(blocks):
    return np.concatenate([theta for theta, _ in blocks])


def realisation(seed, samples, additive=True):
    """The input of each block of `SYSTEM`, and a noisy output."""
    first, second, noise = np.random.default_rng(seed).standard_normal((3, samples))
    inputs = [first, first if additive else second]
    clean = sum(simulate(block, u, DT) for block, u in zip(SYSTEM, inputs, strict=True))
    return inputs, clean + NOISE_STD * noise
