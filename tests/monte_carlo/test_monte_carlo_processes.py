"""Checkpoints, several devices and several hosts."""

import json
import os
import shutil
import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import optax
import pytest

import jaxbcd as jb
from jaxbcd._monte_carlo import scheduling

SCRIPT = """
import os, sys
import jax, numpy as np
jax.config.update("jax_enable_x64", True)
{setup}
import jaxbcd as jb

def study(seed=7, **changes):
    system, start = jb.TransferFunction([2], [0.5, 1]), jb.TransferFunction([1], [0.3, 1])
    return jb.monte_carlo(
        jax.random.key(seed), system, start, runs=21, samples=[150, 600], dt=0.02, noise_std=0.1,
        solver=jb.BlockDescent(), **changes,
    )
{body}
"""


def study(key=None, system=None, start=None, **changes):
    settings = {"runs": 21, "samples": [150, 600], "dt": 0.02, "noise_std": 0.1}
    return jb.monte_carlo(
        jax.random.key(7) if key is None else key,
        system or jb.TransferFunction([2], [0.5, 1]),
        start or jb.TransferFunction([1], [0.3, 1]),
        **{**settings, "solver": jb.BlockDescent(), **changes},
    )


def launch(folder, setup, body, *arguments):
    environment = {k: v for k, v in os.environ.items() if "proxy" not in k.lower()}
    environment.update(PYTHONPATH=str(Path(jb.__file__).parents[1]), JAX_PLATFORMS="cpu")
    command = [sys.executable, "-c", SCRIPT.format(setup=setup, body=body), *map(str, arguments)]
    return subprocess.Popen(command, cwd=folder, env=environment)


def exit_codes(*processes):
    try:
        return [process.wait(timeout=300) for process in processes]
    finally:
        for process in processes:
            process.kill()


def assert_same(first, second):
    for name in ("params", "std", "cost", "status", "iterations"):
        np.testing.assert_allclose(getattr(first, name), getattr(second, name), rtol=1e-14)


@pytest.fixture
def made(monkeypatch):
    """The number of runs in each batch that this process makes."""
    counts, original = [], scheduling.run_batch

    def counting(*arguments):
        counts.append(np.sum(arguments[-1] >= 0))
        return original(*arguments)

    monkeypatch.setattr(scheduling, "run_batch", counting)
    return counts


@pytest.mark.slow
def test_a_study_killed_on_three_devices_resumes_on_one_with_another_batch_size(tmp_path, made):
    body = """
from jaxbcd._monte_carlo import batch, checkpoint, scheduling

def on_all_devices(*arguments):
    outcome = batch.run_batch(*arguments)
    assert len(outcome.params.sharding.device_set) == 3
    return outcome

def die_at_the_second_write(path, content):
    if list(path.parent.glob("runs-*")):
        os.fsync = lambda file: os._exit(9)
    write(path, content)

scheduling.run_batch = on_all_devices
write = checkpoint.write_atomically
checkpoint.write_atomically = die_at_the_second_write
study(checkpoint="kept", batch_size=8)
"""
    assert exit_codes(launch(tmp_path, 'jax.config.update("jax_num_cpu_devices", 3)', body)) == [9]
    resumed = study(checkpoint=tmp_path / "kept")
    assert sum(made) == 42 - 8
    assert_same(resumed, study())


