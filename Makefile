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

# Needs root: starts a real SLURM on loopback. The tests mostly wait, so several run at once.
test-slurm: install
	tests/local-slurm install
	$(BIN)/python -m pytest -m slurm --numprocesses 4 --dist worksteal tests/cluster

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .

# mypy cannot follow an editable install, so it reads the folders through links under their installed names.
types: install
	mkdir -p build/typed/trajecta
	for name in $(PACKAGES); do ln -sfn ../../../$$name build/typed/trajecta/$$name; done
	$(BIN)/mypy
