PYTHON ?= python3
# The version that CI runs. For another build, such as one for your GPU: make TORCH=torch
TORCH ?= torch==2.13.0
BIN := .venv/bin

.PHONY: run test lint api package

run: .venv/installed
	$(BIN)/mortorch experiment=quickstart $(ARGS)

test: .venv/installed
	$(BIN)/pytest -n 2 $(ARGS)

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

api: .venv/installed
	$(BIN)/python .ci/check_api.py

package: .venv/installed
	bash .ci/check-package

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet "$(TORCH)"
	$(BIN)/pip install --quiet --editable ".[dev]"
	touch $@
