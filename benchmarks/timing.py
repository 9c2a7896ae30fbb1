"""What the benchmarks share. Import it first: BLAS threads would slow the peers' small matrices."""

import os
import platform
import statistics
import time

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import baseline  # noqa: E402
import jax  # noqa: E402
import numpy as np  # noqa: E402

import jaxbcd as jb  # noqa: E402

jax.config.update("jax_enable_x64", True)
# A cached compilation would pass for a fast one.
jax.config.update("jax_enable_compilation_cache", False)

START = jb.Model.additive(*(jb.TransferFunction(*baseline.num_den(b)) for b in baseline.START))


def seconds(function):
    begun = time.perf_counter()
    jax.block_until_ready(function())
    return time.perf_counter() - begun


def race(functions, rounds=9):
    """The first and the median warm time of each. They take turns, so drift affects all alike."""
    first = {name: seconds(function) for name, function in functions.items()}
    laps = [
        {name: seconds(function) for name, function in functions.items()} for _ in range(rounds)
    ]
    return first, {name: statistics.median(lap[name] for lap in laps) for name in functions}


def records(count, samples):
    """Inputs and outputs of the paper's additive problem, a row for each record."""
    drawn = [baseline.realisation(seed, samples) for seed in range(count)]
    return np.array([inputs[0] for inputs, _ in drawn]), np.array([y for _, y in drawn])


def baseline_fits(us, ys):
    return [
        baseline.descend(baseline.START, [u, u], y, baseline.DT)[0]
        for u, y in zip(us, ys, strict=True)
    ]


def header(*columns):
    device = jax.devices()[0].device_kind
    versions = f"jax {jax.__version__}, Python {platform.python_version()}"
    print(f"\n{versions}, {device}, {os.cpu_count()} cores, float64\n")
    row(*columns)
    row(*["---"] * len(columns))


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)
