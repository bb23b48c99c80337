PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PIP := $(BIN)/python -m pip install --quiet --no-compile --constraint constraints.txt
AS_ROOT := $(if $(filter 0,$(shell id -u)),,sudo)
CXX_SOURCES := $(wildcard torch_robust/csrc/*/*.h torch_robust/csrc/*/*.cpp)

# Packages are installed without bytecode, so each process of the tests would compile them again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-page lint bench compare install-check kernels kernels-if-possible sanitize

demo: $(VENV)/.with-demo kernels-if-possible
	$(BIN)/python examples/store_effects.py
	$(BIN)/python examples/regression_probe.py
	$(BIN)/python examples/classification_probe.py

test: $(VENV)/.with-dev kernels-if-possible
	$(BIN)/python -m pytest -q -n 2

# The review page, in Debian's Chromium.
test-page: $(VENV)/.with-dev
	command -v chromedriver > /dev/null || { $(AS_ROOT) apt-get update -qq \
	&& $(AS_ROOT) apt-get install -y -qq --no-install-recommends chromium chromium-driver; }
	$(PIP) selenium
	$(BIN)/python -m pytest -q tests/in_browser.py

lint: $(VENV)/.with-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/clang-format --dry-run --Werror $(CXX_SOURCES)

# For example: make bench ARGS="--device cuda --data ~/data regression"
bench: $(VENV)/.with-bench kernels-if-possible
	$(BIN)/python -m benchmarks $(ARGS)

# With a GPU: its results and speed beside the CPU's.
compare: $(VENV)/.with-demo kernels-if-possible
	$(BIN)/python -m benchmarks.compare $(ARGS)

install-check:
	PYTHON=$(PYTHON) bash .ci/install-check

# For one instruction set only: make kernels ISA=avx2
kernels: $(VENV)/.build-tools
	bash .ci/build-kernels $(VENV) $(ISA)

kernels-if-possible: $(VENV)/.build-tools
	@if command -v $(CXX) > /dev/null; then bash .ci/build-kernels $(VENV) $(ISA); \
	else echo "No C++ compiler was found, so plain torch will run in place of the kernels."; fi

sanitize: $(VENV)/.with-dev $(VENV)/.build-tools
	bash .ci/sanitize $(VENV)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.build-tools: constraints.txt | $(BIN)/python
	$(PIP) cmake nanobind ninja
	touch $@

# The pinned torch goes in first, so that no other package picks a different build.
# The project brings only its dependencies and a path to this checkout, where `make kernels` puts
# the modules. An editable install's import hook would override even a copy in the working directory.
$(VENV)/.with-%: pyproject.toml constraints.txt | $(BIN)/python
	$(PIP) torch
	$(PIP) ".[$*]" -C wheel.cmake=false -C "wheel.exclude=torch_robust/*"
	echo "$(CURDIR)" > "$$($(BIN)/python -c 'import site; print(site.getsitepackages()[0])')/checkout.pth"
	touch $@
