"""A resonance that falls as a structure warms up, tracked by sliding windows in one vmap."""

import argparse
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
from scipy import linalg

import jaxbcd as jb

DT, SAMPLES, DAMPING = 0.01, 20_000, 0.04
WINDOW, HOP = 500, 100
HERTZ = 5 + 0.3 * np.cos(np.linspace(0, np.pi, SAMPLES))


def measure():
    """A random force and the noisy displacement, with the stiffness changing at every sample."""
    force, noise = np.random.default_rng(0).standard_normal((2, SAMPLES))
    state, displacement = np.zeros(2), []
    for omega, held in zip(2 * np.pi * HERTZ, force, strict=True):
        displacement.append(state[0])
        rates = np.array([[0, 1, 0], [-(omega**2), -2 * DAMPING * omega, 1e3], [0, 0, 0]])
        state = linalg.expm(rates * DT)[:2] @ [*state, held]
    return force, displacement + 0.3 * np.std(displacement) * noise


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path(), help="folder for the picture")
    folder = parser.parse_args(argv).output
    jax.config.update("jax_enable_x64", True)

    u, y = measure()
    start = jb.fit(jb.Data(u[:WINDOW], y[:WINDOW], DT), [(2, 0)], initial_state="estimate").model

    def resonance(u, y):
        # The structure is already ringing when a window begins.
        result = jb.fit(jb.Data(u, y, DT), start, initial_state="estimate")
        modes = result.modes()
        return modes.hertz[0], modes.frequency_std[0] / (2 * np.pi), result.converged

    windows = np.arange(0, SAMPLES - WINDOW + 1, HOP)[:, None] + np.arange(WINDOW)
    hertz, std, converged = jax.vmap(resonance)(u[windows], y[windows])
    middles = windows[:, WINDOW // 2]
    is_within = abs(hertz - HERTZ[middles]) < 1.96 * std
    print(f"The 95 % band holds the truth in {is_within.sum()} of {len(windows)} windows.")

    figure, axes = plt.subplots(figsize=(7, 3.5), layout="constrained")
    band = hertz - 1.96 * std, hertz + 1.96 * std
    axes.fill_between(DT * middles, *band, alpha=0.3, label="95 % band")
    axes.plot(DT * middles, hertz, label=f"fit to a window of {WINDOW * DT:g} s")
    axes.plot(DT * middles, HERTZ[middles], "k--", linewidth=1, label="truth")
    axes.set(xlabel="time (s)", ylabel="natural frequency (Hz)")
    axes.legend()
    figure.savefig(folder / "moving-resonance.png", dpi=90)
    # Overlapping windows are about 40 independent ones, of which 5 % ± 3.5 % should miss.
    assert converged.all() and is_within.mean() > 0.85, "the band should hold the truth"


if __name__ == "__main__":
    main()
