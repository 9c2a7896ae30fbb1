"""Random ordinary experiments for `reliability.py`, simulated by SciPy alone.

All time records have one length and all responses one count of lines, so that they share programs.
"""

from typing import NamedTuple

import numpy as np
from scipy import signal

SAMPLES, PAST, LINES = 800, 400, 160
# A delay is a whole number of these parts of a sample.
PARTS = 4


class Path(NamedTuple):
    """From one input. `band` is where the experiment should tell its response."""

    num: np.ndarray
    den: np.ndarray
    delay: float
    band: tuple[float, float]

    @property
    def parameters(self):
        return len(self.num) + len(np.trim_zeros(self.den)) - 1 + (self.delay > 0)

    def at(self, omega):
        s = 1j * omega
        return np.polyval(self.num, s) / np.polyval(self.den, s) * np.exp(-s * self.delay)

    def respond(self, u):
        """To an input that is held for a period of 1."""
        (b,), a, _ = signal.cont2discrete((self.num, self.den), 1 / PARTS)
        fine = np.r_[np.zeros(round(PARTS * self.delay)), np.repeat(u, PARTS)]
        return signal.lfilter(b, a, fine)[: PARTS * len(u) : PARTS]


def log_uniform(rng, low, high):
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def gain(rng):
    return rng.choice([-1, 1]) * log_uniform(rng, 0.1, 30) * np.ones(1)


def dead_time(rng, longest):
    """Two plants in three have one."""
    return round(PARTS * rng.uniform(1, longest)) / PARTS * (rng.random() < 2 / 3)


def mode(omega, damping):
    return np.array([omega**-2, 2 * damping / omega, 1])


def sum_of_modes(rng, omegas, power=0):
    num, den = np.zeros(1), np.ones(1)
    for omega in omegas:
        own = mode(omega, log_uniform(rng, 0.015, 0.08))
        size = rng.choice([-1, 1]) * rng.uniform(0.4, 1) * np.eye(1, power + 1)[0] / omega**power
        num, den = np.polyadd(np.convolve(num, own), np.convolve(size, den)), np.convolve(den, own)
    return gain(rng) * np.trim_zeros(num, "f"), den


def lag(rng):
    tau = log_uniform(rng, 6, 60)
    return Path(gain(rng), np.array([tau, 1]), dead_time(rng, tau), (0.1 / tau, 2 / tau))


def two_lags(rng):
    tau = log_uniform(rng, 12, 50)
    den = np.convolve([tau, 1], [tau * rng.uniform(0.15, 0.8), 1])
    return Path(gain(rng), den, dead_time(rng, tau / 2), (0.1 / tau, 2 / tau))


def lags_and_a_zero(rng):
    """An inverse response, or an overshoot."""
    tau = log_uniform(rng, 12, 40)
    zero = rng.choice([-rng.uniform(0.3, 1), rng.uniform(1.8, 3)]) * tau
    den = np.convolve([tau, 1], [tau * rng.uniform(0.2, 0.6), 1])
    return Path(gain(rng) * [zero, 1], den, 0, (0.1 / tau, 2 / tau))


def oscillator(rng):
    omega = log_uniform(rng, 0.05, 0.3)
    den = mode(omega, log_uniform(rng, 0.08, 0.7))
    return Path(gain(rng), den, dead_time(rng, 1 / omega), (omega / 10, 1.5 * omega))


def integrator(rng):
    """Half of them have a lag too."""
    den = [rng.uniform(4, 12), 1, 0] if rng.random() < 0.5 else [1.0, 0]
    return Path(gain(rng) / 50, np.array(den), dead_time(rng, 12), (0.01, 0.08))


def two_modes(rng):
    omegas = log_uniform(rng, 0.1, 0.3) * np.array([1, rng.uniform(1.8, 3.5)])
    return Path(*sum_of_modes(rng, omegas), 0, (omegas[0] / 3, 1.3 * omegas[1]))


def step(rng, path):
    return 1.0 * (np.arange(-PAST, SAMPLES) >= rng.integers(10, 200))


def bumps(rng, path):
    """An operator's few moves, up and down."""
    times = np.cumsum(rng.integers(60, 200, 20)) - rng.integers(0, 50)
    levels = np.r_[0, (-1) ** np.arange(20) * rng.uniform(0.4, 1, 20)]
    return levels[np.searchsorted(times, np.arange(-PAST, SAMPLES))]


def binary(rng, path):
    clock = max(round(rng.uniform(0.5, 1.5) / path.band[1]), 1)
    return np.repeat(rng.choice([-1.0, 1], PAST + SAMPLES), clock)[: PAST + SAMPLES]


def random(rng, path):
    pole = np.exp(-rng.uniform(1, 4) * path.band[1])
    return signal.lfilter([np.sqrt(1 - pole**2)], [1, -pole], rng.standard_normal(PAST + SAMPLES))


