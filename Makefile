# Each target first makes .venv, with the versions in constraints.txt.
PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.ready

.PHONY: demo test lint wheel-check generated benchmarks

demo: $(READY)
	$(BIN)/cbfgen demo

test: $(READY)
	.ci/system-packages
	OMP_NUM_THREADS=1 $(BIN)/pytest -n auto --dist loadfile

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

wheel-check: $(READY)
	.ci/wheel-check

generated: $(READY)
	$(BIN)/cbfgen generate generated/acc -o generated/acc

benchmarks: $(READY)
	$(BIN)/pip install --quiet -c constraints.txt -e ".[bench]"
	OMP_NUM_THREADS=1 $(BIN)/python benchmarks/speed.py

$(READY): pyproject.toml constraints.txt
	$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "cbfgen needs Python 3.11 or newer: set PYTHON")'
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet -c constraints.txt -e ".[dev]"
	touch $@
