"""Structures and loops with known answers, made with NumPy and SciPy alone."""

import numpy as np
from scipy import signal

DT = 1e-3
PI = [1.5, -1.45], [1.0, -1.0]


def complex_noise(rng, shape):
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)


def structure(seed, omegas=(150, 420, 900), outputs=4, inputs=2, twist=0.3):
    """Poles, shapes and participations."""
    rng, count = np.random.default_rng(seed), len(omegas)
    damping = rng.uniform(0.01, 0.03, count)
    poles = np.array(omegas) * (-damping + 1j * np.sqrt(1 - damping**2))
    shapes, participations = (
        rng.standard_normal((count, size)) + 1j * twist * rng.standard_normal((count, size))
        for size in (outputs, inputs)
    )
    return poles, -1j * np.sqrt(-poles.real)[:, None] * shapes, participations


def residues_of(modes):
    return modes[1][:, :, None] * modes[2][:, None]


def response_of(modes, omega):
    s, residues = 1j * omega[:, None], residues_of(modes)
    upper, lower = (1 / (s - poles) for poles in (modes[0], modes[0].conj()))
    return np.tensordot(upper, residues, 1) + np.tensordot(lower, residues.conj(), 1)


def outputs_of(modes, u):
    """Under a zero-order hold, from rest."""
    states = [
        signal.lfilter([0, np.expm1(pole * DT) / pole], [1, -np.exp(pole * DT)], u @ participation)
        for pole, participation in zip(modes[0], modes[2], strict=True)
    ]
    return 2 * (np.stack(states, 1) @ modes[1]).real


def loop(plant, dt, controller, r, v):
    """u and y, for y = G u + v and u = r − C y."""
    b, a, _ = signal.cont2discrete(plant, dt)
    (c, d), b = controller, b[0]
    closed = np.convolve(a, d) + np.convolve(b, c)

    def through(first, second, source):
        return signal.lfilter(np.convolve(first, second), closed, source)

    return through(a, d, r) - through(a, c, v), through(b, d, r) + through(a, d, v)


def lead(gain, crossover):
    shape = gain * np.array([3 / crossover, 1]), [1 / (3 * crossover), 1]
    num, den, _ = signal.cont2discrete(shape, DT, "bilinear")
    return num[0], den


def central_difference(function, point, direction, step):
    return (function(point + step * direction) - function(point - step * direction)) / (2 * step)
