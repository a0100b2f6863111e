# Each target makes its own environment. Choose the interpreter with: make demo PYTHON=python3.12
PYTHON ?= python3
BIN := .venv/bin
TESTS ?= -n 2 --dist loadfile

.PHONY: demo test lint test-lowest test-newest

demo: .venv/.core
	$(BIN)/pchem-jax demo

test: .venv/.dev
	$(BIN)/pytest $(TESTS)

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# The oldest Python that is supported, with every library at the lower bound that pyproject.toml declares.
# Old libraries use what newer ones have deprecated, so that kind of warning is no error here.
OLDEST ?= python3.11
LOWEST_VENV ?= .venv-lowest
test-lowest: $(BIN)/uv
	$(BIN)/uv venv --quiet --clear --python $(OLDEST) $(LOWEST_VENV)
	$(BIN)/uv pip install --quiet --python $(LOWEST_VENV) --resolution lowest-direct -r pyproject.toml --extra all
	$(BIN)/uv pip install --quiet --python $(LOWEST_VENV) --editable ".[test]"
	$(LOWEST_VENV)/bin/pytest -W ignore::DeprecationWarning $(TESTS)

# The newest release of every library that this Python can have: make test-newest NEWEST=python3.14
NEWEST ?= $(PYTHON)
NEWEST_VENV ?= .venv-newest
test-newest: $(BIN)/uv
	$(BIN)/uv venv --quiet --clear --python $(NEWEST) $(NEWEST_VENV)
	$(BIN)/uv pip install --quiet --python $(NEWEST_VENV) --editable ".[test]"
	$(NEWEST_VENV)/bin/pytest $(TESTS)

$(BIN)/pip:
	$(PYTHON) -m venv .venv

$(BIN)/uv: | $(BIN)/pip
	$(BIN)/pip install --quiet uv

.venv/.core: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	touch $@

.venv/.dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable ".[dev]"
	touch $@
