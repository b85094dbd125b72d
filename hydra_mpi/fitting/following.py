"""Signals that follow the autocorrelations: any spectrum times their change in time.

Mutual coupling and cross-talk copy an antenna's autocorrelation into its baselines (Kern et al.
2019, ApJ 884, 105; Josaitis et al. 2022, MNRAS, doi:10.1093/mnras/stac916). The copy can be far
brighter than the sky, and flags that move would spread it over all delays unless it is fitted.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from hydra_mpi.data.baseline import Baseline
from hydra_mpi.likelihood.projection import Projection
from hydra_mpi.model.systematics.basis import slepians
from hydra_mpi.model.systematics.grid import channel_axis
from hydra_mpi.numerics import Complex, Real, eigh, power

#: The change of an autocorrelation is as smooth in frequency as the beam, which reaches this delay.
BEAM_NS = 100.0
#: Its modes are kept down to this share. The change is itself a small part of the whole.
FAINTEST_BEAM_MODE = 1e-7
#: A change is followed if it has this many times the power of the autocorrelations' own noise.
ABOVE_NOISE = 4.0
#: A combination of templates is left free if it could hold this share of the noise's power,
NOTABLE = 0.1
#: and if the foregrounds leave this share of it, below which rounding would spoil its shape.
LEAST_VISIBLE = 1e-10
#: This bounds the rounding of those shares. Adding it keeps `K` positive.
ROUNDING = 1e-14
#: With less than this share visible, a pattern's fit would add more noise to the foregrounds than
#: it takes from them.
MEASURABLE = 1e-3
#: Times are taken this many at once, which bounds the memory.
CHUNK = 48


def auto_changes(baseline: Baseline) -> Real:
    """Return (change, time, channel): the ways in which the autocorrelations depart from steady.

    They are relative to each channel's mean, so bandpasses and reflections cancel. Antennas that
    see one sky give one change, whatever their receivers add. There is none without
    autocorrelations, or if these are steady within their noise.
    """
    times, channels = baseline.shape
    used = np.count_nonzero(baseline.weights, axis=1) > 0
    if not baseline.autos or used.sum() < 2:
        return np.zeros((0, times, channels))
    autos = np.array(baseline.autos)
    relative = (autos / autos[:, used].mean(axis=1, keepdims=True) - 1) * used[:, None]
    axis = channel_axis(baseline)
    shares, smooth = slepians(axis.centred.tobytes(), min(2 * BEAM_NS / axis.bin, channels / 4))
    smooth = smooth[shares > FAINTEST_BEAM_MODE][: channels // 2]
    amplitudes = relative @ smooth.T
    rough = power(relative - amplitudes @ smooth).sum(axis=(1, 2)).max()
    noise = rough * len(smooth) / (channels - len(smooth))
    _, sizes, changes = np.linalg.svd(amplitudes.reshape(len(autos), -1), full_matrices=False)
    # Single precision leaves an error of 10⁻⁷ in every sample of a noiseless simulation.
    kept = sizes**2 > max(ABOVE_NOISE * noise, 1e-14 * relative.size)
    changes = sizes[kept, None] * changes[kept] / np.sqrt(len(autos))
    return changes.reshape(-1, times, len(smooth)) @ smooth


def followed_shapes(baseline: Baseline) -> Real:
    """Return (time, channel, shape): a constant, and the autocorrelations' changes.

    The constant stands apart because a receiver's noise need not couple as the sky does, and
    differs between the antennas whose autocorrelations are not at hand. The shapes are scaled so
    that the whole of the data could be such a signal.
    """
    level = float(np.average(power(baseline.vis), weights=baseline.weights))
    shapes = np.concatenate([np.ones((1, *baseline.shape)), auto_changes(baseline)])
    return np.sqrt(max(level, baseline.noise_variance)) * np.moveaxis(shapes, 0, -1)


@dataclass(frozen=True)
class Followed:
    """The whitened signals `Σ_r shape_r(t, ν) s_r(ν)`, for any spectra `s`, beside the foregrounds.

    They are as many as the channels times the shapes, so they are kept in factors. The orthonormal
    patterns that are left free are `(I − B B†) modes · mixing`.
    """

    projection: Projection
    #: (time, channel, shape) whitened, and orthonormal or zero in each channel.
    modes: Real
    #: (channel × shape, pattern)
    mixing: Complex
    #: (pattern,) the share of its signal's power that the foregrounds leave.
    visible: Real

    @classmethod
    def of(cls, shapes: Real, projection: Projection) -> Self:
        """Take (time, channel, shape) shapes, scaled for spectra of unit variance."""
        whitened = (projection.roots[..., None] * shapes).swapaxes(0, 1)
        modes, sizes, _ = np.linalg.svd(whitened, full_matrices=False)
        # A shape is free in all channels or in none, so that no spectrum is cut.
        notable = np.mean(sizes**2, axis=0) > NOTABLE
        notable[0] = True
        seen = sizes > 1e-12 * sizes[:, :1]
        modes = (modes * seen[:, None])[..., notable].swapaxes(0, 1)
        gram = np.diag(seen[:, notable].ravel().astype(projection.span.dtype))
        for start in range(0, len(modes), CHUNK):
            times = slice(start, start + CHUNK)
            absorbed = modes[times, ..., None] * projection.span[times, :, None]
            absorbed = np.moveaxis(absorbed, 0, 2).reshape(len(gram), -1)
            gram -= absorbed @ absorbed.conj().T
        visible, vectors = eigh(gram)
        free = visible > max(NOTABLE / np.sum(sizes**2), LEAST_VISIBLE)
        mixing = vectors[:, free] / np.sqrt(visible[free] + ROUNDING)
        return cls(projection, modes, mixing, visible[free])

    def fit(self, cleaned: Complex, least_visible: float = 0.0) -> Complex:
        """Return the best fit to whitened (time, channel, ...) values that have no foregrounds.

        It is the whole signal, with the part that the foregrounds took.
        """
        mixing = self.mixing[:, self.visible > least_visible]
        by_channel = self.modes.swapaxes(0, 1)
        columns = cleaned.reshape(*self.modes.shape[:2], -1).swapaxes(0, 1)
        sums = (by_channel.mT @ columns).reshape(len(mixing), -1)
        spectra = mixing @ (mixing.conj().T @ sums)
        fitted = by_channel @ spectra.reshape(*self.modes.shape[1:], -1)
        return fitted.swapaxes(0, 1).reshape(cleaned.shape)

    def without(self, cleaned: Complex) -> Complex:
        """Take the best fit from whitened (time, channel, ...) values that have no foregrounds."""
        return cleaned - self.projection.clean(self.fit(cleaned))

    def overlaps(self, basis: Real, scale: Complex) -> Complex:
        """Return (mode × channel, pattern) `Σ_t U_tᵀ ⊗ (scale ∘ pattern)`, for (time, mode) `U`."""
        times, channels, _ = self.modes.shape
        total = np.zeros((basis.shape[1], channels * len(self.mixing)), complex)
        for start in range(0, times, CHUNK):
            rows = slice(start, start + CHUNK)
            span = self.projection.span[rows]
            left = (np.eye(channels) - span @ span.conj().mT)[..., None] * self.modes[rows, None]
            columns = np.asarray(scale[rows, :, None, None] * left, complex)
            total.view(float)[:] += basis[rows].T @ columns.reshape(len(span), -1).view(float)
        return total.reshape(-1, len(self.mixing)) @ self.mixing


def less_followed(vis: Complex, shapes: Real, projection: Projection) -> Complex:
    """Return (time, channel) visibilities less the signal that fits best beside the foregrounds.

    The signal's smooth part cannot be told from the foregrounds, and stays with them.
    """
    followed, roots = Followed.of(shapes, projection), projection.roots
    whitened = roots * vis
    whitened = whitened - followed.fit(projection.clean(whitened), MEASURABLE)
    cleaned = projection.clean(whitened)
    return (whitened - cleaned + followed.without(cleaned)) / np.where(roots > 0, roots, 1)


def notched(vis: Complex, weights: Real, shapes: Real) -> Complex:
    """Take from each channel all that could follow the shapes, with any sky that is as slow."""
    roots = np.sqrt(weights).T[..., None]
    by_channel = shapes.swapaxes(0, 1)
    spectra = np.linalg.pinv(roots * by_channel) @ (roots * vis.T[..., None])
    return np.where(weights > 0, vis - (by_channel @ spectra)[..., 0].T, 0)
