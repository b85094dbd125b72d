"""Random spectra that are confined to a range of delays."""

import numpy as np
from numpy.random import Generator

from hydra_mpi.numerics import Complex, Real, complex_normal


def echoes(
    freq_Hz: Real, extent_ns: float, shape: tuple[int, ...], rng: Generator, decay: float = 0.0
) -> Complex:
    """Draw (*shape, channel) Gaussian spectra of unit variance, with delays from 0 to the extent.

    The amplitude falls by `exp(-decay)` over the extent. The echoes are twice as close as the band
    resolves, so they act as a continuum.
    """
    place = np.linspace(0, 1, 1 + int(np.ceil(2e-9 * extent_ns * np.ptp(freq_Hz))))
    envelope = np.exp(-decay * place)
    waves = np.exp(2e-9j * np.pi * extent_ns * np.outer(place, freq_Hz))
    return complex_normal(rng, (*shape, len(place))) * envelope / np.linalg.norm(envelope) @ waves
