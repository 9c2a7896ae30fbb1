PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
CORE := tests/base tests/models tests/objective tests/solvers tests/start tests/assessment tests/fitting

.PHONY: demo test test-optimised lint benchmark

demo: $(VENV)/installed
	$(BIN)/python examples/quickstart.py

test: $(VENV)/installed
	$(BIN)/python -m pytest -n auto --maxprocesses 4 --dist loadfile

test-optimised: $(VENV)/installed
	JAXBCD_TEST_OPTIMISED=1 $(BIN)/python -m pytest -n auto --maxprocesses 4 --dist loadfile $(CORE)

lint: $(VENV)/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

benchmark: $(VENV)/installed
	for name in wait fits gradients search features scaling; do $(BIN)/python benchmarks/$$name.py || exit; done

$(VENV)/installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@
