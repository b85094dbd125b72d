"""Where each antenna pair's rows are in a file, in little memory.

Pairs of a regular file differ only in their first row, and the files of one correlator differ
only in their times. So an index of 61,075 baselines in many files is three short arrays.
"""

import hashlib
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hydra_mpi.data import limits
from hydra_mpi.data.formats.header import Rows, pair_code
from hydra_mpi.numerics import Index, Mask, Real


class Stamps(NamedTuple):
    """A file's distinct integrations. Each is (stamp,)."""

    time_jd: Real
    lst_rad: Real
    integration_s: Real


#: One row of a pair: its distance from the pair's first, its integration, and how it is stored.
STEP = np.dtype(
    [
        ("offset", np.int32),
        ("stamp", np.int32),
        ("descending", bool),  # ant1 > ant2.
        ("mirrored", bool),  # `uvw`, and so the visibility, has the opposite sign convention.
        ("projected", bool),
    ]
)


@dataclass(frozen=True, eq=False)
class RowIndex:
    #: (pair,) ascending codes.
    pairs: Index
    first_row: NDArray[np.int32]
    #: (pair,) its place in `tracks`.
    track: NDArray[np.int32]
    #: Distinct arrays of `STEP`.
    tracks: list[NDArray[Any]]

    def first_row_of(self, code: int) -> int:
        return int(self.first_row[np.searchsorted(self.pairs, code)])


def digest(*arrays: NDArray[Any]) -> bytes:
    state = hashlib.sha1(usedforsecurity=False)
    for array in arrays:
        state.update(np.ascontiguousarray(array).view(np.uint8).data)
    return state.digest()


def find_stamps(rows: Rows) -> tuple[Stamps, Index]:
    """Return the distinct integrations, and each row's place among them."""
    columns = rows.time_jd, rows.lst_rad, rows.integration_s
    if not all((np.abs(column) < limits.LARGEST).all() for column in columns):
        raise ValueError("its times are not all finite")
    order = np.lexsort(columns[::-1])
    new = np.any([np.diff(column[order], prepend=-np.inf) != 0 for column in columns], axis=0)
    stamp = np.empty(len(order), np.intp)
    stamp[order] = np.cumsum(new) - 1
    return Stamps(*(column[order[new]] for column in columns)), stamp


@dataclass
class Known:
    """What earlier files had, for later ones to share."""

    indexes: dict[bytes, RowIndex] = field(default_factory=dict)
    tracks: dict[bytes, NDArray[Any]] = field(default_factory=dict)


def index_rows(rows: Rows, stamp: Index, mirrored: Mask, keep: Mask, known: Known) -> RowIndex:
    """Index the rows to keep, or return the index of a file with the same pattern."""
    codes = pair_code(rows.ant1, rows.ant2)[keep]
    steps = np.empty(len(codes), STEP)
    columns = rows.index, stamp, rows.ant1 > rows.ant2, mirrored, rows.projected
    for name, column in zip(STEP.names or (), columns, strict=True):
        steps[name] = column[keep]
    pattern = digest(codes, steps)
    if pattern not in known.indexes:
        order = np.argsort(codes, kind="stable")
        known.indexes[pattern] = _compress(codes[order], steps[order], known)
    return known.indexes[pattern]


def _compress(codes: Index, steps: NDArray[Any], known: Known) -> RowIndex:
    starts = np.flatnonzero(np.diff(codes, prepend=-1))
    first_row = steps["offset"][starts]
    steps["offset"] -= np.repeat(first_row, np.diff(starts, append=len(codes)))
    packed = steps.tobytes()
    edges = (np.append(starts, len(codes)) * STEP.itemsize).tolist()
    seen: dict[bytes, int] = {}
    track = [seen.setdefault(packed[start:stop], len(seen)) for start, stop in pairwise(edges)]
    tracks = [known.tracks.setdefault(raw, np.frombuffer(raw, STEP)) for raw in seen]
    return RowIndex(codes[starts], first_row, np.array(track, np.int32), tracks)
