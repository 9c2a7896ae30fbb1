"""Modal fits with no start: beside vector fitting on measured structures, and by their size."""

import timing  # isort: skip
import argparse
import tracemalloc
from pathlib import Path
from unittest import mock

import jax
import numpy as np
from scipy import io
from vector_fitting import error_percent, vector_fit

import jaxbcd as jb
from jaxbcd._base import compiling

MODES = 14


def flexible_structure(folder):
    (columns,) = (
        v for k, v in io.loadmat(folder / "flexible_structure.mat").items() if k[0] != "_"
    )
    data = jb.Data(*np.split(columns - columns.mean(axis=0), [2], axis=1), 1 / 1024)[:6000]
    # The peer gets 512 lines. On all 3,000 it takes many times as long.
    frf = jb.FrequencyData.estimate(data, method="h1", segment=1024)
    return lambda: jb.fit(data, jb.Modal(MODES), initial_state="estimate"), frf


def mirror(folder):
    with np.load(folder / "mirror.npz") as file:
        u, y = (
            file[name].transpose(2, 3, 0, 1).reshape(-1, 16384, 3)
            for name in ("u_train", "y_train")
        )
    records = [
        jb.Data(*pair, 1 / 6400, hold="periodic") for pair in zip(u.astype(float), y, strict=True)
    ]
    estimate = jb.FrequencyData.estimate(records)
    frf = jb.FrequencyData(estimate.response, omega=estimate.omega)
    return lambda: jb.fit(frf, jb.Modal(MODES, delay=(0, 2 / 6400))), frf


def beside_vector_fitting(folder):
    timing.header("structure", "vector fitting", "warm", "first call", "error: its; ours")
    for case in (flexible_structure, mirror):
        jax.clear_caches()
        fit, frf = case(folder)
        hertz, response = np.asarray(frf.hertz), np.asarray(frf.response)
        fitted = {}

        def peer(hertz=hertz, response=response, fitted=fitted):
            fitted["peer"] = vector_fit(hertz, response, MODES)

        first, warm = timing.race({"peer": peer, "ours": fit}, rounds=3)
        assert (result := fit()).converged
        errors = (error_percent(h, response) for h in (fitted["peer"], result.simulate(frf)))
        timing.row(
            case.__name__.replace("_", " "),
            f"{warm['peer']:.1f} s",
            f"{warm['ours']:.2f} s, {warm['peer'] / warm['ours']:.1f}×",
            f"{first['ours']:.1f} s, {first['ours'] / warm['peer']:.1f} times as long",
            # A time record and its windowed estimate are not the same data.
            "; ".join(f"{error:.2f} %" for error in errors) if case is mirror else "",
        )


def of_size(outputs, samples):
    """Memory is the peak of NumPy's, plus the largest that any one program needs."""
    rng = np.random.default_rng(0)
    poles = np.linspace(400, 2900, MODES) * (1j - rng.uniform(0.002, 0.006, MODES))
    vectors = (rng.standard_normal((MODES, size, 2)).view(complex)[..., 0] for size in (outputs, 2))
    u = rng.standard_normal((samples, 2))
    y = np.asarray(jb.ModalModel(poles, *vectors).simulate(u, 1 / 1024))
    data, programs = jb.Data(u, y + 0.05 * y.std() * rng.standard_normal(y.shape), 1 / 1024), []

    def noting(*arguments, begin=compiling.begin):
        programs.append(begin(*arguments))
        return programs[-1]

    def fit():
        assert jb.fit(data, jb.Modal(MODES), initial_state="estimate").converged

    with mock.patch.object(compiling, "begin", noting):
        _, warm = timing.race({"fit": fit}, rounds=3)
    tracemalloc.start()
    fit()
    of_programs = max(program.result().memory_analysis().temp_size_in_bytes for program in programs)
    megabytes = (tracemalloc.get_traced_memory()[1] + of_programs) / 2**20
    tracemalloc.stop()
    timing.row(outputs, f"{samples:,}", f"{warm['fit']:.2f} s", f"{megabytes:.0f} MB")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--records", type=Path, help="a folder with the measured structures")
    if folder := parser.parse_args().records:
        beside_vector_fitting(folder)
    timing.header("outputs", "samples", "warm", "memory")
    for size in ((28, 6000), (280, 6000), (28, 24_000)):
        of_size(*size)
