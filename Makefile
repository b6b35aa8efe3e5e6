# Each target sets up what it needs, in $(VENV), from Python 3.11+ and a C compiler.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
TOOLS := .venv-tools
TESTS ?= -n auto --dist loadfile
KERNELS := $(wildcard hesimstats/_kernels/*.pyx hesimstats/_kernels/*.pxd hesimstats/_kernels/*.h)
ONE_THREAD := OPENBLAS_NUM_THREADS=1 OMP_NUM_THREADS=1 MKL_NUM_THREADS=1

.PHONY: demo test lint docs lessons bench coverage sbc workbook sanitize clean
.PHONY: test-pandas3 test-lowest test-install wheels test-wheels bench-wheel

demo: $(VENV)/installed
	$(BIN)/python examples/oncology_individual.py

test: $(VENV)/with-test
	$(ONE_THREAD) $(BIN)/pytest -n auto --dist loadfile -q

lint: $(VENV)/with-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	PATH="$(abspath $(BIN)):$$PATH" cython-lint $(filter-out %.h,$(KERNELS))
	$(BIN)/lint-imports

# Runs every snippet, lesson and example. PAGES="cohort trees" builds only those; see docs/conf.py.
docs: MANUAL = build/$(if $(PAGES),pages,docs)
docs: $(VENV)/with-docs
	$(ONE_THREAD) PAGES="$(PAGES)" $(BIN)/sphinx-build -q -W --keep-going docs $(MANUAL)
	@echo "The manual is at $(MANUAL)/index.html"

lessons: $(VENV)/with-docs
	mkdir -p build/lessons
	for lesson in docs/lessons/*.md; do \
		$(BIN)/jupytext -q --to ipynb --set-kernel python3 -o build/lessons/$$(basename $$lesson .md).ipynb $$lesson \
		|| exit 1; done
	@echo "The notebooks are in build/lessons"

bench: $(VENV)/with-bench
	$(ONE_THREAD) $(BIN)/python -m tests.benchmarks.run $(WORKLOADS)

coverage: $(VENV)/with-test
	$(ONE_THREAD) $(BIN)/python -m tests.studies.coverage
	$(ONE_THREAD) $(BIN)/python -m tests.studies.adjustment

sbc: $(VENV)/installed
	$(ONE_THREAD) $(BIN)/python -m tests.studies.sbc

workbook: $(VENV)/with-test
	$(ONE_THREAD) $(BIN)/python -m tests.export.workbook_submission

sanitize: $(VENV)/with-test
	$(ONE_THREAD) bash .ci/sanitize $(abspath $(BIN))/python

test-pandas3:
	$(ONE_THREAD) bash .ci/pandas3 $(PYTHON)

test-lowest: $(TOOLS)/installed
	$(ONE_THREAD) bash .ci/lowest $(abspath $(TOOLS))/bin/uv $(PYTHON) $(TESTS)

test-install:
	bash .ci/install $(PYTHON)

wheels: $(TOOLS)/installed
	$(TOOLS)/bin/python .ci/wheels/cross_build.py $(PLATFORMS)

test-wheels: $(TOOLS)/installed
	$(TOOLS)/bin/python .ci/wheels/audit.py $(PLATFORMS)
	$(TOOLS)/bin/python -u .ci/wheels/try_out.py $(PLATFORMS)

bench-wheel: $(TOOLS)/installed
	$(ONE_THREAD) $(TOOLS)/bin/python -u .ci/wheels/compare_speed.py $(WORKLOADS)

clean:
	rm -rf $(VENV) $(TOOLS) build dist output *.egg-info hesimstats/_kernels/*.so

$(VENV)/installed: pyproject.toml setup.py $(KERNELS)
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install -q --disable-pip-version-check -e .
	touch $@

# An extra's packages are installed by name, so that the kernels are not compiled again.
.PRECIOUS: $(VENV)/with-%
$(VENV)/with-%: $(VENV)/installed
	$(BIN)/python .ci/requirements.py $* > $@.txt
	$(BIN)/python -m pip install -q --disable-pip-version-check -r $@.txt
	touch $@

$(TOOLS)/installed: pyproject.toml
	test -x $(TOOLS)/bin/python || $(PYTHON) -m venv $(TOOLS)
	$(TOOLS)/bin/python -m pip install -q --disable-pip-version-check 'uv>=0.7'
	$(TOOLS)/bin/uv pip install -q --python $(TOOLS) --group wheels
	touch $@
