"""Visibilities of fields that cover the sphere, as the Earth turns.

Pixels lie on rings of constant declination. The Earth turns each ring past a fixed response,
which is a circular convolution: an FFT does it for all times at once.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.constants import speed_of_light

from hydra_mpi.errors import InputError
from hydra_mpi.numerics import Complex, Mask, Real
from hydra_mpi.simulate.instrument import Instrument

#: The most pixels around the equator. The work grows as the square of this.
MAX_RING_PIXELS = 8192
#: A ring of the sky is left out if the beam stays under this on it.
UNSEEN = 1e-10


class Ring(NamedTuple):
    #: (pixel, 3) east, north and up.
    directions: Real
    #: (pixel,).
    risen: Mask
    #: The root of a pixel's area, over that on the equator. Every response includes this factor,
    #: since white noise on the sphere has a variance in proportion to the area.
    weight: float
    #: (channel, risen pixel) the power beam, times `weight`.
    beam: Real


#: Returns the (channel, pixel) brightness of a ring.
Field = Callable[[Ring], Real]
#: Yields each baseline's (channel, risen pixel) response to a ring.
Responses = Callable[[Ring], Iterable[Complex]]


def ring_pixels(instrument: Instrument, uvw_m: Real, remedy: str) -> int:
    """Return enough pixels around a ring to sample the finest fringe and the beam's detail."""
    longest_m = np.linalg.norm(uvw_m, axis=1).max()
    highest_Hz = instrument.freq_Hz.max()
    # A dish's aperture ends at its rim, but a Gaussian's fades out.
    dishes = 1.0 if instrument.array.beam == "airy" else 2.5
    reach_m = longest_m + dishes * instrument.array.dish_diameter_m
    highest_harmonic = 2 * np.pi * reach_m * highest_Hz / speed_of_light
    pixels = 2 * (int(highest_harmonic) + 16)
    if pixels > MAX_RING_PIXELS:
        raise InputError(
            f"A baseline of {longest_m:.0f} m at {highest_Hz / 1e6:g} MHz needs a finer"
            f" sky than can be simulated. {remedy}"
        )
    return int(fft.next_fast_len(pixels))


def rings(instrument: Instrument, pixels: int) -> Iterator[Ring]:
    """Yield the rings that the beam sees, from the south."""
    hour_angle_rad = 2 * np.pi * np.arange(pixels) / pixels
    count = pixels // 2
    for declination_rad in np.pi * ((np.arange(count) + 0.5) / count - 0.5):
        directions = instrument.directions(hour_angle_rad, declination_rad)
        risen = directions[:, 2] > 0
        weight = np.sqrt(np.cos(declination_rad))
        beam = instrument.beam(directions[risen]) * weight
        if beam.max(initial=0) >= UNSEEN:
            yield Ring(directions, risen, weight, beam)


def ideal_responses(instrument: Instrument, uvw_m: Real, ring: Ring) -> Iterator[Complex]:
    """Yield the responses of baselines whose antennas all have the instrument's beam."""
    directions = ring.directions[ring.risen]
    for vector_m in uvw_m:
        yield ring.beam * instrument.fringes(directions, vector_m)


def without_nyquist(brightness: Real) -> Real:
    """Remove the harmonic that alternates from pixel to pixel, whose way of turning is undefined.

    A reversed baseline then sees exactly the conjugate, so bright fields stay redundant.
    """
    pixels = brightness.shape[-1]
    if pixels % 2:
        return brightness
    signs = (-1.0) ** np.arange(pixels)
    return brightness - np.outer(brightness @ signs / pixels, signs)


def drift(
    fields: Sequence[Field], responses: Responses, count: int, instrument: Instrument, pixels: int
) -> list[Complex]:
    """Return each field's (baseline, time, channel) sum over pixels, times `pixels`.

    `count` is the number of baselines that `responses` yields.
    """
    channels = len(instrument.freq_Hz)
    harmonics = np.zeros((len(fields), count, channels, pixels), complex)
    whole, product = np.empty((2, channels, pixels), complex)
    for ring in rings(instrument, pixels):
        skies = [fft.fft(field(ring)) for field in fields]
        # The risen pixels are the ring's two ends, and slices are far faster than a mask.
        sets = int(ring.risen.argmin())
        rises = sets + np.count_nonzero(~ring.risen)
        for index, response in enumerate(responses(ring)):
            whole[:, :sets], whole[:, rises:] = response[:, :sets], response[:, sets:]
            whole[:, sets:rises] = 0
            transform = fft.fft(whole, overwrite_x=True)
            for total, sky in zip(harmonics, skies, strict=True):
                total[index] += np.multiply(sky, transform, out=product)
    turns = np.exp(1j * np.outer(instrument.rotation_rad, fft.fftfreq(pixels, 1 / pixels)))
    return [turns @ total.transpose(0, 2, 1) for total in harmonics]
