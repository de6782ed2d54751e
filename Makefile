# Each target installs what it needs into a virtual environment of its own.
PYTHON ?= python3
OLDEST_PYTHON ?= python3.11
CUDA_ROOT ?= /usr/local/cuda
PYTEST = -m pytest --numprocesses=auto --maxprocesses=4
# Which sixth of the exhaustive tests, from 0 to 5. By default it rotates with the commit.
SLICE ?= $(shell $(PYTHON) tests/slices.py)

.PHONY: demo docs examples test test-long test-slice test-exhaustive test-all test-oldest test-cuda lint bench clean
.PRECIOUS: .venv-%/installed

demo: .venv-demo/installed
	.venv-demo/bin/python -m jaxfactor.demo

test: .venv-dev/installed
	.venv-dev/bin/python $(PYTEST) --dist=loadfile -m "not long and not exhaustive"

test-long: .venv-dev/installed
	.venv-dev/bin/python $(PYTEST) --dist=loadfile -m "long and not exhaustive"

test-slice: .venv-dev/installed
	.venv-dev/bin/python $(PYTEST) --dist=loadfile -m exhaustive --slice=$(SLICE)

test-exhaustive: .venv-dev/installed
	.venv-dev/bin/python $(PYTEST) --dist=loadfile -m exhaustive

test-all: test test-long test-exhaustive

# What reads JAX's traces, calls into XLA or reads files, on the lowest version of each dependency.
test-oldest: .venv-oldest/installed
	.venv-oldest/bin/python $(PYTEST) --dist=loadfile -m "internals and not exhaustive"
	.venv-oldest/bin/python $(PYTEST) --dist=loadfile -m "not long and not exhaustive" tests/reading

# Compiles for an H100, with no GPU. These tests skip where CUDA_ROOT holds no CUDA toolkit.
test-cuda: .venv-cuda/installed
	JAX_PLATFORMS=cpu CUDA_ROOT="$(CUDA_ROOT)" \
	LD_LIBRARY_PATH="$(CUDA_ROOT)/lib64$${LD_LIBRARY_PATH:+:$$LD_LIBRARY_PATH}" \
	.venv-cuda/bin/python $(PYTEST) -m cuda --slice=$(SLICE) tests/gpu

lint: .venv-lint/installed
	.venv-lint/bin/ruff check .
	.venv-lint/bin/ruff format --check .
	.venv-lint/bin/mypy

# The manual, as a site in site/. A warning or a broken link fails it.
docs: .venv-docs/installed
	PATH="$(CURDIR)/.venv-docs/bin:$$PATH" .venv-docs/bin/python -m mkdocs build --strict

# Runs the manual's examples, and writes their output and pictures into its pages.
examples: .venv-dev/installed
	.venv-dev/bin/python docs/examples.py
	.venv-dev/bin/python docs/speed_chart.py

bench: .venv-bench/installed
	.venv-bench/bin/python benchmarks/speed.py

.venv-oldest/installed: pyproject.toml tests/oldest.py
	$(OLDEST_PYTHON) -m venv .venv-oldest
	.venv-oldest/bin/python tests/oldest.py > .venv-oldest/floors.txt
	.venv-oldest/bin/python -m pip install --quiet --constraint .venv-oldest/floors.txt --editable ".[dev]"
	touch $@

# JAX's plugin without NVIDIA's libraries, and the JAX of its version. Only Linux has a plugin.
.venv-cuda/installed: pyproject.toml
	$(PYTHON) -m venv .venv-cuda
	.venv-cuda/bin/python -m pip install --quiet --no-deps "jax-cuda13-plugin; sys_platform == 'linux'"
	version=$$(.venv-cuda/bin/python -m pip show jax-cuda13-plugin | sed -n 's/^Version: //p'); \
	.venv-cuda/bin/python -m pip install --quiet --editable . hypothesis pytest pytest-xdist \
		$${version:+jax==$$version jaxlib==$$version jax-cuda13-pjrt==$$version}
	touch $@

.venv-%/installed: pyproject.toml
	$(PYTHON) -m venv .venv-$*
	.venv-$*/bin/python -m pip install --quiet --editable ".[$*]"
	touch $@

clean:
	rm -rf .venv-* build dist site *.egg-info
