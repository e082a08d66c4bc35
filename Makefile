# Every target sets up .venv first; that costs nothing once it is current.
export VENV ?= .venv
BIN := $(VENV)/bin
# Open MPI refuses root, and more ranks than cores, unless it is told otherwise.
export OMPI_ALLOW_RUN_AS_ROOT := 1
export OMPI_ALLOW_RUN_AS_ROOT_CONFIRM := 1
export PRTE_MCA_rmaps_default_mapping_policy ?= :oversubscribe
RANKS ?= 2
CASE ?=

.PHONY: run app test lint format setup pins docs gallery verify

run: setup
	$(BIN)/mpirun -n $(RANKS) $(BIN)/python scripts/run.py $(CASE)

app: setup
	$(BIN)/popfem app $(CASE)

test: setup
	$(BIN)/pytest -n 2
	MPIEXEC_TIMEOUT=3000 OMP_NUM_THREADS=1 $(BIN)/mpirun -n 2 $(BIN)/pytest -m parallel

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

format: setup
	$(BIN)/ruff format .
	$(BIN)/ruff check --fix .

verify: setup
	$(BIN)/python scripts/verify.py
	$(BIN)/python scripts/error_study.py --half tuning
	$(BIN)/python scripts/error_study.py --picture docs/pictures/errors.png

# Every page is read anew, so that a link to a heading that has gone fails too.
docs: setup
	$(BIN)/python scripts/reference.py
	$(BIN)/python -m sphinx --fail-on-warning --fresh-env --quiet docs build/manual
	@echo "Open build/manual/index.html"

gallery: setup
	$(BIN)/python scripts/gallery.py

setup:
	@sh scripts/setup.sh

# The pins of the wheels and the tools. Needs uv. Run it after changing the dependencies in pyproject.toml.
PIN := uv pip compile pyproject.toml --quiet --python-version 3.12 --no-annotate --custom-compile-command "make pins"
pins:
	$(PIN) --extra wheels --extra maps --extra xarray --extra app -o requirements/run.txt
	$(PIN) --extra wheels --extra maps --extra xarray --extra app --extra dev -c requirements/run.txt -o requirements/dev.txt
