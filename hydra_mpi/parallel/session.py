"""Starting and ending MPI, once in a process."""

import sys
import time
from typing import Any

from hydra_mpi.errors import InputError
from hydra_mpi.parallel.launcher import (
    SRUN,
    can_join,
    find_launcher,
    is_foreign,
    is_usual_build,
    launch_advice,
    mismatch,
)
from hydra_mpi.parallel.ranks import World

_world: World | None = None


def world() -> World:
    """Return the ranks of this job: with no launcher, one rank and no MPI."""
    global _world
    if _world is None:
        _world = _join()
    return _world


def _join() -> World:
    launcher = find_launcher()
    if launcher is None or launcher.size == 1:
        return World()
    try:
        import mpi4py

        mpi4py.rc.initialize = False
        mpi4py.rc.finalize = True
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise InputError(
            f"mpi4py found no MPI library ({str(error).splitlines()[0]}). Load the site's MPI "
            "module, or `pip install 'hydra-mpi[mpich]'` and use the mpirun that it installs."
        ) from None
    library = MPI.Get_library_version().strip("\0")
    if not MPI.Is_initialized():
        # With a foreign launcher MPI_Init aborts, which leaves no chance to explain.
        if is_foreign(launcher, library):
            if is_usual_build(launcher, library):
                raise InputError(mismatch(launcher, library))
            if launcher.rank == 0:
                print(
                    f"Note: should MPI fail to start: {launch_advice(launcher, library)}.",
                    flush=True,
                )
        MPI.Init_thread(MPI.THREAD_FUNNELED)
    if launcher.size is not None and MPI.COMM_WORLD.size == 1:
        raise InputError(mismatch(launcher, library))
    return World(MPI.COMM_WORLD)


def self_communicator() -> Any:
    """Return a communicator of this rank alone, starting MPI if need be."""
    from mpi4py import MPI

    return MPI.COMM_SELF


def speaks() -> bool:
    """Whether this process reports to the user: rank 0, or one that has no others to count on."""
    if _world is not None and _world.size > 1:
        return _world.rank == 0
    launcher = find_launcher()
    return launcher is None or launcher.rank == 0 or not can_join()


def leave(error: InputError | None) -> InputError | None:
    """End a command on every rank. On rank 0, return the first error of any rank."""
    return error if _world is None else _world.leave(error)


def abort() -> None:
    """End the whole job after an unforeseen error, which may have left ranks out of step."""
    if _world is not None and _world.size > 1:
        sys.stdout.flush()
        sys.stderr.flush()
        _world.comm.Abort(1)


def finalize(status: int) -> None:
    """Shut MPI down, just before the process exits with `status`."""
    if _world is None or _world.size == 1:
        return
    from mpi4py import MPI

    MPI.Finalize()
    launcher = find_launcher()
    if status and launcher is not None and launcher.name == SRUN:
        # `srun --kill-on-bad-exit` would kill ranks that are still exiting, and report that.
        time.sleep(2)
