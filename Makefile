PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# Tests spend their time compiling, which these shorten; the longer tests also need code that runs fast.
# test-core and test-docs compile as users do.
QUICK := XLA_FLAGS="--xla_backend_optimization_level=0 $$XLA_FLAGS"
BRISK := XLA_FLAGS="--xla_backend_optimization_level=1 $$XLA_FLAGS"

.PHONY: demo test test-docs test-core test-extended test-slow test-lowest lint docs bench

demo: $(VENV)/.has-demo
	$(BIN)/jaxkf demo

test: $(VENV)/.has-test
	$(QUICK) $(BIN)/python -m pytest -n auto --maxprocesses 4 --dist loadfile tests --ignore tests/examples --ignore tests/test_docs.py

test-docs: $(VENV)/.has-test
	$(BIN)/python -m pytest -n auto --maxprocesses 4 jaxkf tests/examples tests/test_docs.py

test-core: $(VENV)/.has-test
	$(BIN)/python -m pytest -n auto --maxprocesses 4 --dist loadfile -m core

test-extended: $(VENV)/.has-test
	$(BRISK) $(BIN)/python -m pytest -n auto --maxprocesses 4 -m "extended and not core"

test-slow: $(VENV)/.has-test
	$(BRISK) $(BIN)/python -m pytest -n auto --maxprocesses 4 -m slow

test-lowest:
	$(PYTHON) -m venv .venv-lowest
	.venv-lowest/bin/python -m pip install --quiet -e ".[test]" $$(sed -n 's/^    "\(.*\)>=\(.*\)",$$/\1==\2/p' pyproject.toml)
	@touch .venv-lowest/.has-test
	$(MAKE) test VENV=.venv-lowest

lint: $(VENV)/.has-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.has-test
	$(BIN)/python docs/make_reference.py
	$(BIN)/zensical build --strict

bench: $(VENV)/.has-bench
	$(BIN)/python -m benchmarks.speed

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check -e "$(if $(filter demo,$*),.,.[$*])"
	@touch $@
