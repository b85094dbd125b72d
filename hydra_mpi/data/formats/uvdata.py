"""Every format but UVH5, through pyuvdata."""

import warnings
from collections.abc import Sequence
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hydra_mpi.data.formats.header import (
    Antennas,
    Channels,
    Cut,
    Header,
    Rows,
    StoredRows,
    Telescope,
    check_shape,
    east_north_up,
    pick_rows,
    pol_table,
)
from hydra_mpi.data.formats.measurement_set import apply_row_columns
from hydra_mpi.data.offline import offline
from hydra_mpi.data.polarisation import orientation_of_name
from hydra_mpi.data.vis_units import standard_units
from hydra_mpi.numerics import Index

#: A process keeps the last few files of up to this size whole, rather than parse them again.
KEPT_BYTES = 32 * 2**20
KEPT_FILES = 4


class Dataset(NamedTuple):
    path: Path
    file_type: str
    #: Of a measurement set.
    column: str | None
    #: A `UVData` that stands for the file.
    held: Any = None


def read_metadata(dataset: Dataset) -> Any:
    """Return a `UVData`. Only UVH5 and UVFITS keep their metadata apart from the data."""
    if dataset.held is not None:
        return dataset.held
    if dataset.file_type == "uvfits":
        _check_uvfits(dataset.path)
    if dataset.file_type in ("uvh5", "uvfits"):
        return _read(dataset, read_data=False)
    return _whole(dataset) or _read(dataset)


def read_header(dataset: Dataset, wanted: Index | None) -> Header:
    data = read_metadata(dataset)
    check_shape(dataset.path, data.Nblts, data.Nfreqs, data.Npols)
    index, pairs = pick_rows(data.ant_1_array, data.ant_2_array, wanted)
    catalog = data.phase_center_catalog
    phased = [number for number in catalog if catalog[number]["cat_type"] != "unprojected"]
    rows = Rows(
        index=index,
        ant1=data.ant_1_array[index].astype(np.intp),
        ant2=data.ant_2_array[index].astype(np.intp),
        time_jd=data.time_array[index],
        lst_rad=data.lst_array[index],
        integration_s=data.integration_time[index].astype(float),
        uvw_m=data.uvw_array[index].astype(float),
        projected=np.isin(data.phase_center_id_array[index], phased),
        centre_rad=np.stack([data.phase_center_app_ra, data.phase_center_app_dec], -1)[index],
    )
    window = np.asarray(data.flex_spw_id_array, np.intp)
    channels = Channels(
        freq_Hz=data.freq_array.astype(float),
        width_Hz=data.channel_width.astype(float),
        window=window,
        pol=pol_table(
            data.polarization_array, window, data.spw_array, data.flex_spw_polarization_array
        ),
    )
    return Header(_instrument(data), _antennas(data.telescope), channels, rows, pairs)


def read_blocks(dataset: Dataset, cuts: Sequence[Cut]) -> list[StoredRows]:
    data, held = _whole(dataset), None
    if data is None and dataset.file_type == "uvfits":  # The only one that can be read in part.
        held = np.unique(np.concatenate([cut.rows for cut in cuts]))
        data = _read(dataset, blt_inds=held)
    elif data is None:
        data = _read(dataset)

    def block(cut: Cut) -> StoredRows:
        rows = cut.rows if held is None else held.searchsorted(cut.rows)
        return StoredRows(
            data.data_array[rows, cut.channels, cut.slots].astype(complex),
            data.flag_array[rows, cut.channels, cut.slots],
            data.nsample_array[rows, cut.channels, cut.slots].astype(float),
            data.uvw_array[rows, 2].astype(float),
        )

    return [block(cut) for cut in cuts]


def _read(dataset: Dataset, **options: Any) -> Any:
    """Return a `UVData`, unchecked: the survey does its own checks, and fixes signs itself."""
    path, file_type, column, _ = dataset
    if column:
        options["data_column"] = column
    with offline(), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        from pyuvdata import UVData

        data = UVData.from_file(str(path), file_type=file_type, run_check=False, **options)
        if file_type == "ms":
            apply_row_columns(path, data)
        return data


def _whole(dataset: Dataset) -> Any:
    """Return the whole file if it is small enough to keep, else None."""
    if dataset.held is not None:
        return dataset.held
    state = state_of(dataset.path)
    return None if state[0] > KEPT_BYTES else _kept(dataset, state)


def state_of(path: Path) -> tuple[int, int]:
    """Return the bytes of a file or folder, and when it was last written."""
    parts = path.rglob("*") if path.is_dir() else [path]
    stats = [part.stat() for part in parts if part.is_file() and part.name != "table.lock"]
    return sum(stat.st_size for stat in stats), max(stat.st_mtime_ns for stat in stats)


@lru_cache(KEPT_FILES)
def _kept(dataset: Dataset, version: tuple[int, int]) -> Any:
    return _read(dataset)


def _check_uvfits(path: Path) -> None:
    """Hold the sizes that the header declares against the limits and the file's length."""
    from astropy.io import fits

    with path.open("rb") as file:
        header = fits.Header.fromfile(file)
    if not header.get("GROUPS"):
        raise ValueError("it is FITS, but has not the random groups of UVFITS")
    _, pols, *rest = (header[f"NAXIS{axis}"] for axis in range(2, header["NAXIS"] + 1))
    channels = int(np.prod(rest, dtype=object))
    check_shape(path, header["GCOUNT"], channels, pols)
    values = header["GCOUNT"] * (header["PCOUNT"] + 3 * pols * channels)
    if path.stat().st_size < values * abs(header["BITPIX"]) // 8:
        raise ValueError("it is truncated: its header declares more data than it holds")


def _antennas(telescope: Any) -> Antennas:
    latitude_deg, longitude_deg, _ = telescope.location_lat_lon_alt_degrees
    diameters_m = telescope.antenna_diameters
    return Antennas(
        np.asarray(telescope.antenna_numbers, np.intp),
        east_north_up(telescope.antenna_positions, latitude_deg, longitude_deg),
        None if diameters_m is None else np.asarray(diameters_m, float),
    )


def _instrument(data: Any) -> Telescope:
    return Telescope(
        name=data.telescope.name,
        latitude_deg=float(data.telescope.location_lat_lon_alt_degrees[0]),
        x_orientation=orientation_of_name(data.telescope.get_x_orientation_from_feeds()),
        vis_units=standard_units(data.vis_units),
        pol_convention=data.pol_convention,
    )
