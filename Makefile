# Every target sets up what it needs in .venv, from the versions pinned in constraints.txt.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt
PYTEST := $(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist worksteal

.PHONY: demo test test-slow tutorials lint docs install-check benchmark

demo: $(VENV)/.package
	$(BIN)/dbnkit demo --out out

test: $(VENV)/.dev
	$(PYTEST) --ignore tests/test_tutorials.py -m "not slow"

test-slow: $(VENV)/.dev
	$(PYTEST) --ignore tests/test_tutorials.py -m slow

tutorials: $(VENV)/.dev
	$(PYTEST) tests/test_tutorials.py

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.dev
	$(BIN)/mkdocs build --strict

install-check:
	PYTHON=$(PYTHON) bash .ci/install-check

benchmark: $(VENV)/.benchmarks
	$(BIN)/python -m benchmarks.speed

$(VENV)/.package: pyproject.toml constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(INSTALL) torch
	$(INSTALL) --editable .
	touch $@

$(VENV)/.dev $(VENV)/.benchmarks: $(VENV)/.%: $(VENV)/.package
	$(INSTALL) --editable ".[$*]"
	touch $@
