# Every target sets up .venv first. Results go to results/, and replace earlier ones there.
PYTHON ?= python3
OLDEST_PYTHON ?= python3.11
EXTRAS ?= dev
BIN = .venv/bin
READY = .venv/ready-$(EXTRAS)
PAPER = case1 case2 real_data learning scaling sampler
BENCHMARKS = detection peaks honesty questions study people eeg template waveforms paths generators spikes inputs accuracy speed waits streaming paper_speed agreement

.PHONY: install demo test lint docs floors accelerator paper benchmarks $(PAPER) $(BENCHMARKS)
.NOTPARALLEL:

install: $(READY)

demo: $(READY)
	$(BIN)/megjax demo --out results/demo --overwrite

test: $(READY)
	$(BIN)/pytest -n 2 --dist loadfile --no-loadscope-reorder

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(READY)
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning docs results/docs

floors: $(READY)
	.ci/floors $(BIN)/uv $(OLDEST_PYTHON)

# A machine with a GPU often has its own JAX, and no way to install more. That one is used if it will do.
accelerator:
	@python=$(PYTHON); $$python -c 'import experiments.accelerator' 2>/dev/null || { $(MAKE) install && python=$(BIN)/python; }; \
	$$python -m experiments.accelerator --out results/$@

paper: $(PAPER)

benchmarks: $(BENCHMARKS)

$(PAPER): $(READY)
	$(BIN)/python -m experiments.$@ configs/$@.toml --out results/$@ --overwrite

$(BENCHMARKS): $(READY)
	$(BIN)/python -m experiments.benchmarks.$@ configs/benchmarks/$@.toml --out results/$@ --overwrite

# uv installs several times faster than pip, which would also byte-compile the libraries' own tests.
$(READY): pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet uv
	$(BIN)/uv pip install --quiet --python $(BIN)/python --editable ".[$(EXTRAS)]"
	-$(BIN)/python -m compileall -qq -j 0 -x /tests/ megjax .venv/lib
	touch $@
