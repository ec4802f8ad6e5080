PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
# Without this mode, a script beside a clone named "ecosim" would import the clone's top folder.
INSTALL = $(BIN)/python -m pip install -q --config-settings editable_mode=compat -e

.PHONY: demo test lint docs benchmark

demo: $(VENV)/.base
	$(BIN)/ecosim run refuge-lattice --steps 500 --out results/demo --overwrite

test: $(VENV)/.test
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -q -n auto --dist worksteal

lint: $(VENV)/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

docs: $(VENV)/.docs
	rm -rf build/site
	MPLBACKEND=Agg $(BIN)/python docs/site/build.py

benchmark: $(VENV)/.benchmark
	$(BIN)/python benchmarks/run.py $(if $(DATA),--data $(DATA))

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.base: setup.cfg | $(BIN)/python
	$(INSTALL) .
	touch $@

$(VENV)/.test $(VENV)/.docs $(VENV)/.benchmark: $(VENV)/.%: setup.cfg | $(BIN)/python
	$(INSTALL) ".[$*]"
	touch $@
