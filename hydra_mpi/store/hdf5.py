"""HDF5 files on a disk that may fill, and on a file system that may have no locks."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import h5py

from hydra_mpi.store.guarded import GuardedFile


@contextmanager
def guarded(path: Path) -> Iterator[GuardedFile]:
    """Create a file for h5py or h5netcdf to write. On leaving, the first failed write raises."""
    with GuardedFile(path) as raw:
        try:
            yield raw
        finally:
            # Whatever else went wrong after a lost write followed from it.
            raw.check()


@contextmanager
def creating(path: Path) -> Iterator[h5py.File]:
    """Create a file that HDF5 1.8 and later can read."""
    with guarded(path) as raw, h5py.File(raw, "w", libver="v108") as file:
        yield file


def open_hdf5(path: Path) -> h5py.File:
    """Open a file to read. It takes a lock only where it can, since nothing writes in place."""
    # HDF5 refuses to open a file twice with different locking, so its default comes first.
    for locking in (None, False):
        try:
            return h5py.File(path, "r", locking=locking)
        except OSError as error:
            if "lock" not in str(error):
                raise
    # HDF5_USE_FILE_LOCKING overrules the argument, but has no say over a Python file.
    return h5py.File(path.open("rb"), "r")
