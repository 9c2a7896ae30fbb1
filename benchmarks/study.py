"""The paper's Monte Carlo study: its speed, its scaling with cores, its memory and its accuracy.

Each timing is a fresh process with no compilation cache, bound to one core or two, so this
needs Linux and an idle machine. Run it as `python -m benchmarks.study`.
"""

import argparse
import json
import os
import resource
import subprocess
import sys
import time
from pathlib import Path

import jax
import numpy as np

import jaxbcd as jb
from benchmarks import baseline
from examples import paper_study as paper

ROOT = Path(__file__).parents[1]


def whole_study(runs, sizes):
    """The number of fits that end with each status."""
    statuses = np.array([study.status for study in paper.run_studies(runs, sizes).values()])
    return {str(status): int(np.sum(statuses == status)) for status in jb.Status}


def baseline_seconds(repeats, sizes, seed):
    """The time for one run of every case at every size, drawing and simulating included."""
    cases = [(case, *map(blocks_of, case.models())) for case in paper.CASES]
    random, began = np.random.default_rng(seed), time.perf_counter()
    for case, system, start in cases:
        solver, columns = paper.SOLVERS[case.figure], paper.WIRINGS[case.wiring]
        settings = (solver.step, solver.sweeps, solver.inner, solver.tol, solver.blocks)
        for samples in sizes * repeats:
            inputs = random.standard_normal((max(columns) + 1, samples))[columns]
            y = paper.NOISE_STD * random.standard_normal(samples)
            for block, u in zip(system, inputs, strict=True):
                y += baseline.simulate(block, u, paper.DT)
            baseline.descend(start, inputs, y, paper.DT, *settings)
    return (time.perf_counter() - began) / repeats


def blocks_of(model):
    return [(np.asarray(jb.Model([block]).params), block.order.poles) for block in model.blocks]


def additive_study(runs, samples, **options):
    system, start = paper.Case(2, "additive", "Gb").models()
    settings = {"dt": paper.DT, "noise_std": paper.NOISE_STD, **options}
    return jb.monte_carlo(jax.random.key(0), system, start, runs=runs, samples=samples, **settings)


def warm_seconds(runs, samples):
    additive_study(1, samples, solver=paper.SOLVERS[2])
    began = time.perf_counter()
    additive_study(runs, samples, solver=paper.SOLVERS[2])
    return time.perf_counter() - began


def peak_megabytes(runs, samples):
    additive_study(runs, samples)
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def in_new_process(cores, function, *arguments):
    """What the function returns there, and the seconds from start to exit."""
    allowed = sorted(os.sched_getaffinity(0))
    if len(allowed) < cores:
        sys.exit(f"This part needs {cores} cores, and only {len(allowed)} may be used.")
    program = (
        f"import os; os.sched_setaffinity(0, {allowed[-cores:]})\n"
        "import jax, json; jax.config.update('jax_enable_x64', True)\n"
        f"from benchmarks import study; print(json.dumps(study.{function.__name__}(*{arguments})))"
    )
    environment = {**os.environ, "JAX_ENABLE_COMPILATION_CACHE": "false"}
    began = time.perf_counter()
    output = subprocess.check_output([sys.executable, "-c", program], cwd=ROOT, env=environment)
    return json.loads(output), time.perf_counter() - began


def speed(quick):
    runs, sizes = (paper.QUICK_RUNS, paper.QUICK_SIZES) if quick else (paper.RUNS, paper.SIZES)
    repeats, each = 1 if quick else 4, len(paper.CASES) * len(sizes)
    # A shared machine drifts in speed, so the baseline is sampled on both sides of the study.
    before = runs * in_new_process(1, baseline_seconds, repeats, sizes, 0)[0]
    counts, seconds = in_new_process(2, whole_study, runs, sizes)
    after = runs * in_new_process(1, baseline_seconds, repeats, sizes, 1)[0]
    estimate = (before + after) / 2
    print(
        f"SciPy, one core: {estimate:.0f} s for {runs * each} fits, from {2 * repeats * each} fits "
        f"({before:.0f} s before the study, {after:.0f} s after)"
    )
    tally = ", ".join(f"{count} {status}" for status, count in counts.items() if count)
    print(f"jaxbcd, two cores, with imports and compilation: {seconds:.1f} s ({tally})")
    print(f"Study: {estimate / seconds:.1f}× the baseline")


def cores(quick):
    runs, samples = 300 if quick else 4000, 10_000
    one, two = (in_new_process(count, warm_seconds, runs, samples)[0] for count in (1, 2))
    print(f"{runs} runs of {samples} samples, warm: {one:.2f} s on one core, {two:.2f} s on two")
    print(f"Two cores: {one / two:.2f}× one core")


def memory(quick):
    runs, samples = 1000 if quick else 10_000, 2000
    count = min(2, len(os.sched_getaffinity(0)))
    few, many = (in_new_process(count, peak_megabytes, n, samples)[0] for n in (runs, 10 * runs))
    print(f"Peak at {samples} samples: {few:.0f} MB for {runs} runs, {many:.0f} MB for {10 * runs}")
    print(f"Ten times the runs: {many / few:.2f}× the memory")


def accuracy(quick):
    """One long study, whole and as sets of 2,000 runs, whose scatter shows what a key changes."""
    jax.config.update("jax_enable_x64", True)
    sets, runs, samples = (2, 100, 10_000) if quick else (20, 2000, 10_000)
    for noise in (jb.signals.white(), jb.signals.coloured(0.9)):
        study = additive_study(sets * runs, samples, noise=noise)
        parts = [study.over(np.arange(sets * runs) // runs == number) for number in range(sets)]
        print(f"{noise}: {study.converged.sum()} of {sets * runs} converged")
        show("95 % coverage", [one.coverage() for one in (study, *parts)], 0.93, 0.97)
        if np.isfinite(study.cramer_rao).all():
            spreads = np.array([one.spread for one in (study, *parts)])
            show("spread / bound for long records", spreads / study.cramer_rao, 0.94, 1.06)
            show("spread / bound of each record", spreads / record_bound(runs, samples), 0.94, 1.06)


def record_bound(draws, samples):
    """The Cramér-Rao bound given the input, with its variance averaged over white inputs."""
    system, _ = paper.Case(2, "additive", "Gb").models()
    inputs = np.random.default_rng(0).standard_normal((draws, samples))
    variances = [np.diag(jb.theory.cramer_rao(system, paper.DT, u=u)) for u in inputs]
    return paper.NOISE_STD * np.sqrt(np.mean(variances, axis=0) / samples)


def show(name, rows, least, most):
    """The first row is of all runs, and the others are of each set."""
    whole, *sets = np.asarray(rows)
    inside = sum(np.all((least <= row) & (row <= most)) for row in sets)
    print(f"  {name}: {inside} of {len(sets)} sets lie wholly within {least} to {most}")
    for label, row in {"all": whole, "least": np.min(sets, 0), "most": np.max(sets, 0)}.items():
        print(f"    {label:<6}" + "".join(f"{value:7.3f}" for value in row), flush=True)


def main(argv=None):
    parts = {part.__name__: part for part in (speed, cores, memory, accuracy)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--part", choices=parts, help="run only this part")
    parser.add_argument("--quick", action="store_true", help="small sizes, to check that it runs")
    arguments = parser.parse_args(argv)
    for name in [arguments.part] if arguments.part else parts:
        parts[name](arguments.quick)


if __name__ == "__main__":
    main()
