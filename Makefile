PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt

.PHONY: demo test test-slow test-oldest lint bench pins

demo: $(VENV)/.installed
	$(BIN)/fieldfleet demo

test: $(VENV)/.installed-test
	$(BIN)/pytest -n 2 -m "not slow" $(ARGS)

test-slow: $(VENV)/.installed-test
	$(BIN)/pytest -n 2 -m slow $(ARGS)

# The commands and the service, with every dependency at its lower bound in pyproject.toml.
OLDEST_TESTS ?= tests/cli/test_check.py tests/cli/test_replay.py tests/cli/test_coverage.py \
	tests/service/test_daemon.py tests/service/test_startup.py tests/wire/test_sources.py \
	tests/files tests/stored tests/bridges/test_mavlink.py tests/test_api.py
test-oldest: $(VENV)-oldest/.installed
	$(VENV)-oldest/bin/pytest -n 2 -m "not slow" $(OLDEST_TESTS) $(ARGS)

$(VENV)-oldest/.installed: pyproject.toml
	$(PYTHON) -m venv --clear $(VENV)-oldest
	sed -n '/^dependencies/,/^test = /p' pyproject.toml | grep -o '"[^"]*>=[0-9.]*' \
		| sed 's/"//; s/\[.*\]//; s/>=/==/' > $(VENV)-oldest/bounds.txt
	$(VENV)-oldest/bin/python -m pip install --quiet --constraint $(VENV)-oldest/bounds.txt \
		--editable '.[geotiff,gis,mavlink,parquet]' hypothesis pytest pytest-timeout pytest-xdist
	@touch $@

lint: $(VENV)/.installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# All of them, or some: make bench ARGS="placement coverage"
bench: $(VENV)/.installed-test
	$(BIN)/python -m benchmarks $(ARGS)

# Rewrites the pins from what is installed.
pins: $(VENV)/.installed-test
	$(BIN)/python -m pip freeze --exclude-editable > constraints.txt

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "fieldfleet needs Python 3.11 or newer: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable .
	@touch $@

$(VENV)/.installed-test: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable '.[test]'
	@touch $@ $(VENV)/.installed
