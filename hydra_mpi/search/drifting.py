"""How a sky changes in time, and how far a feature of the data differs from that."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.constants import speed_of_light

from hydra_mpi.data.baseline import Layout
from hydra_mpi.model.beam import DISH_FWHM, FWHM_PER_SIGMA
from hydra_mpi.model.kernel import SIDEREAL_RATE_RAD_S, BaselineGeometry, Envelope, centre_Hz
from hydra_mpi.numerics import Complex, Mask, Real, power

#: A dish's sidelobes hold about this share of the power, over this many times the fringe rates.
SIDELOBE_SHARE, SIDELOBE_REACH = 3e-3, 3.0
#: A track of more kernel widths than this is taken to have this many, which bounds the cost.
MOST_WIDTHS = 40.0
#: The ratios of the sky's power to the noise's that are tried, for the sky's strongest mode.
RATIOS = np.r_[0, np.geomspace(0.1, 1e9, 70)]
FILLING_ROUNDS = 3
#: The kernel is approximate, which is worth this much log likelihood for each sample of the sky.
KERNEL_ERROR = 0.1


class FeatureSeries(NamedTuple):
    """What a feature adds to the series at some delays."""

    #: (time, delay)
    template: Complex
    #: (delay, amplitude) which delays each of its independent amplitudes multiplies.
    delays: Mask


@dataclass(frozen=True)
class SkyCovariance:
    """The sky's covariance in time at one delay, as the search's weighted fields have it."""

    #: (time, mode) orthonormal eigenvectors.
    vectors: Complex
    #: (mode,) eigenvalues, relative to the largest.
    shares: Real
    #: How many times hold data.
    times: int

    @classmethod
    def of(cls, layout: Layout, scale: Real, foreground: Complex) -> "SkyCovariance":
        """`scale` is each time's root mean weight. `foreground` serves if there is no geometry."""
        time_s = layout.time_s - layout.time_s[0]
        width_s, rate_Hz = _kernel(layout, foreground)
        width_s = max(width_s, time_s[-1] / MOST_WIDTHS)
        step = 2 * np.pi / (time_s[-1] / width_s + 6)
        x = np.arange(step / 2, 4 * SIDELOBE_REACH, step)
        weights = np.exp(-(x**2) / 2)
        weights += SIDELOBE_SHARE / SIDELOBE_REACH * np.exp(-((x / SIDELOBE_REACH) ** 2) / 2)
        factor = scale[:, None] * Envelope(x / width_s, weights).factor(time_s)
        strength, axes = np.linalg.eigh(factor.T @ factor)
        kept = strength > 1e-9 * strength[-1]
        vectors = factor @ (axes[:, kept] / np.sqrt(strength[kept]))
        fringe = np.exp(2j * np.pi * rate_Hz * time_s)
        shares = strength[kept] / strength[-1]
        return cls(fringe[:, None] * vectors, shares, int(np.count_nonzero(scale)))

    def whiten(self, field: Complex, ratio: float) -> Complex:
        """Make a (time, channel) field white in time, if its sky is `ratio` times its noise."""
        lost = 1 - (1 + ratio * self.shares) ** -0.5
        return field - (self.vectors * lost) @ (self.vectors.conj().T @ field)

    def filled(self, field: Complex, flagged: Mask, ratio: float) -> Complex:
        """Interpolate in time over flags, which scatter a bright sky over all fringe rates."""
        if ratio * flagged.mean() < 1:
            return field
        smooth = self.vectors * (ratio * self.shares / (1 + ratio * self.shares))
        for _ in range(FILLING_ROUNDS):
            field = np.where(flagged, smooth @ (self.vectors.conj().T @ field), field)
        return field

    def typical_ratio(self, series: Complex) -> float:
        """Return the median over (time, delay) `series` of the likeliest ratio."""
        if self.times < 2:
            return 0.0
        left = self._products(series, series).real.clip(1e-300)
        cost = self.times * np.log(left) + self._log_determinant[:, None]
        return float(np.median(RATIOS[cost.argmin(axis=0)]))

    def unlike_sky(self, series: Complex, parts: list[FeatureSeries]) -> float:
        """Return the gain in log likelihood from adding `parts` to a sky of any brightness.

        The sky has one band power at all the delays of (time, delay) `series`, which must hold both
        signs. Each part has a free power.
        """
        count = self.times * series.shape[1]
        total = self._products(series, series).real.sum(axis=1)
        volume = series.shape[1] * self._log_determinant
        sky = count * np.log(total / count) + volume
        left, free, own = total, count, np.zeros(len(RATIOS))
        for template, sums in parts:
            along = power(self._products(template, series) @ sums)
            along = (along / (self._products(template, template).real @ sums)).sum(axis=1)
            amplitudes = sums.shape[1]
            along = np.maximum(along, amplitudes * total / count)  # A power is not negative.
            own += amplitudes * np.log(along / amplitudes)
            left, free = np.maximum(left - along, 1e-12 * total), free - amplitudes
        both = free * np.log(left / max(free, 1)) + own + volume
        signal = RATIOS[both.argmin()] * self.shares
        samples = (count - free) * (signal / (1 + signal)).sum()
        return float(sky.min() - both.min() - KERNEL_ERROR * samples)

    @cached_property
    def _log_determinant(self) -> Real:
        return np.log1p(np.outer(RATIOS, self.shares)).sum(axis=1)

    def _products(self, one: Complex, other: Complex) -> Complex:
        """(ratio, column) `one† (I + ratio C)⁻¹ other`, for each column of the two."""
        inside = [self.vectors.conj().T @ each for each in (one, other)]
        outside = (one - self.vectors @ inside[0]).conj() * (other - self.vectors @ inside[1])
        kept = 1 / (1 + np.outer(RATIOS, self.shares))
        return outside.sum(axis=0) + kept @ (inside[0].conj() * inside[1])


def _kernel(layout: Layout, foreground: Complex) -> tuple[float, float]:
    """Return a width and a fringe rate, in s and Hz. Too short a width is the safe side."""
    geometry = BaselineGeometry.of(layout)
    if geometry is None or len(layout.time_s) < 2:
        steps_s = np.diff(layout.time_s)
        if not len(steps_s):
            return 1 / SIDEREAL_RATE_RAD_S, 0.0
        turn = np.angle(np.vdot(foreground[:-1], foreground[1:])) / (2 * np.pi)
        return float(steps_s.sum()) / 4, float(turn / np.median(steps_s))
    width_s = geometry.shortest_width_s()
    if layout.dish_diameter_m:
        wavelength_m = speed_of_light / centre_Hz(layout)
        width_s = geometry.width_s(
            DISH_FWHM / FWHM_PER_SIGMA * wavelength_m / layout.dish_diameter_m
        )
    # The fringe rate grows across the band.
    spread_Hz = geometry.fringe_rate_Hz * layout.freq_Hz.std() / centre_Hz(layout)
    return float((width_s**-2 + (2 * np.pi * spread_Hz) ** 2) ** -0.5), geometry.fringe_rate_Hz
