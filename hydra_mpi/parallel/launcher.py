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
_OF_A_TASK = ("PMI_", "PMIX_", "SLURM_PROCID", "SLURM_STEP")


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


def is_srun_shell(environment: Mapping[str, str] = os.environ) -> bool:
    """Whether this was typed in the shell of `srun --pty`, and only inherits that task's rank."""
    launcher = find_launcher(environment)
    task = environment.get("SLURM_TASK_PID")
    if launcher is None or launcher.name != SRUN or task == str(os.getpid()):
        return False
    # The tasks of an srun that is typed there inherit the shell's variables, but not its terminal.
    is_surely_alone = task is None or not can_join(environment)
    return ("SLURM_PTY_PORT" in environment and is_surely_alone) or _has_terminal()


def leave_srun_shell() -> None:
    """Forget that shell's rank, or MPI would wait for the ranks beside it."""
    if is_srun_shell():
        for name in [name for name in os.environ if name.startswith(_OF_A_TASK)]:
            del os.environ[name]


def can_join(environment: Mapping[str, str] = os.environ) -> bool:
    """Whether the launcher offers its processes any way to find each other."""
    return any(name in environment for name in (*_RANK_ONLY, "OMPI_COMM_WORLD_RANK"))


def _has_terminal() -> bool:
    try:
        os.close(os.open(os.ctermid(), os.O_RDONLY))
    except OSError:
        return False
    return True


def is_foreign(
    launcher: Launcher, library: str, environment: Mapping[str, str] = os.environ
) -> bool:
    """Whether the launcher speaks a protocol other than that of the library's usual build."""
    pmix = "PMIX_RANK" in environment
    if "Open MPI" in library:
        return launcher.name in (SRUN, HYDRA) and not pmix
    pmi = any(name in environment for name in ("PMI_FD", "PMI_PORT", "PMI_RANK"))
    return library.startswith("MPICH") and pmix and not pmi


def is_usual_build(launcher: Launcher, library: str) -> bool:
    """Whether a foreign launcher is sure to fail: a site may build in another protocol."""
    if "Open MPI" in library:
        return launcher.name == HYDRA or "PMI_FD" not in os.environ or " v4." not in library
    return launcher.name == OPEN_MPI or any(Path(sys.prefix, "lib").glob("libmpi.*"))


def mismatch(launcher: Launcher, library: str) -> str:
    """Say that the launcher and the library do not belong together, and what to do."""
    name = " ".join(library.splitlines()[0].split(",")[0].replace("Version:", "").split())
    return (
        f"the launcher is from the wrong MPI: {launcher.name} started this job, but mpi4py loaded "
        f"{name}, which cannot join its processes. {launch_advice(launcher, library)}."
    )


def launch_advice(launcher: Launcher, library: str) -> str:
    is_open_mpi = "Open MPI" in library
    beside = Path(sys.executable).with_name("mpirun")
    if launcher.name == SRUN:
        return f"Use `srun --mpi={'pmix' if is_open_mpi else 'pmi2'}` (see `srun --mpi=list`)"
    if beside.exists() and not is_open_mpi:
        return f"Use {beside}, or `pip uninstall mpich` so that the launcher's own MPI is loaded"
    return "Use that library's own mpirun, or set MPI4PY_LIBMPI to the launcher's libmpi"
