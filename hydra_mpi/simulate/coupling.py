"""Signals that reach the wrong antenna: mutual coupling, cross-talk and interference.

The coupling is that of Josaitis et al. 2022 (MNRAS, doi:10.1093/mnras/stac916), with a random
response in place of the reflection coefficient and the beam at the horizon.
"""

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator
from scipy.constants import speed_of_light

from hydra_mpi.numerics import Complex, Real, power
from hydra_mpi.simulate.echoes import echoes
from hydra_mpi.simulate.faults import CrosstalkSettings, SimulatedCoupling
from hydra_mpi.simulate.instrument import Instrument
from hydra_mpi.simulate.settings import SimulationSettings
from hydra_mpi.simulate.streams import Stream, keyed

#: A tail's amplitude falls by this many e-folds before it ends. So little keeps its end in play.
TAIL_DECAY = 1.0


@dataclass(frozen=True)
class Coupling:
    #: (channel, receiving antenna, radiating antenna) `X` in the middle of the track.
    matrix: Complex
    #: The same shape: `X` at the last time less `X` at the first.
    change: Complex

    @classmethod
    def draw(
        cls, settings: SimulatedCoupling, instrument: Instrument, positions_m: Real, rng: Generator
    ) -> "Coupling":
        freq_Hz = instrument.freq_Hz
        distance_m = np.linalg.norm(positions_m[:, None] - positions_m, axis=-1)[..., None]
        pairs = distance_m.shape[:2]
        direction = np.exp(2j * np.pi * rng.random(pairs))
        shared = echoes(freq_Hz, settings.tail_ns, (), rng, TAIL_DECAY)
        own = echoes(freq_Hz, settings.tail_ns, pairs, rng, TAIL_DECAY)
        response = shared / np.sqrt(power(shared).mean()) + settings.scatter * own
        size = settings.amplitude / np.hypot(1, settings.scatter) * instrument.array.spacing_m
        path = np.exp(2j * np.pi * freq_Hz * distance_m / speed_of_light)
        path /= np.where(distance_m > 0, distance_m, np.inf)
        matrix = (size * response * path).transpose(2, 0, 1)
        return cls(matrix, settings.drift * direction * matrix)

    def apply(self, instrument: Instrument, cross: Complex, autos: Real) -> tuple[Complex, Real]:
        """Return `(I + X) V (I + X)†`, in the form in which `V` is given.

        That is (baseline, time, channel) for all pairs, and (antenna, time, channel).
        """
        first, second = instrument.ends
        times, each = instrument.shape[0], np.arange(len(autos))
        coupled, coupled_autos = np.empty_like(cross), np.empty(autos.shape)
        vis = np.zeros_like(self.matrix, order="C")
        for time in range(times):
            vis[:, first, second] = cross[:, time].T
            vis[:, second, first] = cross[:, time].T.conj()
            vis[:, each, each] = autos[:, time].T
            elapsed = (time - (times - 1) / 2) / max(times - 1, 1)
            mixing = np.ascontiguousarray(np.eye(len(each)) + self.matrix + elapsed * self.change)
            mixed = mixing @ vis @ mixing.conj().transpose(0, 2, 1)
            coupled[:, time] = mixed[:, first, second].T
            coupled_autos[:, time] = mixed[:, each, each].T.real
        return coupled, coupled_autos


def crosstalk(
    settings: CrosstalkSettings, freq_Hz: Real, first: Real, second: Real, rng: Generator
) -> Complex:
    """Return one baseline's (time, channel) copies of its two autocorrelations."""
    leaks = echoes(freq_Hz, settings.tail_ns, (2,), rng, TAIL_DECAY)
    leaks *= settings.amplitude * np.exp(2e-9j * np.pi * freq_Hz * settings.delay_ns)
    return leaks[0].conj() * first + leaks[1] * second


def interference(
    settings: SimulationSettings, instrument: Instrument, positions_m: Real, night: int
) -> tuple[Complex, Real]:
    """Return a night's (baseline, time, channel) interference, and its (time, channel) power."""
    first, second = instrument.ends
    times, channels = instrument.shape
    cross, total = np.zeros((len(first), times, channels), complex), np.zeros(instrument.shape)
    for one, key in keyed(settings.interference, {"amplitude_Jy"}):
        is_on = Stream.INTERFERENCE.of(settings.seed, key, night).random(times) < one.duty
        in_band = np.isin(
            range(channels), range(channels) if one.channels is None else one.channels
        )
        flux_Jy = one.amplitude_Jy * np.outer(is_on, in_band)
        azimuth_rad = np.radians(one.azimuth_deg)
        ahead_m = positions_m @ [np.sin(azimuth_rad), np.cos(azimuth_rad), 0]
        delay_s = (ahead_m[second] - ahead_m[first]) / speed_of_light
        cross += flux_Jy * np.exp(2j * np.pi * delay_s[:, None, None] * instrument.freq_Hz)
        total += flux_Jy
    return cross, total
