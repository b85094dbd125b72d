"""The EoR's correlation in time, and how it follows from the baseline and the beam."""

from dataclasses import dataclass

import numpy as np
from scipy.constants import speed_of_light

from hydra_mpi.arrays import Real
from hydra_mpi.data.baseline import Layout

SIDEREAL_RATE_RAD_S = 7.2921159e-5


@dataclass(frozen=True)
class Kernel:
    """`C(Δt) = exp(−Δt²/2ℓ² + 2πi f₀ Δt)` at the band's centre. `f₀` grows with frequency."""

    width_s: float
    fringe_rate_Hz: float


@dataclass(frozen=True)
class Geometry:
    """How the sky drifts through the fringes of a baseline that points at the zenith."""

    #: (3,) east, north and up, in wavelengths at the band's centre.
    uvw: Real
    latitude_rad: float

    @classmethod
    def of(cls, layout: Layout) -> "Geometry | None":
        if layout.uvw_m is None or layout.latitude_deg is None:
            return None
        wavelength_m = speed_of_light / centre_Hz(layout)
        return cls(np.asarray(layout.uvw_m) / wavelength_m, np.radians(layout.latitude_deg))

    @property
    def _rate_gradient_Hz(self) -> Real:
        """(3,) the vector whose product with a direction on the sky is its fringe rate."""
        pole = np.array([0, np.cos(self.latitude_rad), np.sin(self.latitude_rad)])
        return SIDEREAL_RATE_RAD_S * np.cross(pole, self.uvw)

    @property
    def fringe_rate_Hz(self) -> float:
        """At the zenith."""
        return float(self._rate_gradient_Hz[2])

    def width_s(self, beam_sigma_rad: float) -> float:
        """Return `ℓ`: the sky leaves the beam, and the fringe rate differs across the beam."""
        crossing = (SIDEREAL_RATE_RAD_S * np.cos(self.latitude_rad) / beam_sigma_rad) ** 2 / 2
        turning = 2 * (np.pi * beam_sigma_rad) ** 2 * np.sum(self._rate_gradient_Hz[:2] ** 2)
        return float((crossing + turning) ** -0.5)


def centre_Hz(layout: Layout) -> float:
    return float(layout.freq_Hz[0] + layout.freq_Hz[-1]) / 2
