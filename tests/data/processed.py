"""Made-up baselines, and what pipelines and transmitters do to them."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import convolve1d

from hydra_mpi.data.in_memory import make_baseline
from hydra_mpi.numerics import complex_normal, to_channel

SPACING_HZ, LATITUDE_DEG = 1e5, -30.7


@dataclass
class Waterfall:
    """The noise variance is 1 / nsamples."""

    vis: np.ndarray
    flags: np.ndarray
    nsamples: np.ndarray
    time_s: np.ndarray
    length_m: float

    @property
    def freq_Hz(self):
        return 150e6 + SPACING_HZ * np.arange(self.vis.shape[1])

    def load(self, variance=None, filtered=False):
        return make_baseline(
            *(self.vis, self.freq_Hz, self.time_s),
            flags=self.flags,
            nsamples=self.nsamples,
            weights=None,
            variance=variance,
            filtered=filtered,
            uvw_m=[self.length_m, 0, 0],
            latitude_deg=LATITUDE_DEG,
            key=(0, 1, "pI"),
            vis_units="Jy",
            pol_convention="avg",
        )


def observe(rng, times=60, channels=48, length_m=14.6, step_s=10.7, sky=100.0, eor=0.3, echo=0.0):
    """Drifting sources, an EoR that drifts with them, a reflection and noise, by their rms."""
    time_s, freq_Hz = step_s * np.arange(times), 150e6 + SPACING_HZ * np.arange(channels)
    sines = rng.uniform(-0.3, 0.3, (40, 1)) - 6.27e-5 * (time_s - time_s.mean())
    beam = np.exp(-(sines**2) / (2 * 0.07**2))
    beam /= np.sqrt((beam**2).sum(axis=0).mean())
    fringes = beam[..., None] * np.exp(2j * np.pi * length_m / 3e8 * sines[..., None] * freq_Hz)
    foreground = np.einsum("s,stc->tc", complex_normal(rng, (40,)), fringes)
    signal = to_channel(fringes[..., channels // 2].T @ complex_normal(rng, (40, channels)))
    gain = 1 + echo * np.exp(2j * np.pi * rng.uniform(5e-7, 4e-6) * freq_Hz)
    vis = gain * (sky * foreground * (freq_Hz / 150e6) ** -0.8 + eor * signal)
    flags = np.zeros(vis.shape, bool)
    return Waterfall(vis + complex_normal(rng, vis.shape), flags, ~flags * 1.0, time_s, length_m)


def any_clean(rng, least_times=10):
    """A baseline of any size, length, depth, flags and nsamples, to which nothing was done."""
    data = observe(
        rng,
        times=int(rng.integers(least_times, 90)),
        channels=int(rng.integers(24, 130)),
        length_m=rng.choice([14.6, 29.2, 58.4, 146]),
        step_s=rng.choice([10.7, 21.4]),
        sky=10 ** rng.uniform(0, 3.5),
        eor=10 ** rng.uniform(-2, 1),
        echo=rng.choice([0, 1e-3, 1e-2]),
    )
    times, channels = data.vis.shape
    data.flags |= rng.random(data.vis.shape) < rng.choice([0, 0.01, 0.05])
    data.flags[:, rng.integers(channels, size=rng.integers(4))] = True
    data.flags[rng.integers(times, size=rng.integers(2))] = True
    return data


def uneven(rng, data):
    """Lower the nsamples of each sample, and add the noise that goes with that."""
    nsamples = rng.uniform(0.1, 1, data.vis.shape)
    noise = np.sqrt(1 / nsamples - 1) * complex_normal(rng, nsamples.shape)
    return replace(data, vis=data.vis + noise, nsamples=nsamples)


def fitted(values, flags, positions, half_width, centre=0.0, cut=1e-6):
    """Fit each row with the signals that lie within `centre ± half_width` cycles in a unit."""
    strengths, modes = np.linalg.eigh(np.sinc(2 * half_width * (positions[:, None] - positions)))
    modes = modes[:, strengths > cut * strengths.max()]
    modes = modes * np.exp(2j * np.pi * centre * positions)[:, None]
    fits = (np.linalg.lstsq(modes[~f], v[~f])[0] for v, f in zip(values, flags, strict=True))
    return np.array([modes @ fit for fit in fits])


def fringe_filtered(data, half_mHz=3.0, centre_mHz=0.0):
    vis = fitted(data.vis.T, data.flags.T, data.time_s, half_mHz / 1e3, centre_mHz / 1e3)
    return replace(data, vis=vis.T)


def main_lobe_filtered(data):
    return fringe_filtered(data, 0.4, -1e3 * 6.27e-5 * data.length_m / 2)


def delay_filtered(data, half_ns=1500):
    return replace(data, vis=fitted(data.vis, data.flags, data.freq_Hz, half_ns / 1e9))


def without_foregrounds(data, half_ns=500):
    return replace(data, vis=data.vis - delay_filtered(data, half_ns).vis)


def without_mean(data):
    kept = ~data.flags
    return replace(data, vis=data.vis - (data.vis * kept).sum(0) / kept.sum(0).clip(1))


def smoothed(data, taps, axis):
    taps = np.array(taps) / np.sum(taps)
    return replace(data, vis=convolve1d(data.vis, taps, axis, mode="mirror"))


def inpainted(data, where, half_ns=500):
    """Replace samples by the smooth spectrum that fits the others at their time."""
    mask = np.zeros(data.vis.shape, bool)
    mask[where] = True
    model = fitted(data.vis, data.flags | mask, data.freq_Hz, half_ns / 1e9, cut=1e-3)
    return replace(data, vis=np.where(mask, model, data.vis))


def inpainted_in_2d(data, where):
    """Replace samples by a model that is smooth in time too."""
    model = fringe_filtered(delay_filtered(data, 600), 5.0)
    vis = data.vis.copy()
    vis[where] = model.vis[where]
    return replace(data, vis=vis)


def interfered(rng, data, where, amplitude, steady=False):
    vis = data.vis.copy()
    vis[where] += amplitude * (1 if steady else complex_normal(rng, vis[where].shape))
    return replace(data, vis=vis)
