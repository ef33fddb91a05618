VENV ?= .venv
PYTHON ?= python3
BIN := $(VENV)/bin
INSTALLED := $(VENV)/.installed
INPUTS := setup.py setup.cfg pyproject.toml CMakeLists.txt $(filter-out %docs.txt %paper.txt,$(wildcard requirements/*)) $(wildcard interfaces/*/*/* msg/* srv/* action/* launch/*.py config/*.* config/*/*)
FIRST_HALF := test/nodes test/execution
MANUAL := test/nodes/test_manual.py

# The venv has its own ROS, which a sourced system ROS must not shadow.
unexport PYTHONPATH AMENT_PREFIX_PATH CMAKE_PREFIX_PATH _ROS_WHEELS_BOOTSTRAP_COMPLETE

.PHONY: demo demo-lab test test-nodes test-rest setup lint libraries test-libraries test-long test-long-nodes test-long-rest test-manual test-paper test-packaging test-pythons docs

demo: setup
	$(BIN)/kvil demo pour --whole -o out/demo

demo-lab: setup
	$(BIN)/kvil demo pour --whole --no-scan -o out/lab

test: libraries
	@$(MAKE) --no-print-directory --jobs=2 setup test-libraries
	@$(MAKE) --no-print-directory --keep-going --jobs=2 --output-sync test-nodes test-rest

# Side by side, with one thread each and about equally long. Only the first joins ROS domains.
test-nodes:
	OMP_NUM_THREADS=1 $(BIN)/pytest -m "not long" $(FIRST_HALF)

test-rest: lint
	OMP_NUM_THREADS=1 $(BIN)/pytest -m "not long" $(addprefix --ignore=,$(FIRST_HALF))

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

setup: $(INSTALLED)

docs: setup
	$(BIN)/pip install --quiet --disable-pip-version-check -r requirements/docs.txt
	$(BIN)/mkdocs build --strict --site-dir out/site

libraries:
	@scripts/system-packages run

test-libraries: | libraries
	@scripts/system-packages test

$(INSTALLED): $(INPUTS) | libraries
	@echo "==> Installing Python packages into $(VENV) and generating the ROS interfaces (a few minutes, once)"
	test -x $(BIN)/pip || $(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --disable-pip-version-check 'pip>=23.2'  # an older one can resolve for hours
	scripts/install-torch $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check --editable '.[dev]'
	$(BIN)/python scripts/precompile
	touch $@

# Those below are too slow for every run.
test-long: setup test-libraries
	@$(MAKE) --no-print-directory --keep-going --jobs=2 --output-sync test-long-nodes test-long-rest

test-long-nodes:
	OMP_NUM_THREADS=1 $(BIN)/pytest -m long test/nodes --ignore=$(MANUAL)

test-long-rest:
	OMP_NUM_THREADS=1 $(BIN)/pytest -m long --ignore=test/nodes

test-manual: setup
	OMP_NUM_THREADS=1 $(BIN)/pytest $(MANUAL)

test-packaging: setup
	$(BIN)/python scripts/check-requirements
	scripts/check-packaging

# Those of Humble and Jazzy, one after the other: both would join the same ROS domains.
test-pythons:
	scripts/check-python 3.10
	scripts/check-python 3.12

test-paper: libraries
	test -x .venv-paper/bin/pip || $(PYTHON) -m venv .venv-paper
	grep -v '^torch' requirements/perception.txt | .venv-paper/bin/pip install --quiet pytest hypothesis \
		-r /dev/stdin -r requirements/control.txt -r requirements/sim.txt -r requirements/lab.txt -r requirements/paper.txt
	.venv-paper/bin/python -m pytest test/perception/test_paper_networks.py
