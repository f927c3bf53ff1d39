PYTHON ?= python3
VENV ?= .venv
PYTEST_OPTIONS ?= -n auto --maxprocesses 4 --dist loadfile
BIN := $(VENV)/bin
#: The peers hold some libraries back, so they get an environment of their own.
PEERS := .venv-peers

.PHONY: demo test coverage lint ruff-check ruff-format mypy hooks docs notebooks benchmarks

demo: $(VENV)/has-package
	@$(BIN)/overgfm-sc demo

test: $(VENV)/has-test
	$(BIN)/python -m pytest $(PYTEST_OPTIONS)

coverage: $(VENV)/has-test
	$(BIN)/python -m pytest $(PYTEST_OPTIONS) --cov --cov-report term --cov-report html

lint: ruff-check ruff-format mypy
	$(BIN)/pre-commit validate-config .pre-commit-config.yaml

ruff-check: $(VENV)/has-lint
	$(BIN)/ruff check .

ruff-format: $(VENV)/has-lint
	$(BIN)/ruff format --check .

mypy: $(VENV)/has-lint
	$(BIN)/mypy

hooks: $(VENV)/has-lint
	$(BIN)/pre-commit install

docs: $(VENV)/has-docs
	$(BIN)/sphinx-build -W --keep-going -q docs docs/_build

notebooks: $(VENV)/has-docs
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/python notebooks/run.py $(NOTEBOOK_OPTIONS)

benchmarks:
	$(MAKE) VENV=$(PEERS) $(PEERS)/has-peers
	$(PEERS)/bin/python -m benchmarks.quality --publish
	$(PEERS)/bin/python -m benchmarks.ablation --publish
	$(PEERS)/bin/python -m benchmarks.speed --publish
	$(PEERS)/bin/python -m benchmarks.simulation --publish
	$(PEERS)/bin/python -m benchmarks.headline
	$(PEERS)/bin/python -m benchmarks.figures
	$(MAKE) notebooks NOTEBOOK_OPTIONS=--save

$(BIN)/python:
	@echo "Creating a Python environment in $(VENV)."
	@$(PYTHON) -m venv $(VENV)

$(VENV)/has-package: pyproject.toml | $(BIN)/python
	@echo "Installing overgfm_sc and scanpy. This takes about a minute, once."
	@$(BIN)/python -m pip install --disable-pip-version-check --editable .
	@touch $@

$(VENV)/has-%: pyproject.toml | $(BIN)/python
	@echo "Installing overgfm_sc with its extra '$*'. This takes some minutes, once."
	@$(BIN)/python -m pip install --disable-pip-version-check --quiet --editable ".[$*]"
	@touch $@
