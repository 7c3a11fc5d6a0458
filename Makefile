# Every target sets up what it needs in .venv.
PYTHON ?= python3
BIN := .venv/bin

.PHONY: build demo test lint bench bench-check clean

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/python tools/install_requirements.py dev
	touch $@

.venv/.bench: pyproject.toml | .venv/.dev
	$(BIN)/python tools/install_requirements.py bench
	touch $@

build: .venv/.dev
	$(BIN)/python setup.py --quiet build_ext --inplace
	$(BIN)/python -c "import site, pathlib; pathlib.Path(site.getsitepackages()[0], 'cepi.pth').write_text('$(CURDIR)')"

demo: build
	$(BIN)/python examples/tour.py

test: build
	$(BIN)/python -m pytest -q -n auto --doctest-modules tests cepi

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/cython-lint $(wildcard src_c/*.pyx src_c/*.pxd src_c/*.pxi)
	$(BIN)/mypy

bench: build .venv/.bench
	$(BIN)/python -m pytest -q benchmarks

# Runs each benchmark once, untimed, for its agreement check.
bench-check: build .venv/.bench
	$(BIN)/python -m pytest -q -n auto benchmarks --benchmark-disable

clean:
	rm -rf build cepi/_kernels/*.so *.egg-info
