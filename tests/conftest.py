import gc
import os
from pathlib import Path

import jax
import pytest
from hypothesis import HealthCheck, settings

# Compilation is nearly all of the suite's time, and these settings cut it to a quarter.
_FLAGS = ["--xla_backend_optimization_level=0"]
if jax.__version_info__ < (0, 11):
    _FLAGS.append("--xla_cpu_use_fusion_emitters=false")
os.environ["XLA_FLAGS"] = " ".join([*_FLAGS, os.environ.get("XLA_FLAGS", "")])
jax.config.update("jax_enable_x64", True)
# Tracing makes many objects that stay alive, and the collector would keep searching them.
gc.set_threshold(100_000, 50, 100)
settings.register_profile(
    "quick",
    max_examples=15,
    deadline=None,
    derandomize=True,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def measured():
    """The folder of public measured records, which the project does not ship."""
    default = Path(__file__).parents[2] / "shared" / "data"
    folder = Path(os.environ.get("JAXBCD_RECORDS", default))
    if not folder.is_dir():
        pytest.skip("set JAXBCD_RECORDS to a folder with the measured records")
    return folder


@pytest.fixture(autouse=True, scope="module")
def release_programs():
    """One process cannot keep the programs of the whole suite mapped in memory."""
    yield
    jax.clear_caches()
