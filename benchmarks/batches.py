"""A batch of fits as users run it: in a process that may use every core."""

import statistics
import time

import baseline
import jax
import numpy as np

import jaxbcd as jb

jax.config.update("jax_enable_x64", True)
RECORDS, SAMPLES = 128, 10_000
START = jb.Model.additive(*(jb.TransferFunction(*baseline.num_den(b)) for b in baseline.START))


def fit(u, y):
    return jb.fit(jb.Data(u, y, dt=baseline.DT), START, solver=jb.Joint())


def figures(u, y):
    result = fit(u, y)
    return result.params, result.std, result.converged


def seconds(call):
    begun = time.perf_counter()
    jax.block_until_ready(call())
    return time.perf_counter() - begun


if __name__ == "__main__":
    records = [baseline.realisation(seed, SAMPLES) for seed in range(RECORDS)]
    us, ys = np.array([u[0] for u, _ in records]), np.array([y for _, y in records])
    signals, jitted = jax.device_put((us, ys)), jax.jit(jax.vmap(figures))
    calls = {
        "SciPy baseline, on one core": lambda: [
            baseline.descend(baseline.START, [u, u], y, baseline.DT)[0]
            for u, y in zip(us, ys, strict=True)
        ],
        "`jax.vmap(fit)`": lambda: jax.vmap(figures)(*signals),
        "`jax.jit(jax.vmap(fit))`": lambda: jitted(*signals),
    }
    first = [seconds(call) for call in calls.values()]
    # A fast wrong answer is no result.
    expected, *batches = (call() for call in calls.values())
    for params, _, converged in batches:
        assert converged.all()
        np.testing.assert_allclose(params, list(map(baseline.flatten, expected)), rtol=1e-6)
    laps = [[seconds(call) for call in calls.values()] for _ in range(5)]
    times = list(map(statistics.median, zip(*laps, strict=True)))
    print("| batch | a fit | against SciPy | first call |\n| --- | --- | --- | --- |")
    for name, warm, wait in zip(calls, times, first, strict=True):
        print(f"| {name} | {1e3 * warm / RECORDS:.2f} ms | {times[0] / warm:.0f}× | {wait:.1f} s |")
