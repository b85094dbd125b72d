"""Writing an HDF5 file on a disk that may fill."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from hydra_mpi.store.guarded import GuardedFile


@contextmanager
def guarded(path: Path) -> Iterator[GuardedFile]:
    """Create a file for h5py. On leaving, it is on the disk, or the first failed write raises."""
    with GuardedFile(path) as raw:
        try:
            yield raw
        finally:
            # Whatever else went wrong after a lost write followed from it.
            raw.check()
        os.fsync(raw.fileno())
