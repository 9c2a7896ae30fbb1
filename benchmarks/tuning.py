"""Whether `tune` and `derived` keep their promises, by the independent checks of tests/loops.py.

python benchmarks/tuning.py [plants] [steps] [pid] [derived] [time] [--seed 0] [--share 1]
"""

import argparse
import os
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import timing  # isort: skip
import jax
import jax.numpy as jnp
import numpy as np
from scipy import signal

import jaxbcd as jb

sys.path.append(str(Path(__file__).parents[1] / "tests"))
import loops  # noqa: E402

LIMIT = 1.6


def plants(rng, share):
    """Known plants, with limits from 1.3 to 2, against a search by brute force."""
    columns = "stable and within the limit", "PI's ki over brute force's", "PID's ki over PI's"
    timing.header("plants", "count", *columns)
    for family in loops.FAMILIES:
        kept, over_brute, over_pi = [], [], []
        for _ in range(round(40 * share)):
            plant, limit = loops.random_plant(rng, family), rng.uniform(1.3, 2)
            model = jb.TransferFunction(*plant)
            pi, pid = (
                loops.settings(jb.tune(model, k, max_sensitivity=limit)) for k in ("PI", "PID")
            )
            kept.append(all(loops.peak_sensitivity(plant, c) <= limit for c in (pi, pid)))
            over_brute.append(pi[1] / loops.best_pi_by_brute_force(plant, limit, pi[1]))
            over_pi.append(pid[1] / pi[1])
        spans = (f"{min(ratios):.3f} to {max(ratios):.3f}" for ratios in (over_brute, over_pi))
        timing.row(family, len(kept), sum(kept), *spans)


def step_test(rng):
    """A lag and a delay of 0.1 to 2 lags, in 200 samples with noise of 2 to 15 % of the change."""
    gain, lag = rng.choice([-1, 1]) * 10 ** rng.uniform(-1, 1), 10 ** rng.uniform(0, 2)
    delay = lag * 10 ** rng.uniform(-1, np.log10(2))
    dt = (5 * lag + delay) / 180
    t = dt * np.arange(-20, 180)
    y = -gain * np.expm1(-np.maximum(t - delay, 0) / lag)
    y += 50 + gain * rng.uniform(0.02, 0.15) * rng.standard_normal(200)
    return ([gain], [lag, 1], delay), jb.Data(1.0 * (t >= 0), y, dt)


def fit_of_step(data):
    return jb.fit(data, [jb.Order(1, delay=(0, 70 * float(data.dt)))], offset=True)


def simc(result, dt):
    """Skogestad's PI rule, with the closed loop's time constant equal to the delay."""
    lag, gain, delay = np.asarray(result.params) + [0, 0, dt / 2]
    kp = lag / (gain * 2 * delay)
    return kp, kp / min(lag, 8 * delay), 0, 0


def steps(rng, share, kind="PI"):
    """Each rule on the fit of a noisy step test, judged on the true plant behind a hold."""
    rules = {
        f"`tune(result)`, {kind}": lambda result, dt: loops.settings(jb.tune(result, kind)),
        f"`tune(result.model, dt=dt)`, {kind}": lambda result, dt: loops.settings(
            jb.tune(result.model, kind, dt=dt)
        ),
        "SIMC, PI": simc,
    }
    count, found = round(1000 * share), {name: [] for name in rules}
    for _ in range(count):
        (num, den, delay), data = step_test(rng)
        result, dt = fit_of_step(data), float(data.dt)
        plant, duration = (num, den, delay + dt / 2), 30 * (den[0] + delay)
        best = loops.load_error(
            plant, loops.settings(jb.tune(jb.TransferFunction(*plant))), duration
        )
        for name, rule in rules.items():
            try:
                controller = rule(result, dt)
            except ValueError:
                continue
            peak = loops.peak_sensitivity(plant, controller, 8000)
            error = loops.load_error(plant, controller, duration) if peak < np.inf else np.inf
            found[name].append((peak, error / best))
    columns = "refused", "unstable", f"within {LIMIT}", "within 1.7", "95th percentile of the peak"
    timing.header(f"{count} step tests", *columns, "median load error, over the best PI's")
    for name, rows in found.items():
        peaks, errors = np.transpose(rows)
        shares = (f"{100 * np.sum(peaks <= limit) / count:.1f} %" for limit in (LIMIT, 1.7))
        worst = f"{np.quantile(peaks, 0.95, method='higher'):.2f}"
        timing.row(
            name,
            count - len(rows),
            np.isinf(peaks).sum(),
            *shares,
            worst,
            f"{np.median(errors):.2f}",
        )


