"""Fits of lightly damped modes from orders alone, against one SciPy fit that is given a start."""

import timing  # isort: skip
import jax
import numpy as np

import jaxbcd as jb

SAMPLES, DT, RECORDS = 8_000, 1e-3, 8


def draw(seed, modes):
    """Modes between 30 and 1,500 rad/s, 15 % apart or more, at 20 dB; and the true cost."""
    rng = np.random.default_rng(seed)
    gap = np.log(1.15)
    slack = np.sort(rng.uniform(0, np.log(50) - gap * (modes - 1), modes))
    omegas = 30 * np.exp(slack + gap * np.arange(modes))
    zetas, gains = np.exp(rng.uniform(np.log([0.005, 0.4]), np.log([0.05, 2.5]), (modes, 2))).T
    gains *= rng.choice([-1, 1], modes) * np.sqrt(4 * zetas / omegas)
    dens = np.transpose([omegas**-2, 2 * zetas / omegas, np.ones(modes)])
    u, noise = rng.standard_normal((2, SAMPLES))
    clean = jb.Model.additive(*map(jb.TransferFunction, gains, dens)).simulate(u, dt=DT)
    noise *= 0.1 * float(clean.std())
    return jb.Data(u, clean + noise, dt=DT), np.mean(noise**2)


if __name__ == "__main__":
    us, ys = timing.records(RECORDS, 10_000)
    timing.header("modes", "warm fit", "of one SciPy fit at N = 10,000", "first call", "solved")
    for modes in (4, 10):
        cases = [draw(seed, modes) for seed in range(RECORDS)]

        def fit_all(cases=cases, modes=modes):
            return [jb.fit(data, [(2, 0)] * modes) for data, _ in cases]

        jax.clear_caches()
        first = timing.seconds(lambda cases=cases: fit_all(cases[:1]))
        _, warm = timing.race({"fit": fit_all, "SciPy": lambda: timing.baseline_fits(us, ys)}, 5)
        solved = sum(bool(r.cost <= cost) for r, (_, cost) in zip(fit_all(), cases, strict=True))
        timing.row(
            modes,
            f"{1e3 * warm['fit'] / RECORDS:.0f} ms",
            f"{warm['fit'] / warm['SciPy']:.2f}×",
            f"{first:.1f} s",
            f"{solved} of {RECORDS}",
        )
