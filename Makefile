# Each target makes the environment that it needs. Needs Python 3.11 or newer and a C compiler.
PYTHON ?= python3
VENV ?= .venv
BIN := $(abspath $(VENV))/bin
export PATH := $(BIN):$(PATH)
CYTHON := $(shell find csaga -name '*.pyx' -o -name '*.pxd')
SOURCES := setup.py pyproject.toml $(CYTHON) $(shell find csaga -name '*.h')

.PHONY: demo test lint docs sanitize check-oldest check-newest check-install check-platforms check-asv check-work epochs race figure clean

demo: $(VENV)/built
	$(BIN)/csaga demo

test: $(VENV)/with-test
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal $(ARGS)

lint: $(VENV)/with-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/cython-lint $(CYTHON) examples/*/*/*.pyx
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/with-docs $(VENV)/with-dask
	$(BIN)/sphinx-build -q -W --keep-going docs build/docs

# The lowest versions that pyproject.toml declares. They have wheels for Python 3.11 and 3.12.
check-oldest:
	$(PYTHON) -m venv .venv-oldest
	grep -v '^requires' pyproject.toml | grep -oE '"[a-z0-9-]+(\[[a-z,]*\])?>=[0-9.]+"' | \
	    sed -E 's/"//g; s/\[.*\]//; s/>=(.*)/==\1.*/' | sort -u > .venv-oldest/pins.txt
	.venv-oldest/bin/pip install -q -c .venv-oldest/pins.txt ".[test]"
	OPENBLAS_NUM_THREADS=1 .venv-oldest/bin/pytest -n 2 $(ARGS)

# The newest Python that can be had, which pip gives the newest libraries. CC=clang tries the other compiler too.
check-newest:
	rm -rf .venv-newest && "$$(bash .ci/newest-python)" -m venv .venv-newest
	.venv-newest/bin/pip install -q ".[test]"
	OPENBLAS_NUM_THREADS=1 .venv-newest/bin/pytest -n 2 --dist worksteal $(ARGS)

# AddressSanitizer, in an environment of its own. Needs gcc on Linux.
sanitize:
	$(PYTHON) -m venv .venv-sanitize
	CSAGA_SANITIZE=1 .venv-sanitize/bin/pip install -q ".[test]"
	LD_PRELOAD="$$(gcc -print-file-name=libasan.so) $$(gcc -print-file-name=libstdc++.so)" PYTHONMALLOC=malloc \
	ASAN_OPTIONS=detect_leaks=0:allocator_may_return_null=1 .venv-sanitize/bin/pytest -n 2 $(ARGS)

check-install:
	PYTHON=$(PYTHON) bash .ci/check-install

# Needs Debian or Ubuntu, whose cross-compilers it installs.
check-platforms: $(VENV)/built
	PYTHON=$(BIN)/python bash .ci/check-platforms

# Runs each benchmark once on small data, and judges no timing.
check-asv: $(VENV)/with-asv
	HOME=$(abspath $(VENV)) $(BIN)/asv machine --yes > /dev/null
	HOME=$(abspath $(VENV)) CSAGA_BENCHMARK_SMALL=1 CSAGA_DATA= CSAGA_LARGE= $(BIN)/asv run --python=same --quick --dry-run --show-stderr

check-work: $(VENV)/with-dask
	$(BIN)/python tests/safety_net.py $(ARGS)

epochs: $(VENV)/with-benchmark
	$(BIN)/python -m benchmarks.epochs $(ARGS)

race: $(VENV)/with-benchmark .venv-adelie .venv-release
	ADELIE_PYTHON=$(abspath .venv-adelie)/bin/python $(BIN)/python -m benchmarks.race --release .venv-release $(ARGS)

# The last release, 0.4: its package alone, so that it runs on the same libraries.
.venv-release: | $(VENV)/built
	$(BIN)/pip install -q --no-deps --target $@ "git+file://$(CURDIR)@574e6db" || { rm -rf $@; exit 1; }

# adelie needs NumPy below 2.
.venv-adelie:
	$(PYTHON) -m venv $@ && $@/bin/pip install -q adelie "numpy<2" || { rm -rf $@; exit 1; }

figure: $(VENV)/with-plot
	$(BIN)/python -m benchmarks.gap_figure
	$(BIN)/python -m benchmarks.paper_figure $(ARGS)

clean:
	rm -rf build dist .venv .venv-* .asv *.egg-info $(shell find csaga -name '*.so')

# An editable install compiles in place, so csaga/ in the working directory is the installed copy.
$(VENV)/built: $(SOURCES)
	test -x $(BIN)/pip || $(PYTHON) -m venv $(VENV)
	@echo "Installing NumPy, SciPy and scikit-learn, and compiling $(words $(filter %.pyx,$(CYTHON))) Cython modules."
	@set -e; ($(BIN)/pip install -v -e . 2>&1 && touch $@.done) | tee $@.log | grep --line-buffered -E "Installing collected|building '" || true
	@test -e $@.done || { cat $@.log; exit 1; }
	@rm $@.done
	touch $@

$(VENV)/with-%: pyproject.toml | $(VENV)/built
	$(BIN)/python -c 'import tomllib; print(*tomllib.load(open("$<", "rb"))["project"]["optional-dependencies"]["$*"], sep="\n")' > $@.txt
	$(BIN)/pip install -q -r $@.txt
	touch $@
