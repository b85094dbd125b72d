# `make demo` and `make test` need only Python 3.11 or later. The other tests say what they need.
PYTHON ?= python3
BIN := .venv/bin
PYTEST := $(BIN)/python -m pytest
PYTEST_MPI := .venv-mpi/bin/python -m pytest
# Where test-container keeps its Debian trees between runs.
APPTAINER_HOST ?= /var/tmp/hydra-mpi-apptainer

# The tests start hundreds of processes, and each would compile the package again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-slow test-kills test-install test-cluster test-container lint bench

demo: .venv/installed
	MPIEXEC_TIMEOUT=900 $(BIN)/mpirun -n 2 $(BIN)/hydra-mpi demo

test: .venv/installed-dev
	$(PYTEST) -n 2 --dist worksteal

test-slow: .venv/installed-dev
	$(PYTEST) -n 2 --dist worksteal -m slow --durations 10 -k 'not fifty_kills'

# Needs root on Debian. Kills a run 50 times under each store.
test-kills: .venv-mpi/installed
	$(PYTEST_MPI) -m slow --capture=no tests/run/test_kills.py

# Needs git. Installs the last commit, and a wheel of the work tree, into new environments.
test-install: .venv/installed-dev
	$(PYTEST) -m install tests/install

# Needs root on Debian. Runs jobs/ under a private Slurm, and the store's tests with parallel HDF5.
test-cluster: .venv/installed-dev .venv-mpi/installed
	.ci/apt-install munge slurm-client slurmctld slurmd
	$(PYTEST) -m cluster tests/cluster
	$(PYTEST_MPI) -m 'not slow' tests/cluster tests/parallel tests/run tests/store

# Needs root on Debian, to set up the ordinary user who builds the image.
test-container: .venv/installed-dev
	.ci/apt-install debootstrap munge slurm-client slurmctld slurmd
	tests/container/prepare-host $(APPTAINER_HOST)
	APPTAINER_HOST=$(APPTAINER_HOST) $(PYTEST) -m container --capture=no tests/container

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# PEER is a Python that can import hydra-pspec.
bench: .venv/installed-dev
	$(BIN)/python -m benchmarks $(if $(PEER),--peer '$(PEER)') $(if $(RELEASE),--release '$(RELEASE)')

%/pyvenv.cfg:
	$(PYTHON) -m venv $*
.PRECIOUS: %/pyvenv.cfg

.venv/installed: pyproject.toml | .venv/pyvenv.cfg
	$(BIN)/python -m pip install --quiet --editable '.[mpich]'
	touch $@

.venv/installed-dev: pyproject.toml | .venv/pyvenv.cfg
	$(BIN)/python -m pip install --quiet --editable '.[mpich,test,lint]'
	touch $@ .venv/installed

# What a cluster has: the system's MPI, and an h5py built for it. With build isolation pip
# would compile mpi4py as well, which takes ten times as long.
.venv-mpi/installed: pyproject.toml | .venv-mpi/pyvenv.cfg
	.ci/apt-install gcc libhdf5-openmpi-dev openmpi-bin pkg-config
	.venv-mpi/bin/python -m pip install --quiet --editable . \
		Cython hypothesis pkgconfig psutil pytest pytest-mpi 'setuptools>=77'
	.venv-mpi/bin/python -c 'import h5py, sys; sys.exit(not h5py.get_config().mpi)' || \
		CC=mpicc.openmpi CFLAGS=-O1 HDF5_MPI=ON HDF5_PKGCONFIG_NAME=hdf5-openmpi \
		.venv-mpi/bin/python -m pip install --quiet --force-reinstall --no-cache-dir \
		--no-build-isolation --no-deps --no-binary h5py h5py
	touch $@
