VENV ?= .venv
SETUP ?=
BIN := $(VENV)/bin
READY := $(VENV)/.ready
RANKS ?= 2
WORKERS ?= 2
DOCS_TOOLS := build/docs-tools

.PHONY: help setup demo test test-quick sanitize lint format docs

help:
	@echo "make setup    build $(VENV) from conda-forge; SETUP=--openmpi or --wheels for another build"
	@echo "make demo     certify the periodic example on $(RANKS) ranks, into results/demo"
	@echo "make test     run the tests"
	@echo "make test-quick   the same without the slow ones, and on one rank"
	@echo "make sanitize test the C kernels under AddressSanitizer and UBSan"
	@echo "make lint     check style, types and layers"
	@echo "make format   format the code"
	@echo "make docs     build the manual as a site, into build/site"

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

# Python is not built with the sanitizer, so that is preloaded, with libstdc++ for C++ exceptions.
# Python leaks, so tests/test_kernels.py counts the kernels' allocations instead. The flags come
# last on the compiler's command line, since it takes minutes to sanitize with -O3.
sanitize: COMPILER = $(or $(abspath $(wildcard $(BIN)/cc)),cc)
sanitize: FLAGS = -O0 -g -fsanitize=address,undefined -fno-sanitize-recover=all
sanitize: SELECTION = test_kernels or cholesky or greens or corrections or gains_of \
	or (both_starts and 0-fixed)
sanitize: $(READY)
	CC='sh -c "LD_PRELOAD= exec $$0 \"$$@\" $(FLAGS)" $(COMPILER)' \
	LD_PRELOAD="$(foreach name,asan stdc++,$(shell $(COMPILER) -print-file-name=lib$(name).so))" \
	ASAN_OPTIONS=detect_leaks=0 XDG_CACHE_HOME="$(CURDIR)/build/sanitize" \
	$(BIN)/python -m pytest --capture=sys -k "$(SELECTION)" tests/test_kernels.py \
		tests/fem/test_flux_solvers.py tests/sharpen/test_corrections.py \
		tests/sharpen/test_windows.py tests/sharpen/test_sharpened_upscale.py

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

format: $(READY)
	$(BIN)/ruff check --select I --fix .
	$(BIN)/ruff format .

$(DOCS_TOOLS)/.ready: requirements-docs.txt | $(READY)
	rm -rf $(@D)
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --root-user-action ignore \
		--no-compile --no-deps --target $(@D) --requirement $<
	@touch $@

# The source folder is the root, so that the README and the pages keep their relative links.
docs: $(READY) $(DOCS_TOOLS)/.ready
	rm -rf build/site
	PYTHONPATH=src:$(DOCS_TOOLS) $(BIN)/python -m sphinx --quiet --fail-on-warning --fresh-env \
		--conf-dir docs --doctree-dir build/doctrees . build/site
	@echo "open build/site/index.html"
