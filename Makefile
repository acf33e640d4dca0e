BIN := .venv/bin
ONE_THREAD := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1
# Each run gets a folder of its own, so that none replaces an earlier one.
STAMP := $(shell date +%Y%m%d-%H%M%S)
ON_ONE_RANK := $(BIN)/python -m pytest -q -n 2 --dist worksteal
ON_TWO_RANKS := $(BIN)/mpiexec -n 2 $(BIN)/python -m mpi4py -m pytest -q -x -m parallel \
	-p no:cacheprovider -o faulthandler_timeout=300 -o faulthandler_exit_on_timeout=true

.PHONY: demo test test-rest sanitize bench validate docs

demo: .venv/.has-base
	$(ONE_THREAD) $(BIN)/python demos/spinodal.py --output results/spinodal-$(STAMP)

test: .venv/.has-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(ON_ONE_RANK) $(TESTS)
	$(ON_TWO_RANKS) $(TESTS)

# All that `make test` leaves out, and the readers and writers with the batches of large problems.
test-rest: .venv/.has-test
	$(ON_ONE_RANK) --rest
	$(ON_TWO_RANKS) --rest
	$(ON_ONE_RANK) --large tests/io tests/mesh

# The C kernels under AddressSanitizer. With malloc, it also guards Python's small blocks.
sanitize: .venv/.has-test
	CC="gcc -g -fsanitize=address,undefined -fno-sanitize-recover=all" PYTHONMALLOC=malloc \
		LD_PRELOAD="$$(gcc -print-file-name=libasan.so) $$(gcc -print-file-name=libstdc++.so)" \
		ASAN_OPTIONS=detect_leaks=0 $(ON_ONE_RANK) tests/native/test_kernels.py tests/solvers/test_frontal.py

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
