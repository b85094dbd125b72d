"""Flags from pyuvdata's UVFlag files, matched to a baseline by antennas, date and frequency."""

from collections.abc import Collection, Sequence
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np

from hydra_mpi.data import limits
from hydra_mpi.data.baseline import Layout
from hydra_mpi.data.formats import uvh5
from hydra_mpi.data.formats.header import reading
from hydra_mpi.data.index.times import DAY_S
from hydra_mpi.data.polarisation import FEEDS, swapped
from hydra_mpi.errors import InputError
from hydra_mpi.numerics import Index, Mask, Real

#: Integrations this close are the same, as are channels this share of a spacing apart.
SAME_TIME_S, SAME_CHANNEL = 0.5, 0.05


class _Header(NamedTuple):
    #: `baseline`, `antenna` or `waterfall`.
    kind: str
    #: Of each row if the kind is `baseline`, and else of each time.
    time_jd: Real
    freq_Hz: Real
    pols: Index
    #: (row, 2) for `baseline`, (antenna,) for `antenna`, and else empty.
    antennas: Index


def read_flags(paths: Sequence[Path], layout: Layout, pols: Collection[int]) -> tuple[Mask, Mask]:
    """Return the (time, channel) samples that any file flags, and those that any file covers."""
    flags, covered = np.zeros(layout.shape, bool), np.zeros(layout.shape, bool)
    assert layout.time_jd is not None
    for path in paths:
        with reading(path):
            header = _header(path, path.stat().st_mtime_ns)
            spacing_Hz = SAME_CHANNEL * layout.channel_spacing_Hz
            channels, stored_channels = _match(layout.freq_Hz, header.freq_Hz, spacing_Hz)
            for time_jd, values in _waterfalls(path, header, layout, pols):
                times, stored_times = _match(layout.time_jd, time_jd, SAME_TIME_S / DAY_S)
                flags[np.ix_(times, channels)] |= values[np.ix_(stored_times, stored_channels)]
                covered[np.ix_(times, channels)] = True
    return flags, covered


def _match(wanted: Real, stored: Real, tolerance: float) -> tuple[Index, Index]:
    """Return the places of the wanted values that are stored, and where they are stored."""
    order = np.argsort(stored)
    middles = (stored[order][1:] + stored[order][:-1]) / 2
    nearest = order[middles.searchsorted(wanted)]
    found = np.flatnonzero(np.abs(stored[nearest] - wanted) <= tolerance)
    return found, nearest[found]


def _waterfalls(
    path: Path, header: _Header, layout: Layout, pols: Collection[int]
) -> list[tuple[Real, Mask]]:
    """Return the dates and (time, channel) flags of every part of a file that applies."""
    assert layout.time_jd is not None
    if not len(_match(layout.time_jd, header.time_jd, SAME_TIME_S / DAY_S)[0]):
        return []
    pair, found = layout.key[:2], []
    with uvh5.open_file(path) as file:
        stored = file["Data/flag_array"]
        uvh5.load_filters([stored], path)
        if header.kind == "waterfall":
            return [(header.time_jd, _any_pol(stored[()], header.pols, pols))]
        if header.kind == "antenna":
            for side, antenna in enumerate(pair):
                feeds = [FEEDS.get(pol, (pol, pol))[side] for pol in pols]
                for place in np.flatnonzero(header.antennas == antenna):
                    values = stored[place].reshape(stored.shape[-3:]).swapaxes(0, 1)
                    found.append((header.time_jd, _any_pol(values, header.pols, feeds)))
            return found
        for antennas, numbers in (pair, pols), (pair[::-1], [swapped(pol) for pol in pols]):
            rows = np.flatnonzero((header.antennas == antennas).all(axis=1))
            if len(rows):
                values = uvh5.take(stored, rows).reshape(len(rows), *stored.shape[-2:])
                found.append((header.time_jd[rows], _any_pol(values, header.pols, numbers)))
    return found


def _any_pol(values: Mask, stored: Index, wanted: Collection[int]) -> Mask:
    """Join the wanted polarisations of the last axis, or all if the file has none of them."""
    slots = np.isin(stored, list(wanted))
    return np.asarray(values[..., slots if slots.any() else slice(None)].any(axis=-1))


@lru_cache(4096)
def _header(path: Path, version: int) -> _Header:
    if not h5py.is_hdf5(path):
        raise InputError(f"`data.flags`: {path} is neither .npy nor UVFlag. Give one of those.")
    with uvh5.open_file(path) as file:
        kind = uvh5.text(file["Header"], "type") if "Header" in file else None
        if kind not in ("baseline", "antenna", "waterfall"):
            raise InputError(f"`data.flags`: {path} is HDF5, but not UVFlag. Give a UVFlag file.")
        if "Data/flag_array" not in file:
            raise InputError(
                f"`data.flags`: {path} holds metrics, not flags. Convert it with UVFlag.to_flag."
            )

        def read(name: str) -> Real:
            dataset = uvh5.checked(file["Header"], name)
            limits.check(path, dataset.size, "values", limits.ROWS_IN_FILE, "Split the file.")
            return np.ravel(dataset[()])

        names = {"baseline": ("ant_1_array", "ant_2_array"), "antenna": ("ant_array",)}
        antennas = np.array([read(name) for name in names.get(kind, ())], np.intp).T
        time_jd, freq_Hz, pols = (
            read(f"{name}_array") for name in ("time", "freq", "polarization")
        )
        shape: tuple[int, ...] = (len(time_jd), len(freq_Hz), len(pols))
        if kind == "antenna":
            antennas, shape = antennas[:, 0], (len(antennas), shape[1], shape[0], shape[2])
        uvh5.checked(file["Data"], "flag_array", shape, (shape[0], 1, *shape[1:]))
        return _Header(kind, time_jd, freq_Hz, pols.astype(np.intp), antennas)
