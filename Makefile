VENV ?= .venv
SETUP ?=
BIN := $(VENV)/bin
READY := $(VENV)/.ready
RANKS ?= 2
WORKERS ?= 2

.PHONY: help setup demo test test-quick lint format

help:
	@echo "make setup    build $(VENV) from conda-forge; SETUP=--openmpi or --wheels for another build"
	@echo "make demo     certify the periodic example on $(RANKS) ranks, into results/demo"
	@echo "make test     run the tests"
	@echo "make test-quick   the same without the slow ones, and on one rank"
	@echo "make lint     check style, types and layers"
	@echo "make format   format the code"

setup: $(READY)

$(READY): environment.yml requirements-wheels.txt requirements-dev.txt pyproject.toml scripts/setup.sh
	scripts/setup.sh $(SETUP) $(VENV)
	@touch $@

demo: $(READY)
	$(BIN)/mpirun -n $(RANKS) $(BIN)/msfem run configs/demo.yaml -o results/demo --overwrite

test: $(READY)
	$(BIN)/python -m pytest --numprocesses $(WORKERS) --dist worksteal

test-quick: $(READY)
	$(BIN)/python -m pytest --numprocesses $(WORKERS) --dist worksteal -m "not slow and not mpi"

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

format: $(READY)
	$(BIN)/ruff check --select I --fix .
	$(BIN)/ruff format .
