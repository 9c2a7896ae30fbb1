PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/python -m pytest -n auto --maxprocesses 4 --dist loadfile
CORE := tests/base tests/models tests/objective tests/solvers tests/start tests/assessment tests/fitting

.PHONY: demo test test-slow test-optimised lint benchmark gpu-report

demo: $(VENV)/installed
	$(BIN)/python examples/quickstart.py

test: $(VENV)/installed
	$(PYTEST) -m "not slow"

test-slow: $(VENV)/installed
	$(PYTEST) -m slow

test-optimised: $(VENV)/installed
	JAXBCD_TEST_OPTIMISED=1 $(PYTEST) -m "not slow" $(CORE)

lint: $(VENV)/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

benchmark: $(VENV)/installed
	$(BIN)/python -m pip install --quiet --editable ".[benchmark]"
	for name in wait fits gradients search features scaling sharding responses modes intervals physical; do $(BIN)/python benchmarks/$$name.py || exit; done

gpu-report: .venv-cuda/installed
	.venv-cuda/bin/python benchmarks/gpu.py

# The plugin must match JAX. Compiling needs NVIDIA's assembler, and none of its libraries.
.venv-cuda/installed: pyproject.toml
	$(PYTHON) -m venv .venv-cuda
	.venv-cuda/bin/python -m pip install --quiet --editable . \
		jax==0.10.2 jax-cuda12-plugin==0.10.2 nvidia-cuda-nvcc-cu12
	touch $@

$(VENV)/installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@
