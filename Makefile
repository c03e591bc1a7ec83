VENV ?= .venv
SETUP ?=
BIN := $(VENV)/bin
READY := $(VENV)/.ready
RANKS ?= 2
WORKERS ?= 2

.PHONY: help setup demo test lint format

help:
	@echo "make setup    build $(VENV) from conda-forge; SETUP=--openmpi or --wheels for another build"
	@echo "make demo     certify the periodic example on $(RANKS) ranks, into results/demo"
	@echo "make test     run the tests"
	@echo "make lint     check style and types"
	@echo "make format   format the code"

setup: $(READY)

$(READY): environment.yml requirements-wheels.txt requirements-dev.txt pyproject.toml scripts/setup.sh
	scripts/setup.sh $(SETUP) $(VENV)
	@touch $@

demo: $(READY)
	$(BIN)/mpirun -n $(RANKS) $(BIN)/msfem run configs/demo.yaml -o results/demo --overwrite

test: $(READY)
	$(BIN)/python -m pytest --numprocesses $(WORKERS) --dist worksteal

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

format: $(READY)
	$(BIN)/ruff check --select I --fix .
	$(BIN)/ruff format .
