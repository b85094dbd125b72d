"""Writing and reading chains, with the same tests for both stores."""

import os
from collections import deque

import h5py
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from hydra_mpi import parallel
from hydra_mpi.errors import InputError
from hydra_mpi.model import Record
from hydra_mpi.model.saving import SavedModel
from hydra_mpi.notices import Notice, Severity
from hydra_mpi.store import lanes
from hydra_mpi.store.blobs import pack, unpack
from hydra_mpi.store.pool import PoolLayout
from hydra_mpi.store.reader import read_checkpoint, read_index
from hydra_mpi.store.stores import Demand, Store, create_shared, open_shared
from hydra_mpi.store.writer import ChainWriter, write_record
from tests.store.stores import STORES

KEY = (3, 5, "pI")
RECORD = Record(
    {"vis": np.arange(6).reshape(2, 3) * 1j},
    {"held": [], "x": np.nan},
    (Notice("kind", Severity.TOO_LOW, "A {x}.", "B.")(x=2),),
)
ROOMY = Demand(chains=4, total_bytes=10**6, largest_bytes=10**6, ranks=1)


def draw(number, width=50):
    return {
        "bandpower": number + np.arange(width) / 100,
        "systematics": np.zeros(0, complex),
        "chisq": np.array(-1.0 * number),
    }


@pytest.fixture(params=STORES)
def launch(request, tmp_path):
    """Opens the store of a new launch."""
    opened = []

    def open_store(demand=ROOMY):
        folder = tmp_path / "launches" / f"{len(opened) + 1:04d}"
        folder.mkdir(parents=True)
        shared = None
        if request.param == "mpio":
            layout = create_shared(folder, demand)
            shared = open_shared(folder, demand, layout, parallel.self_communicator())
        opened.append(Store(folder, 0, demand, shared))
        return opened[-1]

    yield open_store
    for store in opened:
        store.close()


def write(store, until, every, start=None, chain=0, width=50, snapshot=lambda done: 300):
    record_at = (
        write_record(store, SavedModel(RECORD, {}, {})) if start is None else start.record_at
    )
    writer = ChainWriter(store, KEY, chain, record_at, start, deque())
    for number in range(0 if start is None else start.kept, until):
        writer.append("draws", draw(number, width), until - number)
        if (done := number + 1) % every == 0:
            writer.commit({"state": np.full(snapshot(done), done)}, done + 7, done, 0.5)
    store.sync()
    return writer


def read(run, chain=0, width=50):
    """Return a chain's best checkpoint, having checked all of it."""
    entries = read_index(run).get(KEY, {}).get(chain, [])
    stored = read_checkpoint(run, entries, streams=["draws"])
    if stored is not None:
        assert stored.iteration == stored.kept + 7
        assert set(stored.snapshot["state"]) == {stored.kept}
        for name in draw(0):
            expected = np.stack([draw(number, width)[name] for number in range(stored.kept)])
            assert_array_equal(stored.draws[name], expected, strict=True)
        assert_array_equal(stored.record.arrays["vis"], RECORD.arrays["vis"])
        assert stored.record.notices == RECORD.notices
    return stored


def pools(run):
    return sorted(run.glob("launches/*/*.h5"))


def test_only_committed_draws_are_read(launch, tmp_path):
    write(launch(), 1000, every=300)
    assert read(tmp_path).kept == 900


def test_a_chain_goes_on_over_launches_and_leaves_the_earlier_files_alone(launch, tmp_path):
    first = launch()
    write(first, 25, every=10)
    first.close()
    before = pools(tmp_path)[0].read_bytes()
    write(launch(), 47, every=5, start=read(tmp_path))
    write(launch(), 60, every=5, start=read(tmp_path))
    assert read(tmp_path).kept == 60
    assert pools(tmp_path)[0].read_bytes() == before


def test_disk_use_does_not_grow_with_checkpoints(launch, tmp_path):
    for every in (100, 1):
        store = launch()
        write(store, 200, every)
        store.close()
    few, many = (path.stat().st_size for path in pools(tmp_path))
    assert few == many < 200 * 408 + 50_000


def test_a_launch_with_no_checkpoint_leaves_no_pool(launch, tmp_path):
    store = launch()
    write(store, 500, every=1000)
    store.close()
    assert pools(tmp_path) == []


def test_a_snapshot_may_grow(launch, tmp_path):
    write(launch(), 30, every=1, snapshot=lambda done: 100 * done)
    assert read(tmp_path).kept == 30


