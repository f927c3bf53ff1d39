PYTHON ?= python3
VENV ?= .venv
PYTEST_OPTIONS ?= -n auto --maxprocesses 4 --dist loadfile
BIN := $(VENV)/bin

.PHONY: demo test lint docs notebooks

demo: $(VENV)/has-package
	$(BIN)/overgfm-sc demo

test: $(VENV)/has-test
	$(BIN)/python -m pytest $(PYTEST_OPTIONS)

lint: $(VENV)/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/has-docs
	$(BIN)/sphinx-build -W --keep-going -q docs docs/_build

notebooks: $(VENV)/has-docs
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/python notebooks/run.py

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/has-package: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
