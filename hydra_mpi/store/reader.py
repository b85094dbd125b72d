"""Finding checkpoints, and reading back the newest one of a chain that is whole."""

import os
import zlib
from collections.abc import Container, Iterable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hydra_mpi.model.model import Record
from hydra_mpi.model.saving import SavedModel
from hydra_mpi.notices import Notice, from_json, from_version_1
from hydra_mpi.numerics import Arrays
from hydra_mpi.store.blobs import unpack
from hydra_mpi.store.directory import LAUNCHES, Name
from hydra_mpi.store.files import parse_json, reading
from hydra_mpi.store.launches import launch_folders
from hydra_mpi.store.pool import PAGE, ROW, PoolLayout, PoolRow

BLOCK = 2**22
_BLOCK = {
    "lanes": range(1, 2**20),
    "rows": range(1, 2**30),
    "stripe": range(1, 2**30),
    "index_offset": range(2**43),
    "pool_offset": range(2**43),
}


class Extent(NamedTuple):
    """Bytes of a lane, and their CRC-32."""

    file: str
    lane: int
    offset: int
    length: int
    crc: int


class Entry(NamedTuple):
    """Where a checkpoint's row is, and what it said when it was last read."""

    file: str
    lane: int
    row: int
    iteration: int
    draws: int
    seconds: float


#: The entries of each chain of each baseline.
Index = dict[Name, dict[int, list[Entry]]]


@dataclass(frozen=True)
class Checkpoint:
    """All that is stored of a chain, up to one iteration."""

    iteration: int
    kept: int
    #: Spent sampling, over all launches.
    seconds: float
    snapshot: Arrays
    record_at: Extent
    #: For each stream, its `columns` (name, dtype, shape) and its `extents`.
    streams: dict[str, dict[str, Any]]
    record: Record
    #: None in format version 1.
    model: SavedModel | None
    #: The columns of the streams that were asked for, stacked on axis 0.
    draws: Arrays


class _Damaged(Exception):
    """Bytes are missing, or are not those that were written."""


def read_index(run: Path) -> Index:
    """List every checkpoint of a run. Only `read_checkpoint` tells whether one is whole."""
    index: Index = {}
    for folder in launch_folders(run):
        for path in sorted(folder.glob("*.h5")):
            file = f"{folder.name}/{path.name}"
            with _Pools(run) as pools:
                for lane, place, row in pools.rows(file):
                    entry = Entry(file, lane, place, row.iteration, row.draws, row.seconds)
                    index.setdefault(row[:3], {}).setdefault(row.chain, []).append(entry)
    return index


def read_checkpoint(
    run: Path, entries: Iterable[Entry], *, streams: Container[str] = ()
) -> Checkpoint | None:
    """Return the most advanced of a chain's checkpoints whose every byte is as it was written."""
    with _Pools(run) as pools:
        # The rows are read again, since a live launch may have moved on.
        found = [(row, entry) for entry in entries if (row := pools.row(entry))]
        for row, entry in sorted(found, key=lambda pair: -pair[0].iteration):
            try:
                return _load(pools, row, entry, streams)
            except _Damaged:
                continue
    return None


def row_type(columns: list[Any]) -> np.dtype[np.void]:
    return np.dtype([(name, kind, tuple(shape)) for name, kind, shape in columns])


def _load(pools: "_Pools", row: PoolRow, entry: Entry, wanted: Container[str]) -> Checkpoint:
    blob = Extent(entry.file, entry.lane, row.offset, row.length, row.crc)
    facts, snapshot = unpack(b"".join(pools.blocks(blob)))
    record_at = Extent(*facts["record"])
    about, arrays = unpack(b"".join(pools.blocks(record_at)))
    of_model = {name: arrays.pop(name) for name in list(arrays) if name.startswith("model/")}
    record = Record(arrays, about["facts"], _notices(about["notices"]))
    model = SavedModel(record, about["model"], of_model) if "model" in about else None

    draws: Arrays = {}
    for name, stream in facts["streams"].items():
        data = bytearray()
        for extent in stream["extents"]:
            for block in pools.blocks(Extent(*extent)):
                if name in wanted:
                    data += block
        if name in wanted:
            rows = np.frombuffer(data, row_type(stream["columns"]))
            draws |= {column: rows[column] for column, _, _ in stream["columns"]}
    return Checkpoint(
        row.iteration,
        row.draws,
        row.seconds,
        snapshot,
        record_at,
        facts["streams"],
        record,
        model,
        draws,
    )


def _notices(stored: list[Any]) -> tuple[Notice, ...]:
    if all(isinstance(one, dict) for one in stored):
        return from_json(stored)
    # Format version 1 held sentences, and marked its warnings so.
    mark = "Warning: "
    return tuple(from_version_1(text.removeprefix(mark), text.startswith(mark)) for text in stored)


class _Pools(ExitStack):
    """Reads pool files with no HDF5 call, so that a file cut short still gives what it has."""

    def __init__(self, run: Path) -> None:
        super().__init__()
        self._folder = run / LAUNCHES
        self._opened: dict[str, tuple[int, PoolLayout] | None] = {}

    def rows(self, file: str) -> Iterator[tuple[int, int, PoolRow]]:
        if (opened := self._open(file)) is None:
            return
        layout, size, end = opened[1], ROW.itemsize, os.fstat(opened[0]).st_size
        for lane in range(layout.lanes):
            if (start := layout.row_position(lane, 0)) >= end:
                return
            data = self._read(file, start, min(layout.rows * size, end - start))
            for place in range(len(data.rstrip(b"\0")) // size + 1):
                if row := PoolRow.unpack(data[place * size : (place + 1) * size]):
                    yield lane, place, row

    def row(self, entry: Entry) -> PoolRow | None:
        if (opened := self._open(entry.file)) is None:
            return None
        position = opened[1].row_position(entry.lane, entry.row)
        return PoolRow.unpack(self._read(entry.file, position, ROW.itemsize))

    def blocks(self, extent: Extent) -> Iterator[bytes]:
        """Yield an extent's bytes, and then raise if they were not the right ones."""
        if (opened := self._open(extent.file)) is None:
            raise _Damaged
        layout, crc, length = opened[1], 0, 0
        for start, size in layout.spans(extent.lane, extent.offset, extent.length):
            for done in range(0, size, BLOCK):
                position = layout.pool_offset + start + done
                block = self._read(extent.file, position, min(BLOCK, size - done))
                crc, length = zlib.crc32(block, crc), length + len(block)
                yield block
        if (crc, length) != (extent.crc, extent.length):
            raise _Damaged

    def _read(self, file: str, position: int, size: int) -> bytes:
        opened = self._opened[file]
        assert opened is not None
        with reading(self._folder / file):
            return os.pread(opened[0], size, position)

    def _open(self, file: str) -> tuple[int, PoolLayout] | None:
        if file not in self._opened:
            self._opened[file] = None
            path = self._folder / file
            with reading(path):
                try:
                    descriptor = os.open(path, os.O_RDONLY)
                    self.callback(os.close, descriptor)
                    line = os.pread(descriptor, PAGE, 0).partition(b"\n")[0]
                except FileNotFoundError:
                    return None
            if block := parse_json(line, _BLOCK, path):
                self._opened[file] = descriptor, PoolLayout.of(block)
        return self._opened[file]
