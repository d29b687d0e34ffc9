PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --only-binary :all: --editable

.PHONY: demo test test-long test-lowest coverage lint docs

demo: $(VENV)/.installed
	$(BIN)/voltshare run ieee123 --out results/demo --overwrite

test: $(VENV)/.installed-dev
	$(BIN)/pytest -n 2

test-long: $(VENV)/.installed-dev
	$(BIN)/pytest -n 2 --long

# In an environment of its own, with the oldest version of each dependency that setup.cfg allows.
test-lowest:
	$(PYTHON) -m venv --clear $(VENV)-lowest
	$(PYTHON) tools/lowest_versions.py > $(VENV)-lowest/pins.txt
	$(VENV)-lowest/bin/python -m pip install --quiet --only-binary :all: --constraint $(VENV)-lowest/pins.txt --editable '.[dev]'
	$(VENV)-lowest/bin/pytest -n 2 --long

coverage: $(VENV)/.installed-dev
	$(BIN)/pytest -n 2 --long --cov

docs: $(VENV)/.installed-dev
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning --conf-dir docs . build/docs
	cp build/docs/README.html build/docs/index.html

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(not (3, 11) <= sys.version_info < (3, 14) and "Python 3.11 to 3.13 is needed. Try: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: setup.cfg | $(BIN)/python
	$(INSTALL) .
	@touch $@

$(VENV)/.installed-dev: setup.cfg | $(BIN)/python
	$(INSTALL) '.[dev]'
	@touch $@
