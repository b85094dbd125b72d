"""Format version 1 of a pool, spelt out from docs/store.md. Never edit it: users hold such runs."""

import json
import struct
import zlib

import numpy as np

from hydra_mpi.store.journal import read_journal
from hydra_mpi.store.reader import read_checkpoint, read_index


def blob(facts, name, values):
    listing = [[name, "<f8", [len(values)]]]
    head = json.dumps({"facts": facts, "arrays": listing}).encode()
    data = struct.pack("<Q", len(head)) + head
    return data + bytes(-len(data) % 16) + struct.pack(f"<{len(values)}d", *values)


def test_a_version_1_pool_is_read(tmp_path):
    folder = tmp_path / "launches" / "0001"
    folder.mkdir(parents=True)
    lane = bytearray()

    def extent(data):
        lane.extend(data)
        return ["0001/shared.h5", 1, len(lane) - len(data), len(data), zlib.crc32(data)]

    record = extent(blob({"facts": {"scheme": "gibbs"}, "notices": ["A."]}, "freq_Hz", [1, 2]))
    rows = [extent(struct.pack("<3d", *values)) for values in ((1, 2, 3), (4, 5, 6))]
    columns = [["bandpower", "<f8", [2]], ["chisq", "<f8", []]]
    facts = {"record": record, "streams": {"draws": {"columns": columns, "extents": rows}}}
    *_, offset, length, crc = extent(blob(facts, "step", [0.5]))
    row = struct.pack("<qq56sqqqdqqI", 1, 2, b"ee", 3, 12, 2, 1.5, offset, length, crc)
    index = bytes(128 * 3) + row + struct.pack("<I", zlib.crc32(row))
    stripes = (lane[start : start + 64].ljust(64, b"\0") for start in range(0, len(lane), 64))
    block = {"format": "hydra-mpi pool", "format_version": 1, "lanes": 2, "rows": 2, "stripe": 64}
    block |= {"index_offset": 8192, "pool_offset": 8192 + len(index)}
    head = (json.dumps(block) + "\n").encode().ljust(8192, b"\0")
    (folder / "shared.h5").write_bytes(head + index + b"".join(bytes(64) + s for s in stripes))
    (folder / "events.jsonl").write_text(
        '{"format_version": 1, "event": "skipped", "key": [0, 1, "ee"], "reason": "dead"}\n'
        '{"format_version": 1, "event": "failed", "key": [1, 2, "ee"], "chain": 0, "cause": "x"}\n'
        '{"format_version": 1, "event": "reope'
    )

    stored = read_checkpoint(tmp_path, read_index(tmp_path)[1, 2, "ee"][3], streams=["draws"])
    assert (stored.iteration, stored.kept, stored.seconds) == (12, 2, 1.5)
    assert np.array_equal(stored.draws["bandpower"], [[1, 2], [4, 5]])
    assert np.array_equal(stored.draws["chisq"], [3, 6])
    assert stored.snapshot["step"] == 0.5 and stored.record.facts == {"scheme": "gibbs"}
    journal = read_journal(tmp_path)
    assert journal.skipped == {(0, 1, "ee"): "dead"} and journal.failed == {(1, 2, "ee"): {0: "x"}}
