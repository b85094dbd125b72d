"""UVH5 through h5py alone.

pyuvdata takes seconds to import, parses the whole header on every read, and computes sidereal
times to check them. Ranks cannot afford that for each task, so this reads the format directly.
"""

import json
from collections.abc import Sequence
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from hydra_mpi.data import limits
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
from hydra_mpi.data.offline import offline
from hydra_mpi.data.polarisation import orientation_of_feeds, orientation_of_name
from hydra_mpi.data.vis_units import standard_units
from hydra_mpi.errors import InputError
from hydra_mpi.numerics import Index, Mask, Real

_DATA = ("visdata", "flags", "nsamples")
_MAX_TEXT_BYTES = 2**16


def read_header(path: Path, wanted: Index | None) -> Header:
    """Read the metadata, and of the rows only those of the wanted pairs."""
    with open_file(path) as file:
        if "Header" not in file or "Data" not in file:
            raise ValueError("it is HDF5, but has not the Header and Data groups of UVH5")
        count, channels, slots = _shape(file["Data"])
        header = file["Header"]
        transposed = channels != slots and (slots, channels) == tuple(
            checked(header, name).size for name in ("freq_array", "polarization_array")
        )
        if transposed:
            channels, slots = slots, channels
        check_shape(path, count, channels, slots)
        load_filters([file["Data"][name] for name in _DATA], path)
        ant1, ant2 = (_integers(header, f"ant_{i}_array", (count,)) for i in (1, 2))
        index, pairs = pick_rows(ant1, ant2, wanted)
        time_jd = _column(header, "time_array", count, index)
        projected = _projected(header, count, index)
        rows = Rows(
            index=index,
            ant1=ant1[index],
            ant2=ant2[index],
            time_jd=time_jd,
            lst_rad=_lsts(header, count, index, time_jd),
            integration_s=_column(header, "integration_time", count, index),
            uvw_m=take(checked(header, "uvw_array", (count, 3)), index).astype(float),
            projected=projected,
            centre_rad=_centres(header, count, index) if projected.any() else None,
        )
        antennas = _antennas(header, path)
        instrument = _instrument(header, len(antennas.numbers))
        table = _channels(header, channels, slots, transposed)
        return Header(instrument, antennas, table, rows, pairs)


def read_blocks(path: Path, cuts: Sequence[Cut]) -> list[StoredRows]:
    """Read no more of the file than HDF5 must."""
    with open_file(path) as file:
        datasets = [file[f"Data/{name}"] for name in _DATA]
        load_filters(datasets, path)
        return [_block(file, datasets, cut) for cut in cuts]


def _block(file: h5py.File, datasets: list[h5py.Dataset], cut: Cut) -> StoredRows:
    axes = (cut.slots, cut.channels) if cut.transposed else (cut.channels, cut.slots)
    where = (0, *axes) if datasets[0].ndim == 4 else axes
    parts = [take(dataset, cut.rows, *where) for dataset in datasets[not cut.with_vis :]]
    parts = [part.swapaxes(1, 2) if cut.transposed else part for part in parts]
    stored, (flags, nsamples) = parts[0], parts[-2:]
    w_m = take(file["Header/uvw_array"], cut.rows, 2).astype(float) if cut.with_w else None
    vis = np.empty(stored.shape, complex)
    with np.errstate(invalid="ignore"):  # Signalling NaNs under flags.
        if stored.dtype.names:
            vis.real, vis.imag = stored["r"], stored["i"]
        else:
            vis[...] = stored
        return StoredRows(vis, flags.astype(bool), nsamples.astype(float), w_m)


def open_file(path: Path) -> h5py.File:
    # HDF5 reads whole chunks into its cache, and else 64 kB around each row. Here neighbouring
    # rows belong to other baselines.
    access = h5py.h5p.create(h5py.h5p.FILE_ACCESS)
    access.set_cache(0, 1, 0, 1.0)
    access.set_sieve_buf_size(4096)
    try:
        return h5py.File(h5py.h5f.open(bytes(path), h5py.h5f.ACC_RDONLY, access))
    except OSError:  # Lustre and NFS often refuse HDF5's locks.
        access.set_file_locking(False, False)
        return h5py.File(h5py.h5f.open(bytes(path), h5py.h5f.ACC_RDONLY, access))


