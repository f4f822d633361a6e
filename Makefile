PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/pip install --quiet --constraint constraints.txt --editable

.PHONY: demo test test-slow lint

demo: .venv/.installed
	$(BIN)/skymetrology demo -o demo

test: .venv/.extras
	$(BIN)/pytest -n 2 --dist loadfile -m "not slow"

test-slow: .venv/.extras
	$(BIN)/pytest -n 2 -m slow

lint: .venv/.extras
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

.venv/.installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(INSTALL) .
	touch $@

.venv/.extras: .venv/.installed
	$(INSTALL) ".[app,cluster,sam,scan,test]"
	touch $@
