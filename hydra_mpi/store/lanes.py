"""Where a rank writes: a shard of its own, or its lane of a file that all ranks share."""

import errno
import os
from abc import ABC, abstractmethod
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from hydra_mpi.outputs import refusal, sync_path
from hydra_mpi.store.files import GO_ON, partial_name, writing
from hydra_mpi.store.pool import ROW, PoolLayout, PoolRow, header


class Lane(ABC):
    """Bytes and index rows, handed out in order and never taken back."""

    def __init__(self, path: Path, layout: PoolLayout, number: int, capacity: float) -> None:
        self.path = path
        #: How checkpoints name the file: its launch, and its own name.
        self.file = f"{path.parent.name}/{path.name}"
        self.layout = layout
        self.number = number
        self.capacity = capacity
        self.used = 0
        self.rows_used = 0
        self.has_checkpoint = False

    def has_room(self, size: int, rows: int) -> bool:
        return self.used + size <= self.capacity and self.rows_used + rows <= self.layout.rows

    def allocate(self, size: int) -> int:
        self.used += size
        return self.used - size

    def claim_row(self) -> int:
        self.rows_used += 1
        return self.rows_used - 1

    def write(self, offset: int, data: bytes) -> None:
        rest = memoryview(data)
        for start, size in self.layout.spans(self.number, offset, len(data)):
            self._write_pool(start, rest[:size])
            rest = rest[size:]

    @abstractmethod
    def _write_pool(self, start: int, data: memoryview) -> None: ...

    @abstractmethod
    def write_row(self, place: int, row: PoolRow) -> None: ...

    @abstractmethod
    def sync(self) -> None:
        """Return once what was written would outlast the node, and other nodes can read it."""

    @abstractmethod
    def close(self, needed: bool) -> None:
        """Remove the file if no rank that wrote to it has `needed` it."""


class Shard(Lane):
    """A file of one lane, which grows as it is written."""

    def __init__(self, path: Path, rows: int) -> None:
        super().__init__(path, create_pool(path, PoolLayout(1, rows), 0), 0, float("inf"))
        self._declared = 0
        with writing(path):
            self._descriptor = os.open(path, os.O_RDWR)

    def _write_pool(self, start: int, data: memoryview) -> None:
        with writing(self.path):
            _write_all(self._descriptor, data, self.layout.pool_offset + start)

    def write_row(self, place: int, row: PoolRow) -> None:
        with writing(self.path):
            _write_all(self._descriptor, row.pack(), self.layout.row_position(0, place))

    def sync(self) -> None:
        with writing(self.path):
            if self._declared != self.used:
                _declare(self._descriptor, self.layout, self.used)
                self._declared = self.used
            os.fsync(self._descriptor)

    def close(self, needed: bool) -> None:
        os.close(self._descriptor)
        if not needed:
            with suppress(OSError):
                self.path.unlink()


class SharedLane(Lane):
    """A lane written through h5py's MPI driver. All ranks open and close it together."""

    def __init__(self, path: Path, layout: PoolLayout, capacity: int, comm: Any) -> None:
        import h5py

        super().__init__(path, layout, comm.rank, capacity)
        self._comm = comm
        self._file = h5py.File(path, "r+", driver="mpio", comm=comm)
        self._pool, self._index = self._file["pool"], self._file["index"]
        # MPI flushes only collectively, and hides why a write failed. This does both for one rank.
        self._descriptor = os.open(path, os.O_RDWR)

    def _write_pool(self, start: int, data: memoryview) -> None:
        place = slice(start, start + len(data))
        self._put(self._pool, place, data, self.layout.pool_offset + start)

    def write_row(self, place: int, row: PoolRow) -> None:
        position = self.layout.row_position(self.number, place)
        self._put(self._index, (self.number, slice(place, place + 1)), row.pack(), position)

    def _put(self, dataset: Any, place: Any, data: bytes | memoryview, position: int) -> None:
        with writing(self.path):
            _reserve(self._descriptor, position, len(data))
            try:
                dataset[place] = np.frombuffer(data, ROW if dataset is self._index else np.uint8)
            except OSError as error:
                _write_all(self._descriptor, data, position)
                raise refusal(self.path, None, f"parallel HDF5 says {error}", GO_ON) from None

    def sync(self) -> None:
        with writing(self.path):
            os.fsync(self._descriptor)

    def close(self, needed: bool) -> None:
        with suppress(OSError, RuntimeError):
            self._file.close()
        used = self._comm.gather(self.used if needed else 0)
        if used is not None:
            # Only tidiness: no checkpoint lists anything that is cut off.
            with suppress(OSError):
                if any(used):
                    _declare(self._descriptor, self.layout, max(used))
                else:
                    self.path.unlink()
        os.close(self._descriptor)


def create_pool(path: Path, layout: PoolLayout, lane_bytes: int) -> PoolLayout:
    """Make an empty pool file. Its datasets take no space on disk until they are written."""
    partial = partial_name(path.parent)
    with writing(path):
        try:
            with partial.open("xb") as file:
                layout = _declare(file.fileno(), layout, lane_bytes)
                os.fsync(file.fileno())
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)
        sync_path(path.parent)
    return layout


def _declare(descriptor: int, layout: PoolLayout, lane_bytes: int) -> PoolLayout:
    """Set the pool's length, for the sake of other HDF5 readers. No dataset moves."""
    layout, head = header(layout, lane_bytes)
    os.ftruncate(descriptor, layout.pool_offset + layout.pool_size(lane_bytes))
    _write_all(descriptor, head, 0)
    return layout


def _write_all(descriptor: int, data: bytes | memoryview, position: int) -> None:
    rest = memoryview(data)
    while rest:
        written = os.pwrite(descriptor, rest, position)
        rest, position = rest[written:], position + written


def _reserve(descriptor: int, position: int, size: int) -> None:
    """Meet a full disk here, since MPI libraries print their own errors, or write only a part."""
    if hasattr(os, "posix_fallocate"):
        try:
            os.posix_fallocate(descriptor, position, size)
        except OSError as error:
            if error.errno in (errno.ENOSPC, errno.EDQUOT):
                raise
