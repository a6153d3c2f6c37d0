# Every target first makes or updates the virtual environment.
#   PYTHON=/path/to/python   the interpreter to make it with
#   VENV=                    make none, and use the FEniCSx that is on PATH
#   ARGS="..."               passed on to the demo, pytest or the benchmarks
VENV = .venv
BIN = $(if $(VENV),$(VENV)/bin/)
RUN = $(if $(VENV),$(BIN)python,$(or $(PYTHON),python))
SOURCE = bpeg_dolfinx scripts $(sort $(dir $(wildcard demos/*.py benchmarks/*.py)))

.PHONY: help setup demo test sweep lint paper bench
.NOTPARALLEL:

help:
	@echo "make demo    solve the interior layer on 2 ranks and write to results/"
	@echo "make test    run the tests in serial and on 2 and 3 ranks"
	@echo "make sweep   check both guarantees on 2,000 random problems"
	@echo "make lint    run ruff and mypy"
	@echo "make paper   reproduce the paper's tables and plots"
	@echo "make bench   run the benchmarks"
	@echo "make setup   only make $(VENV)"

setup:
ifneq ($(VENV),)
	@PYTHON="$(PYTHON)" sh scripts/setup.sh "$(VENV)"
endif

demo: setup
	$(BIN)mpirun -n 2 $(RUN) demos/interior_layer.py $(ARGS)

test: setup
	$(RUN) scripts/run_tests.py $(ARGS)

sweep: setup
	$(RUN) tests/random_problems.py $(ARGS)

lint: setup
	$(RUN) -m ruff check .
	$(RUN) -m ruff format --check .
	$(RUN) -m mypy $(SOURCE)

paper: setup
ifneq ($(VENV),)
	@$(RUN) -m pip install --quiet --constraint constraints.txt --editable ".[paper]" \
		|| echo "Could not install the optional 'paper' extra: going on without it."
endif
	$(RUN) demos/paper/smooth.py --all
	$(RUN) demos/paper/penalty.py --all
	$(RUN) demos/paper/conditioning.py --all

bench: setup
	$(RUN) benchmarks/run.py $(ARGS)
