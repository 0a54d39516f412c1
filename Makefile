PYTHON ?= python3
BIN = .venv/bin
# The tools are installed without bytecode, which Python then writes for just the modules in use.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test coverage lint docs notebooks bench replicate

demo: .venv/core
	$(BIN)/cqreg demo

test: .venv/dev
	$(BIN)/pytest -n 2

coverage: .venv/dev
	$(BIN)/pytest -n 2 --cov --cov-report term --cov-report html

lint: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/dev
	$(BIN)/sphinx-build -q -W --keep-going -b html docs docs/_build/html

notebooks: .venv/dev
	$(BIN)/python docs/_ext/exercises.py build/notebooks

replicate: .venv/core
	$(BIN)/python -m benchmarks.replicate $(ARGS)

bench: .venv/core
	$(BIN)/python -m benchmarks.speed $(ARGS)

.venv/pyvenv.cfg:
	$(PYTHON) -m venv .venv

.venv/core: setup.cfg .venv/pyvenv.cfg
	$(BIN)/pip install --quiet --disable-pip-version-check --editable .
	touch $@

.venv/dev: setup.cfg .venv/pyvenv.cfg
	$(BIN)/pip install --quiet --disable-pip-version-check --no-compile --editable ".[dev]"
	touch $@ .venv/core
