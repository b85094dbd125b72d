"""The two stores, behind one interface: a rank asks for a lane with room, and writes to it."""

import os
import time
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from hydra_mpi.errors import InputError
from hydra_mpi.store.lanes import Lane, Shard, SharedLane, create_pool
from hydra_mpi.store.pool import PAGE, ROWS_PER_PAGE, PoolLayout

SHARED_FILE = "shared.h5"
MOUNTS = Path("/proc/self/mountinfo")
#: Tasks go out on demand, so a lane has room for this many times a rank's fair share.
HEADROOM = 4
LONGEST_STRIPE = 2**20
#: Half of what ext4 allows.
LONGEST_FILE = 2**43


class Demand(NamedTuple):
    """Roughly what a launch will write. A rank that outgrows its room opens another shard."""

    chains: int
    total_bytes: int
    largest_bytes: int
    ranks: int

    @property
    def rows(self) -> int:
        chains = min(self.chains, HEADROOM * self.chains // self.ranks)
        return (2 + 2 * chains // ROWS_PER_PAGE) * ROWS_PER_PAGE

    @property
    def lane_bytes(self) -> int:
        share = HEADROOM * self.total_bytes // self.ranks + 2 * self.largest_bytes
        return min(share, 2 * self.total_bytes, LONGEST_FILE // self.ranks)


class Store:
    """One rank's side of a launch's store. With no `shared` lane, this is `shards`."""

    def __init__(self, folder: Path, rank: int, demand: Demand, shared: Lane | None = None) -> None:
        self._folder, self._rank, self._demand = folder, rank, demand
        self._lanes = [] if shared is None else [shared]
        self._shards = 0
        self._synced = time.monotonic()

    def lane(self, size: int, rows: int = 0) -> Lane:
        """Return a lane with room for `size` bytes and `rows` rows."""
        for lane in self._lanes:
            if lane.has_room(size, rows):
                return lane
        extra = f"-{self._shards}" if self._shards else ""
        path = self._folder / f"rank-{self._rank:05d}{extra}.h5"
        self._lanes.append(Shard(path, self._demand.rows))
        self._shards += 1
        return self._lanes[-1]

    def sync(self, unless_within_s: float = 0) -> None:
        if time.monotonic() - self._synced >= unless_within_s:
            for lane in self._lanes:
                lane.sync()
            self._synced = time.monotonic()

    def close(self) -> None:
        """Close the files. Under `mpio` every rank must."""
        # Otherwise each try on a full disk would take what little was freed.
        needed = any(lane.has_checkpoint for lane in self._lanes)
        while self._lanes:
            self._lanes.pop().close(needed)


def choose_store(asked: str, run: Path) -> str:
    """Return `shards` or `mpio`."""
    import h5py

    parallel = h5py.get_config().mpi
    if asked == "mpio" and not parallel:
        raise InputError(
            "output.store is mpio, but this h5py was built without MPI. Use `auto` or `shards`, "
            "or build h5py against parallel HDF5 (docs/running.md)."
        )
    if asked != "auto":
        return asked
    # On NFS, Open MPI locks the whole file for each write.
    return "mpio" if parallel and not file_system(run).startswith("nfs") else "shards"


def file_system(path: Path) -> str:
    """Return the type of the file system that holds a path or would, or "" if it is unknown."""
    with suppress(OSError):
        device = next(part for part in (path, *path.parents) if part.exists()).stat().st_dev
        for line in MOUNTS.read_text(errors="replace").splitlines():
            if line.split()[2] == f"{os.major(device)}:{os.minor(device)}":
                return line.partition(" - ")[2].split()[0]
    return ""


def create_shared(folder: Path, demand: Demand) -> PoolLayout:
    """Make the one file of an `mpio` launch. One rank does, before all open it."""
    stripe = min(LONGEST_STRIPE, max(4 * PAGE, 1 << (demand.lane_bytes // 256).bit_length()))
    layout = PoolLayout(demand.ranks, demand.rows, stripe)
    return create_pool(folder / SHARED_FILE, layout, demand.lane_bytes)


def open_shared(folder: Path, demand: Demand, layout: PoolLayout, comm: object) -> Lane:
    return SharedLane(folder / SHARED_FILE, layout, demand.lane_bytes, comm)
