"""What the programs look like when XLA compiles them for an H100. `make gpu-report` runs this.

It needs JAX's CUDA plugin but no GPU, and so it cannot time anything. A loop of known length is
the depth that no number of cores shortens. Name some programs as arguments to compile only those.
"""

import os
import re
import sys

os.environ["JAX_PLATFORMS"] = "cpu"
os.environ["JAX_SKIP_CUDA_CONSTRAINTS_CHECK"] = "1"
os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "2")

import timing  # isort: skip
import jax
import numpy as np
from jax.experimental.topologies import get_topology_desc
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import jaxbcd as jb
from jaxbcd._fitting.planning import plan_fit
from jaxbcd._monte_carlo.batch import run_batch
from jaxbcd._monte_carlo.design import Design, as_source

BATCH, LENGTH, DT = 1024, 10_000, 0.02
MOST_TURNS = 40
# XLA's GpuTargetConfigProto, as text.
H100 = """
platform_name: "CUDA"
device_description_str: "NVIDIA H100 80GB HBM3"
runtime_version { major: 12 minor: 8 }
dnn_version_info { major: 9 minor: 7 }
gpu_device_info {
  cuda_compute_capability { major: 9 }
  clock_rate_ghz: 1.98  core_count: 132  fpus_per_core: 128
  device_memory_size: 84825604096  memory_bandwidth: 3350000000000  l2_cache_size: 52428800
  shared_memory_per_core: 233472  shared_memory_per_block: 49152
  shared_memory_per_block_optin: 232448
  registers_per_core_limit: 65536  registers_per_block_limit: 65536
  threads_per_core_limit: 2048  threads_per_block_limit: 1024  threads_per_warp: 32
  block_dim_limit_x: 2147483647  block_dim_limit_y: 65535  block_dim_limit_z: 65535
}
"""


def estimate(u, y, t=None, start=timing.START):
    return jb.fit(jb.Data(u, y, dt=DT) if t is None else jb.Data(u, y, t=t), start)


def search(u, y):
    return estimate(u, y, start=[block.order for block in timing.START.blocks])


def gradient(u, y):
    return jax.grad(lambda signals: estimate(*signals).params.sum())((u, y))


def study_design():
    silence, unset = np.zeros(LENGTH), dict.fromkeys(["inputs", "solver", "fixed", "bounds"])
    record = jb.Data(silence, silence, DT)
    plan, task = plan_fit(record, timing.START, offset=False, initial_state="zero", **unset)
    white = as_source("u", jb.signals.white())
    return Design(
        key=jax.random.key(0),
        system=timing.START,
        plan=plan,
        task=task,
        sizes=(LENGTH,),
        dt=DT,
        noise_std=0.5,
        inputs=(white,),
        noise=white,
        hold="zoh",
        standard_errors=True,
        loop=None,
    )


def programs(mesh):
    """Each function of a batch, with the shapes of its arguments."""
    on_gpu = NamedSharding(mesh, PartitionSpec("runs"))
    signal = jax.ShapeDtypeStruct((BATCH, LENGTH), np.float64, sharding=on_gpu)
    indices = jax.ShapeDtypeStruct((BATCH,), np.int32, sharding=on_gpu)
    design = study_design()
    return {
        "fit": (jax.vmap(estimate), [signal] * 2),
        "uneven": (jax.vmap(estimate), [signal] * 3),
        "search": (jax.vmap(search), [signal] * 2),
        "gradient": (jax.vmap(gradient), [signal] * 2),
        "study": (lambda runs: run_batch(design, mesh, LENGTH, design.key, runs), [indices]),
    }


def measure(function, arguments):
    """Kernels, the longest loop of known length, and working memory in bytes a sample."""
    executable = jax.jit(function).lower(*arguments).compile()
    hlo = executable.as_text()
    kernels = len(re.findall(r" (?:fusion|custom-call)\(", hlo))
    turns = [int(count) for count in re.findall(r"known_trip_count\D+(\d+)", hlo)]
    memory = executable.memory_analysis().temp_size_in_bytes
    return kernels, max(turns, default=0), round(memory / (BATCH * LENGTH))


def absent_gpu():
    # Starting the backends is what loads the plugin.
    jax.devices()
    topology = get_topology_desc(platform="cuda", target_config=H100, topology="1x1x1")
    return Mesh(np.array(topology.devices), ("runs",))


if __name__ == "__main__":
    known, too_deep = programs(absent_gpu()), []
    if unknown := set(sys.argv[1:]) - set(known):
        sys.exit(f"No program is called {', '.join(sorted(unknown))}. Choose from {list(known)}.")
    print(f"\njax {jax.__version__}, H100, float64, {BATCH:,} records of {LENGTH:,} samples\n")
    timing.row("program", "kernels", "longest loop", "bytes a sample")
    timing.row(*["---"] * 4)
    for name in sys.argv[1:] or known:
        kernels, turns, memory = measure(*known[name])
        timing.row(name, kernels, turns, memory)
        too_deep += [name] * (turns > MOST_TURNS)
    if too_deep:
        sys.exit(f"A loop has more than {MOST_TURNS} turns in: {', '.join(too_deep)}.")
