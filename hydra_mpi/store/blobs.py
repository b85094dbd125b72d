"""Named arrays and JSON, as one run of bytes."""

import json
import math
from typing import Any

import numpy as np

from hydra_mpi.numerics import Arrays

ALIGNMENT = 16


def pack(facts: dict[str, Any], arrays: Arrays) -> bytes:
    values = {name: np.asarray(array) for name, array in arrays.items()}
    if objects := [name for name, array in values.items() if array.dtype.kind in "OV"]:
        raise TypeError(f"only plain arrays can be stored, not {objects}")
    listing = [(name, array.dtype.str, array.shape) for name, array in values.items()]
    head = json.dumps({"facts": facts, "arrays": listing}, default=_plain).encode()
    pieces = [len(head).to_bytes(8, "little") + head, *(a.tobytes() for a in values.values())]
    return b"".join(part for piece in pieces for part in (piece, bytes(-len(piece) % ALIGNMENT)))


def unpack(blob: bytes) -> tuple[dict[str, Any], Arrays]:
    end = 8 + int.from_bytes(blob[:8], "little")
    head = json.loads(blob[8:end])
    arrays = {}
    for name, kind, shape in head["arrays"]:
        start = end + -end % ALIGNMENT
        arrays[name] = np.frombuffer(blob, kind, math.prod(shape), start).reshape(shape).copy()
        end = start + arrays[name].nbytes
    return head["facts"], arrays


def _plain(value: Any) -> Any:
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    raise TypeError(f"JSON cannot hold a {type(value).__name__}")
