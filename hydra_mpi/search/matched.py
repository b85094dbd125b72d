"""Matched filters for what a fit has left: a carrier, in time and channel, times any spectrum.

The carrier of a reflection is the foreground, and that of cross-talk is constant. All times share
one projection of the foreground modes, which reduces each carrier to a system in channels alone.
Delays are in bins.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from typing import NamedTuple

import numpy as np
from scipy import fft

from hydra_mpi.data.baseline import Layout
from hydra_mpi.model.systematics.basis import slepians
from hydra_mpi.model.systematics.grid import Axis, channel_axis, time_axis
from hydra_mpi.numerics import Complex, Mask, Real, power
from hydra_mpi.search.continuum import DelayScores, robust_level
from hydra_mpi.search.drifting import SkyCovariance

#: Trial delays per bin.
OVERSAMPLING = 4
#: The share of a tone that the model must leave, for it to be tried, and to count in the level.
TRIED, COUNTED = 0.1, 0.4
#: A range's modes are those that hold this much of its power.
CUTOFF = 1e-4
#: With fewer times than this, a median over fringe rates says nothing of the level.
FEWEST_TIMES = 12
#: Templates that are fitted out together.
BATCH = 12
#: The powers of a range that are tried, relative to the sum of its scores.
_POWERS = np.geomspace(1e-2, 10, 40)


class Leftover(NamedTuple):
    """What a fit leaves. Its fields are (time, channel), and multiplied by the weights' root."""

    layout: Layout
    weights: Real
    #: (channel, mode) of the foregrounds.
    basis: Complex
    residual: Complex
    #: The fitted foreground, as seen through the gain.
    foreground: Complex


class WhiteResidual:
    """The residual, white in time under a typical sky, with templates fitted out of it."""

    def __init__(self, leftover: Leftover) -> None:
        layout, weights = leftover.layout, leftover.weights
        self.times, self.channels = time_axis(layout), channel_axis(layout)
        self.root, self.foreground = np.sqrt(weights), leftover.foreground
        span, strength, _ = np.linalg.svd(
            np.sqrt(weights.mean(axis=0))[:, None] * leftover.basis, full_matrices=False
        )
        span = span[:, strength > 1e-10 * strength.max(initial=0)]
        #: (channel, channel) projects the foreground modes out of a row.
        self.projector = np.eye(len(span)) - span.conj() @ span.T
        # Flags are left out of each time's mean weight: under a bright sky they are filled.
        typical = weights.sum(axis=0) / np.maximum(np.count_nonzero(weights, axis=0), 1)
        seen = (weights > 0) @ typical
        scale = np.sqrt(weights.sum(axis=1) / np.where(seen > 0, seen, 1))
        self.drift = SkyCovariance.of(layout, scale, self.foreground)
        #: (delay,) in FFT order: the share of each whole bin that the foreground modes leave.
        self.visible = 1 - power(fft.fft(span, axis=0, norm="ortho")).sum(axis=1)
        self._flagged = (weights == 0) & weights.any(axis=0) & weights.any(axis=1, keepdims=True)
        self._ratio = self._typical_ratio(leftover.residual @ self.projector)
        #: (time, channel) neither whitened nor fitted.
        self.plain = self.filled(leftover.residual) @ self.projector
        self._ratio = self._typical_ratio(self.plain)
        self.residual = self._unfitted = self.whiten(leftover.residual) @ self.projector
        #: (template, sample) each, all orthonormal: what has been fitted out.
        self._taken: list[Complex] = []

    def whiten(self, field: Complex) -> Complex:
        """This acts on each channel alone, so it commutes with multiplying by a spectrum."""
        return self.drift.whiten(self.filled(field), self._ratio)

    def filled(self, field: Complex) -> Complex:
        return self.drift.filled(field, self._flagged, self._ratio)

    def _typical_ratio(self, field: Complex) -> float:
        # The taper keeps a strong feature's sidelobes from passing for a sky.
        series = fft.fft(field * np.hanning(self.channels.length + 2)[1:-1])
        return self.drift.typical_ratio(series[:, self.visible >= np.median(self.visible)])

    def twice_whitened(self) -> Complex:
        """Return the residual as a template's plain product with it needs it, but for the flags."""
        return self.drift.whiten(self.residual, self._ratio)

    @cached_property
    def nearest(self) -> float:
        """The least |delay| at which a tone is tried."""
        return max(int((self.visible >= TRIED).argmax()) - 1, 1) + 0.25

    def fit_out(self, templates: Iterable[Complex]) -> None:
        """Give each (time, channel) template a free amplitude."""
        remaining, shape = iter(templates), self.residual.shape
        while batch := [self.whiten(template) for template in islice(remaining, BATCH)]:
            new = np.array([each / (np.linalg.norm(each) or 1) for each in batch])
            new = (new.reshape(-1, shape[1]) @ self.projector).reshape(len(batch), -1)
            for old in self._taken:
                new -= (old @ new.conj().T).conj().T @ old
            strength, axes = np.linalg.eigh(new @ new.conj().T)
            kept = strength > 1e-8
            new = (axes[:, kept] / np.sqrt(strength[kept])).conj().T @ new
            along = (new @ self.residual.conj().ravel()).conj()
            self.residual = self.residual - (along @ new).reshape(shape)
            self._taken.append(new)

    def white_level(self, delay: Real) -> float:
        """Return the score that chance gives at these delays, from the median over fringe rates."""
        if self.drift.times < FEWEST_TIMES:
            return 0.0
        series = self._unfitted[self.root.any(axis=1)] @ self.channels.tone(-delay).T
        return float(
            np.median(power(fft.fft(series, axis=0)))
            / np.log(2)
            / len(series)
            / self.channels.length
        )

    def filter(self, carrier: Complex) -> "Filter":
        white = self.whiten(carrier).conj()
        precision = self.projector.T * (white.T @ white.conj())
        if self._taken:
            fields = (old.reshape(-1, *white.shape) for old in self._taken)
            overlap = np.vstack([np.einsum("tc,mtc->mc", white, each) for each in fields])
            precision -= overlap.T @ overlap.conj()
        information = np.einsum("tc,tc->c", white, self.residual)
        return Filter(self.channels, precision, information, float(power(white).sum()))


