"""Writing an HDF5 file on a disk that may fill."""

import fcntl
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from hydra_mpi.store.guarded import GuardedFile


@contextmanager
def guarded(path: Path) -> Iterator[GuardedFile]:
    """Create a file for h5py. On leaving, it is on the disk, or the first failed write raises."""
    with GuardedFile(path) as raw:
        _claim(raw.fileno())
        try:
            yield raw
        finally:
            # Whatever else went wrong after a lost write followed from it.
            raw.check()
        os.fsync(raw.fileno())


def remove_if_abandoned(path: Path) -> None:
    """Remove a file from `guarded`, unless its writer is still at work."""
    with suppress(OSError), path.open("r+b") as file:
        if _claim(file.fileno()):
            path.unlink()


def _claim(descriptor: int) -> bool:
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        # Any other error is that of a file system with no locks.
        return not isinstance(error, BlockingIOError)
    return True
