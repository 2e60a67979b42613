# Every target sets up what it needs in a virtual environment of its own.
PYTHON ?= python3
VENV ?= .venv
BIN := $(abspath $(VENV))/bin
export PATH := $(BIN):$(PATH)

# An editable install recompiles on import, so the build tools must stay in the environment.
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check
EDITABLE := $(INSTALL) --no-build-isolation -Cbuild-dir=$(VENV)/build --editable

.PHONY: install demo test lint clean

install: $(VENV)/has-mcstat

demo: install
	$(BIN)/python examples/demo.py

test: $(VENV)/has-test
	$(BIN)/python -m pytest

lint: $(VENV)/has-lint
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/cython-lint mcstat/_kernels/*.pyx mcstat/_kernels/*.pxd
	$(BIN)/mypy

clean:
	rm -rf $(VENV) build dist site

$(VENV)/has-mcstat: pyproject.toml
	test -d $(VENV) || $(PYTHON) -m venv $(VENV)
	$(INSTALL) "pip>=23.1" "meson-python>=0.18" "Cython>=3.1" ninja
	@echo "Compiling the kernels. This takes a few minutes, once."
	$(EDITABLE) .
	touch $@

# has-test installs the extra named test, and so on.
$(VENV)/has-%: $(VENV)/has-mcstat
	$(EDITABLE) ".[$*]"
	touch $@
