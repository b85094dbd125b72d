"""Antennas whose beams and positions differ from one another."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator
from scipy.constants import speed_of_light
from scipy.special import j1

from hydra_mpi.numerics import Complex, Real
from hydra_mpi.simulate.faults import DishSettings
from hydra_mpi.simulate.instrument import Instrument
from hydra_mpi.simulate.rings import Ring


@dataclass(frozen=True)
class Dishes:
    instrument: Instrument
    #: (antenna, 3) where they really stand.
    positions_m: Real
    #: (antenna,).
    diameter_m: Real
    #: (antenna, 2) the east and north direction cosines of each beam's centre.
    pointing: Real

    @classmethod
    def draw(cls, settings: DishSettings, instrument: Instrument, rng: Generator) -> "Dishes":
        errors = rng.standard_normal((len(instrument.positions_m), 5))
        offsets_m = settings.position_error_m * np.pad(errors[:, :2], ((0, 0), (0, 1)))
        return cls(
            instrument,
            instrument.positions_m + offsets_m,
            instrument.array.dish_diameter_m * (1 + settings.diameter_error * errors[:, 2]),
            np.sin(np.radians(settings.pointing_error_deg) * errors[:, 3:]),
        )

    def voltages(self, directions: Real) -> Complex:
        """Return the (antenna, channel, direction) responses `v`. A baseline's is `v_i v_j*`."""
        shape = len(self.positions_m), len(self.instrument.freq_Hz), len(directions)
        voltages = np.empty(shape, complex)
        for antenna, position_m in enumerate(self.positions_m):
            fringes = self.instrument.fringes(directions, -position_m)
            np.multiply(self._pattern(antenna, directions), fringes, out=voltages[antenna])
        return voltages

    def responses(self, ring: Ring) -> Iterator[Complex]:
        """Yield each pair's (channel, risen pixel) response to a ring of the sky."""
        voltages = self.voltages(ring.directions[ring.risen])
        conjugates = ring.weight * voltages.conj()
        for first, second in self.instrument.pairs:
            yield voltages[first] * conjugates[second]

    def _pattern(self, antenna: int, directions: Real) -> Real:
        """Return the (channel, direction) voltage beam, whose square is `Instrument.beam`."""
        sine = np.linalg.norm(directions[:, :2] - self.pointing[antenna], axis=1)
        aperture = self.diameter_m[antenna] * self.instrument.freq_Hz[:, None] / speed_of_light
        if self.instrument.array.beam == "gaussian":
            return np.exp2(-2 * (np.arcsin(np.minimum(sine, 1)) * aperture / 1.03) ** 2)
        x = np.maximum(np.pi * aperture * sine, 1e-10)
        return 2 * j1(x) / x
