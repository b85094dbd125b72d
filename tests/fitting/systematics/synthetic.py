"""Small baselines made without the package's own modes or time kernel."""

import numpy as np
from scipy.signal.windows import dpss

from hydra_mpi.data.baseline import Baseline, Key

#: 48 channels of 200 kHz, and 24 times of 100 s.
BIN_NS, BIN_MHZ = 1e9 / (48 * 2e5), 1e3 / (24 * 100)
FREQ_HZ = 150e6 + 2e5 * np.arange(48)
TIME_S = 100.0 * np.arange(24)
BASIS = dpss(48, 1.2, 9).T + 0j


def normal(rng, *shape):
    return rng.normal(size=(*shape, 2)) @ [1, 1j] / np.sqrt(2)


def tone(amplitude, delay_ns, fringe_rate_mHz=0.0, time_s=TIME_S):
    turns = 1e-9 * delay_ns * FREQ_HZ + 1e-3 * fringe_rate_mHz * time_s[:, None]
    return amplitude * np.exp(2j * np.pi * turns)


def observe(gain=1, seed=0, eor=3.0, slope=0.0, sky=1e3, time_s=TIME_S, pair=(0, 1), flagged=0.03):
    """Unit noise, under foregrounds and an EoR that both drift slowly."""
    rng = np.random.default_rng(seed)
    drift = np.exp(2j * np.pi * np.outer(time_s, [-1e-4, -2e-4, -3e-4]))
    spectra = (FREQ_HZ / 150e6) ** -2.0 * np.array([tone(1, d)[0] for d in (0, 20, -30)])
    foreground = sky * (drift * [1, 0.3, 0.3] * np.exp(2j * np.pi * rng.random(3))) @ spectra
    shape = (1 + (np.fft.fftfreq(48) * 48 / 10) ** 2) ** (slope / 4)
    signal = eor * drift @ np.fft.ifft(normal(rng, 3, 48) * shape, norm="ortho") / np.sqrt(3)
    vis = gain * (foreground + signal) + normal(rng, len(time_s), 48)
    good = rng.random(vis.shape) >= flagged
    return Baseline(
        key=Key(*pair, "pI"),
        freq_Hz=FREQ_HZ,
        time_s=time_s,
        uvw_m=np.array([14.6, 0, 0]),
        latitude_deg=-30.7,
        dish_diameter_m=14.0,
        vis=np.where(good, vis, 0),
        weights=good * 1.0,
    )
