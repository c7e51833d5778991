PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
OLDEST ?= .venv/oldest
# The test processes fill the cores, so BLAS's own threads would only take turns from them.
PYTEST = OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -n auto --dist worksteal

.PHONY: demo test test-all test-oldest lint docs tutorials check-install
.DELETE_ON_ERROR:

demo: $(VENV)/installed
	$(BIN)/jaxcc solve configs/reserves.toml --method cvar --tune
	@echo
	$(BIN)/jaxcc compare configs/reserves.toml

test: $(VENV)/installed-dev
	$(PYTEST) -m "not slow"

test-all: test
	$(PYTEST) -m slow

# In an environment of its own, where pip may only install each lower bound itself.
test-oldest: $(OLDEST)/pins.txt
	PIP_CONSTRAINT=$(abspath $<) $(MAKE) test-all VENV=$(OLDEST)

lint: $(VENV)/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/installed-dev
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/mkdocs build --strict

# Runs the pages, and writes their output and figures back into docs/.
tutorials: $(VENV)/installed-dev
	$(BIN)/python -m manual

check-install:
	PYTHON=$(PYTHON) bash .ci/check-install

$(OLDEST)/pins.txt: pyproject.toml .ci/lower_bounds.py
	mkdir -p $(@D)
	$(PYTHON) .ci/lower_bounds.py > $@

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install -q -e .
	touch $@

# An example reads skfolio's data file. Its dependency cvxpy-base would overwrite cvxpy.
$(VENV)/installed-dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install -q --no-compile -e ".[dev]"
	$(BIN)/pip install -q --no-deps skfolio
	touch $@ $(VENV)/installed
