PYTHON ?= python3
CORES ?= all
BIN := .venv/bin
# The tests start hundreds of interpreters, and each would compile the package anew.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: run test test-system test-cluster lint docs bench bench-adaptive bench-exponentials bench-integrators bench-references bench-rhs bench-scale calibrate combinations pins

run: .venv/has-core
	$(BIN)/snakemake --cores $(CORES)

test: .venv/has-test
	$(BIN)/pytest -n 2 --dist loadgroup

test-system: .venv/has-test
	$(BIN)/pytest -m "system and not calibration" -n 2 --dist loadgroup

# Importing Snakemake's Slurm plugin calls Slurm, so the plugin has an environment of its own.
test-cluster: .venv-cluster/ready
	rm -rf .venv-cluster/wheel
	.venv-cluster/bin/python -m pip wheel --quiet --no-deps --wheel-dir .venv-cluster/wheel .
	tests/cluster/with-slurm .venv-cluster/bin/pytest -m cluster

lint: .venv/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/snakefmt --check Snakefile workflow
	$(BIN)/snakemake --lint

docs: .venv/has-docs
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env --conf-dir docs/site . site

bench: .venv/has-bench
	$(BIN)/python -m benchmarks.speed

bench-adaptive: .venv/has-core
	$(BIN)/python -m benchmarks.adaptive

bench-exponentials: .venv/has-core
	$(BIN)/python -m benchmarks.exponentials

bench-integrators: .venv/has-core
	$(BIN)/python -m benchmarks.integrators

bench-references: .venv/has-core
	$(BIN)/python -m benchmarks.references

bench-rhs: .venv/has-core
	$(BIN)/python -m benchmarks.rhs

bench-scale: .venv/has-core
	$(BIN)/python -m benchmarks.scale

calibrate: .venv/has-test
	$(BIN)/pytest -m calibration -n 2
	$(BIN)/python -m benchmarks.calibration
	$(BIN)/python -m benchmarks.coverage

combinations: .venv/has-test
	$(BIN)/python -m tests.combinations

# Needs uv.
pins:
	uv pip compile --quiet --universal --python-version 3.11 --all-extras --no-header --no-annotate \
		pyproject.toml --output-file constraints.txt

.venv/bin/python .venv-cluster/bin/python:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("Python 3.11 or later is needed: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(@:/bin/python=)

.venv/has-%: pyproject.toml constraints.txt | .venv/bin/python
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable '.$(if $(filter core,$*),,[$*])'
	touch $@

.venv-cluster/ready: pyproject.toml constraints.txt | .venv-cluster/bin/python
	.venv-cluster/bin/python -m pip install --quiet --constraint constraints.txt --editable '.[cluster,test]'
	touch $@
