PYTHON ?= python3
BIN := .venv/bin

.PHONY: run test model lint generate bench

run: .venv/has-kvstore
	$(BIN)/kvstore dev --nodes 3

test: .venv/has-test
	$(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal

model: .venv/has-test
	KVSTORE_TEST_MODEL=full $(BIN)/pytest --quiet --capture=no tests/model

lint: .venv/has-lint
	$(BIN)/python .ci/generate_blocking.py --check
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

generate: .venv/has-lint
	$(BIN)/python .ci/generate_blocking.py

bench: .venv/has-bench
	$(BIN)/python -m loadtests.bench

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/has-kvstore: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[$*]'
	touch $@
