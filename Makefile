PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test lint docs tutorials install clean

demo: install  ## Fit and forecast a simulated city; the results go in demo/.
	$(BIN)/bayes-stpp demo --out demo

test: install  ## Run the tests, one process a core.
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -n auto --dist worksteal

lint: install  ## Check style, types and the order of imports.
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: install  ## Build the manual as site/index.html. A broken link or anchor fails it.
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env --conf-dir docs . site

tutorials: install  ## Write the tutorials' output and pictures, and the command reference.
	$(BIN)/python -m docs.tools.refresh

install: $(VENV)/.installed

$(VENV)/.installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable '.[dev]'
	touch $@

clean:
	rm -rf $(VENV) demo site build dist *.egg-info
