# Every target sets itself up in $(VENV). Only Python 3.11 or later and make are needed.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# Where .ci/run puts the programs that some tests need.
export PATH := $(PATH):$(CURDIR)/.venv-tools/bin:/usr/sbin

PYTEST = -m pytest -n auto --maxprocesses 4 --dist loadgroup
QUICK = -m 'not manual and not services'
# Tests start hundreds of processes, and each would otherwise parse the whole package again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-services lint docs test-docs test-oldest test-installs clean

demo: $(VENV)/.has-package
	$(BIN)/dkiscale demo demo --overwrite

test: $(VENV)/.has-test
	$(BIN)/python $(PYTEST) $(QUICK) $(PYTEST_ARGS)

test-services: $(VENV)/.has-test
	$(BIN)/python $(PYTEST) -m services $(PYTEST_ARGS)

# Warnings are errors, and a link that leads nowhere is a warning.
docs: $(VENV)/.has-docs
	rm -rf build/site
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env -c docs/site -d build/doctrees . build/site
	@echo "Open build/site/index.html"

test-docs: docs $(VENV)/.has-test
	$(BIN)/python $(PYTEST) -m manual $(PYTEST_ARGS)

test-oldest: .venv-oldest/.has-oldest
	.venv-oldest/bin/python $(PYTEST) $(QUICK) $(PYTEST_ARGS)

test-installs:
	PYTHON=$(PYTHON) .ci/check-installs wheel git conda

lint: $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-logo

clean:
	rm -rf $(VENV) .venv-oldest build demo

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: make PYTHON=python3.12 ...")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-package: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	touch $@

# What users install is at its lowest declared version. The tests' own tools may be new.
.venv-oldest/.has-oldest: pyproject.toml
	$(PYTHON) -m venv --clear $(@D)
	$(@D)/bin/pip install --quiet uv
	$(@D)/bin/uv pip compile --quiet --python $(@D) --resolution lowest-direct --extra all $< -o $(@D)/oldest.txt
	$(@D)/bin/uv pip install --quiet --python $(@D) --constraint $(@D)/oldest.txt --editable '.[test]'
	touch $@

$(VENV)/.has-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[$*]'
	touch $@
