"""The EoR: a Gaussian random field on the sphere, seen through the beam as the Earth turns.

Nothing here knows of the sampler's time kernel, so this sky can test it.
"""

from collections.abc import Iterator
from functools import partial
from typing import Literal

import numpy as np
from numpy.random import Generator

from hydra_mpi.config.values import validate_as
from hydra_mpi.data.baseline import SIDEREAL_RATE_RAD_S
from hydra_mpi.errors import InputError
from hydra_mpi.numerics import Complex, Real, to_channel, to_delay
from hydra_mpi.simulate.instrument import Instrument
from hydra_mpi.simulate.rings import Ring, drift, ideal_responses, ring_pixels, without_nyquist
from hydra_mpi.simulate.settings import ArraySettings, SimulatedEor

TOO_LONG = "Shorten it, or set eor.sky: independent and no foregrounds.diffuse_power."


def spectrum(settings: SimulatedEor, channels: int) -> Real:
    """Return the sky's own (delay,) band power, ascending."""
    shape = (1.0 + (np.arange(channels) - channels // 2) ** 2) ** (settings.slope / 2)
    return settings.bandpower * shape / shape.mean()


def complex_normal(rng: Generator, shape: tuple[int, ...]) -> Complex:
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)


def independent_eor(settings: SimulatedEor, shape: tuple[int, int], rng: Generator) -> Complex:
    """Return a (time, channel) field that is new at every time."""
    return to_channel(np.sqrt(spectrum(settings, shape[1])) * complex_normal(rng, shape))


def colour_of(settings: SimulatedEor, channels: int) -> Real:
    """Return the (channel, channel) root of the covariance of a pixel's real brightness."""
    return to_channel(np.sqrt(spectrum(settings, channels)) * to_delay(np.eye(channels))).real


def eor_field(colour: Real, rng: Generator, ring: Ring) -> Real:
    """Draw the (channel, pixel) brightness of the next ring."""
    return colour @ rng.standard_normal((len(colour), len(ring.directions)))


class Overlaps:
    """The responses of ideal baselines, which add up their own covariance as they are used."""

    def __init__(self, instrument: Instrument, uvw_m: Real) -> None:
        self.instrument, self.uvw_m = instrument, uvw_m
        channels = len(instrument.freq_Hz)
        #: (baseline, channel, channel).
        self.overlap = np.zeros((len(uvw_m), channels, channels), complex)

    def __call__(self, ring: Ring) -> Iterator[Complex]:
        for index, response in enumerate(ideal_responses(self.instrument, self.uvw_m, ring)):
            self.overlap[index] += response @ response.conj().T
            yield response

    @property
    def scale(self) -> Real:
        """(channel,) the factor on the brightness that gives all channels the same variance."""
        return self.overlap[0].diagonal().real ** -0.5

    def bandpower(self, colour: Real) -> Real:
        """Return the (baseline, delay) mean over all skies of that colour."""
        covariance = self.overlap * np.outer(self.scale, self.scale) * (colour @ colour.T)
        in_delay = to_delay(to_delay(covariance.conj()).conj().transpose(0, 2, 1))
        return in_delay.diagonal(axis1=1, axis2=2).real


def physical_eor(
    settings: SimulatedEor, instrument: Instrument, uvw_m: Real, rng: Generator
) -> tuple[Complex, Real]:
    """Return (baseline, time, channel) visibilities and (baseline, delay) ensemble band powers."""
    pixels = ring_pixels(instrument, uvw_m, TOO_LONG)
    colour = colour_of(settings, len(instrument.freq_Hz))
    responses = Overlaps(instrument, uvw_m)
    (vis,) = drift([partial(eor_field, colour, rng)], responses, len(uvw_m), instrument, pixels)
    return vis * (responses.scale / pixels), responses.bandpower(colour)


def flat_sky(
    uvw_m: Real,
    lst_rad: Real,
    freq_Hz: Real,
    rng: Generator,
    *,
    latitude_deg: float,
    dish_diameter_m: float,
    beam: Literal["airy", "gaussian"] = "airy",
    longest_m: float = 0.0,
) -> Complex:
    """Return (baseline, time, channel) drift-scan visibilities of a sky with a band power of 1.

    The sky is a grid of sources over the sphere, each with a new Gaussian brightness in every
    channel. So the mean of `|V|²` over all such skies is 1 in each channel and at each delay.

    `uvw_m` (baseline, 3) is the second antenna's position less the first's: east, north and up.
    `lst_rad` and `freq_Hz` need be neither even nor in order. The grid resolves the longest
    baseline, or `longest_m` if that is longer. Calls see the same sky if they have the same grid,
    frequencies and beam, and generators in the same state.
    """
    if not all(np.size(x) and np.isfinite(x).all() for x in (uvw_m, lst_rad, freq_Hz)):
        raise InputError("A sky needs baselines, LSTs and frequencies, all of them finite.")
    values = {"latitude_deg": latitude_deg, "dish_diameter_m": dish_diameter_m, "beam": beam}
    array = validate_as(ArraySettings, values)
    instrument = Instrument(array, np.zeros((0, 3)), [], freq_Hz, lst_rad / SIDEREAL_RATE_RAD_S)
    pixels = ring_pixels(instrument, np.vstack([uvw_m, [longest_m, 0, 0]]), "Leave it out.")
    variance = np.zeros(len(freq_Hz))

    def white(ring: Ring) -> Real:
        variance[:] += np.sum(ring.beam**2, axis=1)
        return without_nyquist(rng.standard_normal((len(freq_Hz), pixels)))

    responses = partial(ideal_responses, instrument, uvw_m)
    (vis,) = drift([white], responses, len(uvw_m), instrument, pixels)
    return vis / (np.sqrt(variance) * pixels)
