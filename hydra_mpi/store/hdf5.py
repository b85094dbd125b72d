"""HDF5 files on a disk that may fill, and on a file system that may have no locks."""

import io
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import h5py


class GuardedFile(io.FileIO):
    """Keeps the first error for `check`, and drops every write after it.

    On a full disk HDF5 raises errors where nothing can catch them, and then crashes.
    """

    def __init__(self, path: Path) -> None:
        super().__init__(path, "x+")
        self._error: OSError | None = None

    def write(self, data: Any) -> int:
        rest = whole = memoryview(data).cast("B")
        try:
            while rest and self._error is None:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self._error = error.with_traceback(None)
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self._error = self._error or error.with_traceback(None)
            return size or 0

    def check(self) -> None:
        if self._error is not None:
            raise self._error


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


def has_attribute(path: Path, name: str, value: str) -> bool:
    """Whether this is an HDF5 file that can be read, with that text as an attribute."""
    try:
        with open_hdf5(path) as file:
            return str(file.attrs.get(name)) == value
    except OSError:
        return False


def is_damaged(path: Path) -> bool:
    """Whether a file is empty, or begins as HDF5 and does not open, as when it is cut short."""
    with suppress(OSError), path.open("rb") as file:
        if b"\x89HDF".startswith(file.read(4)):
            try:
                open_hdf5(path).close()
            except OSError:
                return True
    return False
