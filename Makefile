# Each target sets up what it needs in .venv. `make PYTHON=/path/to/python3.12 ...` picks the Python.
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --disable-pip-version-check -c constraints.txt

.PHONY: setup demo test test-slow lint dist

setup: .venv/.setup

demo: .venv/.setup
	$(BIN)/fem-sibia demo -o out/demo --force

# Two workers share the cores. Hundreds of processes start, and each would compile our source anew.
PYTEST := PYTHONDONTWRITEBYTECODE= OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -n 2 --dist loadfile

test: .venv/.test
	$(PYTEST) -m "not slow"

test-slow: .venv/.test
	$(PYTEST) -m slow

lint: .venv/.dev
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/lint-imports --no-cache --no-logo
	$(BIN)/mypy

dist: .venv/.dev
	$(BIN)/python -m build

$(BIN)/pip:
	PYTHON="$(PYTHON)" sh .ci/make-venv

.venv/.setup: pyproject.toml constraints.txt | $(BIN)/pip
	$(INSTALL) -e ".[wheels,all]"
	touch $@

# dolfinx-adjoint asks for DOLFINx by a name that PyPI lacks, so no extra can hold it.
.venv/.test: .venv/.setup
	$(INSTALL) -e ".[wheels,test]"
	$(INSTALL) --no-deps dolfinx-adjoint fenicsx-compat
	touch $@

.venv/.dev: .venv/.test
	$(INSTALL) -e ".[wheels,test,dev]"
	touch $@
