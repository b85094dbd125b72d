import os

import pytest

from hydra_mpi.parallel.launcher import (
    HYDRA,
    OPEN_MPI,
    SRUN,
    find_launcher,
    is_foreign,
    is_srun_shell,
    launch_advice,
)
from tests.parallel.launch import HYDRA_MPI, mpirun

BATCH = {"SLURM_JOB_ID": "7", "SLURM_NTASKS": "4", "SLURM_PROCID": "0"}
STEP = BATCH | {"SLURM_STEP_ID": "0", "SLURM_STEP_NUM_TASKS": "4", "SLURM_PROCID": "3"}
PMI = {"PMI_RANK": "1", "PMI_SIZE": "4", "PMI_FD": "5"}
PTY = {"SLURM_PTY_PORT": "40000", "SLURM_TASK_PID": "1"}
PMIX = {"PMIX_RANK": "1"}
OPEN = PMIX | {"OMPI_COMM_WORLD_RANK": "1", "OMPI_COMM_WORLD_SIZE": "4"}
MPICH_LIBRARY, OPEN_LIBRARY = "MPICH Version: 4.3.0\n", "Open MPI v4.1.4, package: Debian"


@pytest.mark.parametrize(
    ("environment", "expected"),
    [
        ({}, None),
        (BATCH, None),
        (STEP, (SRUN, 3, 4)),
        (STEP | PMI, (SRUN, 1, 4)),
        (STEP | PMI | {"MPI_LOCALNRANKS": "2"}, (HYDRA, 1, 4)),
        (STEP | OPEN, (OPEN_MPI, 1, 4)),
        ({"PALS_RANKID": "2"}, ("the launcher", 2, None)),
    ],
)
def test_the_launcher_is_known_by_its_variables(environment, expected):
    assert find_launcher(environment) == expected


@pytest.mark.parametrize(
    ("environment", "fits"),
    [
        (PMI, MPICH_LIBRARY),
        (STEP | PMI, MPICH_LIBRARY),
        (OPEN, OPEN_LIBRARY),
        (STEP | PMIX, OPEN_LIBRARY),
    ],
)
def test_each_launcher_fits_one_library(environment, fits):
    launcher = find_launcher(environment)
    for library in (MPICH_LIBRARY, OPEN_LIBRARY):
        assert is_foreign(launcher, library, environment) == (library != fits)


def test_the_advice_for_srun_names_the_plugin():
    assert "--mpi=pmix" in launch_advice(find_launcher(STEP), OPEN_LIBRARY)
    assert "--mpi=pmi2" in launch_advice(find_launcher(STEP), MPICH_LIBRARY)


@pytest.mark.parametrize("rank", [0, 1])
def test_ranks_that_cannot_join_write_nothing_and_say_why(tmp_path, rank):
    alone = {"SLURM_STEP_NUM_TASKS": "2", "SLURM_PROCID": str(rank)}
    result = mpirun(None, *HYDRA_MPI, "run", "a.uvh5", "-o", tmp_path / "run", env=alone)
    assert not (tmp_path / "run").exists()
    assert result.returncode == 2
    assert "wrong MPI" in result.stderr and "srun --mpi=" in result.stderr


@pytest.mark.parametrize(
    ("environment", "has_terminal", "is_shell"),
    [
        (STEP | PTY, False, True),
        (STEP | PTY | PMIX, True, True),
        (STEP | PTY | PMIX, False, False),  # A wrapper script, under an srun typed in that shell.
        (STEP | PTY | {"SLURM_TASK_PID": str(os.getpid())}, True, False),
        (STEP | PTY | OPEN, True, False),
        (STEP | PTY | PMI | {"MPI_LOCALNRANKS": "2"}, True, False),
        (STEP, False, False),
    ],
)
def test_only_what_is_typed_in_sruns_shell_runs_alone(
    monkeypatch, environment, has_terminal, is_shell
):
    monkeypatch.setattr("hydra_mpi.parallel.launcher._has_terminal", lambda: has_terminal)
    assert is_srun_shell(environment) == is_shell
