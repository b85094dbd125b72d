"""The format of a pool file: an HDF5 file of raw bytes, with an index of the checkpoints there.

HDF5 breaks if a writer dies while changing its metadata, so nothing here needs the metadata to
change, or to be read. The file's user block says where the two datasets lie.
"""

import io
import json
import struct
import zlib
from collections.abc import Iterator
from dataclasses import asdict, dataclass, fields, replace
from typing import Any, NamedTuple

import numpy as np

from hydra_mpi.store.files import FORMAT_VERSION

FORMAT = "hydra-mpi pool"
PAGE = 4096

ROW = np.dtype(
    [
        ("ant1", "<i8"),
        ("ant2", "<i8"),
        ("pol", "S56"),
        ("chain", "<i8"),
        ("iteration", "<i8"),
        ("draws", "<i8"),
        ("seconds", "<f8"),
        ("offset", "<i8"),
        ("length", "<i8"),
        ("crc", "<u4"),
        ("row_crc", "<u4"),
    ]
)
_ROW = struct.Struct("<qq56sqqqdqqI")
#: A lane's rows fill whole pages, as its stripes do, so that no two ranks write to one page.
ROWS_PER_PAGE = PAGE // ROW.itemsize


class PoolRow(NamedTuple):
    """One checkpoint: whose it is, how far it had come, and where in its lane it lies."""

    ant1: int
    ant2: int
    pol: str
    chain: int
    iteration: int
    draws: int
    seconds: float
    offset: int
    length: int
    crc: int

    def pack(self) -> bytes:
        data = _ROW.pack(self.ant1, self.ant2, self.pol.encode(), *self[3:])
        return data + zlib.crc32(data).to_bytes(4, "little")

    @classmethod
    def unpack(cls, data: bytes) -> "PoolRow | None":
        """Return None for a row that is empty, torn or cut short."""
        if len(data) != ROW.itemsize or zlib.crc32(data[:-4]) != int.from_bytes(
            data[-4:], "little"
        ):
            return None
        ant1, ant2, pol, *rest = _ROW.unpack(data[:-4])
        return cls(ant1, ant2, pol.rstrip(b"\0").decode(), *rest)


@dataclass(frozen=True)
class PoolLayout:
    """A file has a lane for each rank that writes to it: rows of the index, and a run of bytes.

    The lanes' bytes take turns in stripes, so that the file is only as long as they have grown.
    """

    lanes: int
    #: In each lane.
    rows: int
    stripe: int = PAGE
    index_offset: int = 0
    pool_offset: int = 0

    def row_position(self, lane: int, row: int) -> int:
        return self.index_offset + (lane * self.rows + row) * ROW.itemsize

    def spans(self, lane: int, offset: int, length: int) -> Iterator[tuple[int, int]]:
        """Yield the start in the pool, and the length, of each piece of a lane's bytes."""
        while length:
            turn, within = divmod(offset, self.stripe)
            size = length if self.lanes == 1 else min(length, self.stripe - within)
            yield (turn * self.lanes + lane) * self.stripe + within, size
            offset, length = offset + size, length - size

    def pool_size(self, lane_bytes: int) -> int:
        return max(1, -(-lane_bytes // self.stripe)) * self.stripe * self.lanes

    @classmethod
    def of(cls, block: dict[str, Any]) -> "PoolLayout":
        return cls(**{field.name: block[field.name] for field in fields(cls)})


def header(layout: PoolLayout, lane_bytes: int) -> tuple[PoolLayout, bytes]:
    """Return all that comes before the index, and the layout with its offsets filled in.

    It is made in memory, because HDF5 does not recover from a full disk.
    """
    import h5py

    sketch = _Sketch()
    options = {"meta_block_size": PAGE, "alignment_threshold": PAGE, "alignment_interval": PAGE}
    with h5py.File(
        sketch, "w", userblock_size=PAGE, libver=("earliest", "v108"), **options
    ) as file:
        file.attrs["format"] = np.bytes_(FORMAT)
        file.attrs["format_version"] = FORMAT_VERSION
        index = file.create_dataset("index", (layout.lanes, layout.rows), ROW)
        pool = file.create_dataset("pool", (layout.pool_size(lane_bytes),), "u1")
        # HDF5 places a dataset when it is first written, so both come after all the metadata.
        index[0, 0], pool[0] = np.zeros((), ROW), 0
        layout = replace(
            layout, index_offset=index.id.get_offset(), pool_offset=pool.id.get_offset()
        )
    metadata = sketch.getvalue()
    if len(metadata) > layout.index_offset:
        raise RuntimeError(f"HDF5 {h5py.version.hdf5_version} put metadata after the index")
    block = json.dumps({"format": FORMAT, "format_version": FORMAT_VERSION, **asdict(layout)})
    return layout, f"{block}\n".encode().ljust(PAGE, b"\0") + metadata[PAGE:]


class _Sketch(io.BytesIO):
    """A file in memory that leaves out the zeros at its end, however long it is said to be."""

    def write(self, data: Any) -> int:
        if bytes(data).strip(b"\0"):
            return super().write(data)
        self.seek(len(data), io.SEEK_CUR)
        return len(data)

    def truncate(self, size: int | None = None) -> int:
        return size or 0
