"""A file for h5py to write, which never lets HDF5 see a failed write."""

import io
from pathlib import Path
from typing import Any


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
