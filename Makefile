PYTHON ?= python3
# Extra pip requirements, such as a particular torch: make run PINS="torch==2.9.1"
PINS ?=
BIN := .venv/bin

.PHONY: run test-lowest check test lint docs wheel-check bench

run: .venv/.installed
	$(BIN)/python examples/first_run.py
	$(BIN)/fedsim compare outputs/first_run

# The quick loop: a part of each layer, and no servers, models from the hub or long statistics.
FAST := tests/data tests/tasks tests/strategies tests/test_public.py tests/test_randomness.py \
	tests/mechanisms/test_inputs.py tests/models/test_catalogue.py tests/clients/test_app.py \
	$(addprefix tests/privacy/test_,composition.py ledger.py) \
	tests/experiments/test_stored.py

check: lint
	$(BIN)/pytest -q -x -n 2 $(FAST)

# Three processes fill two cores, since the tests of servers spend much of their time waiting.
test: lint .venv-pfl/.installed
	$(BIN)/pytest -q -n 3 --dist loadfile --no-loadscope-reorder

# The tests on the lowest versions that pyproject.toml allows. Flower brings uv. The tools of [dev]
# have no bounds, so they come afterwards; a newer `datasets` would replace pyarrow.
test-lowest: .venv/.installed
	$(BIN)/uv venv --clear -p $(BIN)/python .venv-lowest
	$(BIN)/uv pip install -p .venv-lowest --resolution lowest-direct -e ".[ray,bench,hf,tensorboard]"
	$(BIN)/uv pip install -p .venv-lowest -e ".[dev]" datasets==4.0.0
	.venv-lowest/bin/pytest -q

lint: .venv/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Writes docs/reference/ from the code, and the site into build/site.
docs: .venv/.installed-dev
	$(BIN)/python tools/reference.py
	$(BIN)/mkdocs build

wheel-check: .venv/.installed-dev
	bash .ci/check-wheel

bench: .venv/.installed-dev .venv-pfl/.installed
	$(BIN)/fedsim bench

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/pip install -e . $(PINS)
	touch $@

.venv/.installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/pip install -e ".[dev]" $(PINS)
	touch $@ .venv/.installed

# Apple's pfl wants an older dp-accounting, so it has an environment of its own. That borrows the
# rest from .venv, so that both sides of the benchmark run the same torch.
SITE := -c "import sysconfig; print(sysconfig.get_path('purelib'))"
.venv-pfl/.installed: | .venv/.installed-dev
	$(BIN)/python -m venv .venv-pfl
	$(BIN)/python $(SITE) > "$$(.venv-pfl/bin/python $(SITE))/borrowed.pth"
	.venv-pfl/bin/pip install --no-warn-conflicts "pfl==0.6.0"
	touch $@
