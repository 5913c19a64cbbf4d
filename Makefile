PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/pytest -q -n auto --maxprocesses 4
BUILD_INPUTS := pyproject.toml setup.py $(shell find invjax -name '*.h' -o -name '*.cc')

.PHONY: demo test test-slow test-thorough notebooks lint docs installs sanitize benchmark

demo: $(VENV)/.installed
	$(BIN)/invjax demo

test: $(VENV)/.installed
	$(PYTEST) --dist loadfile -m "not slow and not thorough and not notebook"

test-slow: $(VENV)/.installed
	$(PYTEST) --dist loadfile -m "slow and not thorough"

test-thorough: $(VENV)/.installed
	$(PYTEST) --dist loadfile -m thorough

notebooks: $(VENV)/.installed
	$(PYTEST) -m notebook tests/test_notebooks.py

lint: $(VENV)/.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.installed
	$(BIN)/mkdocs build --strict

installs: $(VENV)/.installed
	tests/installs.sh $(BIN)/python $(KINDS)

sanitize: build/sanitize build/sanitize_projection
	build/sanitize
	build/sanitize_projection

build/sanitize build/sanitize_projection: build/%: tests/operators/%.cc tests/operators/pool.h $(BUILD_INPUTS)
	mkdir -p build
	$(CXX) -std=c++17 -O1 -g1 -pthread -Wno-psabi -fsanitize=address,undefined,float-cast-overflow \
		-fno-sanitize-recover=all -Iinvjax/operators/_kernels $< -o $@

benchmark: $(VENV)/.installed
	$(BIN)/python -m pip install -q --only-binary :all: numba astra-toolbox
	$(BIN)/python -m benchmarks

$(VENV)/.installed: $(BUILD_INPUTS)
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install -q -e ".[dev]"
	touch $@
