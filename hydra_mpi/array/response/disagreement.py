"""What the members of a group disagree on, at each delay. The sky that they share is taken out."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy import fft

from hydra_mpi.array.reduce.group import Group, kernel_basis
from hydra_mpi.array.reduce.noise import Noise
from hydra_mpi.array.reduce.prepare import Prepared
from hydra_mpi.array.response.windows import CELL_S, Windows, in_windows
from hydra_mpi.numerics import Complex, Index, Real, power

#: Modes in time are compared down to this share of the first's weight: a third of the least that
#: the estimate uses when the EoR is faint.
LEAST_WEIGHT = 0.01
#: Delays at which the foreground modes leave less than this share of the power are not compared.
LEAST_VISIBLE = 0.1
#: The noise is taken as this much higher than measured, which is the error allowed for a noise
#: that is only stated. A deep array would otherwise find an excess in every small misjudgement.
NOISE_MARGIN = 1.1


@dataclass(frozen=True)
class Delays:
    """A member's tapered delay spectra, in the group's modes in time. Delays are in FFT order."""

    #: For each window, the (mode, delay) `h` and the (mode, mode) `K` of a channel.
    information: tuple[Complex, ...]
    precision: tuple[Real, ...]
    #: (2, delay) the noise that the foreground modes leave, and all of it.
    visible: Real
    #: (2, delay) the noise at fast fringe rates: as measured, and were it white.
    noise: Real


class Slopes(NamedTuple):
    """(member or baseline, delay) the slope of `ln L` in an excess power is `found − mean`."""

    found: Real
    mean: Real
    #: Of `found`, with the covariance between members counted in, so that it can be summed.
    variance: Real


def taper(channels: int) -> Real:
    """Return a Hann window of unit norm."""
    window = np.hanning(channels + 2)[1:-1]
    return window / np.linalg.norm(window)


def delays_of(
    member: Prepared, residual: Complex, noise: Noise, group: Group, windows: Windows
) -> Delays:
    """`residual` holds the (time, channel) whitened data, less foregrounds and systematics."""
    projection, window = member.projection, taper(len(group.freq_Hz))
    weighted, weights = projection.roots * residual, projection.roots**2
    information, precision = [], []
    for each, (rows, time_s) in zip(windows, in_windows(member.lst_rad, windows), strict=True):
        basis = kernel_basis(group.kernel.width_s, CELL_S, each, time_s)
        stopping = np.exp(-2j * np.pi * np.outer(time_s, group.fringe_rates_Hz))
        information.append(fft.fft(basis.T @ (weighted[rows] * stopping) * window))
        precision.append(basis.T * (weights[rows] @ window**2) @ basis)

    def by_delay(*covariances: Complex | Real) -> Real:
        tapered = np.array(covariances) * np.outer(window, window)
        return fft.ifft(fft.fft(tapered, axis=1), norm="forward").diagonal(0, 1, 2).real.copy()

    return Delays(
        information=tuple(information),
        precision=tuple(precision),
        visible=by_delay(projection.total(np.ones(len(weights))), np.diag(weights.sum(axis=0))),
        noise=by_delay(noise.sums.measured, noise.sums.expected),
    )


@dataclass(frozen=True)
class Disagreement:
    """One group's members, less their weighted mean. The modes of all windows are on one axis."""

    #: (member, mode, delay) in the sky's units, with the band power of a mode for its variance.
    residuals: Complex
    #: (member, mode) and (delay,) their product is the inverse variance of a residual's noise.
    weights: Real
    by_delay: Real
    #: (member,) the place of each member's baseline. They are in ascending order.
    baselines: Index

    @classmethod
    def of(cls, members: Sequence[Delays], gains: Complex, baselines: Index) -> Self:
        """`gains` are (member, window)."""
        residuals, weights = [], []
        for window, gain in enumerate(gains.T[..., None, None]):
            data = gain.conj() * np.array([one.information[window] for one in members])
            precisions = power(gain) * np.array([one.precision[window] for one in members])
            values, modes = np.linalg.eigh(total := precisions.sum(axis=0))
            sky = np.linalg.pinv(total, 1e-12, hermitian=True) @ data.sum(axis=0)
            modes = modes[:, values > LEAST_WEIGHT * values[-1]]
            own = np.sum(modes * (precisions @ modes), axis=1).clip(0)
            left = modes.T @ (data - precisions @ sky)
            residuals.append(left / np.where(own > 0, own, np.inf)[..., None])
            weights.append(own)
        left, whole = np.sum([one.visible for one in members], axis=0)
        measured, white = np.sum([one.noise for one in members], axis=0)
        seen = left > LEAST_VISIBLE * whole
        level = np.maximum(measured / np.where(white > 0, white, np.inf), 1)
        return cls(
            residuals=np.hstack(residuals) / np.sqrt(np.maximum(left / whole, LEAST_VISIBLE)),
            weights=np.hstack(weights),
            by_delay=seen / (NOISE_MARGIN * level),
            baselines=baselines,
        )

    @property
    def nights(self) -> Real:
        """(member,) its baseline's weight over its own, at the times that it has."""
        total = np.add.reduceat(self.weights, self._starts)[self.baselines]
        return _over(
            self.weights.sum(axis=1), np.sum(self.weights * _over(self.weights, total), axis=1)
        )

    def slopes(self, nightly: Real, steady: Real) -> tuple[Slopes, Slopes]:
        """Return those of the restricted likelihood (Patterson and Thompson 1971) at two excesses.

        `nightly` is (member, delay), and `steady` is (baseline, delay): its nights all share it.
        """
        weights = self.weights[..., None] * self.by_delay
        weights = weights / (1 + weights * nightly[:, None])
        data = weights * self.residuals
        summed = np.add.reduceat(weights, self._starts)
        kept = 1 / (1 + summed * steady[:, None])
        summed, summed_data = kept * summed, kept * np.add.reduceat(data, self._starts)
        variance = _over(1.0, summed.sum(axis=0))
        mean = variance * summed_data.sum(axis=0)
        apart = summed_data - summed * mean
        # What a baseline's nights share, and the variance with which that is known.
        shared = (mean + steady[:, None] * apart)[self.baselines]
        unknown = (kept * (kept * variance + steady[:, None]))[self.baselines]
        return _slopes(data - weights * shared, weights, unknown), _slopes(apart, summed, variance)

    @property
    def _starts(self) -> Index:
        return np.flatnonzero(np.diff(self.baselines, prepend=-1))


def _slopes(apart: Complex, weights: Real, unknown: Real) -> Slopes:
    mean = weights * np.maximum(1 - weights * unknown, 0)
    return Slopes(power(apart).sum(axis=1), mean.sum(axis=1), np.sum(mean * weights, axis=1))


def _over(top: Real | float, bottom: Real) -> Real:
    return top / np.where(bottom > 0, bottom, np.inf)
