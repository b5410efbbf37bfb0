PYTHON ?= python3
BIN := .venv/bin
# Compiling only the modules that get imported is a minute quicker than compiling all at install.
unexport PYTHONDONTWRITEBYTECODE
INSTALL := $(BIN)/pip install --quiet --no-compile --constraint tested-versions.txt
# mypy needs the strict kind of editable install, a tree of links that is rebuilt when a file is added.
EDITABLE := $(INSTALL) --config-settings editable_mode=strict --editable
LIST_SOURCES := find api baselines common envs eval train -type f -not -name '*.pyc'
STAMP := $(shell $(LIST_SOURCES) | LC_ALL=C sort | cksum | cut -d ' ' -f 1)
IS_RECENT := -c 'import sys; sys.exit(sys.version_info < (3, 11))'

.PHONY: run setup quick test slow lint docs bench check-venv

run: .venv/train-$(STAMP)
	$(BIN)/delaypower train --algo plain-ppo

setup: .venv/test-$(STAMP)
	touch .venv/docs-$(STAMP) .venv/train-$(STAMP)  # the test extra includes these

PYTEST := $(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist worksteal
# The quickest test files of each folder.
QUICK := layout arguments files progress order_statistics chain link_adaptation least_delay outside_answers \
	arrays piecewise passes curves channels dynamics link traffic arrival_fit formats gain_traces \
	silent_misreads env generators radio_env rendering vector derandomization switches ranking report \
	structures env_factory store reward_shaping settings folders lagrangian vec_env
test_files = $(or $(shell find tests -name test_$(1).py),$(error QUICK names test_$(1).py, which does not exist))

quick: .venv/test-$(STAMP)
	$(PYTEST) -m 'not slow' $(foreach name,$(QUICK),$(call test_files,$(name))) \
		tests/eval/plots/test_results.py tests/train/saved/test_loading.py

test: .venv/test-$(STAMP)
	$(PYTEST) -m 'not slow'

slow: .venv/test-$(STAMP)
	$(PYTEST) -m slow

lint: .venv/test-$(STAMP)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy -p delaypower

docs: .venv/docs-$(STAMP)
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env --write-all docs site

bench: .venv/bench-$(STAMP)
	for name in stepping solvers cells brackets scaling learning plain peer bounds intervals real_fading fading reports online short_runs; do OMP_NUM_THREADS=1 $(BIN)/python benchmarks/$$name.py || exit; done

# A .venv that we cannot use may be the user's own, so it is theirs to remove.
check-venv:
	@test -z "$$(ls -A .venv 2>/dev/null)" || $(BIN)/python $(IS_RECENT) || \
		{ echo "$(BIN)/python is not a working Python 3.11 or later; move or delete .venv, and run make again"; exit 1; }

$(BIN)/pip: | check-venv
	@$(PYTHON) $(IS_RECENT) || { echo "$(PYTHON) is not Python 3.11 or later; try make PYTHON=python3.11"; exit 1; }
	$(PYTHON) -m venv .venv

.venv/%-$(STAMP): pyproject.toml tested-versions.txt | $(BIN)/pip
	$(EDITABLE) ".[$*]"
	touch $@
