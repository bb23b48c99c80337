PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PIP := $(BIN)/python -m pip install --quiet --no-compile --constraint constraints.txt

.PHONY: demo test lint bench compare install-check

demo: $(VENV)/.with-demo
	$(BIN)/python examples/regression_probe.py
	$(BIN)/python examples/classification_probe.py

test: $(VENV)/.with-dev
	$(BIN)/python -m pytest -q -n 2

lint: $(VENV)/.with-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# For example: make bench ARGS="--device cuda --data ~/data regression"
bench: $(VENV)/.with-bench
	$(BIN)/python -m benchmarks $(ARGS)

# With a GPU: its results and speed beside the CPU's.
compare: $(VENV)/.with-demo
	$(BIN)/python -m benchmarks.compare $(ARGS)

install-check:
	PYTHON=$(PYTHON) bash .ci/install-check

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# The pinned torch goes in first, so that no other package picks a different build.
$(VENV)/.with-%: pyproject.toml constraints.txt | $(BIN)/python
	$(PIP) torch
	$(PIP) --editable ".[$*]"
	touch $@