@pytest.mark.slow
def test_two_hosts_share_the_runs_and_both_get_all(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    setup = """
jax.distributed.initialize(
    sys.argv[1], 2, int(sys.argv[2]), coordinator_bind_address=sys.argv[1],
    cluster_detection_method="deactivate",
)
"""
    body = """
host = jax.process_index()
try:
    study(seed=host)
    sys.exit("Different studies were accepted.")
except ValueError as error:
    assert "differ in key" in str(error), error
np.save(f"params-{host}", study(checkpoint=f"kept-{host}").params)
"""
    # Only one of the hosts has runs from before.
    study(runs=5, checkpoint=tmp_path / "kept-1")
    assert exit_codes(*(launch(tmp_path, setup, body, address, host) for host in (0, 1))) == [0, 0]
    for host, count in enumerate((16, 26)):
        np.testing.assert_array_equal(np.load(tmp_path / f"params-{host}.npy"), study().params)
        files = (tmp_path / f"kept-{host}").glob("runs-*")
        assert sum(len(np.load(file)["run"]) for file in files) == count


def test_a_checkpoint_serves_more_runs_and_fewer(tmp_path, made):
    study(runs=10, checkpoint=tmp_path)
    more, fewer = study(checkpoint=tmp_path), study(runs=4, checkpoint=tmp_path)
    assert sum(made) == 42
    assert_same(more, study())
    assert_same(fewer, study(runs=4))


def test_a_stored_checkpoint_of_format_1_resumes(tmp_path, made):
    folder = shutil.copytree(
        Path(__file__).parents[1] / "stored" / "checkpoint-1", tmp_path / "kept"
    )
    resumed = study(checkpoint=folder)
    assert sum(made) == 42 - 6
    np.testing.assert_allclose(resumed.params, study().params, rtol=1e-5)


def outliers(chance):
    def noise(key, samples, dt):
        return jax.random.normal(key, (samples,)) + 50 * jax.random.bernoulli(key, chance)

    return noise


def table(last):
    values = np.append(np.sin(np.arange(9999.0) ** 2), last)
    return lambda key, samples, dt: jax.random.choice(key, values, (samples,))


def nested_table(last):
    draw, own_key = jax.jit(table(last), static_argnums=1), jax.random.key(3)

    def source(key, samples, dt):
        return jax.lax.cond(jax.random.bernoulli(own_key), *[lambda: draw(key, samples, dt)] * 2)

    return source


def test_a_checkpoint_of_another_study_is_refused_and_kept(tmp_path, made):
    own = {"runs": 2, "samples": 600, "checkpoint": tmp_path}
    first = study(**own)
    files = {path: path.read_bytes() for path in tmp_path.iterdir()}
    for name, value in [
        ("key", jax.random.key(8)),
        ("system", jb.TransferFunction([2], [0.5 + 1e-12, 1])),
        ("start", (1, 0)),
        ("samples", 601),
        ("dt", 0.021),
        ("noise_std", 0.2),
        ("solver", jb.BlockDescent(tol=1e-9)),
        ("noise", jb.signals.coloured()),
        ("u", np.ones(600)),
        ("hold", "foh"),
        ("offset", True),
        ("initial_state", "estimate"),
        ("bounds", {"gain[0]": (0, 5)}),
        ("standard_errors", False),
    ]:
        with pytest.raises(ValueError, match=f"another study, which differs in .*{name}"):
            study(**{**own, name: value})
    assert_same(study(**own), first)
    assert sum(made) == 2
    assert files == {path: path.read_bytes() for path in tmp_path.iterdir()}


@pytest.mark.parametrize(
    ("name", "build"),
    [
        ("noise", outliers),
        ("u", table),
        ("u", nested_table),
        ("solver", lambda rate: jb.Optax(optax.sgd(rate))),
        ("solver", lambda rate: jb.Optax(optax.adam(optax.linear_schedule(0.1, rate, 50)))),
        ("solver", lambda rate: jb.Optax(optax.lbfgs(rate))),
        ("solver", lambda tol: jb.Optax(optax.lbfgs(), tol=tol)),
    ],
)
def test_functions_are_told_apart_by_what_they_compute(name, build, tmp_path, monkeypatch):
    def stop(*arguments):
        raise InterruptedError

    monkeypatch.setattr(scheduling, "run_batch", stop)
    for _ in range(2):
        with pytest.raises(InterruptedError):
            study(samples=600, checkpoint=tmp_path, **{name: build(1e-6)})
    with pytest.raises(ValueError, match=f"differs in {name}"):
        study(samples=600, checkpoint=tmp_path, **{name: build(2e-6)})


def test_a_damaged_or_newer_checkpoint_is_refused(tmp_path):
    study(runs=2, checkpoint=tmp_path)
    label, runs = tmp_path / "study.json", next(tmp_path.glob("runs-*"))
    runs.write_bytes(runs.read_bytes()[:-40])
    with pytest.raises(ValueError, match=f"{runs.name} is damaged"):
        study(checkpoint=tmp_path)
    label.write_text(json.dumps({"format": 2}))
    with pytest.raises(ValueError, match="has format 2"):
        study(checkpoint=tmp_path)
    label.unlink()
    with pytest.raises(ValueError, match="missing or damaged"):
        study(checkpoint=tmp_path)
    with pytest.raises(ValueError, match="cannot be written"):
        study(checkpoint=runs)
