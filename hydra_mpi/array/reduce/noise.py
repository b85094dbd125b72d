"""Measure a member's noise at fringe rates that neither the sky nor cross-talk can reach.

The estimate subtracts the noise, so an error in it would pose as signal, or hide one. Only fast
modes are used: whatever else varies slowly would be taken for noise, and lower the limit.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import fft
from scipy.sparse.linalg import LinearOperator, cg

from hydra_mpi.array.reduce.group import Group
from hydra_mpi.array.reduce.sums import NoiseSums
from hydra_mpi.array.reduce.trend import noise_trend
from hydra_mpi.likelihood.projection import Projection
from hydra_mpi.numerics import Complex, Real, power

#: The level is measured in stretches of at most this many times.
STRETCH = 64
#: A slow mode is fitted out if the brightest delay could put this share of the noise in it.
NEGLIGIBLE = 0.01
#: The slow modes cover the whole sky's fringe rates if they leave this share of the times.
LEAST_LEFT = 0.4
#: The beam widens the sky's fringe rates by this many of the kernel's standard deviations.
MARGIN_SIGMAS = 2.0
#: Fewer degrees of freedom than this leave the weights as they are.
LEAST_FREEDOM = 100
#: With under this share of the stated noise at fast fringe rates, the data were filtered.
FILTERED = 0.1
#: The fit of the slow modes spreads a noisy time over the others, so a trend is fitted again.
TREND_ROUNDS = 3


class Noise(NamedTuple):
    #: (time,) the measured variance over the stated one, by which the weights are to be divided.
    factor: Real
    #: For those new weights.
    sums: NoiseSums
    #: (time, channel) the whitened power of what was taken for noise, and NaN where none was.
    chisq: Real


class _Residual(NamedTuple):
    #: (time, channel) whitened.
    values: Complex
    #: (time,) the share of each time's noise that the fit leaves.
    left: Real


def measure_noise(cleaned: Complex, projection: Projection, time_s: Real, group: Group) -> Noise:
    """Measure from (time, channel) whitened data, less their foregrounds and systematics."""
    times, channels = cleaned.shape
    factor, nothing = np.ones(times), np.zeros((channels, channels), complex)
    sums, chisq = NoiseSums(nothing, nothing, 0.0, 0.0), np.full(cleaned.shape, np.nan)
    for rows in np.array_split(np.arange(times), -(-times // STRETCH)):
        trend, part, residual = _levelled(cleaned[rows], projection[rows], time_s[rows], group)
        freedom = float(residual.left @ _spare(part)) if residual else 0.0
        if residual is None or power(residual.values).sum() <= FILTERED * freedom:
            sums += NoiseSums(nothing, nothing, 0.0, np.sum(projection.roots[rows] ** 2))
            continue
        scale, excess = 1.0, 1.0
        if freedom >= LEAST_FREEDOM:
            scale = float(power(residual.values).sum() / freedom)
            # Weights that come from the noise itself are high when it is low: this undoes that.
            excess = freedom / (freedom - 2)
        factor[rows] = scale * trend
        chisq[rows] = power(residual.values) / scale / residual.left.clip(1e-3)[:, None]
        traces = np.sum(part.roots**2 * (1 - power(part.span).sum(axis=2)), axis=1) / scale
        weighted = part.roots * residual.values
        sums += NoiseSums(
            measured=weighted.T @ weighted.conj() * excess / scale**2,
            expected=part.total(residual.left) / scale,
            squares=float(residual.left @ traces**2),
            unmeasured=0.0,
        )
    return Noise(factor, sums, chisq)


def _levelled(
    cleaned: Complex, projection: Projection, time_s: Real, group: Group
) -> tuple[Real, Projection, _Residual | None]:
    """Return the (time,) trend of the noise, the weights that allow for it, and their residual."""
    trend = np.ones(len(time_s))
    for _ in range(TREND_ROUNDS):
        scale = np.sqrt(trend)[:, None]
        used, part = trend, replace(projection, roots=projection.roots / scale)
        if (residual := _fast_residual(cleaned / scale, part, time_s, group)) is None:
            break
        more = noise_trend(power(residual.values).sum(axis=1), residual.left * _spare(part), time_s)
        if more is None:
            break
        trend = trend * more
    return used, part, residual


def _spare(projection: Projection) -> Real:
    return np.count_nonzero(projection.roots, axis=1) - float(projection.span.shape[2])


def _fast_residual(
    cleaned: Complex, projection: Projection, time_s: Real, group: Group
) -> _Residual | None:
    """Fit each channel's slow modes, together with each time's foreground."""
    brightest = power(fft.fft(cleaned, norm="ortho")).mean(axis=0).max()
    slow = _slow_modes(time_s, group, NEGLIGIBLE / max(brightest, 1))
    if slow.shape[1] >= len(time_s):
        return None
    # (channel, time, mode), orthonormal in each channel, so that the fit is well conditioned.
    modes, roots, _ = np.linalg.svd(projection.roots.T[:, :, None] * slow, full_matrices=False)
    modes *= (roots > 1e-7 * roots[:, :1])[:, None]
    adjoint = modes.mT.conj()

    def field(amplitudes: Complex) -> Complex:
        return projection.clean((modes @ amplitudes.reshape(len(modes), -1, 1))[..., 0].T)

    def projected(values: Complex) -> Complex:
        return (adjoint @ values.T[:, :, None]).ravel()

    size = len(modes) * slow.shape[1]
    normal = LinearOperator((size, size), lambda x: projected(field(x)), dtype=complex)
    amplitudes, unfinished = cg(normal, projected(cleaned), rtol=1e-6, atol=1e-2, maxiter=1000)
    if unfinished:  # The sky that it left would pass for noise.
        return None
    values = cleaned - field(amplitudes)

    # The slow modes of the foregrounds are in both sets, and are counted once.
    leverage, spare = power(modes).sum(axis=(0, 2)), _spare(projection)
    taken = leverage.sum() - slow.shape[1] * projection.span.shape[2]
    left = np.maximum(1 - leverage / np.count_nonzero(projection.roots, axis=1), 0)
    if spare.sum() - taken < max(1, spare.mean() / 2) or not left @ spare > 0:
        return None
    return _Residual(values, left * (spare.sum() - taken) / (left @ spare))


def whole_sky_modes(time_s: Real, group: Group) -> tuple[Real, Real]:
    """Return the (mode,) powers and the (time, mode) vectors of every fringe rate of the sky."""
    kernel, highest = group.kernel, group.freq_Hz[-1] / group.freq_Hz.mean()
    fastest_Hz = max(group.geometry.fastest_rate_Hz, abs(kernel.fringe_rate_Hz)) * highest
    fastest_Hz += MARGIN_SIGMAS / (2 * np.pi * kernel.width_s)
    whole_sky = np.sinc(2 * fastest_Hz * (time_s[:, None] - time_s))
    return np.linalg.eigh(whole_sky + kernel.envelope(time_s))


def _slow_modes(time_s: Real, group: Group, faintest: float) -> Complex:
    """Return (time, mode) vectors for the whole sky's fringe rates, or else for the beam's."""
    lag_s, kernel = time_s[:, None] - time_s, group.kernel
    stretch = group.freq_Hz / group.freq_Hz.mean()
    values: Real
    vectors: Any
    values, vectors = whole_sky_modes(time_s, group)
    if np.mean(values < faintest) < LEAST_LEFT:
        fringe = np.exp(2j * np.pi * kernel.fringe_rate_Hz * lag_s)
        across_band = np.sinc(kernel.fringe_rate_Hz * np.ptp(stretch) * lag_s)
        values, vectors = np.linalg.eigh(kernel.envelope(time_s) * fringe * across_band + 1)
    return vectors[:, values >= max(faintest, 1e-13 * values[-1])]
