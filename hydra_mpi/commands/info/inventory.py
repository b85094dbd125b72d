"""What the files' headers say, gathered over all of them."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from hydra_mpi.data.formats.files import VisibilityFile
from hydra_mpi.data.formats.header import Channels, Telescope, reading
from hydra_mpi.data.index.geometry import PairGeometry, find_geometry
from hydra_mpi.data.index.nights import name_nights
from hydra_mpi.data.index.rows import Stamps, digest, find_stamps
from hydra_mpi.numerics import Index, Real


class Listing(NamedTuple):
    file: VisibilityFile
    stamps: Stamps
    #: The digest of its channels.
    table: bytes
    has_crosses: bool


class NightInventory(NamedTuple):
    day: int
    #: (time,) ascending through the night, and unwrapped.
    lst_rad: Real
    integration_s: float
    files: int


@dataclass
class Inventory:
    listings: list[Listing] = field(default_factory=list)
    instruments: list[Telescope] = field(default_factory=list)
    tables: dict[bytes, Channels] = field(default_factory=dict)
    geometries: dict[bytes, PairGeometry] = field(default_factory=dict)
    is_phased: bool = False

    def add(self, file: VisibilityFile) -> None:
        instrument, antennas, channels, rows, pairs = file.header(None)
        with reading(file.path):
            geometry, _ = find_geometry(instrument, antennas, rows, lambda: rows)
            stamps, _ = find_stamps(rows)
        table = digest(*vars(channels).values())
        self.listings.append(Listing(file, stamps, table, bool((rows.ant1 != rows.ant2).any())))
        self.instruments.append(instrument)
        self.tables.setdefault(table, channels)
        self.geometries.setdefault(digest(pairs, geometry.mismatch_m), geometry)
        self.is_phased |= bool(rows.projected.any())

    @property
    def geometry(self) -> PairGeometry:
        first, *others = self.geometries.values()
        return first.joined(others)

    @property
    def pols(self) -> list[int]:
        held = {pol for table in self.tables.values() for pol in np.unique(table.pol).tolist()}
        return sorted(held, key=lambda pol: (pol < 0, abs(pol)))

    def nights(self) -> list[NightInventory]:
        """Split the integrations into nights as `hydra-mpi spectrum` does."""
        listings = [each for each in self.listings if each.has_crosses] or self.listings
        stamps = [each.stamps for each in listings]
        names = name_nights(stamps)
        day, owner = np.concatenate(names), np.repeat(range(len(names)), [*map(len, names)])
        joined = Stamps(*map(np.concatenate, zip(*stamps, strict=True)))
        return [
            _night(int(each), joined, np.flatnonzero(day == each), owner) for each in np.unique(day)
        ]


def take_inventory(files: list[VisibilityFile]) -> Inventory:
    inventory = Inventory()
    for file in files:
        inventory.add(file)
    return inventory


def _night(day: int, stamps: Stamps, places: Index, owner: Index) -> NightInventory:
    distinct = places[np.unique(stamps.time_jd[places].round(7), return_index=True)[1]]
    circle = np.sort(stamps.lst_rad[distinct] % (2 * np.pi))
    start = int(np.diff(circle, prepend=circle[-1] - 2 * np.pi).argmax())
    lst_rad = np.append(circle[start:], circle[:start] + 2 * np.pi)
    return NightInventory(
        day, lst_rad, float(np.median(stamps.integration_s[places])), len({*owner[places]})
    )
