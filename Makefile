PYTHON ?= python3
BIN := .venv/bin
# Two more than the cores, since some tests mostly wait. See tests/conftest.py.
WORKERS ?= $(shell $(PYTHON) -c "import os; print(os.cpu_count() + 2)")
PLC := tests/plc/node_modules/installed
METHODS := auto,isope,linear-model,modifier-adaptation,two-step,modifier-adaptation:gradient=broyden,modifier-adaptation:gradient=dual

.PHONY: demo test test-slow lint benchmarks thesis plc

demo: .venv/installed
	$(BIN)/rto run williams-otto

PYTEST := OMP_NUM_THREADS=1 PYTHONDONTWRITEBYTECODE= $(BIN)/pytest -q -n $(WORKERS) --dist loadgroup --no-loadscope-reorder

test: .venv/installed plc
	$(PYTEST) -m "not slow"

test-slow: .venv/installed plc
	$(PYTEST) -m slow

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# The runs are spread over processes, which threads of their own would only slow down.
benchmarks thesis: export OMP_NUM_THREADS = 1
thesis: .venv/installed
	PYTHONPATH=tests/helpers $(BIN)/python benchmarks/thesis_tables.py

benchmarks: .venv/installed plc thesis
	$(BIN)/python benchmarks/speed.py
	for plant in williams-otto-published williams-otto; do \
	  $(BIN)/rto compare $$plant --seeds 30 --moves 20 --method $(METHODS) || exit; done
	PYTHONPATH=tests/helpers $(BIN)/python benchmarks/moves.py
	PYTHONPATH=tests/helpers $(BIN)/python benchmarks/learning.py
	PYTHONPATH=tests/helpers $(BIN)/python benchmarks/coordination_speed.py
	PYTHONPATH=tests/helpers $(BIN)/python benchmarks/gross_errors.py
	PYTHONPATH=tests/helpers $(BIN)/python benchmarks/opcua_read.py
	$(BIN)/python benchmarks/endurance.py
	PYTHONPATH=tests/helpers $(BIN)/python benchmarks/console_load.py
	PYTHONPATH=tests/helpers $(BIN)/python benchmarks/dynamic_problems.py
	PYTHONPATH=tests/helpers $(BIN)/python benchmarks/dynamic_loop.py
	PYTHONPATH=tests/helpers $(BIN)/python benchmarks/history.py
	PYTHONPATH=tests/helpers $(BIN)/python benchmarks/history_load.py
	$(BIN)/python -m pip install --quiet --editable ".[peers]"
	$(BIN)/python benchmarks/dynamic_speed.py
	$(BIN)/python benchmarks/loop_speed.py

# The second OPC UA stack. Without it the tests that need it are skipped, and pytest says so.
plc:
	@if command -v node >/dev/null && command -v npm >/dev/null; \
	then $(MAKE) --no-print-directory --silent $(PLC) || echo "npm could not install node-opcua."; \
	else echo "Node or npm is not installed, so node-opcua cannot be."; fi

$(PLC): tests/plc/package.json tests/plc/package-lock.json
	cd tests/plc && npm ci --ignore-scripts --no-audit --no-fund --no-update-notifier
	touch $@

.venv/installed: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or newer is needed. Name one, as in: make demo PYTHON=python3.12")'
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@
