"""Whole fits of the paper's additive problem, standard errors included, against SciPy."""

import timing  # isort: skip
import sys
from functools import partial
from unittest import mock

import baseline
import jax
import numpy as np

import jaxbcd as jb

# The first is the size of a batch, and the second that of a Python loop.
RECORDS, LOOPED = 128, 16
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
    batch, few = jax.device_put((us, ys)), (us[:LOOPED], ys[:LOOPED])
    expected = [baseline.flatten(blocks) for blocks in timing.baseline_fits(*few)]
    entries = {
        ("SciPy baseline", "in a loop"): lambda: timing.baseline_fits(*few),
        ("the same, with `ss2tf` tuned by hand", "in a loop"): lambda: tuned_baseline_fits(*few),
    }
    for name, solver in SOLVERS.items():

        def fit(u, y, solver=solver):
            result = jb.fit(jb.Data(u, y, dt=baseline.DT), timing.START, solver=solver)
            return result.params, result.std, result.converged

        entries[name, "in a loop"] = lambda fit=fit: list(map(fit, *few))
        entries[name, "`vmap`"] = partial(jax.vmap(fit), *batch)
        if name == "Joint":
            entries[name, "`jit` of `vmap`"] = partial(jax.jit(jax.vmap(fit)), *batch)
    first, warm = timing.race(entries, rounds=5 if samples <= 10_000 else 3)

    each = {key: warm[key] / (LOOPED if key[1] == "in a loop" else RECORDS) for key in warm}
    scipy = each["SciPy baseline", "in a loop"]
    for (name, how), seconds in each.items():
        if how != "in a loop":
            # A fast wrong answer is no result.
            params, _, converged = entries[name, how]()
            assert converged.all()
            np.testing.assert_allclose(params[:LOOPED], expected, rtol=1e-6)
        wait = f"{first[name, how] - warm[name, how]:.1f} s" * (name in SOLVERS)
        cells = f"{1e3 * seconds:.2f} ms", f"{scipy / seconds:.1f}×", wait
        timing.row(f"{samples:,}", name, how, *cells)


if __name__ == "__main__":
    timing.header("N", "solver", "how", "a fit", "against SciPy", "compiling")
    for samples in map(int, sys.argv[1:] or (2_000, 10_000, 50_000)):
        compare(samples)
