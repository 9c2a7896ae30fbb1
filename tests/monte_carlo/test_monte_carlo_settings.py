"""Studies under JAX's other random generators and settings, and on a device with a memory limit."""

from types import SimpleNamespace

import jax
import numpy as np
import pytest
from scipy import signal

import jaxbcd as jb
from jaxbcd._monte_carlo import entry, scheduling
from jaxbcd._monte_carlo.batch import Outcome
from jaxbcd._monte_carlo.capacity import bytes_per_sample

LAG, KEY, DT = jb.TransferFunction([2], [0.5, 1]), jax.random.key(7), 0.02


def study(key=KEY, **changes):
    settings = {"runs": 2, "samples": 600, "dt": DT, "noise_std": 0.1, **changes}
    return jb.monte_carlo(key, LAG, LAG, **settings)


@pytest.mark.slow
def test_without_partitionable_threefry_a_run_is_drawn_at_its_own_size():
    source = jb.signals.coloured([0.5])
    with jax.threefry_partitionable(False):
        found = study(samples=[150, 600], u=source, noise=source)[0]
        run = jax.random.fold_in(jax.random.fold_in(KEY, 150), 1)
        noise, u = (np.array(source(jax.random.fold_in(run, stream), 150)) for stream in (0, 1))

    def response(a, b):
        num, den, _ = signal.cont2discrete(([b], [a, 1]), DT)
        return signal.lfilter(num[0], den, u)

    error = response(0.5, 2) + 0.1 * noise - response(*found.params[1])
    assert found.cost[1] == pytest.approx(np.mean(error**2), rel=1e-9)


@pytest.fixture
def batches(monkeypatch):
    """The size of each batch, in studies that fit nothing."""
    sizes = []

    def run_batch(design, mesh, size, key, indices):
        sizes.append(len(indices))
        return Outcome(*np.ones((2, len(indices), 2)), *np.zeros((3, len(indices)), np.int32))

    monkeypatch.setattr(scheduling, "run_batch", run_batch)
    return sizes


@pytest.mark.parametrize("setting", [False, True])
def test_a_checkpoint_resumes_only_under_its_own_setting(tmp_path, batches, setting):
    with jax.threefry_partitionable(setting):
        study(checkpoint=tmp_path)
        batches.clear()
        study(checkpoint=tmp_path)
    assert batches == []
    refusal = pytest.raises(ValueError, match="differs in jax_threefry_partitionable")
    with jax.threefry_partitionable(not setting), refusal:
        study(checkpoint=tmp_path)


@pytest.mark.parametrize("generator", ["unsafe_rbg", "philox2x32"])
def test_a_generator_whose_keys_repeat_is_refused(generator):
    with pytest.raises(ValueError, match=f"{generator}.*threefry2x32"):
        study(jax.random.key(0, impl=generator))
    with jax.default_prng_impl(generator), pytest.raises(ValueError, match=generator):
        study(jax.random.PRNGKey(0))


@pytest.fixture
def batch_on(monkeypatch, batches):
    """The runs in a batch on mock GPUs that report these statistics, and the bytes of one run."""

    def measure(*stats, runs=5000):
        gpus = [SimpleNamespace(platform="gpu", memory_stats=lambda s=s: s) for s in stats]
        mesh, designs = SimpleNamespace(devices=np.array(gpus), size=len(gpus)), []

        def on_mock(design, _, *others):
            designs.append(design)
            return scheduling.finished_batches(design, mesh, *others)

        monkeypatch.setattr(entry, "finished_batches", on_mock)
        batches.clear()
        study(runs=runs, samples=2000)
        (size,) = set(batches)
        return size, 2000 * bytes_per_sample(designs[0])

    return measure


def test_two_batches_fill_the_free_memory_of_an_accelerator(batch_on):
    for limit, in_use in [(2**28, 0), (2**30, 0), (2**33, 2**33 - 2**28)]:
        size, each = batch_on({"bytes_limit": limit, "bytes_in_use": in_use})
        assert 2 * size * each <= limit - in_use < 2 * (size + 1) * each


def test_the_limits_of_a_batch_on_accelerators(batch_on):
    small, large = {"bytes_limit": 2**28}, {"bytes_limit": 2**37}
    assert batch_on(small, large)[0] == 2 * batch_on(small)[0]
    assert batch_on(large)[0] == 4096
    assert batch_on(large, runs=10)[0] == 10
    assert batch_on({"bytes_limit": 2**28, "bytes_in_use": 2**28}, runs=10)[0] == 1
    assert batch_on(None)[0] == batch_on({"bytes_limit": 2**33})[0]
