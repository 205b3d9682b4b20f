PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
READY := $(VENV)/.installed

.PHONY: run test lint docs pictures reproduce benchmark floors lock

# The main job. Other settings: make run ARGS="rom=lpod q=10"
run: $(READY)
	$(BIN)/python scripts/run.py $(or $(ARGS),rom=lopod I=8)

test: $(READY)
	$(BIN)/python -m pytest -n auto --maxprocesses 4 $(ARGS)

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# The manual, as a site that needs no server: open build/site/index.html.
docs: $(READY)
	$(BIN)/mkdocs build --strict

pictures: $(READY)
	$(BIN)/python scripts/manual/pictures.py $(ARGS)

reproduce benchmark: $(READY)
	$(BIN)/python scripts/$@.py $(ARGS)

$(READY): requirements.lock pyproject.toml
	$(PYTHON) -c "import sys; sys.exit(None if (3, 11) <= sys.version_info < (3, 14) else 'torchrom needs Python 3.11 to 3.13. Try: make PYTHON=python3.12')"
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet -r requirements.lock
	$(BIN)/python -m pip install --quiet --no-deps --no-build-isolation --editable .
	touch $@

# The tests with the least versions that pyproject.toml allows, for the package and these extras.
FLOORS := import tomllib; p = tomllib.load(open("pyproject.toml", "rb"))["project"]; \
	extras = [p["optional-dependencies"][name] for name in ("hdf5", "netcdf", "joblib", "slurm")]; \
	print(*(need.replace(">=", "==") for need in sum(extras, p["dependencies"])), sep="\n")
floors:
	$(PYTHON) -m venv --clear build/floors
	$(PYTHON) -c '$(FLOORS)' > build/floors.txt
	build/floors/bin/python -m pip install --quiet -c build/floors.txt --editable ".[hdf5,netcdf,joblib,slurm]" \
		build hatchling hypothesis pytest scikit-fem
	build/floors/bin/python -m pytest -o filterwarnings= $(ARGS)

# Resolves the newest versions that pyproject.toml allows. torch stays at the version that is locked.
lock:
	$(PYTHON) -m venv --clear build/lock
	build/lock/bin/python -m pip install --quiet $$(grep '^torch==' requirements.lock) ".[dev]"
	build/lock/bin/python -m pip freeze --exclude torchrom | grep -viE '^(nvidia|cuda|triton)' | sed 's/+cpu$$//' > build/requirements.lock
	mv build/requirements.lock requirements.lock
