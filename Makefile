# Each target makes the environment that it needs in .venv, so a fresh clone needs only Python.
PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint docs examples benchmarks

demo: .venv/has-sklearn
	$(BIN)/python examples/diabetes.py

test: .venv/has-test
	$(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist loadfile

lint: .venv/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/has-docs
	$(BIN)/mkdocs build

examples: .venv/has-examples
	$(BIN)/python docs/combinations.py
	$(BIN)/python docs/refresh.py

benchmarks: .venv/has-sklearn
	$(BIN)/python -m benchmarks.race

.venv/has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q --disable-pip-version-check -e ".[$*]"
	touch $@

$(BIN)/python:
	$(PYTHON) -m venv .venv
