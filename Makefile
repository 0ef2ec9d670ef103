# Every target sets up what it needs in .venv, and needs only Python 3.11 or later.
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: run test test-thorough test-slow lint docs notebooks bench

run: $(VENV)/.has-base
	$(BIN)/smc-stack forecast $(ARGS)

test: $(VENV)/.has-test
	$(BIN)/python -m pytest -q -n 2 --dist worksteal $(ARGS)

test-thorough: $(VENV)/.has-test
	$(BIN)/python -m pytest -q -n 2 --dist worksteal -m "(thorough or notebook) and not slow" $(ARGS)

test-slow: $(VENV)/.has-test
	$(BIN)/python -m pytest -q -s -m slow $(ARGS)

lint: $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/python docs/check_docstrings.py

docs: $(VENV)/.has-docs
	$(BIN)/python -m sphinx -q -E -W --keep-going -c docs -d .docs_cache/pages . site

notebooks: $(VENV)/.has-notebooks
	$(BIN)/jupyter lab notebooks

# The package `particles` pins an old NumPy, so it gets an environment of its own.
bench: $(VENV)/.has-bench
	test -d $(VENV)-peer || { $(PYTHON) -m venv $(VENV)-peer && $(VENV)-peer/bin/pip install -q particles; }
	$(BIN)/python -m compileall -q smc_stack
	$(BIN)/python benchmarks/run.py $(ARGS) --particles-python $(VENV)-peer/bin/python

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

# pip makes bytecode on one core. Python still imports a file that has none, so a failure is harmless.
$(VENV)/.has-%: pyproject.toml | $(BIN)/pip
	@echo "Installing into $(VENV); the first time takes a minute or two."
	$(BIN)/pip install -q --no-compile -e ".$(if $(filter base,$*),,[$*])"
	@$(BIN)/python -W ignore -m compileall -qq -j 0 -x '/site-packages/.*/tests/' $(VENV)/lib smc_stack || true
	@touch $@
