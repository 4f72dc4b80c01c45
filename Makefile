# Each target makes its own virtual environment, in .venv.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PIP := $(BIN)/pip install --quiet --constraint constraints.txt
RELEASES := 3186c5b a572421 a71b580
SOURCE := coding protocol server client control

.PHONY: demo test lint deb figures clean

demo: $(VENV)/.installed
	$(BIN)/codedcast demo $(LIBRARY)

# Most tests wait more than they compute, so there are more workers than a small host has cores.
# With PYTHONDONTWRITEBYTECODE, each daemon that has a patch would compile the source afresh.
test: $(VENV)/.installed-dev $(RELEASES:%=$(VENV)/releases/%)
	$(BIN)/python -m compileall -q $(SOURCE)
	tests/isolated $(BIN)/pytest --numprocesses 6 --dist worksteal $(TESTS)

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

deb: $(BIN)/pip
	deploy/build-deb $(BIN)/python

# This needs root. Without PARTS, it runs only what has no result yet; see docs/performance.md.
figures: $(VENV)/.installed-dev
	tests/isolated $(BIN)/python -m benchmarks.figures $(PARTS)

$(BIN)/pip:
	$(PYTHON) -c 'import sys; sys.exit("Python 3.11 or later is needed: make PYTHON=python3.11" if sys.version_info < (3, 11) else 0)'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml constraints.txt | $(BIN)/pip
	$(PIP) --editable .
	touch $@

$(VENV)/.installed-dev: pyproject.toml constraints.txt | $(BIN)/pip
	$(PIP) --editable '.[dev]'
	touch $@ $(VENV)/.installed

# A release that must keep working. Without its commit, as in an archive, its tests skip.
$(VENV)/releases/%: | $(VENV)/.installed-dev
	if git cat-file -e $* 2>/dev/null; then \
	    source=$$(mktemp -d) && git archive $* | tar -x -C $$source && \
	    $(PIP) --no-deps --target $@ $$source && rm -r $$source; \
	fi

clean:
	rm -rf $(VENV) dist .hypothesis .import_linter_cache .mypy_cache .pytest_cache .ruff_cache
