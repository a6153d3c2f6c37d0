# Every target first makes or updates the environment. One that exists keeps its build of DOLFINx.
#   DOLFINX=conda|wheel      that build; by default conda-forge's, given micromamba, mamba or conda
#   PYTHON=/path/to/python   the interpreter to make it with, for the wheel
#   VENV=                    make none, and use the FEniCSx that is on PATH
#   ARGS="..."               passed on to the demo, pytest or the benchmarks
VENV = .venv
BIN = $(if $(VENV),$(VENV)/bin/)
RUN = $(if $(VENV),$(BIN)python,$(or $(PYTHON),python))
SOURCE = bpeg_dolfinx scripts docs/site $(sort $(dir $(wildcard demos/*.py benchmarks/*.py)))

.PHONY: help setup demo test sweep lint docs paper bench
.NOTPARALLEL:

help:
	@echo "make demo    solve the interior layer on 2 ranks and write to results/"
	@echo "make test    run the tests in serial and on 2 and 3 ranks"
	@echo "make sweep   check the guarantees, derivatives, error bound and invariances on random problems"
	@echo "make lint    run ruff and mypy"
	@echo "make docs    build the documentation as a site, in build/docs"
	@echo "make paper   reproduce the paper's tables and plots"
	@echo "make bench   run the benchmarks"
	@echo "make setup   only make $(VENV)"

setup:
ifneq ($(VENV),)
	@DOLFINX="$(DOLFINX)" PYTHON="$(PYTHON)" sh scripts/setup.sh "$(VENV)"
endif

demo: setup
	$(BIN)mpirun -n 2 $(RUN) demos/interior_layer.py $(ARGS)

test: setup
	$(RUN) scripts/run_tests.py $(ARGS)

sweep: setup
	$(RUN) tests/random_problems.py $(ARGS)
	$(RUN) tests/random_derivatives.py
	$(RUN) tests/random_bounds.py
	$(RUN) tests/invariances.py
	$(BIN)mpirun -n 2 $(RUN) tests/invariances.py --only ranks

lint: setup
	$(RUN) -m ruff check .
	$(RUN) -m ruff format --check .
	$(RUN) -m mypy $(SOURCE)

# Always from scratch: Sphinx does not repeat the warnings of a page that has not changed.
docs: setup
ifneq ($(VENV),)
	@$(RUN) -m pip install --quiet --disable-pip-version-check --root-user-action=ignore \
		--requirement docs/site/requirements.txt
endif
	rm -rf build/docs build/doctrees
	$(RUN) -m sphinx --quiet --fail-on-warning --nitpicky --conf-dir docs/site \
		--doctree-dir build/doctrees . build/docs
	@echo "Open build/docs/index.html"

paper: setup
ifneq ($(VENV),)
	@$(RUN) -m pip install --quiet --editable ".[paper]" \
		|| echo "Could not install the optional 'paper' extra: going on without it."
endif
	$(RUN) demos/paper/smooth.py --all
	$(RUN) demos/paper/penalty.py --all
	$(RUN) demos/paper/conditioning.py --all

bench: setup
	$(RUN) benchmarks/run.py $(ARGS)