def sweep(rng, path):
    low, high = np.array(path.band) * [0.7, 1.5] / (2 * np.pi)
    return np.r_[np.zeros(PAST), signal.chirp(np.arange(SAMPLES), low, SAMPLES, high, phi=-90)]


ANY_INPUT = (step, bumps, binary, random, sweep)
# The plant of each input, and the signals that an engineer would test it with.
TIME_RECORDS = {
    "a lag": ([lag], ANY_INPUT),
    "two lags": ([two_lags], ANY_INPUT),
    "two lags and a zero": ([lags_and_a_zero], ANY_INPUT),
    "an oscillator": ([oscillator], ANY_INPUT),
    "an integrator": ([integrator], (bumps, binary)),
    "two modes": ([two_modes], (binary, random, sweep)),
    "two inputs": ([lag, lag], (bumps, binary)),
}


def time_record(rng, name):
    """About an operating point, from rest or from mid-run; at 20 to 40 dB; at times with drift."""
    plants, drives = TIME_RECORDS[name]
    paths, drive = [plant(rng) for plant in plants], rng.choice(drives)
    paths = [path._replace(num=path.num / abs(path.num[-1])) for path in paths[:-1]] + paths[-1:]
    u = np.array([drive(rng, path) for path in paths])
    u[:-1] *= abs(paths[-1].num[-1]) * rng.uniform(0.5, 2)
    if rng.random() < 0.5:
        u[:, : PAST + 10] *= drive is sweep
    y = sum(path.respond(row) for path, row in zip(paths, u, strict=True))[PAST:]
    noise = signal.lfilter([1], [1, -rng.choice([0, 0, 0.5, 0.9])], rng.standard_normal(SAMPLES))
    # An integrator's output wanders, so its noise is set against its changes.
    size = y.std() if paths[0].den[-1] else 30 * np.diff(y).std()
    y += size * log_uniform(rng, 0.01, 0.1) * noise / noise.std()
    if drive is not step and rng.random() < 0.15:
        y += size * rng.uniform(-1, 1) * np.linspace(0, 1, SAMPLES)
    levels = rng.uniform(-50, 50, len(u) + 1) * (rng.random() < 0.7)
    return paths, {"u": u[:, PAST:].T + levels[1:], "y": y + size * levels[0], "dt": 1.0}


def low_pass(rng):
    design = rng.choice([signal.butter, signal.bessel])
    num, den = design(int(rng.integers(1, 5)), 1, analog=True)
    return Path(gain(rng) * num, den, 0, (0.02, 30))


def impedance(rng):
    """A resistor and one or two RC pairs in series."""
    num, den = np.array([rng.uniform(0.2, 1)]), np.ones(1)
    for tau in [3, log_uniform(rng, 0.05, 0.4)][: rng.integers(1, 3)]:
        num = np.polyadd(np.convolve(num, [tau, 1]), rng.uniform(0.5, 2) * den)
        den = np.convolve(den, [tau, 1])
    return Path(abs(gain(rng)) * num, den, 0, (0.01, 200))


def delayed_lag(rng):
    return Path(gain(rng), np.ones(2), rng.uniform(0.1, 1), (0.03, 10))


def servo(rng):
    return Path(gain(rng), np.array([1.0, 1, 0]), rng.choice([0, 0.05]), (0.1, 15))


def structure(rng):
    """A receptance or an accelerance, with up to three modes."""
    omegas = np.cumprod([1.0, *rng.uniform(1.4, 2.2, rng.integers(3))])
    return Path(*sum_of_modes(rng, omegas, rng.choice([0, 2])), 0, (0.3, 1.4 * omegas[-1]))


RESPONSES = {
    "a filter's response": low_pass,
    "an impedance": impedance,
    "a delayed lag's response": delayed_lag,
    "a servo's response": servo,
    "a structure's response": structure,
}


def response(rng, name):
    """At any scale of frequency. The noise is 0.3 to 3 % of it plus a floor, and seldom stated."""
    path, scale = RESPONSES[name](rng), log_uniform(rng, 0.1, 1e5)
    num, den = (part / scale ** np.arange(len(part))[::-1] for part in path[:2])
    path = Path(num, den, path.delay / scale, tuple(scale * np.array(path.band)))
    omega = (np.linspace if RESPONSES[name] is structure else np.geomspace)(*path.band, LINES)
    clean = path.at(omega)
    floor = abs(clean).max() * log_uniform(rng, 1e-5, 2e-3)
    std = np.hypot(log_uniform(rng, 0.003, 0.03) * abs(clean), floor)
    noisy = clean + std * (rng.standard_normal((LINES, 2)) @ [1, 1j]) / np.sqrt(2)
    stated = [{}, {"weight": "relative"}, {"std": std}][rng.choice(3, p=[0.4, 0.4, 0.2])]
    return [path], {"response": noisy, "omega": omega} | stated
