PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
# Tests start many processes, and each would compile the source again if bytecode were not kept.
PYTEST = OPENBLAS_NUM_THREADS=1 PYTHONDONTWRITEBYTECODE= $(BIN)/pytest -n 2 --dist worksteal

.PHONY: demo test test-slow lint soak mutants bench figure docs

demo: $(VENV)/installed
	$(BIN)/h2coord run demo

test: $(VENV)/installed-dev
	$(PYTEST) -m "not slow"

test-slow: $(VENV)/installed-dev
	$(PYTEST) -m slow

soak: $(VENV)/installed-dev
	OPENBLAS_NUM_THREADS=1 $(BIN)/python tests/soak.py $(RUNS)

SAMPLE ?= 300
SEED ?= 1
JOBS ?= 1
BUDGET ?= 10

# Run it again to resume, or to try the survivors on more tests. `ONLY="NAME ..."` picks some.
mutants: $(VENV)/installed-mutants
	$(BIN)/python tests/mutants/run.py --sample $(SAMPLE) --seed $(SEED) --jobs $(JOBS) --budget $(BUDGET) --only $(ONLY)

lint: $(VENV)/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	for platform in linux win32 darwin; do $(BIN)/mypy --platform $$platform --cache-dir .mypy_cache/$$platform || exit 1; done
	$(BIN)/lint-imports

# Every page is read afresh, so that no warning is missed. The gallery's results are kept in build/gallery.
docs: $(VENV)/installed-docs
	$(BIN)/sphinx-build -M html docs build/docs --fresh-env --fail-on-warning --quiet
	@echo "Open build/docs/html/index.html"

# The figure of "How h2coord works".
figure: $(VENV)/installed
	$(BIN)/h2coord sweep demo --set exchange.period= --vary exchange.delay=0:0.1:1.5 --vary exchange.law=optimal,naive \
		--out results/figure --overwrite
	$(BIN)/h2coord report results/figure --figures svg
	cp results/figure/figures/cost.svg docs/delay.svg

# The peers get an environment of their own. `make bench ONLY=lock_step` runs one benchmark.
bench: .venv-bench/installed
	.venv-bench/bin/python benchmarks/run.py $(ONLY)

.venv-bench/installed: pyproject.toml
	$(PYTHON) -m venv .venv-bench
	.venv-bench/bin/pip install --quiet --editable . psutil 'helics>=3.6,<4' 'mosaik>=3.6,<4'
	@touch $@

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "h2coord needs Python 3.11 or later. Try: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	@touch $@

$(VENV)/installed-dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[dev]'
	@touch $@ $(VENV)/installed

$(VENV)/installed-docs: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[docs]'
	@touch $@ $(VENV)/installed

$(VENV)/installed-mutants: $(VENV)/installed-dev
	$(BIN)/pip install --quiet --editable '.[mutants]'
	@touch $@
