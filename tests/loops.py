"""Random plants, and checks of a loop in plain NumPy that share nothing with `tune`.

A plant is `(num, den, delay)`, and a controller is `(kp, ki, kd, tf)`.
"""

import numpy as np

FAMILIES = ("lags", "integrator", "inverse response", "resonance", "unstable")


def random_plant(rng, family):
    """Of either sign, with a gain and a time scale that each span six decades."""

    def between(low, high):
        return np.exp(rng.uniform(np.log(low), np.log(high)))

    num, den, delay = np.ones(1), np.array([1.0, 1.0]), between(0.02, 5)
    if family == "unstable":
        den, delay = np.polymul([1, -1], [between(0.002, 0.02), 1]), between(0.01, 0.05)
    else:
        for _ in range(rng.integers(3)):
            den = np.polymul(den, [between(0.03, 1), 1])
    if family == "integrator":
        den = np.polymul(den, [1, 0])
    elif family == "inverse response":
        num = np.array([-between(0.1, 3), 1])
    elif family == "resonance":
        omega, damping = between(0.3, 10), between(0.01, 0.5)
        den = np.polymul(den, [omega**-2, 2 * damping / omega, 1])
        if rng.random() < 0.5:
            zero = omega * between(0.5, 2)
            num = np.array([zero**-2, 2 * damping / zero, 1])
    gain, time = rng.choice([-1, 1]) * between(1e-3, 1e3), between(1e-3, 1e3)
    num, den = (p * time ** np.arange(len(p))[::-1] for p in (num, den))
    return gain * num, den, delay * time


def settings(controller):
    return tuple(float(getattr(controller, name)) for name in ("kp", "ki", "kd", "tf"))


def frequencies(plant, count):
    corners = abs(np.r_[np.roots(plant[0]), np.roots(plant[1]), 1 / plant[2]])
    return np.geomspace(1e-4 * corners[corners > 0].min(), 1e3 * corners.max(), count)


def peak_sensitivity(plant, controller, count=200_000):
    """Infinite if the loop is unstable.

    Stability is by the argument principle on the characteristic function, divided by a stable
    polynomial of its degree. That needs no count of integrators or of unstable poles.
    """
    (num, den, delay), (kp, ki, kd, tf) = plant, controller
    s = 1j * np.r_[0, frequencies(plant, count)]
    opened = np.trim_zeros(np.polymul(den, [tf, 1, 0]), "f")
    fed_back = np.polymul(num, [kp * tf + kd, kp + ki * tf, ki])
    closed = np.polyval(opened, s) + np.polyval(fed_back, s) * np.exp(-s * delay)
    phase = np.unwrap(np.angle(closed / (s * delay + 1) ** (len(opened) - 1)))
    if abs(phase[-1] - phase[0]) > np.pi / 2:
        return np.inf
    return abs(np.polyval(opened, s) / closed).max()


def best_pi_by_brute_force(plant, limit, ki, points=30):
    """The largest |ki| on a grid of gains from 1/30 to 30 times `ki`, and then on finer ones."""
    (num, den, delay), s = plant, 1j * frequencies(plant, 2500)
    opened, through = s * np.polyval(den, s), np.polyval(num, s) * np.exp(-s * delay)
    scale = (s * delay + 1) ** -len(den)

    def best_of(times, gains):
        shapes = (times[:, None] * s + 1) * through
        for gain in gains[::-1]:
            closed = opened + gain * shapes
            distances = abs(closed / opened).min(axis=1)
            clear = np.argsort(-distances)[: np.sum(distances >= 1 / limit)]
            # A first look at stability, on this coarse grid.
            curves = closed[clear] * scale
            turned = np.angle(curves[:, 1:] * curves[:, :-1].conj()).sum(axis=1)
            for time in times[clear][abs(turned) < np.pi]:
                if peak_sensitivity(plant, (gain * time, gain, 0, 0), 20_000) <= limit:
                    return time, gain
        return 0.0, 0.0

    times = np.geomspace(10 / abs(s[-1]), 0.1 / abs(s[0]), 3 * points)
    time, gain = best_of(np.r_[-times, times], ki * np.geomspace(1 / 30, 30, points))
    for width in (2, 1.3, 1.1, 1.03):
        factors = np.geomspace(1 / width, width, points + 1)
        finer = best_of(time * factors, gain * factors[points // 2 :])
        time, gain = finer if finer[1] else (time, gain)
    return gain


def load_error(plant, controller, duration, steps=4000):
    """The integral of |y| after a unit step of load, by simulating a finely sampled loop."""
    from scipy import signal

    (num, den, delay), (kp, ki, kd, tf) = plant, controller
    wait = max(round(delay * steps / duration), 1)
    dt = delay / wait
    b, a, _ = signal.cont2discrete((num, den), dt, "bilinear")
    fraction = [kp * tf + kd, kp + ki * tf, ki], [tf, 1, 0]
    c, d, _ = signal.cont2discrete([np.trim_zeros(p, "f") for p in fraction], dt, "bilinear")
    b, a = np.pad(b[0], (wait, 0)), np.pad(a, (0, wait))
    closed = np.convolve(a, d) + np.convolve(b, c[0])
    return abs(signal.lfilter(np.convolve(b, d), closed, np.ones(round(duration / dt)))).sum() * dt
