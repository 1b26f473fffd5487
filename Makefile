PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin

.PHONY: demo test test-solver lint proto bench accuracy service link soak fuzz

demo: $(VENV)/core
	$(BIN)/relayd demo

test: $(VENV)/dev
	$(BIN)/pytest --numprocesses 2 --dist loadfile

test-solver: $(VENV)/dev
	$(BIN)/pytest --numprocesses 2 -m "not slow" tests/solver

lint: $(VENV)/dev
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/buf lint proto
	@fresh=$$(mktemp -d) && trap 'rm -r $$fresh' EXIT && \
	PYTHON=$(BIN)/python scripts/generate-proto $$fresh && \
	diff -r -x __init__.py -x __pycache__ $$fresh/relayd/v1 relayd/v1 || \
	{ echo "relayd/v1 is out of date: run 'make proto'" >&2; exit 1; }

proto: $(VENV)/dev
	PYTHON=$(BIN)/python scripts/generate-proto

bench: $(VENV)/bench
	$(BIN)/python -m benchmarks.release
	$(BIN)/python -m benchmarks.kernel
	$(BIN)/python -m benchmarks.slots
	$(BIN)/python -m benchmarks.latency $(PLOT)
	$(BIN)/python -m benchmarks.threads
	$(BIN)/python -m benchmarks.realtime
	$(BIN)/python -m benchmarks.scaling
	$(BIN)/python -m benchmarks.large_calls
	$(BIN)/python -m benchmarks.upgrade

accuracy: $(VENV)/dev
	$(BIN)/python -m benchmarks.accuracy

service: $(VENV)/dev
	$(BIN)/python -m benchmarks.service

link: $(VENV)/link
	OMP_NUM_THREADS=1 $(BIN)/python -m benchmarks.link

soak: $(VENV)/dev
	$(BIN)/python -m benchmarks.soak
	$(BIN)/python -m benchmarks.soak_faults

fuzz: $(VENV)/dev
	FUZZ_ROUNDS=100 $(BIN)/pytest --timeout 0 -k fuzz

$(VENV)/core: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("relayd needs Python 3.11 or later: try make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --upgrade 'pip>=25.1'
	$(BIN)/python -m pip install --quiet --editable .
	@touch $@

$(VENV)/dev: $(VENV)/core
	$(BIN)/python -m pip install --quiet --editable '.[mat,plot]' --group dev
	@touch $@

$(VENV)/bench $(VENV)/link: $(VENV)/dev
	$(BIN)/python -m pip install --quiet --group $(@F)
	@touch $@