def test_a_launch_may_outgrow_every_estimate(launch, tmp_path):
    store = launch(Demand(chains=1, total_bytes=5000, largest_bytes=5000, ranks=1))
    for chain in range(40):
        write(store, 4, every=2, chain=chain)
    write(store, 3000, every=1500, chain=40, width=400)
    assert {read(tmp_path, chain).kept for chain in range(40)} == {4}
    assert read(tmp_path, 40, width=400).kept == 3000


def test_a_kill_in_any_write_loses_at_most_the_last_checkpoint(launch, tmp_path, monkeypatch):
    class Killed(BaseException):
        pass

    writes = {"left": 0, "rows": 0}
    whole_write = lanes.Lane.write

    def torn_write(lane, offset, data):
        writes["left"] -= 1
        whole_write(lane, offset, data if writes["left"] else data[: len(data) // 2])
        if not writes["left"]:
            raise Killed

    monkeypatch.setattr(lanes.Lane, "write", torn_write)
    store, found = launch(), []
    # The record, then the draws and the snapshot of each of four checkpoints.
    for chain in range(9):
        writes["left"] = chain + 1
        with pytest.raises(Killed):
            write(store, 40, every=10, chain=chain)
        found.append(getattr(read(tmp_path, chain), "kept", 0))
    assert found == [0, 0, 0, 10, 10, 20, 20, 30, 30]


@pytest.mark.parametrize("place", ["row", "snapshot", "draws"])
def test_a_torn_checkpoint_falls_back_to_the_one_before(launch, tmp_path, place):
    slot = write(launch(), 40, every=10)._slots[-1]
    layout, (extent,) = slot.lane.layout, read(tmp_path).streams["draws"]["extents"]
    position = {
        "row": layout.row_position(0, slot.row) + 20,
        "snapshot": layout.pool_offset + slot.offset + 1000,
        "draws": layout.pool_offset + extent[2] + extent[3] - 20,
    }[place]
    with slot.lane.path.open("r+b") as file:
        file.seek(position)
        file.write(b"\xff\xfe\xfd")
    assert read(tmp_path).kept == 30


def test_a_file_cut_anywhere_gives_what_is_left(launch, tmp_path):
    write(launch(), 10, every=10)
    store = launch()
    write(store, 30, every=10, start=read(tmp_path))
    store.close()
    path, found = pools(tmp_path)[1], []
    for size in [*range(path.stat().st_size, 0, -509), 50, 0]:
        os.truncate(path, size)
        found.append(read(tmp_path).kept)
    assert list(dict.fromkeys(found)) == [30, 20, 10]
    path.unlink()
    assert read(tmp_path).kept == 10


def test_hdf5_reads_a_pool(launch, tmp_path):
    store = launch()
    write(store, 20, every=20)
    store.close()
    with h5py.File(pools(tmp_path)[0]) as file:
        assert file.attrs["format_version"] == 2
        row = file["index"][0, 0]
        assert (row["ant1"], row["ant2"], row["pol"], row["draws"]) == (3, 5, b"pI", 20)
        blob = file["pool"][row["offset"] : row["offset"] + row["length"]].tobytes()
    assert_array_equal(unpack(blob)[1]["state"], np.full(300, 20))


def test_a_newer_pool_is_refused(launch, tmp_path):
    store = launch()
    write(store, 5, every=5)
    store.close()
    (path,) = pools(tmp_path)
    path.write_bytes(path.read_bytes().replace(b'"format_version": 2', b'"format_version": 9'))
    with pytest.raises(InputError, match=r"format version 9.*Upgrade"):
        read_index(tmp_path)


def test_lanes_fill_the_pool_without_overlap():
    layout = PoolLayout(lanes=3, rows=32, stripe=8)
    owners = np.zeros(layout.pool_size(40), int)
    for lane in range(3):
        for offset, length in ((0, 3), (3, 22), (25, 15)):
            for start, size in layout.spans(lane, offset, length):
                owners[start : start + size] += lane + 1
    assert_array_equal(owners, np.tile(np.repeat([1, 2, 3], 8), 5))


def test_a_blob_keeps_types_shapes_and_values():
    arrays = {
        "scalar": np.array(2**63 + 1, np.uint64),
        "mask": np.array([True, False, True]),
        "transposed": (np.arange(6).reshape(2, 3) * (1 + 2j)).T,
        "empty": np.zeros((0, 4)),
    }
    facts, back = unpack(pack({"n": np.int64(3), "high": float("inf")}, arrays))
    assert facts == {"n": 3, "high": float("inf")}
    for name, values in arrays.items():
        assert_array_equal(back[name], values, strict=True)