def load_filters(datasets: list[h5py.Dataset], path: Path) -> None:
    """Some correlators compress with bitshuffle, which h5py has only through a plugin."""
    for storage in (dataset.id.get_create_plist() for dataset in datasets):
        for number in (storage.get_filter(place)[0] for place in range(storage.get_nfilters())):
            if not h5py.h5z.filter_avail(number):
                with suppress(ImportError):
                    import_module("hdf5plugin")
            if not h5py.h5z.filter_avail(number):
                raise InputError(
                    f"{path}: compressed with the HDF5 filter {number}, which is not installed. "
                    "Try `pip install hdf5plugin`."
                )


def take(dataset: h5py.Dataset, rows: Index, *rest: int | slice) -> NDArray[Any]:
    if not len(rows):
        return dataset[(slice(0, 0), *rest)]
    steps = np.diff(rows)
    if len(rows) == 1 or steps.min() == steps.max():
        return dataset[(slice(rows[0], rows[-1] + 1, steps[0] if len(steps) else 1), *rest)]
    # HDF5's time to join a list of rows into one selection grows faster than the list.
    batches = np.array_split(rows, -(-len(rows) // 256))
    if dataset.ndim <= 2 and len(rows) * 200 > len(dataset):
        return dataset[(slice(rows[0], rows[-1] + 1), *rest)][rows - rows[0]]
    return np.concatenate([dataset[(batch, *rest)] for batch in batches])


def _shape(data: h5py.Group) -> tuple[int, int, int]:
    shape = checked(data, "visdata").shape
    for name in _DATA:
        checked(data, name, shape)
    dtype = data["visdata"].dtype
    if dtype.kind != "c" and dtype.names != ("r", "i"):
        raise ValueError(f"Data/visdata holds {dtype}, not complex numbers")
    if len(shape) == 4 and shape[1] == 1:  # Before version 1.0, an axis for spectral windows.
        shape = (shape[0], *shape[2:])
    if len(shape) != 3:
        raise ValueError(f"Data/visdata has shape {shape}, not (rows, channels, polarisations)")
    return shape


def checked(group: h5py.Group, name: str, *shapes: tuple[int, ...]) -> h5py.Dataset:
    """Return a dataset whose declared shape is one of those expected."""
    dataset, where = group.get(name), f"{group.name[1:]}/{name}"
    if not isinstance(dataset, h5py.Dataset) or dataset.shape is None:
        raise ValueError(f"{where} is missing")
    if shapes and dataset.shape not in shapes:
        raise ValueError(f"{where} has shape {dataset.shape}, where {shapes[0]} is expected")
    if dataset.dtype.kind in "cV" and name != "visdata":
        raise ValueError(f"{where} holds {dataset.dtype}, not real numbers")
    if dataset.dtype.itemsize > (_MAX_TEXT_BYTES if dataset.shape == () else 256):
        raise ValueError(f"{where} has values of {dataset.dtype.itemsize} bytes")
    if (
        shapes
        and where.startswith("Header")
        and not (dataset.id.get_storage_size() or dataset.is_virtual)
    ):
        raise ValueError(f"{where} was never written")
    return dataset


def _array(header: h5py.Group, name: str, *shapes: tuple[int, ...]) -> NDArray[Any]:
    return np.asarray(checked(header, name, *shapes)[()])


def _integers(header: h5py.Group, name: str, *shapes: tuple[int, ...]) -> Index:
    values = _array(header, name, *shapes)
    whole = values.astype(np.intp)
    if values.dtype.kind == "f" and (whole != values).any():
        raise ValueError(f"Header/{name} holds other values than whole numbers")
    return whole


def _column(header: h5py.Group, name: str, count: int, rows: Index) -> Real:
    dataset = checked(header, name, (count,), ())
    return (take(dataset, rows) if dataset.shape else np.full(len(rows), dataset[()])).astype(float)


def _number(header: h5py.Group, name: str) -> float:
    return float(_array(header, name, (), (1,)).item())


def text(group: h5py.Group, name: str) -> str | None:
    if name not in group or group[name].shape is None or group[name].dtype.kind not in "SO":
        return None
    return bytes(_array(group, name, (), (1,)).item()).decode(errors="replace").strip("\0 ")


def _lsts(header: h5py.Group, count: int, rows: Index, time_jd: Real) -> Real:
    if "lst_array" in header:
        lst_rad = _column(header, "lst_array", count, rows)
        unfilled = len(rows) and not lst_rad.any() and np.ptp(time_jd) > 0
        if not unfilled:
            return lst_rad
    if not len(rows):
        return time_jd
    from pyuvdata.utils import get_lst_for_time

    site = {name: _number(header, name) for name in ("latitude", "longitude", "altitude")}
    with offline():
        return get_lst_for_time(time_jd, **site)


def _projected(header: h5py.Group, count: int, rows: Index) -> Mask:
    if "phase_center_catalog" not in header:
        return np.full(len(rows), text(header, "phase_type") == "phased")
    catalog = header["phase_center_catalog"]
    kinds = {}
    for name, entry in catalog.items():
        if isinstance(entry, h5py.Group):
            kinds[int(name)] = text(entry, "cat_type")
        else:  # Before version 1.1, a JSON text for each centre.
            fields = json.loads(text(catalog, name) or "")
            kinds[fields["cat_id"]] = fields["cat_type"]
    phased = [number for number, kind in kinds.items() if kind not in ("unprojected", "unphased")]
    if len(phased) in (0, len(kinds)):
        return np.full(len(rows), bool(phased))
    return np.isin(_column(header, "phase_center_id_array", count, rows), phased)


def _centres(header: h5py.Group, count: int, rows: Index) -> Real:
    prefix = "phase_center_app_" if "phase_center_app_ra" in header else "phase_center_"
    return np.stack([_column(header, prefix + axis, count, rows) for axis in ("ra", "dec")], -1)


def _channels(header: h5py.Group, count: int, slots: int, transposed: bool) -> Channels:
    shapes = (count,), (1, count)
    window = np.zeros(count, np.intp)
    if "flex_spw_id_array" in header:
        window = _integers(header, "flex_spw_id_array", (count,))
    windows, flexible = window[:1], None
    if "flex_spw_polarization_array" in header:
        shape = (int(min(_number(header, "Nspws"), count)),)
        windows = _integers(header, "spw_array", shape)
        flexible = _integers(header, "flex_spw_polarization_array", shape)
        if slots > 1:
            raise ValueError("it has a polarisation for each window, but several in its data")
    pols = _integers(header, "polarization_array", (slots,))
    width_Hz = _array(header, "channel_width", *shapes, (), (1,)).astype(float).ravel()
    return Channels(
        freq_Hz=_array(header, "freq_array", *shapes).astype(float).ravel(),
        width_Hz=np.broadcast_to(width_Hz, count),
        window=window,
        pol=pol_table(pols, window, windows, flexible),
        transposed=transposed,
    )


def _antennas(header: h5py.Group, path: Path) -> Antennas:
    count = checked(header, "antenna_numbers").size
    limits.check(path, count, "antennas", limits.ANTENNAS, "List only those that observed.")
    offsets_m = _array(header, "antenna_positions", (count, 3)).astype(float)
    diameters_m = None
    if "antenna_diameters" in header:
        stored = _array(header, "antenna_diameters", (count,), ())
        diameters_m = np.broadcast_to(stored.astype(float), count)
    return Antennas(
        _integers(header, "antenna_numbers", (count,)),
        east_north_up(offsets_m, _number(header, "latitude"), _number(header, "longitude")),
        diameters_m,
    )


def _instrument(header: h5py.Group, antennas: int) -> Telescope:
    if "feed_array" in header and "feed_angle" in header:
        feeds = _array(header, "feed_array", (antennas, 2), (antennas, 1)).astype("S").astype(str)
        x_orientation = orientation_of_feeds(feeds, _array(header, "feed_angle", feeds.shape))
    else:
        x_orientation = orientation_of_name(text(header, "x_orientation"))
    return Telescope(
        name=text(header, "telescope_name") or "",
        latitude_deg=_number(header, "latitude"),
        x_orientation=x_orientation,
        vis_units=standard_units(text(header, "vis_units")),
        pol_convention=text(header, "pol_convention"),
    )
