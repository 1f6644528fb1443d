# Every target but `device` makes its own environment in $(VENV). Only Python 3.11 or later is needed.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
IN_PARALLEL := -n auto --maxprocesses 4 --dist worksteal
PYTEST := $(BIN)/pytest -q $(IN_PARALLEL)

.PHONY: install demo test test-all lint docs notebooks package bench bench-quick stress oldest
.PHONY: device device-test device-bench
.PRECIOUS: $(VENV)/has-%

demo: $(VENV)/has-plot
	$(BIN)/python -m jaxfista $(ARGS)

# The quick tests, which use every public name.
test: $(VENV)/has-test
	$(PYTEST) -m "not slow" $(ARGS)

# The slow tests too. ARGS="--no-x64" and ARGS="--check-leaks" vary the configuration.
test-all: $(VENV)/has-test
	$(PYTEST) $(ARGS)

lint: $(VENV)/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# The manual, into site/.
docs: $(VENV)/has-docs
	$(BIN)/mkdocs build --strict --quiet

# Runs each notebook and stores its output in place.
notebooks: $(VENV)/has-docs
	ls notebooks/*.ipynb | PATH="$(abspath $(BIN)):$$PATH" xargs -P 2 -n 1 jupyter execute --inplace

# Builds the sdist and the wheel, and tries the wheel and a git URL outside the checkout.
package: $(VENV)/has-lint
	PYTHON=$(PYTHON) .ci/package $(abspath $(BIN))/python

bench: $(VENV)/has-bench
	$(BIN)/python benchmarks/run.py $(ARGS)

# Each route beside a hand-written loop. It fails if one is under half of its recorded speed.
bench-quick: $(VENV)/has-plot
	$(BIN)/python benchmarks/quick.py

# For a machine with an accelerator and no network: these use $(PYTHON) as it is, and install
# nothing. Tests that need a missing package are skipped. SIZE=0.01 suits a CPU.
SIZE ?= 1
AT_HAND := PYTHONPATH="$(CURDIR)$${PYTHONPATH:+:$$PYTHONPATH}" $(PYTHON)
WORKERS = $(shell $(PYTHON) -c "import xdist" 2> /dev/null && echo "$(IN_PARALLEL)")

device:
	$(MAKE) --keep-going --jobs=1 device-test device-bench

device-test:
	$(AT_HAND) -m pytest -q $(WORKERS) -m "not slow" $(ARGS)

device-bench:
	$(AT_HAND) benchmarks/device.py --size $(SIZE)

# Random problems, many in disguise, and their derivatives, with the share that succeed.
stress: $(VENV)/has-test
	$(PYTEST) --dist load tests/test_disguises.py tests/test_properties.py tests/test_hard_inputs.py tests/test_wide.py tests/test_drawn_derivatives.py \
		tests/test_disguised_derivatives.py tests/test_nonconvex.py tests/test_statistics.py --cases 5000

# The tests on the oldest versions that pyproject.toml allows.
oldest:
	$(MAKE) test-all VENV=.venv-oldest PIP_ARGS="-c .ci/oldest.txt"

# Everything that .ci/run needs. Each target above installs its own part if that is missing.
install: $(addprefix $(VENV)/has-,test lint docs)

$(VENV)/has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet $(PIP_ARGS) --editable ".[$*]"
	touch $@

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)
