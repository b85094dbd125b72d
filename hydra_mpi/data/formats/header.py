"""What every format's reader returns: a file's metadata, and some of its rows."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hydra_mpi.data import limits
from hydra_mpi.data.polarisation import NAMES
from hydra_mpi.errors import InputError
from hydra_mpi.numerics import Complex, Index, Mask, Real


@dataclass(frozen=True, kw_only=True)
class Telescope:
    """The telescope, and what its numbers mean."""

    name: str
    latitude_deg: float
    #: Where the x feed points: "east" or "north".
    x_orientation: str | None
    vis_units: str
    pol_convention: str | None


class Antennas(NamedTuple):
    #: (antenna,) in the file's order.
    numbers: Index
    #: (antenna, 3) east, north and up.
    positions_m: Real
    #: (antenna,)
    diameters_m: Real | None

    def places(self, numbers: Index) -> Index:
        order = np.argsort(self.numbers)
        places = order[self.numbers.searchsorted(numbers, sorter=order).clip(max=len(order) - 1)]
        unknown = numbers[self.numbers[places] != numbers]
        if len(unknown):
            raise ValueError(f"it has data of antenna {unknown[0]}, but not its position")
        return places


@dataclass(frozen=True, kw_only=True)
class Channels:
    """A file's channels, in its own order."""

    freq_Hz: Real
    width_Hz: Real
    window: Index
    #: (channel, slot) the polarisation number in each slot of the data's last axis.
    pol: Index
    #: The data are stored as (row, slot, channel), as HERA's correlator wrote them.
    transposed: bool = False


@dataclass(frozen=True, kw_only=True)
class Rows:
    """The metadata of some rows of a file. Every array is (row, ...)."""

    #: Ascending positions in the file.
    index: Index
    ant1: Index
    ant2: Index
    time_jd: Real
    lst_rad: Real
    integration_s: Real
    uvw_m: Real
    projected: Mask
    #: (row, 2) right ascension and declination of the phase centre, if any row is projected.
    centre_rad: Real | None


class Header(NamedTuple):
    instrument: Telescope
    antennas: Antennas
    channels: Channels
    rows: Rows
    #: (pair,) the codes of all antenna pairs in the file, wanted or not.
    pairs: Index


class StoredRows(NamedTuple):
    """Data as stored, each (row, channel, slot)."""

    vis: Complex
    flags: Mask
    nsamples: Real
    #: (row,) the `w` of `uvw`, where it was asked for.
    w_m: Real | None


class Cut(NamedTuple):
    """The part of a file to read as a `StoredRows`."""

    #: Ascending.
    rows: Index
    channels: slice
    slots: slice
    with_w: bool
    transposed: bool
    #: Without this, only the flags and nsamples need be right.
    with_vis: bool = True


def pair_code(ant1: Any, ant2: Any) -> Any:
    """One integer for two antennas, whichever comes first. Codes sort as the pairs do."""
    return np.minimum(ant1, ant2).astype(np.int64) << 32 | np.maximum(ant1, ant2)


def pair_of(code: int) -> tuple[int, int]:
    return int(code) >> 32, int(code) & 0xFFFFFFFF


def pick_rows(ant1: Index, ant2: Index, wanted: Index | None) -> tuple[Index, Index]:
    """Return the rows of the wanted pairs (None for all), and the codes of all pairs."""
    if min(ant1.min(), ant2.min()) < 0 or max(ant1.max(), ant2.max()) >= 2**31:
        raise ValueError("its antenna numbers are out of range")
    codes = pair_code(ant1, ant2)
    rows = np.arange(len(codes)) if wanted is None else np.flatnonzero(np.isin(codes, wanted))
    return rows, np.unique(codes)


def check_shape(path: Path, rows: int, channels: int, pols: int) -> None:
    advice = "Split the file."
    limits.check(path, rows, "rows", limits.ROWS_IN_FILE, advice)
    limits.check(path, channels, "channels", limits.CHANNELS_IN_FILE, advice)
    limits.check(path, pols, "polarisations", limits.POLARISATIONS, advice)
    if not rows * channels * pols:
        raise ValueError("it holds no visibilities")


def check_numbers(instrument: Telescope, channels: Channels) -> None:
    if not abs(instrument.latitude_deg) <= 90:
        raise ValueError(f"its latitude is {instrument.latitude_deg} degrees")
    if not ((channels.freq_Hz > 1 / limits.LARGEST) & (channels.freq_Hz < limits.LARGEST)).all():
        raise ValueError("its frequencies are not all finite and positive")
    widths_Hz = np.abs(channels.width_Hz)
    if not ((widths_Hz > 1 / limits.LARGEST) & (widths_Hz < limits.LARGEST)).all():
        raise ValueError("its channel widths are zero or not finite")
    if not np.isin(channels.pol, list(NAMES)).any():
        raise ValueError(f"its polarisations are numbered {np.unique(channels.pol)}, as none is")
    if instrument.pol_convention not in (None, "sum", "avg"):
        raise ValueError(f"its pol_convention is {instrument.pol_convention!r}, not sum or avg")


def east_north_up(offsets_m: Real, latitude_deg: float, longitude_deg: float) -> Real:
    """Rotate (antenna, 3) Earth-centred offsets into the local frame."""
    lat, lon = np.radians([latitude_deg, longitude_deg])
    east = [-np.sin(lon), np.cos(lon), 0]
    up = [np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
    return offsets_m @ np.array([east, np.cross(up, east), up]).T


def pol_table(pols: Index, window: Index, windows: Index, flexible: NDArray[Any] | None) -> Index:
    """Return `Channels.pol`. With `flexible`, each spectral window has one of its own."""
    if flexible is None:
        return np.broadcast_to(pols, (len(window), len(pols)))
    by_window = dict(zip(windows.tolist(), flexible.tolist(), strict=True))
    return np.array([[by_window[number]] for number in window.tolist()])


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn whatever a damaged file makes a library raise into one message."""
    try:
        with np.errstate(all="ignore"):  # Numbers that are not finite are refused where they count.
            yield
    except InputError:
        raise
    except MemoryError:
        raise InputError(
            f"{path}: too large for the memory of this process. Split the file, or select "
            "fewer baselines with data.baselines."
        ) from None
    except Exception as error:
        cause = " ".join(str(error).split())[:300].rstrip(".") or type(error).__name__
        raise InputError(f"{path}: cannot be read: {cause}. {_advice(error)}") from error


def _advice(error: Exception) -> str:
    if isinstance(error, ImportError):
        return "Install the package that it needs, or convert it to UVH5 where that is installed."
    if isinstance(error, PermissionError):
        return "Check its permissions, and those of its folders."
    if isinstance(error, FileNotFoundError):
        return "Put back what is missing, or leave it out."
    if isinstance(error, NotImplementedError):
        return "Convert it to UVH5, or leave it out."
    return "Copy or write the file again, or leave it out."
