import gc
import os
import tempfile
from pathlib import Path

import jax
import pytest
from hypothesis import HealthCheck, settings

# Compilation is nearly all of the suite's time. `make test-optimised` runs the code that users get.
if not os.environ.get("JAXBCD_TEST_OPTIMISED"):
    _FLAGS = ["--xla_backend_optimization_level=0"]
    if jax.__version_info__ < (0, 11):
        _FLAGS.append("--xla_cpu_use_fusion_emitters=false")
    os.environ["XLA_FLAGS"] = " ".join(
        dict.fromkeys([*_FLAGS, *os.environ.get("XLA_FLAGS", "").split()])
    )
# The workers of one run share a new store of programs, which spares them repeats.
if "PYTEST_XDIST_WORKER" not in os.environ:
    _STORE = tempfile.TemporaryDirectory(prefix="jaxbcd-tests-", ignore_cleanup_errors=True)
    os.environ["JAXBCD_CACHE_DIR"] = _STORE.name
# Each worker has a core, and BLAS threads that wait for another make small matrices crawl.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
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


@pytest.fixture
def programs(monkeypatch):
    """The names of the programs that are compiled or loaded, and of JAX's own, during a test."""
    from jaxbcd._base import compiling

    names, begin = [], compiling.begin

    def noting(lower, *rest):
        names.append(lower.func.__self__.__name__)
        return begin(lower, *rest)

    def listen(event, duration, fun_name="", **_):
        if event.endswith("backend_compile_duration") and fun_name[4:-1] not in names:
            names.append(fun_name)

    monkeypatch.setattr(compiling, "begin", noting)
    jax.monitoring.register_event_duration_secs_listener(listen)
    yield names
    jax.monitoring.unregister_event_duration_listener(listen)
