PYTHON ?= python3
BIN := .venv/bin
QUICK := tests/test_layout.py tests/core tests/run tests/planning/test_itpo.py tests/reports \
	tests/agents/test_updates.py tests/data/test_episodes.py tests/data/test_files.py

.PHONY: demo test slow quick faults lowest lint docs

.venv/installed: pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/installed-dev: .venv/installed
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@

demo: .venv/installed
	$(BIN)/python -m experiments.demo

test: .venv/installed-dev
	$(BIN)/python -m pytest --numprocesses=2 --dist=loadfile -m "not slow"

slow: .venv/installed-dev
	$(BIN)/python -m pytest --numprocesses=2 --dist=loadfile -m slow

quick: .venv/installed-dev
	$(BIN)/python -m pytest --numprocesses=2 --dist=loadfile $(QUICK)

faults: .venv/installed-dev
	ITPO_FAULTS=200 $(BIN)/python -m pytest --numprocesses=2 tests/sweeps/test_faults.py

# The lower bounds of pyproject.toml, installed together in an environment of their own.
lowest: .venv/installed-dev
	$(BIN)/python -m pip install --quiet uv
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python build/lowest
	$(BIN)/uv pip install --quiet --python build/lowest --resolution lowest-direct \
		--requirements pyproject.toml --extra robotics --extra slurm --extra tensorboard \
		--editable . "pytest>=9" "pytest-xdist>=3.5"
	build/lowest/bin/python -m pytest --numprocesses=2 --dist=loadfile $(QUICK) tests/envs tests/released

docs: .venv/installed-dev
	$(BIN)/sphinx-build --quiet --fail-on-warning --conf-dir docs . build/docs

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
