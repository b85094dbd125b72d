"""UVH5 files of whole arrays, written with h5py alone because pyuvdata would take too long."""

from pathlib import Path

import h5py
import numpy as np


def write_array(path, antennas, times, channels, first_time=0, filled=True, **storage):
    """Write every pair, in the correlator's order. Unless `filled`, the data take no space."""
    one, two = np.triu_indices(antennas)
    step = first_time + np.repeat(np.arange(times), len(one))
    ant1, ant2 = np.tile(one, times), np.tile(two, times)
    east_m = 15.0 * np.arange(antennas)
    header = {
        "latitude": -30.7,
        "longitude": 0.0,
        "altitude": 1000.0,
        "telescope_name": np.bytes_("Line"),
        "antenna_numbers": np.arange(antennas),
        "antenna_positions": np.outer(east_m, [0, 1, 0]),
        "ant_1_array": ant1,
        "ant_2_array": ant2,
        "uvw_array": np.outer(east_m[ant2] - east_m[ant1], [1, 0, 0]),
        "time_array": 2459000.25 + 10 / 86400 * step,
        "lst_array": 1 + 10 * 7.2921e-5 * step,
        "integration_time": np.full(len(step), 10.0),
        "freq_array": 150e6 + 1e5 * np.arange(channels),
        "channel_width": np.full(channels, 1e5),
        "polarization_array": [1],
    }
    shape = len(step), channels, 1
    with h5py.File(path, "w") as file:
        for name, value in header.items():
            file[f"Header/{name}"] = value
        data = file.create_group("Data")
        vis = data.create_dataset("visdata", shape, "c8", **storage)
        data.create_dataset("flags", shape, bool, compression="lzf")
        data.create_dataset("nsamples", shape, "f4", compression="lzf", fillvalue=1)
        if filled:
            values = np.random.default_rng(0).standard_normal((*shape, 2), "f4").view("c8")[..., 0]
            values[ant1 == ant2] = 1000
            vis[...] = values
            data["flags"][...], data["nsamples"][...] = np.zeros(shape, bool), np.ones(shape)
    return path


def bytes_read():
    """What this process has asked the kernel for so far, cached or not."""
    return int(Path("/proc/self/io").read_text().split()[1])
