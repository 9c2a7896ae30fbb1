"""A positioning stage: from a closed-loop record to its frequency response, and then to a model."""

import argparse
from pathlib import Path

import jax
import numpy as np
from scipy import signal

import jaxbcd as jb

DT, PERIOD, PERIODS = 1e-3, 2000, 8
MASS, OMEGA, DAMPING = 2.0, 600.0, 0.03


def measure():
    """A mass with a resonance under a lead controller, driven by a repeated random force."""
    mode = np.array([1, 2 * DAMPING * OMEGA, OMEGA**2])
    b, a, _ = signal.cont2discrete(((mode + [0.5, 0, 0]) / MASS, [*mode, 0, 0]), DT)
    c, d, _ = signal.cont2discrete(([160, 4270], [1 / 240, 1]), DT, "bilinear")
    closed, rng = np.convolve(a, d) + np.convolve(b[0], c[0]), np.random.default_rng(0)
    r = np.tile(rng.standard_normal(PERIOD), PERIODS + 1)
    noise = 2e-7 * rng.standard_normal(len(r))
    y = signal.lfilter(np.convolve(b[0], d), closed, r) + signal.lfilter(
        np.convolve(a, d), closed, noise
    )
    return jb.Data(r - signal.lfilter(c[0], d, y), y, DT, reference=r)[PERIOD:]


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path(), help="folder for the picture")
    folder = parser.parse_args(argv).output
    jax.config.update("jax_enable_x64", True)

    # Nearer the Nyquist frequency, a sampled response holds aliases.
    frf = jb.FrequencyData.estimate(measure(), period=PERIOD).band(hertz=(2, 150))
    result = jb.fit(frf, [jb.Order(0, integrators=2), (2, 0)])
    print(frf, result, jb.validate(result, frf), sep="\n")
    print(f"Mass: {1 / result.params[0]:.4f}, and in truth {MASS}")
    jb.plot.bode(result, frf, hertz=True)[0].figure.savefig(
        folder / "frequency-response.png", dpi=90
    )
    assert abs(result.params[0] - 1 / MASS) < 0.01 / MASS, "the mass should be right to 1 %"


if __name__ == "__main__":
    main()
