# Each target builds its own environment first. Needs Python 3.11 or later.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-slow test-lowest lint docs benchmarks clean

demo: $(VENV)/.product
	$(BIN)/bayes-sae calibrate --example schools-means --truth-census schools --replicates 1000 --seed 1 --out out/study
	$(BIN)/bayes-sae publish bayes_sae/datasets/data/schools.toml --out out/release

# Files stay whole within a process, so that each PyMC model is compiled once.
test: $(VENV)/.test
	$(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist loadfile -m "not slow" $(PYTEST_ARGS)

test-slow: $(VENV)/.test
	$(BIN)/python -m pytest -q -n auto --maxprocesses 4 -m slow $(PYTEST_ARGS)

# Every direct dependency at the lowest version that pyproject.toml allows.
test-lowest: $(VENV)/.dev
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python build/lowest
	$(BIN)/uv pip install --quiet --python build/lowest --resolution lowest-direct ".[spss]" "pytest>=8"
	build/lowest/bin/python -m pytest -q -p no:cacheprovider --noconftest tests/test_smoke.py

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.docs
	$(BIN)/python docs/build.py

benchmarks: $(VENV)/.product
	$(BIN)/python -m benchmarks $(BENCHMARK_ARGS)

clean:
	rm -rf $(VENV) build dist out site

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.product: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.test $(VENV)/.docs $(VENV)/.dev: $(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
