# Each target installs what it needs into a virtual environment of its own.
PYTHON ?= python3
PYTEST = .venv-dev/bin/python -m pytest --numprocesses=auto --maxprocesses=4 --dist=loadfile

.PHONY: demo test test-all lint bench clean
.PRECIOUS: .venv-%/installed

demo: .venv-demo/installed
	.venv-demo/bin/python -m jaxfactor.demo

test: .venv-dev/installed
	$(PYTEST) -m "not long"

test-all: .venv-dev/installed
	$(PYTEST)

lint: .venv-dev/installed
	.venv-dev/bin/ruff check .
	.venv-dev/bin/ruff format --check .
	.venv-dev/bin/mypy

bench: .venv-bench/installed
	.venv-bench/bin/python benchmarks/speed.py

.venv-%/installed: pyproject.toml
	$(PYTHON) -m venv .venv-$*
	.venv-$*/bin/python -m pip install --quiet --editable ".[$*]"
	touch $@

clean:
	rm -rf .venv-* build dist *.egg-info
