# Needs only Python 3.11 or later. Everything else is installed into .tools and .venv, from uv.lock.
PYTHON ?= python3
UV_VERSION := 0.13.15
UV := .tools/bin/uv

# Each of our processes would otherwise compile every library's source again at each start.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test check install install-dev

demo: install
	@exec .venv/bin/cellfleet demo $(ARGS)

# Three processes keep two cores busy, since many tests wait for timers. Threads in NumPy would only fight them.
test: export OPENBLAS_NUM_THREADS = 1
test: export OMP_NUM_THREADS = 1
test: install-dev
	.venv/bin/python -m tests.kernels
	.venv/bin/pytest -n 3 --dist loadgroup --no-loadscope-reorder $(ARGS)

check: install-dev
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy
	.venv/bin/lint-imports

install: $(UV)
	@$(UV) sync --frozen --no-dev --inexact --no-compile-bytecode

install-dev: $(UV)
	@$(UV) sync --frozen --no-compile-bytecode

# Some systems have venv but no pip, and others the reverse.
$(UV):
	@echo "Installing uv into .tools ..."
	@{ $(PYTHON) -m venv .tools && .tools/bin/python -m pip install -q uv==$(UV_VERSION); } \
		|| { rm -rf .tools && $(PYTHON) -m pip install -q --target .tools uv==$(UV_VERSION); } \
		|| { echo "Could not install uv. On Debian and Ubuntu, install python3-venv."; exit 1; }
