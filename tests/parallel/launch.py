"""Real launches under mpirun, each with a time limit."""

import os
import shutil
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

ROOT = Path(__file__).parents[2]
HYDRA_MPI = (sys.executable, "-m", "hydra_mpi")
#: Taken before any test starts MPI in this process, which would add to the environment.
ENVIRONMENT = os.environ | {
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
}


def launcher():
    """The mpirun of the MPI that this Python loads."""
    beside = Path(sys.executable).with_name("mpirun")
    # The checkout's other environment may be the active one, and it has another MPI.
    system = [folder for folder in os.get_exec_path() if ROOT not in Path(folder).parents]
    return str(beside) if beside.exists() else shutil.which("mpirun", path=os.pathsep.join(system))


@contextmanager
def started(ranks, *command, env=None):
    """Start a command under mpirun or, with no `ranks`, alone. It ends with the block."""
    prefix = [launcher(), "-n", str(ranks)] if ranks else []
    with subprocess.Popen(
        [*prefix, *map(str, command)],
        env=ENVIRONMENT | (env or {}),
        cwd=ROOT,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,  # With no terminal, as in a batch job.
    ) as process:
        try:
            yield process
        finally:
            # mpirun's helpers end the ranks when it goes.
            process.kill()


def mpirun(ranks, *command, timeout=240, env=None):
    with started(ranks, *command, env=env) as process:
        out, errors = process.communicate(timeout=timeout)
    return subprocess.CompletedProcess(process.args, process.returncode, out, errors)


def pytest_on_ranks(ranks, path, *options, env=None):
    """Run a file's pytest-mpi tests on every rank, and require that all of them pass."""
    result = mpirun(
        ranks,
        *(sys.executable, "-m", "pytest", "-p", "pytest_mpi", "-p", "no:cacheprovider"),
        *("--with-mpi", "-q", path, *options),
        env={"PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1", **(env or {})},
    )
    assert result.returncode == 0, result.stdout + result.stderr
    assert result.stdout.count(" passed") == ranks and " skipped" not in result.stdout
