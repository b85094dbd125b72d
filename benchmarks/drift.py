"""A sky that drifts over an array of dishes: the sum over sources on the sphere.

It shares no code with `hydra_mpi`, and knows nothing of time kernels. With `A` the voltage beams,

    V_ij(t, ν) = Σ_s A_i A_j I_s(ν) exp(2πi ν (x_j − x_i)·s / c)
"""

from dataclasses import dataclass
from functools import lru_cache
from math import factorial

import numpy as np
from scipy.constants import speed_of_light
from scipy.interpolate import BarycentricInterpolator, BSpline, make_interp_spline
from scipy.special import j1

SIDEREAL_DAY_S = 86164.0905
RATE_RAD_S = 2 * np.pi / SIDEREAL_DAY_S
LATITUDE_RAD = np.radians(-30.72)
CENTRE_HZ, CHANNEL_HZ = 150e6, 122e3
WAVELENGTH_M = speed_of_light / CENTRE_HZ


@dataclass(frozen=True)
class View:
    """All that the visibilities of a sky depend on. The tuples have a row for each antenna."""

    #: East and north.
    positions_m: tuple[tuple[float, ...], ...]
    #: The dish to whose beam the EoR's power is normalised.
    dish_m: float
    #: Each beam's width over that dish's, and its offset to the east and north in radians.
    beams: tuple[tuple[float, ...], ...]
    channels: int
    #: The sky can be had from `-span_s / 2` to `span_s / 2`.
    span_s: float

    @property
    def freq_Hz(self) -> np.ndarray:
        return CENTRE_HZ + CHANNEL_HZ * (np.arange(self.channels) - (self.channels - 1) / 2)

    @property
    def longest_m(self) -> float:
        positions = np.array(self.positions_m)
        return float(np.linalg.norm(positions[:, None] - positions, axis=-1).max())


def direction(hour_angle: np.ndarray, dec: np.ndarray | float) -> np.ndarray:
    """(3, ...) east, north and up."""
    sin, cos = np.sin(LATITUDE_RAD), np.cos(LATITUDE_RAD)
    meridian = np.cos(dec) * np.cos(hour_angle)
    east = -np.cos(dec) * np.sin(hour_angle)
    return np.array([east, cos * np.sin(dec) - sin * meridian, sin * np.sin(dec) + cos * meridian])


def airy(x: np.ndarray) -> np.ndarray:
    """The voltage pattern, at `x = π D sin(angle) / λ`."""
    x = np.maximum(x, 1e-9)
    return 2 * j1(x) / x


def squared_beam_sr(dish_m: float, freq_Hz: np.ndarray) -> np.ndarray:
    """(channel,) the integral of the squared power beam over the sky."""
    angle = np.linspace(0, np.pi / 2, 2000)
    x = np.pi * dish_m * np.outer(freq_Hz, np.sin(angle)) / speed_of_light
    return 2 * np.pi * np.trapezoid(airy(x) ** 4 * np.sin(angle), angle)


def _crowded(uniform: np.ndarray, grid: np.ndarray, half_width: float) -> tuple[np.ndarray, ...]:
    """Place points on `grid`'s range, most within `half_width` of 0. Return their density too."""
    core = 1 / (1 + (grid / half_width) ** 8)
    density = 0.8 * core / np.trapezoid(core, grid) + 0.2 / np.ptp(grid)
    points = np.interp(uniform, (np.cumsum(density) - density / 2) * (grid[1] - grid[0]), grid)
    return points, np.interp(points, grid, density)


def sources(view: View) -> tuple[np.ndarray, ...]:
    """Return hour angles at time 0, declinations and solid angles that tile the whole sphere.

    They are a Fibonacci lattice, crowded where the main lobe passes. There they are close enough
    to resolve the difference of any two baselines, so that those see independent skies.
    """
    lobe = 1.3 * WAVELENGTH_M / view.dish_m
    track = RATE_RAD_S * view.span_s / 2 + lobe / np.cos(LATITUDE_RAD)
    spacing = WAVELENGTH_M / (2 * view.longest_m + view.dish_m)
    count = max(800, int(4 * lobe * track * np.cos(LATITUDE_RAD) / spacing**2 / 0.8**2))
    index = np.arange(count) + 0.5
    from_zenith = np.linspace(-np.pi / 2, np.pi / 2, 8000) - LATITUDE_RAD
    offset, in_dec = _crowded(index / count, from_zenith, lobe)
    hour, in_hour = _crowded(index * (5**0.5 - 1) / 2 % 1, np.linspace(-np.pi, np.pi, 8000), track)
    dec = LATITUDE_RAD + offset
    return hour, dec, np.maximum(np.cos(dec), 0) / (count * in_dec * in_hour)


