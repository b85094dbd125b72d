"""A group's members in batches, each of which one rank adds up and stores.

The batches depend on the members alone, and each is added up in order. So the sums are the same on
any number of ranks, and after any interruption. A new night's members come last: they lengthen
a batch or begin one, and leave the rest as they are.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from enum import StrEnum
from typing import NamedTuple

from hydra_mpi.notices import Notice
from hydra_mpi.results.spectrum.observed import Member

#: A group's first batches are short, so that even a small one is shared among the ranks.
FEWEST_MEMBERS, MOST_MEMBERS = 4, 64
#: Large sums get longer batches, to take about this much disk for each member.
BYTES_PER_MEMBER = 3e6


class Batch(NamedTuple):
    #: Its place among the groups.
    group: int
    members: tuple[Member, ...]
    #: Which halves of the group's nights and baselines it lies in, for the null tests.
    first_nights: bool
    first_baselines: bool


class Fate(StrEnum):
    USED = "used"
    #: It has nothing to add, as when all of it is flagged.
    UNUSABLE = "unusable"
    #: It holds the same visibilities as another.
    REPEATED = "repeated"
    #: It could not be read or reduced, and every launch tries it again.
    FAILED = "failed"


class Outcome(NamedTuple):
    """What became of a member."""

    name: str
    fate: Fate
    #: Digests: of its files, of all that was read from them, and of its visibilities alone.
    files: str
    data: str = ""
    visibilities: str = ""
    reason: str = ""
    notices: tuple[Notice, ...] = ()
    #: The digest of the correction that its sums were made with.
    correction: str = ""


def make_batches(
    group: int, members: Sequence[Member], nights: Sequence[int], sums_bytes: int
) -> list[Batch]:
    """`nights` are in the order in which they were first given."""
    arrival = {night: place for place, night in enumerate(nights)}
    night_places: dict[int | None, int] = {}
    pair_places: dict[frozenset[int], int] = {}
    halves = defaultdict(list)
    for one in sorted(members, key=lambda one: (arrival[one.night or 0], sorted(one.key[:2]))):
        night = night_places.setdefault(one.night, len(night_places))
        pair = pair_places.setdefault(frozenset(one.key[:2]), len(pair_places))
        halves[night % 2 == 0, pair % 2 == 0].append(one)
    length = max(FEWEST_MEMBERS, round(sums_bytes / BYTES_PER_MEMBER))
    return [
        Batch(group, run, *half)
        for half in sorted(halves, reverse=True)
        for run in _runs(halves[half], length)
    ]


def _runs(members: list[Member], length: int) -> Iterator[tuple[Member, ...]]:
    start = 0
    while start < len(members):
        length = min(length, MOST_MEMBERS)
        yield tuple(members[start : start + length])
        start, length = start + length, 2 * length
