PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-slow test-oldest lint docs bench clean

demo: .venv/.base
	$(BIN)/klipsniff analyze captures/host-stalled.log.gz --klippy-log captures/host-stalled.klippy.log.gz --no-cache
	$(BIN)/klipsniff report captures/host-stalled.log.gz --klippy-log captures/host-stalled.klippy.log.gz --no-cache -o demo/report.html
	@echo "Open demo/report.html in a browser, or run: $(BIN)/klipsniff view captures/long-print.log.gz"

test: .venv/.test
	$(BIN)/python -m pytest -n auto

# Those that `make test` leaves out: more seeds, and most that need another program or run in real time.
test-slow: .venv/.test
	$(BIN)/python -m pytest -n auto -m slow

# Every library at the lowest version that pyproject.toml allows.
test-oldest:
	$(PYTHON) -m venv .venv-oldest
	sed -nE '/^dependencies/,/^]/s/ *"(.*)>=(.*)",.*/\1==\2/p; s/^parquet = ."(.*)>=(.*)".$$/\1==\2/p' pyproject.toml >.venv-oldest/floors
	.venv-oldest/bin/python -m pip install --quiet --constraint .venv-oldest/floors --editable ".[test]"
	.venv-oldest/bin/python -m pytest -n auto -m ""

lint: .venv/.test .venv/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/.base
	$(BIN)/python docs/write_findings.py

# KLIPPER=path/to/klipper adds its parsecandump.py, and with GRAPHSTATS_PYTHON its graphstats.py; LONG=1 adds 12 million frames.
bench: .venv/.test
	$(BIN)/python benchmarks/files.py $(if $(KLIPPER),--klipper $(KLIPPER)) $(if $(LONG),--long)
	$(if $(LONG),$(BIN)/python benchmarks/view.py)
	$(BIN)/python benchmarks/live.py

clean:
	rm -rf .venv .venv-oldest demo build dist

.venv/.base: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable .
	@touch $@

.venv/.test .venv/.lint: .venv/.%: .venv/.base
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	@touch $@
