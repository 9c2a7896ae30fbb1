"""The report for a GPU builds a study from private parts, which may change under it."""

import subprocess
import sys
from pathlib import Path

import pytest

LOWER_ALL = """
import gpu, jax, numpy as np
mesh = jax.sharding.Mesh(np.array(jax.devices()[:1]), ("runs",))
for name, (function, arguments) in gpu.programs(mesh).items():
    lowered = jax.jit(function).trace(*arguments).lower(lowering_platforms=("cuda",))
    assert {leaf.shape[0] for leaf in jax.tree.leaves(lowered.out_info)} == {gpu.BATCH}
    print(name)
"""


@pytest.mark.slow
def test_the_programs_of_the_gpu_report_lower_for_a_gpu():
    folder = Path(__file__).parents[1] / "benchmarks"
    names = subprocess.check_output([sys.executable, "-c", LOWER_ALL], cwd=folder, text=True)
    assert names.split() == ["fit", "uneven", "search", "gradient", "study"]
