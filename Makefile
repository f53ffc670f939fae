PYTHON ?= python3
VENV := $(CURDIR)/.venv
BIN := $(VENV)/bin
PLUGINS := $(wildcard plugins/*)
export PYO3_PYTHON := $(BIN)/python

.PHONY: bench docs wheel build demo test lint format

$(VENV)/ready: pyproject.toml $(PLUGINS:%=%/pyproject.toml)
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --upgrade pip "maturin>=1.9.4,<2"
	VIRTUAL_ENV=$(VENV) $(BIN)/maturin develop --release --quiet --extras dev
	$(BIN)/pip install --quiet --no-deps $(PLUGINS:%=--editable %)
	touch $@

build: $(VENV)/ready
	VIRTUAL_ENV=$(VENV) $(BIN)/maturin develop --release --quiet --skip-install

demo: build
	$(BIN)/sojourn demo

test: build
	cargo test --release --quiet --package sojourn-core
	$(BIN)/pytest --quiet --numprocesses 2

bench: build
	$(BIN)/pip install --quiet "survival==2.0.*" statsmodels
	$(BIN)/python benchmarks/speed/peers.py
	$(BIN)/python benchmarks/speed/scale.py

docs: build
	SOJOURN_FIGURES=$(CURDIR)/docs/images $(BIN)/pytest --quiet tests/test_manual.py -k examples
	$(BIN)/python tests/interface.py

wheel: $(VENV)/ready
	rm -rf dist
	$(BIN)/maturin build --release --quiet --out dist
	$(BIN)/maturin sdist --out dist
	clean=$$(mktemp -d) && trap 'rm -rf $$clean' EXIT && $(PYTHON) -m venv $$clean/env \
		&& $$clean/env/bin/pip install --quiet dist/*.whl && cd $$clean && env/bin/sojourn demo

lint: $(VENV)/ready
	$(BIN)/ruff check .
	$(BIN)/mypy
	cargo clippy --quiet --workspace --all-targets -- --deny warnings
	$(BIN)/ruff format --check .
	cargo fmt --all --check

format: $(VENV)/ready
	$(BIN)/ruff check --quiet --fix-only .
	$(BIN)/ruff format --quiet .
	cargo fmt --all
