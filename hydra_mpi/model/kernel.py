"""The EoR's correlation in time, and how it follows from the baseline and the beam."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.constants import speed_of_light
from scipy.special import j1

from hydra_mpi.data.baseline import SIDEREAL_RATE_RAD_S, Layout
from hydra_mpi.model.beam import DISH_FWHM, FWHM_PER_SIGMA
from hydra_mpi.numerics import Real, power

#: In wavelengths. No drift-scan antenna at these frequencies is wider.
WIDEST_APERTURE = 30.0
#: Sidelobes are left out on baselines that would need a finer sky: those over some 6 km.
MAX_PIXELS = 4_000_000


class Envelope(NamedTuple):
    """A kernel's envelope as a sum, `Σ weights cos(rates Δt)`."""

    rates_rad_s: Real
    weights: Real

    def factor(self, time_s: Real) -> Real:
        """Return a (time, term) matrix whose product with its transpose is the envelope."""
        angles, roots = np.outer(time_s, self.rates_rad_s), np.sqrt(self.weights)
        return np.hstack([roots * np.cos(angles), roots * np.sin(angles)])


def gaussian_spectrum(width_s: float, span_s: float) -> Envelope:
    """Return the terms that give `exp(−Δt²/2ℓ²)`, to round-off, at lags up to `span_s`."""
    reach = 10.0  # The Gaussian and its transform are both under 1e-21 beyond this.
    step = 2 * np.pi / (span_s / width_s + reach)
    rates = np.arange(step / 2, reach, step)
    return Envelope(rates / width_s, step * np.sqrt(2 / np.pi) * np.exp(-(rates**2) / 2))


@dataclass(frozen=True)
class Kernel:
    """`C(Δt) = exp(−Δt²/2ℓ² + 2πi f₀ Δt)` at the band's centre. `f₀` grows with frequency."""

    width_s: float
    fringe_rate_Hz: float
    #: If set, the envelope in place of the Gaussian. Its rates are evenly spaced.
    sidelobes: Envelope | None = None

    def envelope(self, time_s: Real) -> Real:
        """Return the (time, time) kernel without its fringe."""
        if self.sidelobes is None:
            return np.exp(-(((time_s[:, None] - time_s) / self.width_s) ** 2) / 2)
        factor = self.sidelobes.factor(time_s)
        return factor @ factor.T


@dataclass(frozen=True)
class BaselineGeometry:
    """How the sky drifts through the fringes of a baseline that points at the zenith."""

    #: (3,) east, north and up, in wavelengths at the band's centre.
    uvw: Real
    latitude_rad: float

    @classmethod
    def of(cls, layout: Layout) -> "BaselineGeometry | None":
        if layout.uvw_m is None or layout.latitude_deg is None:
            return None
        wavelength_m = speed_of_light / centre_Hz(layout)
        return cls(np.asarray(layout.uvw_m) / wavelength_m, np.radians(layout.latitude_deg))

    @property
    def _rate_gradient_Hz(self) -> Real:
        """(3,) the vector whose product with a direction on the sky is its fringe rate."""
        cos, sin = np.cos(self.latitude_rad), np.sin(self.latitude_rad)
        east, north, up = SIDEREAL_RATE_RAD_S * self.uvw
        return np.array([cos * up - sin * north, sin * east, -cos * east])

    @property
    def fringe_rate_Hz(self) -> float:
        """At the zenith."""
        return float(self._rate_gradient_Hz[2])

    @property
    def fastest_rate_Hz(self) -> float:
        """The largest fringe rate anywhere on the sphere."""
        return float(np.linalg.norm(self._rate_gradient_Hz))

    def width_s(self, beam_sigma_rad: float) -> float:
        """Return `ℓ`: the sky leaves the beam, and the fringe rate differs across the beam."""
        crossing = (SIDEREAL_RATE_RAD_S * np.cos(self.latitude_rad) / beam_sigma_rad) ** 2 / 2
        turning = 2 * (np.pi * beam_sigma_rad) ** 2 * np.sum(self._rate_gradient_Hz[:2] ** 2)
        return float((crossing + turning) ** -0.5)

    def shortest_width_s(self) -> float:
        """Return the least `ℓ` that any beam gives. Antennas are no wider than their spacing."""
        aperture = np.clip(np.linalg.norm(self.uvw), 1, WIDEST_APERTURE)
        extremes = (self.width_s(DISH_FWHM / FWHM_PER_SIGMA / size) for size in (1, aperture))
        return 0.9 * min(extremes)  # Sidelobes shorten it by up to a tenth.

    def airy_spectrum(self, aperture: float) -> Envelope | None:
        """Return the envelope for a dish `aperture` wavelengths wide, with its sidelobes.

        A white sky gives each harmonic of the Earth's rotation the power that the response has
        in it. The envelope is the real part, which mirrors that power about the zenith's rate.
        """
        pixels = 2 * int(2 * np.pi * (np.linalg.norm(self.uvw) + aperture) + 16)
        rings = max(64, int(16 * aperture))
        if pixels * rings > MAX_PIXELS:
            return None
        hour_angle = 2 * np.pi * np.arange(pixels) / pixels
        declination = np.pi * ((np.arange(rings)[:, None] + 0.5) / rings - 0.5)
        polar, meridian = np.sin(declination), np.cos(declination) * np.cos(hour_angle)
        east = -np.cos(declination) * np.sin(hour_angle)
        north = polar * np.cos(self.latitude_rad) - meridian * np.sin(self.latitude_rad)
        up = polar * np.sin(self.latitude_rad) + meridian * np.cos(self.latitude_rad)
        x = np.maximum(np.pi * aperture * np.hypot(east, north), 1e-10)
        turns = self.uvw[0] * east + self.uvw[1] * north + self.uvw[2] * up
        response = (up > 0) * (2 * j1(x) / x) ** 2 * np.exp(2j * np.pi * turns)
        weights = np.fft.fftshift(np.cos(declination[:, 0]) @ power(np.fft.fft(response)))
        rates_rad_s = SIDEREAL_RATE_RAD_S * (np.arange(pixels) - pixels // 2)
        return Envelope(rates_rad_s - 2 * np.pi * self.fringe_rate_Hz, weights / weights.sum())


def centre_Hz(layout: Layout) -> float:
    return float(layout.freq_Hz[0] + layout.freq_Hz[-1]) / 2
