PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal

.PHONY: node-packages run test test-slow model lint generate bench

run: $(VENV)/has-kvstore
	$(BIN)/kvstore dev --nodes 3

test: $(VENV)/has-test
	$(PYTEST) -m 'not slow'

test-slow: $(VENV)/has-test
	$(PYTEST) -m slow

# For the tests of the TypeScript page and of the dashboard.
node-packages:
	npm install --silent --no-audit --no-fund --prefix .venv/node typescript@5 openapi-typescript@7 openapi-fetch@0 @types/node@20 axe-core@4.14.1

model: $(VENV)/has-test
	KVSTORE_TEST_MODEL=full $(BIN)/pytest --quiet --capture=no tests/model

lint: $(VENV)/has-lint
	$(BIN)/python .ci/generate_blocking.py --check
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

generate: $(VENV)/has-lint
	$(BIN)/python .ci/generate_blocking.py

bench: $(VENV)/has-bench
	$(BIN)/python -m loadtests.bench

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/has-kvstore: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[$*]'
	touch $@
