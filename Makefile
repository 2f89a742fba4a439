PYTHON ?= python3
BIN := .venv/bin

.PHONY: setup demo test test-slow test-gpu rehearse-gpu test-floors test-light test-runtimes test-triton lint \
	reference docs

setup: .venv/.installed

# torch goes first, so that the tested version is taken whatever the other packages would allow.
.venv/.installed: pyproject.toml constraints.txt
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --constraint constraints.txt torch
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable '.[dev]'
	touch $@

demo: setup
	$(BIN)/mi-dl demo

# One thread each, as the test processes already fill the cores.
PYTEST := OMP_NUM_THREADS=1 $(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist worksteal

# Compiled first, for the many processes that tests start where Python keeps no bytecode itself.
test: setup
	$(BIN)/python -m compileall -q mi_dl
	$(PYTEST) -m 'not slow'

test-slow: setup
	$(PYTEST) -m slow

# A PYTHON that is given is used as it is, for a machine that has torch and cannot install anything.
ifeq ($(origin PYTHON),file)
GPU_PYTHON := $(BIN)/python
test-gpu rehearse-gpu: setup
else
GPU_PYTHON := $(PYTHON)
endif
GPU_TESTS ?= tests/devices/test_*on_a_gpu.py
GPU_ROWS ?=
GPU_TABLE ?= build/gpu.md
GPU_SECONDS ?= 450
# Side by side if that Python has xdist. Its other plugins and its libraries' warnings are unknown,
# so the former stay unloaded and the latter are listed instead of failing a test.
GPU_PYTEST := PYTEST_DISABLE_PLUGIN_AUTOLOAD=1 OMP_NUM_THREADS=1 $(GPU_PYTHON) -m pytest -W default \
	--verbose -rfEs $$($(GPU_PYTHON) -c 'import xdist' 2>/dev/null \
	&& echo -p xdist.plugin --numprocesses auto --maxprocesses 8 --dist worksteal)

rehearse-gpu: export MI_DL_TEST_DEVICE := cpu
rehearse-gpu: HIDING := $(CURDIR)/tests/stock_image:
rehearse-gpu: GPU_SECONDS := 3600

# The benchmark runs even if a test has failed, in the time that the tests have left it.
test-gpu rehearse-gpu:
	@export PYTHONUNBUFFERED=1 PYTHONPATH="$(HIDING)$(CURDIR)$${PYTHONPATH:+:$$PYTHONPATH}"; \
	end=$$(($$(date +%s) + $(GPU_SECONDS))); \
	$(GPU_PYTEST) $(GPU_TESTS); tested=$$?; \
	$(GPU_PYTHON) benchmarks/gpu.py $(GPU_ROWS) --device="$$MI_DL_TEST_DEVICE" \
		--out="$(GPU_TABLE)" --seconds=$$((end - $$(date +%s))) && exit $$tested

# Between them these use every dependency. FLOOR_TESTS=tests runs the whole suite.
FLOOR_TESTS ?= tests/config tests/batches/test_cache.py tests/datasets/test_download.py \
	tests/datasets/test_copies.py tests/dsp/test_filters.py tests/dsp/test_wavelets.py \
	tests/export tests/evaluation tests/inference/test_shipped_models.py tests/models/test_classical.py \
	tests/models/test_estimators.py tests/models/test_weight_files.py tests/reports/test_manuscript.py \
	tests/records/formats/test_formats.py tests/records/formats/test_machines.py \
	tests/records/formats/test_stacks.py tests/reports/test_run_report.py \
	tests/test_released_formats.py tests/runs/test_methods.py::test_mmdcnn \
	tests/cli/test_commands.py::test_many_files_in_processes_give_the_same_lines \
	tests/runs/test_launching.py::test_one_slurm_task_with_two_devices \
	tests/runs/test_lightning_habits.py::test_lightnings_own_early_stopping_logger_and_averaging
# Another torch is a download of gigabytes, so the tested one is kept unless this names it.
FLOOR_TORCH ?= $(shell sed -n 's/^torch==//p' constraints.txt)
FLOORS := .venv-floors

# Each `name>=version` of pyproject.toml is installed at exactly that version.
test-floors:
	test -x $(FLOORS)/bin/python || $(PYTHON) -m venv $(FLOORS)
	sed -nE 's/^ +"([a-z0-9-]+)>=([0-9.]+).*/\1==\2/p' pyproject.toml \
		| sed 's/^torch==.*/torch==$(FLOOR_TORCH)/' > $(FLOORS)/floors.txt
	$(FLOORS)/bin/python -m pip install --quiet --constraint $(FLOORS)/floors.txt --editable '.[dev]'
	OMP_NUM_THREADS=1 $(FLOORS)/bin/pytest $(FLOOR_TESTS)

# Installs ./light in a new environment, so it needs the package index, as `make test` does not.
test-light: setup
	MI_DL_TEST_INSTALL=1 $(BIN)/pytest tests/test_light_install.py

RUNTIMES := .venv-runtimes

$(RUNTIMES)/.installed: tests/runtimes/requirements.txt
	$(PYTHON) -m venv --clear $(RUNTIMES)
	$(RUNTIMES)/bin/python -m pip install --quiet --no-deps --requirement $<
	touch $@

# The exported graphs in onnxruntime 1.17 and OpenVINO. It prints the largest differences.
test-runtimes: setup $(RUNTIMES)/.installed
	MI_DL_RUNTIMES_PYTHON=$(RUNTIMES)/bin/python OMP_NUM_THREADS=1 \
		$(BIN)/pytest --verbose tests/runtimes

# That of the tested torch's CUDA build. It unpacks to 640 MB, so it stays out of .venv.
TRITON_VERSION ?= 3.7.1
TRITON := .triton/$(TRITON_VERSION)
TRITON_TESTS ?= -m 'not slow'

$(TRITON)/.installed: | .venv/.installed
	rm -rf $(TRITON)
	$(BIN)/python -m pip install --quiet --no-deps --target $(TRITON) triton==$(TRITON_VERSION)
	touch $@

# MVMD's kernel without a GPU: run in Triton's interpreter, and compiled for three architectures.
test-triton: setup $(TRITON)/.installed
	TRITON_INTERPRET=1 PYTHONPATH=$(CURDIR)/$(TRITON) OMP_NUM_THREADS=1 \
		$(BIN)/pytest $(TRITON_TESTS) tests/kernel

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Rewrites docs/settings.md and docs/commands.md. A test fails when they are out of date.
reference: setup
	$(BIN)/python docs_tools/reference_pages.py

# Builds the manual into build/site, and fails on a broken link or docstring. Search needs a
# server: `.venv/bin/mkdocs serve`.
docs: setup
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict
