"""How long a person waits. Each timing is a fresh process, with its imports and compilation.

python benchmarks/wait.py [--records FOLDER] [--beside COMMIT]
"""

import argparse
import io
import os
import statistics
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path

ROOT = Path(__file__).parents[1]
FIVE_FITS = """
import jax, numpy as np, jaxbcd as jb
jax.config.update("jax_enable_x64", True)
for samples in range(1400, 1481, 20):
    u, noise = np.random.default_rng(samples).standard_normal((2, samples))
    y = 5 + np.convolve(u, np.r_[0, np.exp(-np.arange(300) / 20) * np.sin(np.arange(300) / 4)])
    assert jb.fit(jb.Data(u, y[:samples] + noise, dt=1), [(2, 0)], offset=True).converged
"""


def seconds(tree, arguments, store=""):
    """The wall time of Python with these arguments, on the package in `tree`."""
    environment = {**os.environ, "PYTHONPATH": str(tree), "JAXBCD_CACHE_DIR": str(store)}
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)
    begun = time.perf_counter()
    command = [sys.executable, *map(str, arguments)]
    done = subprocess.run(command, cwd=tree, env=environment, capture_output=True, text=True)
    if done.returncode:
        raise SystemExit(f"{command} failed:\n{done.stderr}")
    return time.perf_counter() - begun


def timings(tree, records, scratch):
    yield "`jaxbcd --help`", seconds(tree, ["-m", "jaxbcd", "--help"])
    yield "`examples/quickstart.py`, no store", seconds(tree, ["examples/quickstart.py"])
    yield "Five fits of 1,400 to 1,480 samples, no store", seconds(tree, ["-c", FIVE_FITS])
    if records:
        whole, shorter = records / "gas-furnace.csv", scratch / "shorter.csv"
        shorter.write_text("".join(whole.read_text().splitlines(True)[:-17]))
        command, store = ["-m", "jaxbcd", "fit", "--dt", 9], tempfile.mkdtemp(dir=scratch)
        yield "The command on the gas furnace, empty store", seconds(tree, [*command, whole], store)
        yield "Then on that file less 17 rows", seconds(tree, [*command, shorter], store)


def checked_out(commit, folder):
    archive = subprocess.run(["git", "archive", commit], cwd=ROOT, capture_output=True, check=True)
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
    return folder


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--records", default=os.environ.get("JAXBCD_RECORDS"), metavar="FOLDER")
    parser.add_argument("--beside", metavar="COMMIT", help="also time this commit, in turns")
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    records = options.records and Path(options.records).resolve()
    with tempfile.TemporaryDirectory() as name:
        scratch, trees, laps = Path(name), [ROOT], {}
        if options.beside:
            trees.append(checked_out(options.beside, scratch / "other"))
        for _ in range(options.rounds):
            for turn in zip(*(timings(tree, records, scratch) for tree in trees), strict=True):
                laps.setdefault(turn[0][0], []).append([wait for _, wait in turn])
        print("| task | wait |" + f" {options.beside} | ratio |" * bool(options.beside))
        print("| --- " * (2 * len(trees)) + "|")
        for task, rounds in laps.items():
            ours, *other = map(statistics.median, zip(*rounds, strict=True))
            beside = "".join(f" {theirs:.1f} s | {theirs / ours:.1f}× |" for theirs in other)
            print(f"| {task} | {ours:.1f} s |{beside}", flush=True)
        if records:
            columns = ["--inputs", 0, 1, "--output", 2, "--dt", 1 / 1024]
            command = ["-m", "jaxbcd", "fit", records / "flexible_structure.mat", *columns]
            wait = seconds(ROOT, command, scratch / "store")
            print(f"| The command on the flexible structure, empty store | {wait:.1f} s |")


if __name__ == "__main__":
    main()
