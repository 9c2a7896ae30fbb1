"""A batch of fits on two CPU devices against one, for each way to shard it. It needs two cores."""

import os
import statistics
import time

# Otherwise one device would borrow the other's core for its matrix products.
os.environ["XLA_FLAGS"] = "--xla_cpu_multi_thread_eigen=false"
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import baseline  # noqa: E402
import jax  # noqa: E402
import numpy as np  # noqa: E402
from jax.sharding import AxisType, PartitionSpec  # noqa: E402

import jaxbcd as jb  # noqa: E402

jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_enable_x64", True)
RECORDS, SAMPLES = 128, 10_000
START = jb.Model.additive(*(jb.TransferFunction(*baseline.num_den(b)) for b in baseline.START))


def sharded_call(kind, devices, signals):
    axis_type = AxisType.Auto if kind == "Auto" else AxisType.Explicit
    mesh = jax.make_mesh((devices,), ("records",), axis_types=(axis_type,))
    split = PartitionSpec("records")
    batched = jax.vmap(lambda u, y: jb.fit(jb.Data(u, y, dt=baseline.DT), START, solver=jb.Joint()))
    if kind == "shard_map":
        batched = jax.shard_map(batched, mesh=mesh, in_specs=split, out_specs=split)
    program, arguments = jax.jit(batched), jax.device_put(signals, jax.NamedSharding(mesh, split))
    return lambda: jax.block_until_ready(program(*arguments))


def seconds(call):
    begun = time.perf_counter()
    call()
    return time.perf_counter() - begun


if __name__ == "__main__":
    records = [baseline.realisation(seed, SAMPLES) for seed in range(RECORDS)]
    signals = np.array([u[0] for u, _ in records]), np.array([y for _, y in records])
    calls = {"one device": sharded_call("Auto", 1, signals)}
    calls |= {kind: sharded_call(kind, 2, signals) for kind in ("Explicit", "Auto", "shard_map")}
    params = [np.asarray(call().params) for call in calls.values()]
    np.testing.assert_allclose(params, [params[0]] * len(calls), rtol=1e-9)
    laps = [[seconds(call) for call in calls.values()] for _ in range(15)]
    times = list(map(statistics.median, zip(*laps, strict=True)))
    print("| batch on | a fit | against one device |\n| --- | --- | --- |")
    for name, warm in zip(calls, times, strict=True):
        print(f"| {name} | {1e3 * warm / RECORDS:.2f} ms | {times[0] / warm:.2f}× |")
