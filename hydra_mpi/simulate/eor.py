"""The EoR: a Gaussian random field on the sphere, seen through the beam as the Earth turns.

Nothing here knows of the sampler's time kernel, so this sky can test it.
"""

import numpy as np
from numpy.random import Generator
from scipy import fft
from scipy.constants import speed_of_light

from hydra_mpi.errors import InputError
from hydra_mpi.numerics import Complex, Real, to_channel, to_delay
from hydra_mpi.simulate.instrument import Instrument
from hydra_mpi.simulate.settings import EorSettings

#: The most pixels around the equator. The work grows as the square of this.
MAX_RING_PIXELS = 8192
#: A ring of the sky is left out if the beam stays under this on it.
UNSEEN = 1e-10


def spectrum(settings: EorSettings, channels: int) -> Real:
    """Return the sky's own (delay,) band power, ascending."""
    shape = (1.0 + (np.arange(channels) - channels // 2) ** 2) ** (settings.slope / 2)
    return settings.bandpower * shape / shape.mean()


def complex_normal(rng: Generator, shape: tuple[int, ...]) -> Complex:
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)


def independent_eor(settings: EorSettings, shape: tuple[int, int], rng: Generator) -> Complex:
    """Return a (time, channel) field that is new at every time."""
    return to_channel(np.sqrt(spectrum(settings, shape[1])) * complex_normal(rng, shape))


def physical_eor(
    settings: EorSettings, instrument: Instrument, uvw_m: Real, rng: Generator
) -> tuple[Complex, Real]:
    """Return (baseline, time, channel) visibilities and (baseline, delay) ensemble band powers.

    Pixels lie on rings of constant declination. The Earth turns each ring past a fixed response,
    which is a circular convolution: an FFT does it for all times at once.
    """
    channels = len(instrument.freq_Hz)
    pixels = _ring_pixels(instrument, uvw_m)
    hour_angle_rad = 2 * np.pi * np.arange(pixels) / pixels
    rings = pixels // 2
    # The (channel, channel) root of the covariance of a pixel's real brightness.
    colour = to_channel(np.sqrt(spectrum(settings, channels)) * to_delay(np.eye(channels))).real

    harmonics = np.zeros((len(uvw_m), channels, pixels), complex)
    overlap = np.zeros((len(uvw_m), channels, channels), complex)
    for declination_rad in np.pi * ((np.arange(rings) + 0.5) / rings - 0.5):
        directions = instrument.directions(hour_angle_rad, declination_rad)
        risen = directions[:, 2] > 0
        # White noise on the sphere has a variance in proportion to the pixel's area.
        beam = instrument.beam(directions[risen]) * np.sqrt(np.cos(declination_rad))
        if beam.max(initial=0) < UNSEEN:
            continue
        sky = fft.fft(colour @ rng.standard_normal((channels, pixels)))
        ring = np.zeros((channels, pixels), complex)
        for index, vector_m in enumerate(uvw_m):
            ring[:, risen] = response = beam * instrument.fringes(directions[risen], vector_m)
            harmonics[index] += sky * fft.fft(ring)
            overlap[index] += response @ response.conj().T

    # Each channel's brightness is scaled so that its visibilities have the same variance.
    scale = overlap[0].diagonal().real ** -0.5
    turns = np.exp(1j * np.outer(instrument.rotation_rad, fft.fftfreq(pixels, 1 / pixels)))
    vis = turns @ harmonics.transpose(0, 2, 1) * (scale / pixels)
    covariance = overlap * np.outer(scale, scale) * (colour @ colour.T)
    in_delay = to_delay(to_delay(covariance.conj()).conj().transpose(0, 2, 1))
    return vis, in_delay.diagonal(axis1=1, axis2=2).real


def _ring_pixels(instrument: Instrument, uvw_m: Real) -> int:
    """Return enough pixels around a ring to sample the finest fringe and the beam's detail."""
    longest_m = np.linalg.norm(uvw_m, axis=1).max()
    # A dish's aperture ends at its rim, but a Gaussian's fades out.
    dishes = 1.0 if instrument.array.beam == "airy" else 2.5
    reach_m = longest_m + dishes * instrument.array.dish_diameter_m
    highest_harmonic = 2 * np.pi * reach_m * instrument.freq_Hz[-1] / speed_of_light
    pixels = 2 * (int(highest_harmonic) + 16)
    if pixels > MAX_RING_PIXELS:
        raise InputError(
            f"A baseline of {longest_m:.0f} m at {instrument.freq_Hz[-1] / 1e6:g} MHz needs a finer"
            " sky than can be simulated. Shorten it, or set eor.sky: independent."
        )
    return int(fft.next_fast_len(pixels))
