PYTHON ?= python3
BIN := .venv/bin

.PHONY: run test seeds lint bench study

run: .venv/.installed
	$(BIN)/stemcore

# The two test processes fill the cores, so BLAS's own threads would only spin.
test: .venv/.installed-dev
	$(BIN)/python -m stemcore.warmup
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest --numprocesses 3 --dist loadfile --no-loadscope-reorder

# The tests that assert a figure of random data, on other data than the usual.
SEEDS ?= 1 2 3 4 5
seeds: .venv/.installed-dev
	$(BIN)/python -m stemcore.warmup
	failed=0; for seed in $(SEEDS); do \
		STEMCORE_TEST_SEED=$$seed OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -q -m statistical --numprocesses 2 || failed=1; \
	done; exit $$failed

lint: .venv/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports
	$(BIN)/mypy

# These variables would hold BLAS to an older processor's code.
bench: .venv/.installed-dev
	$(BIN)/python -m pip install --quiet --editable '.[peers]'
	env -u OPENBLAS_CORETYPE -u OPENBLAS_L2_SIZE $(BIN)/python -m benchmarks $(ONLY)

# Regenerates the study that ships with the package. It resumes if it is stopped.
study: .venv/.installed
	$(BIN)/stemcore study --preset paper --settings table2,tableS1,crowded --out build/study/paper
	$(BIN)/stemcore study --preset default --automatic --settings faults,crowded,table2 --out build/study/default
	for preset in paper default; do cp build/study/$$preset/*.* stemcore/study/precomputed/$$preset/; done

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "stemcore needs Python 3.11 or later: try make PYTHON=python3.12")'
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml requirements.txt | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/.installed-dev: pyproject.toml requirements.txt | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	touch $@ .venv/.installed
