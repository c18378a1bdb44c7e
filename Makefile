# Each target sets up what it needs in .venv. Only Python 3.11 or later and make are assumed.
PYTHON ?= python3
BIN := .venv/bin
# The tests start hundreds of processes, and each would compile the source again.
unexport PYTHONDONTWRITEBYTECODE
PYTEST := $(BIN)/pytest --maxprocesses 4 --dist loadfile

.PHONY: paper install test test-processes test-others kernels quick oldest lint docs benchmark clean

paper: .venv/.base
	$(BIN)/cpce run paper -o paper.zarr
	$(BIN)/cpce report paper.zarr -o report.html --figures figures

install: .venv/.base

test: .venv/.test
ifdef ARGS
	$(PYTEST) --numprocesses auto $(ARGS)
else
	$(MAKE) --jobs 2 --keep-going test-processes test-others
endif

# These two run side by side. The tests of processes wait half the time, and have deadlines. The
# others have a low priority, and so take what those leave of the cores.
CORES = $(shell $(BIN)/python -c 'import joblib; print(joblib.cpu_count())')
PROCESSES := $(addprefix tests/, campaign execution storage study)

test-processes: .venv/.test
	$(PYTEST) --numprocesses $$(($(CORES) + 1)) $(PROCESSES) $(ARGS)

test-others: .venv/.test
	nice $(PYTEST) --numprocesses $(CORES) $(addprefix --ignore=,$(PROCESSES)) $(ARGS)

kernels: .venv/.test
	$(BIN)/python .ci/kernels.py

# The methods against brute force, the model with its sample paths, and the released formats.
QUICK := $(addprefix tests/, inputs runs test_warnings.py study/results/test_format.py \
	$(addprefix surrogate/test_, basis.py averaging.py bayes.py evaluation.py posterior.py refits.py) \
	$(addprefix conformal/test_, adaptive.py full_conformal.py groups.py ranks.py refitting_methods.py) \
	$(addprefix model/test_, model.py paths.py released_models.py saving.py))

quick: .venv/.test
	$(PYTEST) --numprocesses auto $(QUICK) $(ARGS)

# The same tests, with the lowest release of each dependency that pyproject.toml allows.
oldest: | $(BIN)/python
	$(BIN)/python -m pip install --quiet uv
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python build/oldest
	$(BIN)/uv pip install --quiet --python build/oldest --resolution lowest-direct --editable ".[test]"
	build/oldest/bin/pytest --maxprocesses 4 --dist loadfile --numprocesses auto $(QUICK) $(ARGS)

lint: .venv/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/python .ci/cycles.py

docs: .venv/.docs
	$(BIN)/python -m sphinx --quiet --fail-on-warning --fresh-env --doctree-dir build/doctrees docs build/site
	@echo "Open build/site/index.html"

benchmark: .venv/.benchmark
	$(BIN)/python benchmarks/peers.py

clean:
	rm -rf .venv build .mypy_cache .pytest_cache .ruff_cache .import_linter_cache

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.base: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

# uv takes a fifth of the time of pip, but does not read its settings, and so may find no index.
.venv/.ci: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet uv
	$(BIN)/uv pip install --quiet --python $(BIN)/python --editable ".[test,lint,docs]" \
		|| $(BIN)/python -m pip install --quiet --no-compile --editable ".[test,lint,docs]"
	touch $@ .venv/.test .venv/.lint .venv/.docs

.venv/.test .venv/.lint .venv/.docs .venv/.benchmark: .venv/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
