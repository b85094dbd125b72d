"""Each part of a simulation has its own random stream, so changing one leaves the rest alone."""

import zlib
from collections import Counter
from collections.abc import Iterator, Sequence
from enum import IntEnum
from typing import TypeVar

import numpy as np
from numpy.random import Generator

from hydra_mpi.config.base import Section

Entry = TypeVar("Entry", bound=Section)


class Stream(IntEnum):
    EOR = 0
    SOURCES = 1
    NOISE = 2
    FLAGS = 3
    DIFFUSE = 4
    DISHES = 5
    GAINS = 6
    COUPLING = 7
    CROSSTALK = 8
    INTERFERENCE = 9

    def of(self, seed: int, key: tuple[int, ...] = (), night: int = 0) -> Generator:
        """Return the generator of this part, for a pair of antennas or another key."""
        spawn_key = (self, *key, night) if night else (self, *key)
        return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=spawn_key))


def keyed(entries: Sequence[Entry], sizes: set[str]) -> Iterator[tuple[Entry, tuple[int, int]]]:
    """Yield each entry of a list with a key for its stream.

    The key comes from what the entry is, leaving out the fields named in `sizes`, and not from its
    place. So an entry keeps its draws when it is resized, or when one of another kind is removed.
    """
    seen: Counter[int] = Counter()
    for entry in entries:
        kind = zlib.crc32(entry.model_dump_json(exclude=sizes).encode())
        yield entry, (kind, seen[kind])
        seen[kind] += 1
