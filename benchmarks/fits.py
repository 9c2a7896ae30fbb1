"""Whole fits of the paper's additive problem, standard errors included, against SciPy."""

import timing  # isort: skip
import sys
from unittest import mock

import baseline
import jax
import numpy as np

import jaxbcd as jb

RECORDS = 32
SOLVERS = {
    "Joint": jb.Joint(),
    "BlockDescent, SRIVC": jb.BlockDescent("srivc"),
    "BlockDescent, Gauss-Newton": jb.BlockDescent("gn"),
}


def tuned_baseline_fits(us, ys):
    with mock.patch.object(baseline, "to_polynomials", baseline.from_pulse_response):
        return timing.baseline_fits(us, ys)


def compare(samples):
    us, ys = timing.records(RECORDS, samples)
    on_device = jax.device_put((us, ys))
    expected = [baseline.flatten(blocks) for blocks in timing.baseline_fits(us, ys)]
    entries, first_call = {"SciPy": lambda: timing.baseline_fits(us, ys)}, {}
    entries["tuned"] = lambda: tuned_baseline_fits(us, ys)
    for name, solver in SOLVERS.items():

        def fit(u, y, solver=solver):
            return jb.fit(jb.Data(u, y, dt=baseline.DT), timing.START, solver=solver)

        jax.clear_caches()
        first_call[name] = timing.seconds(lambda fit=fit: fit(us[0], ys[0]))
        batched = jax.jit(jax.vmap(fit))
        entries[name, "alone"] = lambda fit=fit: list(map(fit, us, ys))
        entries[name, "batched"] = lambda batched=batched: batched(*on_device)
    _, warm = timing.race(entries, rounds=5 if samples <= 10_000 else 3)

    timing.row(f"{samples:,}", "SciPy baseline", f"{1e3 * warm['SciPy'] / RECORDS:.1f} ms", "", "")
    tuned = f"{1e3 * warm['tuned'] / RECORDS:.1f} ms, {warm['SciPy'] / warm['tuned']:.1f}×"
    timing.row("", "the same, with `ss2tf` tuned by hand", tuned, "", "")
    for name in SOLVERS:
        # A fast wrong answer is no result.
        results = entries[name, "batched"]()
        assert results.converged.all()
        np.testing.assert_allclose(results.params, expected, rtol=1e-6)
        times = (warm[name, mode] for mode in ("alone", "batched"))
        cells = (f"{1e3 * t / RECORDS:.2f} ms, {warm['SciPy'] / t:.0f}×" for t in times)
        timing.row("", name, *cells, f"{first_call[name]:.1f} s")


if __name__ == "__main__":
    timing.header("N", "solver", "alone", "batched", "first call")
    for samples in map(int, sys.argv[1:] or (2_000, 10_000, 50_000)):
        compare(samples)
