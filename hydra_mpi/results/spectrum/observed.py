"""The data behind an array's spectrum: its members, their groups, the band and the LSTs."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from hydra_mpi.data.baseline import Key, Layout
from hydra_mpi.numerics import Real


class Member(NamedTuple):
    """One baseline, in one polarisation, on one night."""

    #: As `spectrum.exclude` takes it.
    name: str
    key: Key
    #: The whole Julian date, or None if the data have no dates.
    night: int | None


@dataclass(frozen=True)
class ObservedGroup:
    """The members that share a baseline vector and a polarisation."""

    #: (3,) east, north and up.
    uvw_m: Real | None
    pol: str
    members: tuple[Member, ...]


@dataclass(frozen=True, kw_only=True)
class Observed:
    #: Any member's, for the band, the units and the dish.
    layout: Layout
    #: In the order of `ArraySpectrum.groups`.
    groups: tuple[ObservedGroup, ...]
    #: The members that could not be used, by name, and the reason for each.
    left_out: Mapping[str, str] = field(default_factory=dict)
    #: The first and the last.
    lst_hours: tuple[float, float] | None = None
    files: tuple[str, ...] = ()
    telescope: str | None = None
