BIN := .venv/bin
ONE_THREAD := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1
# Each run gets a folder of its own, so that none replaces an earlier one.
STAMP := $(shell date +%Y%m%d-%H%M%S)

.PHONY: demo test bench validate docs

demo: .venv/.has-base
	$(ONE_THREAD) $(BIN)/python demos/spinodal.py --output results/spinodal-$(STAMP)

test: .venv/.has-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/python -m pytest -q -n 2 --dist worksteal $(TESTS)
	$(BIN)/mpiexec -n 2 $(BIN)/python -m mpi4py -m pytest -q -x -m parallel -p no:cacheprovider \
		-o faulthandler_timeout=180 -o faulthandler_exit_on_timeout=true $(TESTS)

bench: .venv/.has-bench
	$(BIN)/python benchmarks/run.py --output results/bench-$(STAMP)

# Options go in ARGS, as in: make validate ARGS="--only pfhub_1b --update-docs"
# Without any, it ends with all tests, the long ones included.
validate: .venv/.has-base
	$(ONE_THREAD) $(BIN)/python -m validation --output results/validate-$(STAMP) $(ARGS)
	$(if $(ARGS),,$(MAKE) test TESTS=--all)

docs: .venv/.has-docs
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

.venv/.has-%: pyproject.toml constraints.txt
	bash tools/environment.sh $(filter-out base,$*)
	touch $@
