PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: run test lint bench docs

run: $(VENV)/.base
	$(BIN)/matchwright solve hsb

test: $(VENV)/.dev
	$(BIN)/python -m pytest -q -n 2 --dist loadgroup

# mypy cannot follow an editable install's folder mapping, so it checks a regular copy.
lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	rm -rf build $(VENV)/typed
	$(BIN)/python -m pip install -q --no-deps --no-build-isolation --target $(VENV)/typed .
	cd $(VENV)/typed && ../bin/mypy --config-file "$(CURDIR)/pyproject.toml" -p matchwright

bench: $(VENV)/.dev
	$(BIN)/python benchmarks/everyday.py
	$(BIN)/python benchmarks/targets.py

docs: $(VENV)/.dev
	$(BIN)/mkdocs build --strict

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.base: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e .
	touch $@

$(VENV)/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".[all,test,lint,docs]"
	touch $@ $(VENV)/.base
