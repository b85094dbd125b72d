"""Each antenna pair's length and direction, and the sign convention of its file."""

from typing import NamedTuple

import numpy as np

from hydra_mpi.arrays import Index, Mask, Real
from hydra_mpi.data.formats.header import Antennas, Instrument, Rows, pair_code

#: Of the telescopes that pyuvdata knows, by lower-case name.
KNOWN_DIAMETERS_M = {"hera": 14.0, "sma": 6.0, "sza": 3.5, "ata": 6.1}


class PairGeometry(NamedTuple):
    """Every array is (pair, ...), for the pair in ascending order of antennas."""

    pairs: Index
    uvw_m: Real
    #: NaN where it is not known.
    diameter_m: Real

    def of(self, pairs: Index) -> "PairGeometry":
        places = self.pairs.searchsorted(pairs)
        return PairGeometry(*(column[places] for column in self))

    def joined(self, others: list["PairGeometry"]) -> "PairGeometry":
        """Add the pairs that only the others have."""
        columns = [np.concatenate(column) for column in zip(self, *others, strict=True)]
        first = np.unique(columns[0], return_index=True)[1]
        return PairGeometry(*(column[first] for column in columns))


def find_geometry(
    instrument: Instrument, antennas: Antennas, rows: Rows
) -> tuple[PairGeometry, Mask]:
    """Return the geometry, and the rows whose `uvw` is ant1's position less ant2's.

    pyuvdata's convention is the reverse, and as it does we take such rows to be conjugated too.
    """
    pairs, first, pair = np.unique(
        pair_code(rows.ant1, rows.ant2), return_index=True, return_inverse=True
    )
    one, two = (antennas.places(ants[first]) for ants in (rows.ant1, rows.ant2))
    apart_m = antennas.positions_m[two] - antennas.positions_m[one]
    stored_m, projected = rows.uvw_m[first], rows.projected[first]
    expected_m = apart_m
    if rows.centre_rad is not None:
        turned_m = _project(
            apart_m, rows.centre_rad[first], rows.lst_rad[first], instrument.latitude_deg
        )
        expected_m = np.where(projected[:, None], turned_m, apart_m)
    length_m = np.linalg.norm(apart_m, axis=1)
    mirrored = np.linalg.norm(stored_m + expected_m, axis=1) < 0.1 * length_m

    usable = ~projected & np.isfinite(stored_m).all(axis=1) & stored_m.any(axis=1)
    uvw_m = np.where(usable[:, None], np.where(mirrored[:, None], -stored_m, stored_m), apart_m)
    if not np.isfinite(uvw_m).all():
        raise ValueError("its antenna positions are not all finite")
    uvw_m[rows.ant1[first] > rows.ant2[first]] *= -1

    diameter_m = np.full(len(pairs), KNOWN_DIAMETERS_M.get(instrument.name.lower(), np.nan))
    if antennas.diameters_m is not None:
        both_m = antennas.diameters_m[[one, two]]
        given = (np.isfinite(both_m) & (both_m > 0)).all(axis=0)
        # Gaussian voltage beams multiply, so the squares of their diameters average.
        diameter_m = np.where(given, np.sqrt((both_m**2).mean(axis=0)), diameter_m)
    return PairGeometry(pairs, uvw_m, diameter_m), mirrored[pair]


def _project(enu_m: Real, centre_rad: Real, lst_rad: Real, latitude_deg: float) -> Real:
    """Return the `uvw` of (pair, 3) east, north and up, towards a phase centre."""
    lat, hour_angle, dec = np.radians(latitude_deg), lst_rad - centre_rad[:, 0], centre_rad[:, 1]
    east, north, up = enu_m.T
    meridian = up * np.cos(lat) - north * np.sin(lat)
    pole = up * np.sin(lat) + north * np.cos(lat)
    towards = meridian * np.cos(hour_angle) - east * np.sin(hour_angle)
    u = meridian * np.sin(hour_angle) + east * np.cos(hour_angle)
    v = pole * np.cos(dec) - towards * np.sin(dec)
    w = pole * np.sin(dec) + towards * np.cos(dec)
    return np.stack([u, v, w], axis=-1)
