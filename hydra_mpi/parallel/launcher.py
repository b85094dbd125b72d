"""What the environment says about the launcher, before MPI is started."""

import os
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

OPEN_MPI = "Open MPI's mpirun"
HYDRA = "an MPICH-family mpirun"
SRUN = "srun"

# The variables for rank and size. An mpirun inside a Slurm job sets Slurm's too, so it is first.
_SIGNS = (
    (OPEN_MPI, "OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"),
    (HYDRA, "PMI_RANK", "PMI_SIZE"),
    (SRUN, "SLURM_PROCID", "SLURM_STEP_NUM_TASKS"),
)
_RANK_ONLY = ("PMIX_RANK", "PMI_RANK", "PMI_ID", "PALS_RANKID", "ALPS_APP_PE", "FLUX_TASK_RANK")


class Launcher(NamedTuple):
    name: str
    rank: int
    #: None if the launcher does not say.
    size: int | None


def find_launcher(environment: Mapping[str, str] = os.environ) -> Launcher | None:
    for name, rank, size in _SIGNS:
        if environment.get(rank, "").isdecimal() and environment.get(size, "").isdecimal():
            # `srun --mpi=pmi2` speaks MPICH's protocol, but does not set this variable of mpirun's.
            by_srun = "SLURM_STEP_ID" in environment and "MPI_LOCALNRANKS" not in environment
            name = SRUN if name == HYDRA and by_srun else name
            return Launcher(name, int(environment[rank]), int(environment[size]))
    for rank in _RANK_ONLY:
        if environment.get(rank, "").isdecimal():
            return Launcher("the launcher", int(environment[rank]), None)
    return None


def cannot_start(launcher: Launcher, library: str) -> bool:
    """Whether `MPI_Init` would abort, leaving no chance to explain."""
    if launcher.name == SRUN:
        speaks_pmi = any(name in os.environ for name in ("PMIX_RANK", "PMI_RANK"))
        return "Open MPI" in library and not speaks_pmi
    return launcher.name == OPEN_MPI and "MPICH" in library


def mismatch(launcher: Launcher, library: str) -> str:
    """Say that the launcher and the library do not belong together, and what to do."""
    is_open_mpi = "Open MPI" in library
    beside = Path(sys.executable).with_name("mpirun")
    if launcher.name == SRUN:
        mend = f"Use `srun --mpi={'pmix' if is_open_mpi else 'pmi2'}` (see `srun --mpi=list`)"
    elif beside.exists() and not is_open_mpi:
        mend = f"Use {beside}, or `pip uninstall mpich` so that the launcher's own MPI is loaded"
    else:
        mend = (
            "Use that library's own mpirun, or set MPI4PY_LIBMPI to the path of the launcher's "
            "libmpi"
        )
    name = " ".join(library.splitlines()[0].split(",")[0].split())
    return (
        f"the launcher is from the wrong MPI: {launcher.name} started {launcher.size} processes, "
        f"but mpi4py loaded {name}, which cannot join them into one job. {mend}."
    )
