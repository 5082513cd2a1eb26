PYTHON ?= python3
BIN := .venv/bin
QUICK := tests/test_layout.py tests/core tests/config tests/planning/test_itpo.py tests/reports \
	tests/agents/test_updates.py tests/data/test_episodes.py tests/data/test_files.py
DEMO := runs/demo

.PHONY: demo test quick lint docs

.venv/installed: pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/installed-dev: .venv/installed
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@

demo: .venv/installed
	$(BIN)/python -m experiments.train --env=halfcheetah-medium-replay --dataset=generated --preset=small --run_dir=$(DEMO)
	$(BIN)/python -m experiments.itpo_eval --run_dir=$(DEMO) --sampler=meanflow --out=$(DEMO)/flowmpc.json
	$(BIN)/python -m experiments.itpo_eval --run_dir=$(DEMO) --sampler=diffusion --K=10 --out=$(DEMO)/diffmpc.json
	$(BIN)/python -m experiments.plot --out=$(DEMO)/demo.png $(DEMO)/flowmpc.json $(DEMO)/diffmpc.json

test: .venv/installed-dev
	$(BIN)/python -m pytest --numprocesses=2 --dist=loadfile

quick: .venv/installed-dev
	$(BIN)/python -m pytest --numprocesses=2 --dist=loadfile $(QUICK)

docs: .venv/installed-dev
	$(BIN)/sphinx-build --quiet --fail-on-warning --conf-dir docs . build/docs

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
