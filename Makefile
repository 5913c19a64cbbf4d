PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/pytest -q -n auto --maxprocesses 4
BUILD_INPUTS := pyproject.toml setup.py $(shell find invjax -name '*.h' -o -name '*.cc')

# A test of each verb, in float32 where there is one: that is where a compiler's choices show.
SAMPLE := tests/iterative/test_units.py::test_extreme_units_in_float32 \
	tests/regularization/test_digits.py::test_a_derivative_whose_solve_fails_is_not_a_number \
	tests/regularization/nonlinear/test_bounds.py::test_float32_in_any_units_is_within_a_thousandth \
	tests/regularization/nonlinear/test_penalties.py::test_a_large_image_in_float32_and_odd_units \
	tests/estimation/test_convergence.py::test_a_line_against_calendar_years_in_float32 \
	tests/kinetics/fitting/test_fit.py::test_float32_follows_the_curves
CORE := tests/core/test_derivative_rule.py tests/core/test_lapack.py tests/core/test_traced.py \
	tests/core/test_batching.py tests/numerics tests/io/arrays/test_market.py
# The newest JAX needs a newer Python than the oldest that is supported.
NEWEST_PYTHON ?= python3.13
NEWEST := .venv-newest
OLDEST := .venv-oldest
# Between them these use every dependency: the commands solve, fit, draw, and read and write images.
ON_FLOORS := tests/io/arrays tests/io/tables tests/cli/test_formats.py tests/core/test_traced.py \
	tests/tuning/test_stein.py::test_minimize_finds_the_strength_of_least_gcv
# The installs leave Python to compile what it imports. It must keep that, or each start takes long.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-slow test-thorough test-accelerator test-optimized test-newest newest test-oldest notebooks lint docs figures installs sanitize benchmark

demo: $(VENV)/.installed
	$(BIN)/invjax demo

test: $(VENV)/.installed
	$(PYTEST) --dist loadfile -m "not slow and not thorough and not notebook"

test-slow: $(VENV)/.installed
	$(PYTEST) --dist loadfile -m "slow and not thorough"

test-thorough: $(VENV)/.installed
	$(PYTEST) --dist loadfile -m thorough

# It needs the JAX that has your accelerator's plugin: see docs/devices.md.
test-accelerator: $(VENV)/.installed
	$(BIN)/python -m tests.accelerator.compare

test-optimized: $(VENV)/.installed
	XLA_FLAGS= $(BIN)/pytest -q $(SAMPLE)

# It runs the kernels that were built for the other environment, as an installed wheel would.
test-newest: $(VENV)/.installed newest
	INVJAX_BACKEND=native $(NEWEST)/bin/python -m pytest -q $(CORE) $(SAMPLE)

newest:
	test -x $(NEWEST)/bin/python || $(NEWEST_PYTHON) -m venv $(NEWEST)
	$(NEWEST)/bin/python -c 'import tomllib; print(*tomllib.load(open("pyproject.toml", "rb"))["project"]["dependencies"], sep="\n")' > $(NEWEST)/needs.txt
	$(NEWEST)/bin/python -m pip install -q --no-compile -U -r $(NEWEST)/needs.txt pytest pytest-timeout hypothesis cvxpy

test-oldest: $(VENV)/.installed $(OLDEST)/.installed
	$(OLDEST)/bin/python -c 'import lineax, optimistix'
	INVJAX_BACKEND=native $(OLDEST)/bin/python -m pytest -q --disable-warnings $(ON_FLOORS)

$(OLDEST)/.installed: pyproject.toml
	test -x $(OLDEST)/bin/python || $(PYTHON) -m venv $(OLDEST)
	$(OLDEST)/bin/python -c 'import tomllib; p = tomllib.load(open("pyproject.toml", "rb"))["project"]; print(*p["dependencies"], *p["optional-dependencies"]["all"], sep="\n")' | sed 's/>=/==/' > $(OLDEST)/needs.txt
	$(OLDEST)/bin/python -m pip install -q --no-compile -r $(OLDEST)/needs.txt pytest pytest-timeout hypothesis
	touch $@

notebooks: $(VENV)/.installed
	$(PYTEST) -m notebook tests/test_notebooks.py

lint: $(VENV)/.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.installed
	$(BIN)/mkdocs build --strict

figures: $(VENV)/.installed
	$(BIN)/python -m docs.draw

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
	$(BIN)/python -m pip install -q --only-binary :all: numba astra-toolbox pyproximal svmbir flax imageio scikit-image
	$(BIN)/python -m pip install -q --no-deps scico pyabel # SCICO asks for an older JAX than it needs.
	$(BIN)/python -m benchmarks

$(VENV)/.installed: $(BUILD_INPUTS)
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install -q --no-compile -e ".[dev]"
	touch $@
