"""What multiplies the visibilities: errors of calibration, reflections and the paper's modes."""

import numpy as np
from numpy.random import Generator

from hydra_mpi.errors import InputError
from hydra_mpi.numerics import Complex, Real
from hydra_mpi.simulate.echoes import echoes
from hydra_mpi.simulate.faults import GainError, StatedGain
from hydra_mpi.simulate.instrument import Instrument, Pair
from hydra_mpi.simulate.settings import SimulationSettings
from hydra_mpi.simulate.streams import Stream, keyed


def antenna_gains(settings: SimulationSettings, instrument: Instrument, night: int) -> Complex:
    """Return a night's (antenna, time, channel) `G`, which multiplies signal and noise alike.

    An axis along which no night's gains change has length 1.
    """
    count = len(instrument.positions_m)
    gains = np.ones((count, 1, 1), complex)
    for error, key in keyed(settings.gains.errors, {"amplitude", "phase_rad"}):
        rng = Stream.GAINS.of(settings.seed, key, 0 if error.per == "antenna" else night)
        factor = _draw_error(error, instrument, rng)
        chosen = np.isin(range(count), range(count) if error.antennas is None else error.antennas)
        gains = gains * np.where(chosen[:, None, None] & _applies(error, night), factor, 1)
    for stated in settings.gains.antennas:
        if _applies(stated, night):
            gains[stated.antenna] *= stated.amplitude * np.exp(1j * stated.phase_rad)
    return gains


def signal_shares(settings: SimulationSettings, instrument: Instrument, night: int) -> Real:
    """Return a night's (antenna,) factors on the voltage of the signal alone."""
    shares = np.ones(len(instrument.positions_m))
    for stated in settings.gains.antennas:
        if _applies(stated, night):
            shares[stated.antenna] *= stated.signal
    return shares


def _applies(entry: GainError | StatedGain, night: int) -> bool:
    return entry.nights is None or night in entry.nights


def _draw_error(error: GainError, instrument: Instrument, rng: Generator) -> Complex:
    times, channels = instrument.shape
    antennas = 1 if error.common else len(instrument.positions_m)
    shape = 2, antennas, times if error.per == "integration" else 1
    if error.delay_ns == "rough":
        size, angle = rng.standard_normal((*shape, channels))
    elif error.delay_ns:
        size, angle = np.sqrt(2) * echoes(instrument.freq_Hz, error.delay_ns, shape, rng).real
    else:
        size, angle = rng.standard_normal((*shape, 1))
    return (1 + error.amplitude * size) * np.exp(1j * error.phase_rad * angle)


def check_reflections(settings: SimulationSettings, instrument: Instrument) -> None:
    count = len(instrument.positions_m)
    for reflection in settings.systematics.reflections:
        if reflection.antenna >= count:
            raise InputError(
                f"systematics.reflections: there is no antenna {reflection.antenna}."
                f" Give one from 0 to {count - 1}."
            )


def reflection_gain(settings: SimulationSettings, instrument: Instrument, pair: Pair) -> Complex:
    """Return (channel,) `g_i conj(g_j)`."""
    gain = np.ones(settings.band.channels, complex)
    for one in settings.systematics.reflections:
        angle = 2e-9 * np.pi * instrument.freq_Hz * one.delay_ns + one.phase_rad
        for antenna, sign in zip(pair, (1, -1), strict=True):
            if antenna == one.antenna:
                gain *= 1 + one.amplitude * np.exp(1j * sign * angle)
    return gain


def mode_gain(settings: SimulationSettings, shape: tuple[int, int]) -> Complex:
    """Return (time, channel) `1 + Σ b h`."""
    amplitudes = np.zeros(shape, complex)
    for mode in settings.systematics.modes:
        delay_index, rate_index = mode.index
        amplitudes[rate_index % shape[0], delay_index % shape[1]] += complex(*mode.amplitude)
    return 1 + np.fft.ifft2(amplitudes, norm="ortho")
