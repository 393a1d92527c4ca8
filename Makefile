# Each target first installs what it needs in .venv, with the versions in constraints.txt.
PYTHON ?= python3
# TORCH=cpu takes PyTorch's CPU build from its own index. On Linux, the usual one brings gigabytes of CUDA.
TORCH ?= usual
TORCH_INDEX ?= https://download.pytorch.org/whl/cpu
PIP_FLAGS ?=

# The tests start hundreds of Pythons. Without a cache of bytecode, each would compile all that it imports.
unexport PYTHONDONTWRITEBYTECODE

BIN := .venv/bin
INSTALL = $(BIN)/pip install $(PIP_FLAGS) -c constraints.txt
READY := .venv/.ready
QUICK_READY := .venv/.quick-ready
DEV_READY := .venv/.dev-ready

.PHONY: demo test test-quick lint wheel-check system-packages generated benchmarks

demo: $(READY)
	$(BIN)/cbfgen demo

test: $(DEV_READY) system-packages
	CI=true OMP_NUM_THREADS=1 $(BIN)/pytest -n auto --dist loadfile --no-loadscope-reorder

# The other files may import what only `make test` installs.
test-quick: PIP_FLAGS += --no-compile
test-quick: $(QUICK_READY)
	CI=true OMP_NUM_THREADS=1 $(BIN)/pytest -n auto --maxprocesses 4 --dist loadfile -m quick \
		$$(grep -rl --include='test_*.py' 'mark\.quick' tests | sort)

lint: $(DEV_READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

wheel-check: system-packages
	PYTHON=$(PYTHON) TORCH=$(TORCH) TORCH_INDEX=$(TORCH_INDEX) .ci/wheel-check

system-packages:
	.ci/system-packages

generated: $(READY)
	$(BIN)/cbfgen generate generated/acc -o generated/acc

benchmarks: $(DEV_READY)
	$(INSTALL) -e ".[bench]"
	OMP_NUM_THREADS=1 $(BIN)/python benchmarks/speed.py

$(READY): pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "cbfgen needs Python 3.11 or newer: set PYTHON")'
	$(PYTHON) -m venv .venv
ifeq ($(TORCH),cpu)
	$(INSTALL) --no-deps --index-url $(TORCH_INDEX) torch
else ifeq ($(TORCH),usual)
	@echo "On Linux, PyTorch brings gigabytes of CUDA that cbfgen never uses. To skip that, stop and add TORCH=cpu."
else
	$(error TORCH is '$(TORCH)'. Give TORCH=cpu, or leave it out)
endif
	$(INSTALL) -e .
	touch $@

$(QUICK_READY): $(READY)
	$(INSTALL) hypothesis pytest pytest-xdist
	touch $@

$(DEV_READY): $(READY)
	$(INSTALL) -e ".[dev]"
	touch $@
