PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo test lint check-install

demo: $(VENV)/installed
	$(BIN)/jaxcc solve configs/reserves.toml --method cvar --tune
	@echo
	$(BIN)/jaxcc compare configs/reserves.toml

test: $(VENV)/installed-dev
	$(BIN)/pytest -q -n auto --dist worksteal

lint: $(VENV)/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

check-install:
	PYTHON=$(PYTHON) bash .ci/check-install

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install -q -e .
	touch $@

# An example reads skfolio's data file. Its dependency cvxpy-base would overwrite cvxpy.
$(VENV)/installed-dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install -q -e ".[dev]"
	$(BIN)/pip install -q --no-deps skfolio
	touch $@ $(VENV)/installed
