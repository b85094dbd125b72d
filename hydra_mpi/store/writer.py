"""Streaming one chain's draws to a store, and committing them with checkpoints."""

import zlib
from collections import deque
from dataclasses import dataclass
from typing import Any

import numpy as np

from hydra_mpi.model.saving import SavedModel
from hydra_mpi.numerics import Arrays
from hydra_mpi.store.blobs import pack
from hydra_mpi.store.directory import Name
from hydra_mpi.store.lanes import Lane
from hydra_mpi.store.pool import PoolRow
from hydra_mpi.store.reader import Checkpoint, Entry, Extent, row_type
from hydra_mpi.store.stores import Store

BUFFER_BYTES = 2**17
#: Room for draws is taken this much at first, then in doubling steps, up to what is still to come.
FIRST_EXTENT_BYTES = 2**21


@dataclass
class Slot:
    """Room for a checkpoint. A chain's two slots take turns, so the one before is always whole."""

    lane: Lane
    row: int
    offset: int
    size: int
    entry: Entry | None = None


def write_record(store: Store, saved: SavedModel) -> Extent:
    """Store a baseline's record, and its model with it."""
    record = saved.record
    about = {"facts": record.facts, "notices": list(map(vars, record.notices)), "model": saved.tree}
    blob = pack(about, record.arrays | saved.arrays)
    lane = store.lane(len(blob))
    offset = lane.allocate(len(blob))
    lane.write(offset, blob)
    return Extent(lane.file, lane.number, offset, len(blob), zlib.crc32(blob))


class ChainWriter:
    """Adds to a chain from `start`, or from nothing. No byte of an earlier launch is changed."""

    def __init__(
        self,
        store: Store,
        key: Name,
        chain: int,
        record_at: Extent,
        start: Checkpoint | None,
        slots: deque[Slot],
    ) -> None:
        """`slots` is empty, or was this chain's when this rank last wrote it."""
        self._store, self._key, self._chain = store, key, chain
        self._record_at, self._slots = record_at, slots
        stored = {} if start is None else start.streams
        self._streams = {name: _Stream(store, **stream) for name, stream in stored.items()}

    def append(self, stream: str, values: Arrays, to_come: int) -> None:
        """Add a row. `to_come` counts the rows that this writer expects to add, with this one."""
        if stream not in self._streams:
            columns = [(name, np.asarray(v).dtype.str, np.shape(v)) for name, v in values.items()]
            self._streams[stream] = _Stream(self._store, columns, [])
        self._streams[stream].append(values, to_come)

    def commit(self, snapshot: Arrays, iteration: int, draws: int, seconds: float) -> None:
        streams = {name: stream.flush() for name, stream in self._streams.items()}
        blob = pack({"record": self._record_at, "streams": streams}, snapshot)
        slot = self._slots.popleft() if len(self._slots) == 2 else None
        if slot is None or slot.size < len(blob):
            # The list of extents grows a little, and so may a snapshot.
            size = len(blob) + 1024 + (0 if slot is None else len(blob) // 4)
            lane = self._store.lane(size, rows=1)
            slot = Slot(lane, lane.claim_row(), lane.allocate(size), size)
        self._slots.append(slot)
        lane, place = slot.lane, (slot.offset, len(blob), zlib.crc32(blob))
        lane.write(slot.offset, blob)
        lane.write_row(
            slot.row, PoolRow(*self._key, self._chain, iteration, draws, seconds, *place)
        )
        lane.has_checkpoint = True
        slot.entry = Entry(lane.file, lane.number, slot.row, iteration, draws, seconds)

    @property
    def entries(self) -> list[Entry]:
        return [slot.entry for slot in self._slots if slot.entry is not None]


class _Stream:
    """Rows of one type, in a list of extents."""

    def __init__(self, store: Store, columns: list[Any], extents: list[Any]) -> None:
        self._store, self._columns = store, columns
        self._extents = [Extent(*extent) for extent in extents]
        kind = row_type(columns)
        self._buffer = np.empty(max(1, BUFFER_BYTES // kind.itemsize), kind)
        self._views = {name: self._buffer[name] for name, _, _ in columns}
        self._waiting = 0
        self._lane: Lane | None = None
        #: Rows that the last extent can still take, beyond those waiting.
        self._room = 0

    def append(self, values: Arrays, to_come: int) -> None:
        if not self._room:
            self._extend(to_come)
        for name, view in self._views.items():
            view[self._waiting] = values[name]
        self._waiting += 1
        self._room -= 1
        if self._waiting == len(self._buffer) or not self._room:
            self.flush()

    def flush(self) -> dict[str, Any]:
        """Write the rows that wait, and describe all that are stored."""
        if self._waiting and self._lane is not None:
            data, last = self._buffer[: self._waiting].tobytes(), self._extents[-1]
            self._lane.write(last.offset + last.length, data)
            crc = zlib.crc32(data, last.crc)
            self._extents[-1] = last._replace(length=last.length + len(data), crc=crc)
            self._waiting = 0
        return {"columns": self._columns, "extents": self._extents}

    def _extend(self, to_come: int) -> None:
        size = self._buffer.itemsize
        wanted = max(FIRST_EXTENT_BYTES, sum(extent.length for extent in self._extents))
        self._room = max(1, min(to_come, wanted // size))
        self._lane = lane = self._store.lane(self._room * size)
        self._extents.append(Extent(lane.file, lane.number, lane.allocate(self._room * size), 0, 0))
