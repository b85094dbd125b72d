"""Diffuse emission: a positive, isotropic random field that covers the sphere."""

from functools import partial

import numpy as np
from numpy.random import Generator

from hydra_mpi.numerics import Real
from hydra_mpi.simulate.instrument import Instrument
from hydra_mpi.simulate.rings import (
    Field,
    Ring,
    drift,
    ideal_responses,
    ring_pixels,
    without_nyquist,
)

#: The slope of the angular power spectrum, which is that of Galactic synchrotron emission.
ANGULAR_SLOPE = -2.4
#: The variance of the brightness's logarithm, so that it changes by about a factor of two.
LOG_VARIANCE = 0.5
#: Of the flux density, and its change for each e-fold in brightness.
SPECTRAL_INDEX, INDEX_CHANGE = -0.55, 0.1
#: Between the plane waves' wavenumbers. It puts several waves in each beam-sized cell of `(u, v)`.
WAVE_STEP = 0.4


def diffuse_field(freq_Hz: Real, pixels: int, rng: Generator) -> Field:
    """Return a sky whose logarithm is a sum of plane waves, as fine as the pixels allow.

    The longest waves are drawn first, so a finer grid only adds detail to the same sky.
    """
    wavenumber = np.arange(1, pixels / 2, WAVE_STEP)
    draws = rng.standard_normal((len(wavenumber), 5))
    vectors = draws[:, :3].T * wavenumber / np.linalg.norm(draws[:, :3], axis=1)
    density = -(2 + ANGULAR_SLOPE) * wavenumber ** (1 + ANGULAR_SLOPE)
    amplitude = np.sqrt(LOG_VARIANCE * density * WAVE_STEP) * np.hypot(*draws[:, 3:].T)
    phase_rad = np.arctan2(*draws[:, 3:].T)
    log_freq = np.log(freq_Hz / freq_Hz[0])[:, None]

    def brightness(ring: Ring) -> Real:
        # Single precision is far faster, and its rounding is the same in every channel.
        log = np.cos((ring.directions @ vectors + phase_rad).astype(np.float32)) @ amplitude
        index = SPECTRAL_INDEX + INDEX_CHANGE * log
        return without_nyquist(ring.weight * np.exp(log + log_freq * index))

    return brightness


def total_power(instrument: Instrument, rng: Generator) -> Real:
    """Return the (time, channel) diffuse emission in one beam, over its mean in time."""
    zero_m = np.zeros((1, 3))
    pixels = ring_pixels(instrument, zero_m, "Make the dishes smaller.")
    field = diffuse_field(instrument.freq_Hz, pixels, rng)
    (vis,) = drift([field], partial(ideal_responses, instrument, zero_m), 1, instrument, pixels)
    return vis[0].real / vis[0].real.mean(axis=0)
