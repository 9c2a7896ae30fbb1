"""How often 95 % intervals hold the true modes of a structure with several outputs."""

import argparse

import jax
import numpy as np
from scipy import signal

import jaxbcd as jb

jax.config.update("jax_enable_x64", True)

DT, SAMPLES = 1e-3, 2000
OMEGA, DAMPING = np.array([150.0, 420.0, 900.0]), np.array([0.03, 0.015, 0.02])
POLES = OMEGA * (1j * np.sqrt(1 - DAMPING**2) - DAMPING)
SHAPES = -1j * np.sqrt(-POLES.real)[:, None] * np.sin(np.outer([1, 2, 3], [0.5, 1.2, 1.9, 2.7]))
UNITS = np.array([1e-3, 1, 20, 1e3])
# The denominator of each sensor's noise: slow, slower, ringing between two modes, and fast.
COLOURS = [1, -0.8], [1, -0.95], [1, -1.5, 0.8], [1, 0.5]


def response(u):
    """From SciPy, under a zero-order hold."""
    states = [signal.lfilter([0, np.expm1(p * DT) / p], [1, -np.exp(p * DT)], u) for p in POLES]
    return 2 * (np.stack(states, axis=1) @ SHAPES).real


def record(kind, seed):
    rng = np.random.default_rng([seed, *kind.encode()])
    u, force, *noise = rng.standard_normal((6, SAMPLES))
    if kind == "coloured":
        noise = [signal.lfilter([1], den, row) for den, row in zip(COLOURS, noise, strict=True)]
    is_forced = kind == "unmeasured force"
    clean = response(u + 0.05 * is_forced * force)
    share = (0.01 if is_forced else 0.1) * clean.std(axis=0) / np.std(noise, axis=1)
    return jb.Data(u, (clean + share * np.transpose(noise)) * UNITS, DT)


def coverage(kind, runs):
    """Of each frequency, and of each damping ratio."""
    start, held = jb.ModalModel(POLES, SHAPES * UNITS), []
    for seed in range(runs):
        result = jb.fit(record(kind, seed), start)
        modes = jax.device_get(result.modes())
        errors = np.array([modes.frequency - OMEGA, modes.damping - DAMPING])
        within = abs(errors) < 1.96 * np.array([modes.frequency_std, modes.damping_std])
        held.append(within & bool(result.converged))
    return 100 * np.mean(held, axis=0)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=2000)
    runs = parser.parse_args().runs
    print("| noise | frequencies, % | damping ratios, % |\n| --- | --- | --- |")
    for kind in ("white", "coloured", "unmeasured force"):
        cells = (", ".join(f"{share:.1f}" for share in row) for row in coverage(kind, runs))
        print(f"| {kind} | {' | '.join(cells)} |", flush=True)