def _nodes(view: View) -> tuple[np.ndarray, np.ndarray]:
    """Return frequencies from which a source's fringe follows to 10⁻¹⁰, and the matrix for it."""
    half_Hz = np.ptp(view.freq_Hz) / 2
    phase = 2 * np.pi * half_Hz * (view.longest_m + 1.2 * view.dish_m) / speed_of_light
    count = next(n for n in range(8, 150) if 2 * (phase / 2) ** n / factorial(n) < 1e-10)
    angle = np.pi * (np.arange(count) + 0.5) / count
    weights = (-1.0) ** np.arange(count) * np.sin(angle)
    through = BarycentricInterpolator(np.cos(angle), np.eye(count), wi=weights)
    return CENTRE_HZ + half_Hz * np.cos(angle), through((view.freq_Hz - CENTRE_HZ) / half_Hz)


def _voltages(view: View, toward: np.ndarray, freq_Hz: np.ndarray) -> np.ndarray:
    """(frequency, antenna, source) each antenna's response to the directions `toward`."""
    wavenumber = 2 * np.pi * freq_Hz[:, None, None] / speed_of_light
    beams, which = np.unique(view.beams, axis=0, return_inverse=True)
    off_axis = np.hypot(toward[0] - beams[:, 1:2], toward[1] - beams[:, 2:3])
    beam = airy(wavenumber * (view.dish_m / 2 / beams[:, :1] * off_axis))[:, which.ravel()]
    positions = np.array(view.positions_m)
    return beam * np.exp(1j * (wavenumber * ((positions - positions.mean(axis=0)) @ toward[:2])))


def _correlate(voltages: np.ndarray, flux: np.ndarray) -> np.ndarray:
    """(baseline, frequency), from the (frequency, source) fluxes."""
    one, two = np.triu_indices(voltages.shape[1], 1)
    return ((voltages.conj() * flux[:, None]) @ voltages.transpose(0, 2, 1))[:, one, two].T


@lru_cache(maxsize=4)
def sky(view: View, seed: int) -> tuple[BSpline, BSpline]:
    """Return the foregrounds and the EoR, as functions from time to (..., baseline, channel).

    The foregrounds are log-normal fluxes about the mean sky, with power-law spectra, and have an
    rms of 1 in this draw. The EoR is Gaussian, new in every channel, and has a variance of 1 in
    the mean over draws, which is its band power. The baselines are those of `np.triu_indices`.
    """
    rng = np.random.default_rng([seed, 0])
    hour, dec, area_sr = sources(view)
    nodes_Hz, to_channels = _nodes(view)
    smooth = np.sqrt(area_sr) * (rng.lognormal(0, 1, hour.size) - np.exp(0.5))
    smooth = smooth * (nodes_Hz[:, None] / CENTRE_HZ) ** rng.normal(-0.8, 0.2, hour.size)
    variance = area_sr / squared_beam_sr(view.dish_m, view.freq_Hz)[:, None]
    white = (np.sqrt(variance) * rng.standard_normal(variance.shape)).astype(np.float32)
    # With five samples to the fastest fringe, a quintic spline is good to 10⁻³.
    fastest_Hz = RATE_RAD_S * (view.longest_m + view.dish_m) / WAVELENGTH_M
    time_s = view.span_s * np.linspace(-0.5, 0.5, 6 + int(5 * fastest_Hz * view.span_s))
    foreground, eor = [], []
    for time in time_s:
        toward = direction(hour + RATE_RAD_S * time, dec)
        up = toward[2] > 0
        at_nodes = _voltages(view, toward[:, up], nodes_Hz)
        foreground.append(_correlate(at_nodes, smooth[:, up]) @ to_channels.T)
        parts = at_nodes.astype(np.complex64).reshape(nodes_Hz.size, -1).view(np.float32)
        at_channels = (to_channels.astype(np.float32) @ parts).view(np.complex64)
        eor.append(_correlate(at_channels.reshape(-1, *at_nodes.shape[1:]), white[:, up]))
    foreground = np.array(foreground) / np.sqrt(np.mean(np.abs(foreground) ** 2))
    return tuple(make_interp_spline(time_s, np.array(v, complex), k=5) for v in (foreground, eor))
