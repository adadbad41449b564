PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PACKAGES := cluster emulators pipeline simulators

.PHONY: install demo test test-slurm lint types bench-install

install: $(VENV)/.installed

$(VENV)/.installed: pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable ".[test,lint]"
	touch $@

bench-install: install
	$(BIN)/python -m pip install --quiet --editable ".[bench]"

demo: install
	mkdir -p demo
	cd demo && { test -f chicago.toml || $(abspath $(BIN))/trajecta init chicago; }
	$(BIN)/trajecta run demo/chicago.toml

test: install
	$(BIN)/python -m pytest --numprocesses 2 --dist worksteal

# Needs root: starts real SLURMs, the system's and then 24.11. The tests mostly wait, so several run at once.
SLURM_TESTS := $(BIN)/python -m pytest -m slurm --numprocesses 8 --dist worksteal tests/cluster
test-slurm: install
	tests/multi-node-slurm install
	hash mpicc || { apt-get update -qq && DEBIAN_FRONTEND=noninteractive \
		apt-get install -y -qq --no-install-recommends openmpi-bin libopenmpi-dev; }
	$(SLURM_TESTS)
	newer=$$(tests/newer-slurm) && eval "$$newer" && $(SLURM_TESTS)

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .

# mypy cannot follow an editable install, so it reads the folders through links under their installed names.
types: install
	mkdir -p build/typed/trajecta
	for name in $(PACKAGES); do ln -sfn ../../../$$name build/typed/trajecta/$$name; done
	$(BIN)/mypy
