"""Each antenna pair's length and direction, and the sign convention of its file."""

from collections.abc import Callable, Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hydra_mpi.data import limits
from hydra_mpi.data.formats.header import Antennas, Rows, Telescope, pair_code, pair_of
from hydra_mpi.errors import InputError
from hydra_mpi.numerics import Index, Mask, Real

#: Of the telescopes that pyuvdata knows, by lower-case name.
KNOWN_DIAMETERS_M = {"hera": 14.0, "sma": 6.0, "sza": 3.5, "ata": 6.1}
#: pyuvdata lets each component of `uvw` be this far from what the antenna positions give.
UVW_TOLERANCE_M = 1.0
#: `_project` leaves out the rotation of the phase centre's frame: up to this share of a baseline.
PROJECTION_ERROR = 0.02


class PairGeometry(NamedTuple):
    """Every array is (pair, ...), for the pair in ascending order of antennas."""

    pairs: Index
    uvw_m: Real
    #: NaN where it is not known.
    diameter_m: Real
    #: (pair, 2) where the stored `uvw` disagrees with the antenna positions: its length, and how
    #: far off it is. Else NaN.
    mismatch_m: NDArray[np.float32]

    def of(self, pairs: Index) -> "PairGeometry":
        places = self.pairs.searchsorted(pairs)
        return PairGeometry._make(column[places] for column in self)

    def joined(self, others: list["PairGeometry"]) -> "PairGeometry":
        """Add the pairs that only the others have, and the mismatches of all."""
        columns = [np.concatenate(column) for column in zip(self, *others, strict=True)]
        _, first, pair = np.unique(columns[0], return_index=True, return_inverse=True)
        joined = PairGeometry(*(column[first] for column in columns))
        wrong = np.isfinite(columns[-1][:, 0])
        joined.mismatch_m[pair[wrong]] = columns[-1][wrong]
        return joined


def find_geometry(
    instrument: Telescope, antennas: Antennas, rows: Rows, every_row: Callable[[], Rows]
) -> tuple[PairGeometry, Mask]:
    """Return the geometry, and the rows to conjugate. `every_row` reads those not selected too.

    As in pyuvdata, a file is conjugated only if all its `uvw` are ant1's position less ant2's.
    """
    pairs, first, pair = np.unique(
        pair_code(rows.ant1, rows.ant2), return_index=True, return_inverse=True
    )
    one, two = (antennas.places(ants[first]) for ants in (rows.ant1, rows.ant2))
    apart_m = antennas.positions_m[two] - antennas.positions_m[one]
    if not (np.abs(apart_m) < limits.LARGEST).all():
        raise ValueError("its antenna positions are not all finite")
    mirrored = _is_mirrored(instrument, antennas, rows) and _is_mirrored(
        instrument, antennas, every_row()
    )
    stored_m = -rows.uvw_m if mirrored else rows.uvw_m
    filled = (np.abs(stored_m) < limits.LARGEST).all(axis=1) & stored_m.any(axis=1)
    expected_m = _expected(instrument, antennas, rows)
    # Without positions that tell its antennas apart, a baseline has only its `uvw`.
    wrong = filled & expected_m.any(axis=1) & ~_agree(stored_m, expected_m, rows.projected)
    mismatch_m = np.full((len(pairs), 2), np.nan, np.float32)
    lengths = stored_m[wrong], stored_m[wrong] - expected_m[wrong]
    with np.errstate(over="ignore"):
        mismatch_m[pair[wrong]] = np.linalg.norm(lengths, axis=-1).T

    usable = (filled & ~rows.projected & ~wrong)[first] & (one != two)
    uvw_m = np.where(usable[:, None], stored_m[first], apart_m)
    uvw_m[rows.ant1[first] > rows.ant2[first]] *= -1

    diameter_m = np.full(len(pairs), KNOWN_DIAMETERS_M.get(instrument.name.lower(), np.nan))
    if antennas.diameters_m is not None:
        both_m = antennas.diameters_m[[one, two]]
        given = ((both_m < limits.LARGEST) & (both_m > 0)).all(axis=0)
        # Gaussian voltage beams multiply, so the squares of their diameters average.
        diameter_m = np.where(given, np.sqrt((both_m**2).mean(axis=0)), diameter_m)
    return PairGeometry(pairs, uvw_m, diameter_m, mismatch_m), mirrored & (rows.ant1 != rows.ant2)


def check_same_antennas(files: Iterable[tuple[PairGeometry, Path]], excluded: list[int]) -> None:
    """Refuse files in which one pair of antenna numbers stands for different baselines."""
    known: dict[int, tuple[Real, Path]] = {}
    for geometry, path in files:
        for code, vector_m in zip(geometry.pairs.tolist(), geometry.uvw_m, strict=True):
            first_m, other = known.setdefault(code, (vector_m, path))
            apart_m = np.abs(vector_m - first_m).max() if other != path else 0.0
            if apart_m > 2 * UVW_TOLERANCE_M and not set(pair_of(code)) & set(excluded):
                raise InputError(
                    f"{other} and {path} do not mean the same by antennas {list(pair_of(code))}: "
                    f"their baselines differ by {apart_m:.1f} m. Number the antennas alike, or add "
                    "one that was moved to data.exclude_antennas."
                )


def _is_mirrored(instrument: Telescope, antennas: Antennas, rows: Rows) -> bool:
    expected_m = _expected(instrument, antennas, rows)
    return bool(
        _agree(-rows.uvw_m, expected_m, rows.projected).all()
        and not _agree(rows.uvw_m, expected_m, rows.projected).all()
    )


def _expected(instrument: Telescope, antennas: Antennas, rows: Rows) -> Real:
    """Return the (row, 3) `uvw` that the antenna positions give."""
    one, two = (antennas.positions_m[antennas.places(ants)] for ants in (rows.ant1, rows.ant2))
    if rows.centre_rad is None:
        return two - one
    turned_m = _project(two - one, rows.centre_rad, rows.lst_rad, instrument.latitude_deg)
    return np.where(rows.projected[:, None], turned_m, two - one)


def _agree(stored_m: Real, expected_m: Real, projected: Mask) -> Mask:
    slack_m = UVW_TOLERANCE_M + PROJECTION_ERROR * projected * np.linalg.norm(expected_m, axis=1)
    return np.asarray((np.abs(stored_m - expected_m) <= slack_m[:, None]).all(axis=1))


def _project(enu_m: Real, centre_rad: Real, lst_rad: Real, latitude_deg: float) -> Real:
    """Return the `uvw` of (row, 3) east, north and up, towards a phase centre."""
    lat, hour_angle, dec = np.radians(latitude_deg), lst_rad - centre_rad[:, 0], centre_rad[:, 1]
    east, north, up = enu_m.T
    meridian = up * np.cos(lat) - north * np.sin(lat)
    pole = up * np.sin(lat) + north * np.cos(lat)
    towards = meridian * np.cos(hour_angle) - east * np.sin(hour_angle)
    u = meridian * np.sin(hour_angle) + east * np.cos(hour_angle)
    v = pole * np.cos(dec) - towards * np.sin(dec)
    w = pole * np.sin(dec) + towards * np.cos(dec)
    return np.stack([u, v, w], axis=-1)