@dataclass(frozen=True)
class Filter:
    """A spectrum `g` on one carrier lowers chi-square by `2 Re g† information − g† precision g`."""

    channels: Axis
    #: (channel, channel)
    precision: Complex
    #: (channel,)
    information: Complex
    #: The precision of a tone's amplitude, if nothing else could absorb any of it.
    total: float

    @property
    def delay(self) -> Real:
        """(trial,) in FFT order."""
        return fft.fftfreq(OVERSAMPLING * self.channels.length, 1 / self.channels.length)

    @cached_property
    def share(self) -> Real:
        """(trial,) how much of a tone the model leaves."""
        trials, lag = len(self.delay), np.arange(self.channels.length)
        lags = (lag[:, None] - lag).ravel() % trials
        sums = [np.bincount(lags, part.ravel(), trials) for part in _parts(self.precision)]
        return fft.fft(sums[0] + 1j * sums[1]).real / self.total

    @cached_property
    def score(self) -> Real:
        """(trial,) the drop in chi-square from a tone, or 0 where the model absorbs it."""
        drop = power(fft.fft(self.information, len(self.delay))) / self.total
        return drop / np.where(self.share > TRIED, self.share, np.inf)

    @cached_property
    def counted(self) -> Mask:
        """(trial,) the whole bins that show the level."""
        return (self.share > COUNTED) & (self.delay % 1 == 0)

    def scores(self, where: Mask) -> DelayScores:
        return DelayScores(self.delay[where], self.score[where])

    def level(self, delay: Real) -> Real:
        return robust_level(self.scores(self.counted), delay)

    def tone_scores(self, delay: Real) -> DelayScores:
        """As `score`, at any delays."""
        tones = self.channels.tone(delay)
        left = np.einsum("dc,dc->d", tones.conj() @ self.precision, tones).real
        drop = power(tones.conj() @ self.information)
        return DelayScores(delay, drop / np.maximum(left, TRIED * self.total))

    def evidence(self, low: float, high: float, level: float) -> float:
        """Return the log likelihood ratio for power spread over a range, at its likeliest."""
        shares, spectra = spectra_over(low, high, self.channels)
        strength, along, _ = self._diagonal(np.sqrt(shares)[:, None] * spectra)
        scores = power(along) / strength / level
        trials = np.outer(_POWERS * scores.sum(), strength / strength[-1])
        return float((scores * trials / (1 + trials) - np.log1p(trials)).sum(axis=1).max())

    def fitted(self, low: float, high: float) -> tuple[float, "Filter"]:
        """Return the drop in chi-square from a free spectrum in a range, and what it leaves."""
        strength, along, axes = self._diagonal(spectra_over(low, high, self.channels)[1])
        response = self.precision @ axes.T
        precision = self.precision - (response / strength) @ response.conj().T
        information = self.information - response @ (along / strength)
        drop = float((power(along) / strength).sum())
        return drop, Filter(self.channels, precision, information, self.total)

    def _diagonal(self, spectra: Complex) -> tuple[Real, Complex, Complex]:
        """Return the precision, information and spectrum of independent mixtures of `spectra`."""
        strength, axes = np.linalg.eigh(spectra.conj() @ self.precision @ spectra.T)
        least = 1e-9 * self.total / self.channels.length
        axes = axes.T @ spectra
        return np.maximum(strength, least), axes.conj() @ self.information, axes


def spectra_over(low: float, high: float, channels: Axis) -> tuple[Real, Complex]:
    """Return the shares and (mode, channel) DPSS of a range of delays."""
    shares, vectors = slepians(channels.centred.tobytes(), round(high - low, 6))
    kept = shares > CUTOFF
    return shares[kept], vectors[kept] * channels.tone((low + high) / 2)


def _parts(values: Complex) -> tuple[Real, Real]:
    return values.real, values.imag
