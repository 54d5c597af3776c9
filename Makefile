PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --disable-pip-version-check --constraint constraints.txt

.PHONY: compare test install

compare: .venv/.installed
	$(BIN)/mec-gym compare

test: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache
	$(BIN)/mypy
	$(BIN)/pytest -n 2 --dist worksteal

install: .venv/.installed-dev

$(BIN)/python:
	$(PYTHON) -m venv .venv

# torch goes first and by version, so that a CPU build is taken wherever pip is offered one.
.venv/.installed: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) torch==2.13.0
	$(INSTALL) --editable '.[sb3]'
	touch $@

.venv/.installed-dev: .venv/.installed
	$(INSTALL) --editable '.[sb3,onnx,ray,render,dev]'
	touch $@
