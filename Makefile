PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
PYTEST = $(BIN)/pytest -q -n auto --maxprocesses 4 --dist loadgroup

.PHONY: demo test exhaustive internals kernel lint docs notebooks bench devices gpu race

demo: $(VENV)/.core
	$(BIN)/python -m jaxls

test: $(VENV)/.test
	$(PYTEST) -m "not exhaustive"

exhaustive: $(VENV)/.test
	$(PYTEST) -m exhaustive

internals: $(VENV)/.test
	$(PYTEST) -m "exhaustive and jax_internals"

kernel: $(VENV)/.test
	JAXLS_TEST_OPTIMIZED=1 $(PYTEST) tests/backend/test_kernel.py -m "not exhaustive"

lint: $(VENV)/.lint $(VENV)/.plot
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.docs $(VENV)/.test $(VENV)/.lint
	$(BIN)/mkdocs build --strict
	$(PYTEST) docs/check_examples.py

notebooks: $(VENV)/.docs
	for notebook in notebooks/*.ipynb; do \
		PATH="$(abspath $(BIN)):$$PATH" jupyter execute "$$notebook" || exit 1; \
	done

bench: $(VENV)/.bench
	$(BIN)/python -m bench.speed
	$(BIN)/python -m bench.verdicts
	$(BIN)/python -m bench.no_start
	$(BIN)/python -m bench.profiles
	$(BIN)/python -m bench.constrained
	$(BIN)/python -m bench.designs
	$(BIN)/python -m bench.training
	$(BIN)/python -m bench.minibatches
	$(BIN)/python -m bench.choosing
	$(BIN)/python -m bench.report

# The devices' plugins change how JAX starts, so they get an environment of their own.
DEVICES = $(MAKE) PYTHON=$(PYTHON) VENV=.venv-devices

devices:
	$(DEVICES) .venv-devices/.gpu .venv-devices/.tpu
	bench/devices/run .venv-devices/bin/python -m bench.devices.programs
	bench/devices/run .venv-devices/bin/python -m bench.devices.counts

gpu:
	$(DEVICES) .venv-devices/.gpu
	JAX_PLATFORMS=cpu .venv-devices/bin/python -m bench.devices.programs --for cuda \
		--only bfgs newton derivative optax

race:
	$(DEVICES) .venv-devices/.gpu
	.venv-devices/bin/python -m bench.devices.race

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.core: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e .
	touch $@

.PRECIOUS: $(VENV)/.%
$(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".[$*]"
	touch $@
