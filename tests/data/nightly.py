"""Small UVH5 files of a line of antennas on any nights, written with h5py alone for speed."""

import h5py
import numpy as np

SIDEREAL_DAY = 0.9972695663
SIDEREAL_RAD_PER_S = 7.292115855e-5
#: At longitude 0, the LST is 0 h at this time, near midnight.
FIRST_NIGHT, ZERO_LST_JD = 2459114, 2459114.4972
STEP_S = 20.0
SPACING_M = 14.6


def times(night, count=16, first=0.0):
    """Return the Julian dates of a night, counted from 0, from `first` steps after 0 h LST."""
    return ZERO_LST_JD + night * SIDEREAL_DAY + (first + np.arange(count)) * STEP_S / 86400


def write(path, time_jd, pairs=((0, 1), (1, 2), (0, 2)), channels=24, pols=(-5,), **header):
    """Smooth foregrounds, and noise of variance 1 that the date, pair and polarisation decide."""
    time_jd = np.hstack(time_jd)
    ant1, ant2 = np.repeat(pairs, len(time_jd), axis=0).T
    row_jd = np.tile(time_jd, len(pairs))
    lst_rad = (row_jd - ZERO_LST_JD) * 86400 * SIDEREAL_RAD_PER_S % (2 * np.pi)
    antennas = np.arange(np.max(pairs) + 1)
    values = {
        "latitude": -30.7,
        "longitude": 0.0,
        "altitude": 1000.0,
        "telescope_name": np.bytes_("Line"),
        "vis_units": np.bytes_("Jy"),
        "pol_convention": np.bytes_("avg"),
        "x_orientation": np.bytes_("east"),
        "antenna_numbers": antennas,
        "antenna_positions": np.outer(SPACING_M * antennas, [0, 1, 0]),
        "antenna_diameters": np.full(len(antennas), 14.0),
        "ant_1_array": ant1,
        "ant_2_array": ant2,
        "uvw_array": np.outer(SPACING_M * (ant2 - ant1), [1, 0, 0]),
        "time_array": row_jd,
        "lst_array": lst_rad,
        "integration_time": np.full(len(row_jd), STEP_S),
        "freq_array": 150e6 + 2e5 * np.arange(channels),
        "channel_width": np.full(channels, 2e5),
        "polarization_array": list(pols),
    }
    rows = zip(ant1, ant2, row_jd, strict=True)
    vis = np.array([[_spectrum(*row, pol, channels) for pol in pols] for row in rows])
    with h5py.File(path, "w") as file:
        for name, value in (values | header).items():
            file[f"Header/{name}"] = value
        vis = file["Data/visdata"] = vis.transpose(0, 2, 1)
        file["Data/flags"] = np.zeros(vis.shape, bool)
        file["Data/nsamples"] = np.ones(vis.shape, "f4")
    return path


def _spectrum(ant1, ant2, time_jd, pol, channels):
    slope = np.linspace(0, 1, channels)
    if ant1 == ant2:
        return 2000 * (0.9 + 0.2 * slope) + 0j
    rng = np.random.default_rng([*sorted((ant1, ant2)), round(time_jd * 86400), abs(pol)])
    noise = rng.normal(size=(channels, 2)) @ [1, 1j] / np.sqrt(2)
    vis = 100 * np.exp(0.3j * abs(ant2 - ant1) * slope) + noise
    return vis if ant1 < ant2 else vis.conj()
