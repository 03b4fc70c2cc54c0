PYTHON ?= python3
# The version that CI runs. For another build, such as one for your GPU: make TORCH=torch
TORCH ?= torch==2.13.0
BIN := .venv/bin

.PHONY: run test lint api package docs

run: .venv/can-run
	$(BIN)/mortorch experiment=quickstart $(ARGS)

test: .venv/can-test
	$(BIN)/pytest -n 2 --maxschedchunk 16 $(ARGS)

lint: .venv/can-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

api: .venv/can-lint
	$(BIN)/python .ci/check_api.py

package: .venv/can-lint
	bash .ci/check-package

docs: .venv/can-docs
	$(BIN)/python docs/builder/build.py

.venv/can-run: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet "$(TORCH)"
	$(BIN)/pip install --quiet --editable .
	touch $@

# The extra of that name in pyproject.toml.
.venv/can-test .venv/can-lint .venv/can-docs: .venv/can-%: .venv/can-run
	$(BIN)/pip install --quiet --editable ".[$*]"
	touch $@

# Everything in one go, so that targets can then run side by side.
.venv/installed: .venv/can-run
	$(BIN)/pip install --quiet --editable ".[dev]"
	touch .venv/can-test .venv/can-lint .venv/can-docs $@
