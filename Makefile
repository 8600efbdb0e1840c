# Each target makes the virtual environment and builds the extension if it has to.
PYTHON ?= python3
BIN := .venv/bin
NATIVE_SOURCES := $(shell find csrc tests/native bench -name '*.h' -o -name '*.cpp' -o -name '*.cu' -o -name '*.cuh')
# Packages are installed uncompiled, which is quicker as long as Python may cache what it imports.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-avx2 test-oldest test-gpu gpu-check bench docs lint

demo: .venv/built
	$(BIN)/prada-fast demo --report report.html

test: .venv/built .venv/has-test .venv/has-docs
	$(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist loadfile

# A fit turns on rounding. Where `test` ran on AVX-512, the tests of what a fit finds run again on AVX2.
FIT_TESTS := $(addprefix tests/,data/test_odd_rows.py \
	$(addprefix training/test_,auto_schedule.py basis_search.py condensing.py large_tables.py sums.py))
HAS_AVX512 = $(BIN)/python -c "from prada_fast import _native; exit('avx512' not in _native.instruction_sets())"
test-avx2: .venv/built .venv/has-test
	if $(HAS_AVX512); then PRADA_FAST_ISA=avx2 $(BIN)/pytest $(FIT_TESTS); fi

# The quick tests again, on the lowest version of each dependency that pyproject.toml allows.
OLDEST_TESTS := $(addprefix tests/,data/test_dates.py data/test_reading.py data/test_awkward_files.py \
	estimators/test_estimator.py interpret/test_contrasts.py report/test_odd_columns.py storage/test_released.py)
test-oldest: .venv/built build/oldest/installed
	PYTHONPATH=build/oldest $(BIN)/pytest $(OLDEST_TESTS)

build/oldest/installed: pyproject.toml | $(BIN)/python
	rm -rf $(@D) && mkdir -p $(@D)
	$(BIN)/python -c "import tomllib; print(*tomllib.load(open('$<', 'rb'))['project']['dependencies'], sep='\n')" | sed 's/>=\(.*\)/~=\1.0/' > $@.txt
	$(BIN)/pip install --quiet --no-compile --no-warn-conflicts --only-binary :all: --target $(@D) --requirement $@.txt
	touch $@

test-gpu: .venv/built .venv/has-test .venv/has-bench
	$(BIN)/python -c "from prada_fast.engine import make_engine; make_engine('cuda')"
	$(BIN)/pytest -k "gpu and not emulated"
	$(BIN)/pytest --benchmark -k gpu

# With the Python that it is given: it installs nothing, and needs no network.
gpu-check:
	$(PYTHON) -m bench.gpu_check

bench: .venv/built .venv/has-bench
	$(BIN)/pytest --benchmark

docs: .venv/built .venv/has-docs
	$(BIN)/mkdocs build

lint: .venv/built .venv/has-test .venv/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/clang-format --dry-run --Werror $(NATIVE_SOURCES)

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/built: pyproject.toml setup.py $(filter csrc/%,$(NATIVE_SOURCES)) | $(BIN)/python
	$(BIN)/pip install --quiet --no-compile --editable .
	touch $@

# An extra's packages are installed by name: `pip install .[test]` would compile everything again.
.venv/has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -c "import tomllib; extras = tomllib.load(open('$<', 'rb'))['project']['optional-dependencies']; print(*extras['$*'], sep='\n')" > $@.txt
	$(BIN)/pip install --quiet --no-compile --requirement $@.txt
	touch $@
