"""A small coupled array in plain NumPy, which shares no code with the package."""

from dataclasses import dataclass

import numpy as np
from astropy.coordinates import EarthLocation
from pyuvdata import Telescope, UVData
from pyuvdata.utils import ECEF_from_ENU
from scipy.signal.windows import dpss

from hydra_mpi.data.offline import offline

LIGHT, LATITUDE = 299_792_458.0, np.radians(-30.7)
FREQ_HZ = 150e6 + 4e5 * np.arange(32)
TIME_S = 160.0 * np.arange(40)
POSITIONS = np.array([[14.6 * (x + y / 2), 12.644 * y, 0] for y in (0, 1) for x in range(4)])
SWELL = 1 + 0.2 * np.sin(TIME_S / 2500)
NOISE = 0.03


def normal(rng, *shape):
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)


def sky(rng, fluxes):
    """Return (time, channel, antenna, antenna) for sources of (source, channel) fluxes."""
    hour = rng.uniform(-1.2, 0.8, len(fluxes)) + 7.292e-5 * TIME_S[:, None]
    dec = LATITUDE + rng.uniform(-1, 1, len(fluxes))
    east = -np.cos(dec) * np.sin(hour)
    north = np.sin(dec) * np.cos(LATITUDE) - np.cos(dec) * np.cos(hour) * np.sin(LATITUDE)
    beam = 0.02 + np.exp(-(east**2 + north**2) / 0.03)
    path_m = POSITIONS[:, 0, None] * east[:, None] + POSITIONS[:, 1, None] * north[:, None]
    field = np.exp(-2j * np.pi * FREQ_HZ[:, None, None] * path_m[:, None] / LIGHT)
    return (field * (beam[:, None] * fluxes.T)[:, :, None]) @ field.conj().mT


@dataclass
class Array:
    """Each is (time, channel, feed, feed), and the coupling (channel, feed, feed)."""

    clean: np.ndarray
    noise: np.ndarray
    coupling: np.ndarray
    feeds: int

    @classmethod
    def draw(cls, seed=0, feeds=1, sign=1):
        rng, size = np.random.default_rng(seed), len(POSITIONS) * feeds
        clean = np.kron(
            sky(rng, rng.exponential(5, (150, 1)) * np.ones(32)), (1 + np.eye(feeds)) / 2
        )
        clean[..., range(size), range(size)] = 3000 * SWELL[:, None, None]
        noise = np.triu(NOISE * normal(rng, *clean.shape), 1)
        places = np.repeat(POSITIONS, feeds, axis=0)
        apart_m = np.linalg.norm(places[:, None] - places, axis=-1)
        late_s = apart_m / LIGHT + rng.uniform(0, 400e-9, (6, size, size))
        turns = np.exp(sign * 2j * np.pi * FREQ_HZ[:, None, None, None] * late_s)
        echoes = np.sum(normal(rng, *late_s.shape) * turns, axis=1) / np.sqrt(6)
        coupling = 0.01 * 14.6 * echoes / np.where(apart_m, apart_m, np.inf)
        return cls(clean, noise + noise.conj().mT, coupling, feeds)

    def observed(self, added=0):
        mixing = np.eye(self.coupling.shape[1]) + self.coupling
        return mixing @ (self.clean + added) @ mixing.conj().mT + self.noise

    def uvdata(self, vis=None, flagged=0.0, pairs=None, day=0):
        vis, count = self.observed() if vis is None else vis, len(POSITIONS)
        pairs = np.transpose(np.triu_indices(count)) if pairs is None else np.array(pairs)
        products = [(0, 0), (1, 1), (0, 1), (1, 0)][: self.feeds**2]
        ends = self.feeds * pairs.T
        data = np.stack([vis[..., ends[0] + a, ends[1] + b] for a, b in products], axis=-1)
        data = data.transpose(2, 0, 1, 3).copy()
        is_auto = pairs[:, 0] == pairs[:, 1]
        data[is_auto, ..., :2] = data[is_auto, ..., :2].real
        flags = np.random.default_rng(1).random(data.shape) < flagged
        flags[:, :, 20] = flagged > 0
        data[flags] = 1e6
        site = EarthLocation.from_geodetic(21.4, np.degrees(LATITUDE), 1000)
        centre = np.array([axis.to_value("m") for axis in site.geocentric])
        rows = (-1, *data.shape[2:])
        with offline():
            telescope = Telescope.new(
                name="test",
                instrument="test",
                location=site,
                antenna_positions=dict(
                    enumerate(ECEF_from_ENU(POSITIONS, center_loc=site) - centre)
                ),
                antenna_diameters=np.full(count, 14.0),
                x_orientation="east",
                feeds=["x", "y"],
                mount_type="fixed",
                update_from_known=False,
            )
            return UVData.new(
                freq_array=FREQ_HZ,
                polarization_array=["xx", "yy", "xy", "yx"][: len(products)],
                times=np.tile(2458116.3 + (TIME_S + day * 86164.0905) / 86400, len(pairs)),
                antpairs=np.repeat(pairs, len(TIME_S), axis=0),
                do_blt_outer=False,
                telescope=telescope,
                update_telescope_from_known=False,
                integration_time=160.0,
                data_array=data.reshape(rows),
                flag_array=flags.reshape(rows),
                nsample_array=np.ones(data.shape).reshape(rows),
                vis_units="Jy",
                pol_convention="avg",
            )


def beyond_foregrounds(values, seen=None):
    """Return (time, channel) values less delays under 150 ns and what follows the autos."""
    smooth = dpss(32, 150e-9 * 4e5 * 32, 8).T
    slow = np.column_stack([np.ones(len(SWELL)), SWELL])
    if seen is None or seen.all():
        values = values - values @ smooth @ smooth.T
        return values - slow @ np.linalg.lstsq(slow, values)[0]
    design = np.hstack([np.kron(np.eye(len(SWELL)), smooth), np.kron(slow, np.eye(32))])
    design, left = design[seen.ravel()], np.zeros(values.shape, complex)
    normal_matrix = design.T @ design + 1e-10 * np.eye(design.shape[1])
    left[seen] = values[seen] - design @ np.linalg.solve(normal_matrix, design.T @ values[seen])
    return left
