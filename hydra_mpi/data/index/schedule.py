"""Join the files: for each baseline, which rows of which files make up its waterfall."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hydra_mpi.data import limits
from hydra_mpi.data.formats.files import VisibilityFile
from hydra_mpi.data.formats.header import pair_of
from hydra_mpi.data.index.band import Strip
from hydra_mpi.data.index.rows import RowIndex, Stamps, digest
from hydra_mpi.data.index.times import RepeatedLst, TimeAxis, hours, join_times
from hydra_mpi.data.polarisation import swapped
from hydra_mpi.errors import InputError
from hydra_mpi.numerics import Index


@dataclass(frozen=True, eq=False)
class Source:
    """A file, with all that is needed to read a baseline from it."""

    file: VisibilityFile
    index: RowIndex
    stamps: Stamps
    #: By polarisation number.
    strips: dict[int, Strip]

    def pols(self, track: NDArray[Any]) -> set[int]:
        """The polarisations that a pair's rows hold, for its antennas in ascending order."""
        return {
            swapped(pol) if descending else pol
            for descending in set(track["descending"].tolist())
            for pol in self.strips
        }


@dataclass(frozen=True)
class Piece:
    """A baseline's rows in one file."""

    source: Source
    #: (row,) of `rows.STEP`.
    track: NDArray[Any]
    #: (row,) places on the time axis.
    places: Index

    @property
    def pols(self) -> set[int]:
        return self.source.pols(self.track)


@dataclass(frozen=True)
class TimeIndex:
    """Shared by all baselines that have the same times in the same files."""

    axis: TimeAxis
    pieces: list[Piece]
    pols: frozenset[int]


def find_schedules(
    sources: Sequence[Source], pairs: Index, channels: int
) -> tuple[list[TimeIndex], Index]:
    """Return the distinct schedules, and the place among them of each of the pairs."""
    by_index = defaultdict(list)
    for source in sources:
        by_index[source.index].append(source)

    # Split the pairs into groups, one index at a time. A group remembers the one it came from.
    group = np.zeros(len(pairs), np.intp)
    origins: list[tuple[int, RowIndex | None, int]] = [(0, None, 0)]
    for index in by_index:
        held = np.searchsorted(pairs, index.pairs)
        tracks = len(index.tracks)
        splits, split = np.unique(group[held] * tracks + index.track, return_inverse=True)
        group[held] = len(origins) + split
        origins += [(code // tracks, index, code % tracks) for code in splits.tolist()]

    def tracks_of(number: int) -> Iterator[tuple[Source, NDArray[Any]]]:
        number, index, track = origins[number]
        while index is not None:
            yield from ((source, index.tracks[track]) for source in by_index[index])
            number, index, track = origins[number]

    # Messages name the first pair of a group, and a cross-correlation if it has one.
    order = np.argsort(pairs >> 32 == pairs & 0xFFFFFFFF, kind="stable")
    groups, first = np.unique(group[order], return_index=True)
    example, place = order[first], groups.searchsorted(group)
    joined: dict[bytes, tuple[TimeAxis, Index]] = {}
    schedules = [
        _schedule(list(tracks_of(number)), f"baseline {pair_of(code)}", channels, joined)
        for number, code in zip(groups, pairs[example], strict=True)
    ]
    return schedules, place


def _schedule(
    tracks: list[tuple[Source, NDArray[Any]]],
    name: str,
    channels: int,
    joined: dict[bytes, tuple[TimeAxis, Index]],
) -> TimeIndex:
    """`joined` has the time axes made so far, which baselines in files of their own can share."""
    tracks.sort(key=lambda held: held[0].stamps.time_jd[0])
    time_jd = np.concatenate([source.stamps.time_jd[track["stamp"]] for source, track in tracks])
    lst_rad = np.concatenate([source.stamps.lst_rad[track["stamp"]] for source, track in tracks])
    owner = np.repeat(np.arange(len(tracks)), [len(track) for _, track in tracks])
    stamps = digest(time_jd, lst_rad)
    try:
        axis, places = joined[stamps] = joined.get(stamps) or join_times(time_jd, lst_rad)
    except RepeatedLst as repeat:
        first, second = (
            f"JD {time_jd[row]:.5f} in {tracks[owner[row]][0].file.path}"
            for row in repeat.positions
        )
        raise InputError(
            f"The times of {name} overlap in LST, at {hours(lst_rad)[repeat.positions[0]]:.4f} h: "
            f"{first} and {second}. `hydra-mpi spectrum` takes several nights together. For this "
            "command give one night, or bin the nights in LST first."
        ) from None
    times, advice = len(axis.time_jd), "Choose fewer with data.lst_hours or data.freq_MHz."
    source_name = f"{tracks[0][0].file.path}, {name}"
    limits.check(source_name, times, "times", limits.TIMES_IN_BASELINE, advice)
    limits.check(source_name, times * channels, "samples", limits.SAMPLES_IN_BASELINE, advice)

    parts = np.split(places, np.flatnonzero(np.diff(owner)) + 1) if len(tracks) > 1 else [places]
    pieces = [Piece(*held, part) for held, part in zip(tracks, parts, strict=True)]
    if times < len(places):
        _refuse_overlaps(pieces, owner, places, axis, name)
    return TimeIndex(axis, pieces, frozenset().union(*(piece.pols for piece in pieces)))


def _refuse_overlaps(
    pieces: list[Piece], owner: Index, places: Index, axis: TimeAxis, name: str
) -> None:
    """Rows may share a time only if they differ in channels or polarisations."""
    order = np.argsort(places, kind="stable")
    together = np.split(owner[order], np.flatnonzero(np.diff(places[order])) + 1)
    for owners, place in {tuple(owners): place for place, owners in enumerate(together)}.items():
        for one, two in combinations((pieces[number].source for number in owners), 2):
            when = f"{name} at JD {axis.time_jd[place]:.5f}"
            if one is two:
                raise InputError(
                    f"{one.file.path}: its rows overlap: it holds {when} twice, perhaps in both "
                    "orders of the antennas. Remove one of the rows."
                )
            for pol in one.strips.keys() & two.strips.keys():
                if np.isin(one.strips[pol].target, two.strips[pol].target).any():
                    raise InputError(
                        f"{one.file.path} and {two.file.path} overlap: both hold {when}, in the "
                        "same channels. Leave one out, or trim it."
                    )