def pid(rng, share):
    steps(rng, share, "PID")


def derived(rng, share):
    """The error that each fit states, against the spread of the fits of 1,000 records."""
    u, t = np.repeat(rng.choice([-1.0, 1.0], 200), 5), 0.1 * np.arange(1000)
    clean = signal.lsim(([-0.5, 2], [0.25, 0.2, 1]), u, t, interp=False)[1]
    quantities = {
        "natural frequency": lambda model: model.modes().hertz[0],
        "magnitude at 2 rad/s": lambda model: abs(model.frequency_response(2.0)),
        "phase at 5 rad/s": lambda model: jnp.angle(model.frequency_response(5.0)),
        "peak of the step response": lambda model: model.simulate(np.ones(64), 0.1).max(),
    }

    def all_of(model):
        return jnp.stack([quantity(model) for quantity in quantities.values()])

    ratios, with_errors = [], jax.jit(lambda result: result.derived(all_of))
    for pole in (0, 0.8):
        noises = signal.lfilter([0.2], [1, -pole], rng.standard_normal((round(1000 * share), 1000)))
        fits = (jb.fit(jb.Data(u, clean + noise, 0.1), [(2, 1)]) for noise in noises)
        values, errors = np.swapaxes(list(map(with_errors, fits)), 0, 1)
        ratios.append(np.sqrt(np.mean(errors**2, axis=0)) / values.std(axis=0, ddof=1))
    timing.header("stated error over spread", "white noise", "coloured noise")
    for name, pair in zip(quantities, np.transpose(ratios), strict=True):
        timing.row(name, *(f"{ratio:.3f}" for ratio in pair))


def time(rng, share):
    """Of `tune`, and of a first run of the command, which has nothing compiled."""
    data = step_test(rng)[1]
    result = fit_of_step(data)
    calls = {
        f"{kind}, of a {name}": lambda plant=plant, kind=kind: jb.tune(plant, kind).ki
        for name, plant in (("model", result.model), ("result", result))
        for kind in ("PI", "PID")
    }
    timing.header("tune", "first, s", "warm, s")
    first, warm = timing.race(calls)
    for name in calls:
        timing.row(name, f"{first[name]:.2f}", f"{warm[name]:.2f}")
    for flags in ([], ["--tune", "pid"]):
        with tempfile.TemporaryDirectory() as folder:
            np.savetxt(file := f"{folder}/step.csv", np.c_[data.u, data.y], delimiter=",")
            command = [sys.executable, "-m", "jaxbcd", "fit", file, "--dt", "1s", *flags]
            settings = {
                "env": os.environ | {"JAXBCD_CACHE_DIR": f"{folder}/programs"},
                "check": True,
                "capture_output": True,
            }
            seconds = timing.seconds(lambda: subprocess.run(command, **settings).returncode)  # noqa: B023
        timing.row(" ".join(["`jaxbcd fit", *flags]) + "`", f"{seconds:.1f}", "")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (plants, steps, pid, derived, time)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(parts)}; all by default")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--share", type=float, default=1, help="of the usual number of cases")
    options = parser.parse_args()
    warnings.simplefilter("ignore", jb.FitWarning)
    for name in options.parts or parts:
        parts[name](np.random.default_rng(options.seed), options.share)
