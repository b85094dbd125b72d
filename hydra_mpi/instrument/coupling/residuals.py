"""Split unmixed visibilities into foregrounds and the rest, and measure the rest's variance.

Each group has two variances in each mode of time: that of what its members disagree on, and that
of their mean. The EoR is in the mean alone, so the brighter it is, the less the mean counts. The
same measurement takes the weight from the autocorrelations' modes if cross-talk or a drift makes
them disagree with the cross-correlations.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft
from scipy.ndimage import uniform_filter1d

from hydra_mpi.instrument.coupling.job import FitJob
from hydra_mpi.instrument.coupling.network import ROUND_OFF, PairGroup, Single
from hydra_mpi.instrument.coupling.smooth import Smooth, along_channels
from hydra_mpi.numerics import Real, power

#: A variance is averaged over this many neighbouring cosines, since each has only a few delays.
SMOOTHING = 5
#: The foregrounds in the autocorrelations' modes are taken to be like those in so many of the
#: slowest cosines, which the coupling of the autocorrelations does not reach.
SLOWEST = 4
#: The sky takes about this long to cross a dish's beam: 45 minutes. On a shorter track the
#: foregrounds hardly change, and a steady mode holds `12 (crossing / track)²` times a cosine's.
CROSSING_RAD = 0.2


class Levels(NamedTuple):
    """Of some groups."""

    #: (pair,) the foregrounds' power over the noise's, for the pairs that are fitted.
    ratios: Real
    #: (group, 2, 2, template) the `weight` of a typical member, in the autocorrelations' modes.
    typical: Real


def examine_bundle(job: FitJob, bundle: int, source: str, target: str, brightness: float) -> Levels:
    """Store the residuals, the regressors and the weights, and `V` with its gaps filled anew.

    `weight` is (4, pair, mode): the inverse variance of the members' differences and of their
    mean, and then the foregrounds' power over each of those variances.
    """
    network, start = job.network, job.network.rows(bundle).start
    vis, unmixed = job.bundle(source, bundle), job.bundle("unmixed", bundle)
    shares, modes = job.scratch[f"weights-{bundle}"], network.modes.T.astype(np.complex64)
    shape, templates = (*vis.shape[:2], modes.shape[1]), len(network.auto_power)
    residual, regressor = np.zeros(shape, np.complex64), np.zeros(shape, np.complex64)
    weights, ratios = np.zeros((4, *shape[1:]), np.float32), np.zeros(shape[1])
    typical = np.zeros((len(network.bundles[bundle]), 4, templates))
    for place, group in enumerate(network.bundles[bundle]):
        rows = slice(group.rows.start - start, group.rows.stop - start)
        smooth, own = job.foregrounds(group, brightness), unmixed[:, rows]
        share = shares[:, rows].astype(np.float32)
        model, held = _model(job, smooth, own, share), share.mean(axis=(0, 2))
        vis[:, rows] += (share == 0) * (model - own)
        vis[:, rows][:, held == 0] = model[:, held == 0]
        filled = _in_modes(model + share * (own - model), modes)
        regressor[:, rows] = _in_modes(model, modes) if group.length_m else filled
        if group.length_m and held.any() and smooth.basis.shape[1] < len(own):
            residual[:, rows] = filled
            ratios[rows], weights[:, rows] = _weigh(job, group, smooth, filled, held)
            typical[place] = weights[:, rows, :templates][:, held > 0].mean(axis=1)
    job.put_bundle(target, bundle, vis, job.time_blocks)
    for name, values in ("residual", residual), ("regressor", regressor), ("weight", weights):
        job.put_bundle(name, bundle, values, job.mode_blocks)
    return Levels(ratios[ratios > 0], typical.reshape(len(typical), 2, 2, -1))


def _in_modes(vis: Single, modes: Single) -> Single:
    return (vis.reshape(-1, len(modes)) @ modes).reshape(*vis.shape[:2], -1)


def _model(job: FitJob, smooth: Smooth, vis: Single, shares: NDArray[np.float32]) -> Single:
    """Return a group's (channel, pair, time) model. Where a pair has no data, it is the group's."""
    templates = job.network.templates
    foreground, following = np.zeros_like(vis), np.zeros_like(vis)
    seen = shares.max(axis=0) > 0
    heard = seen.any(axis=1)
    for row in np.flatnonzero(heard):
        fitted = smooth.fit(
            vis[:, row].T.astype(complex), shares[:, row].T.astype(float), templates
        )
        foreground[:, row], following[:, row] = fitted[0].T, fitted[1].T
    if not seen.all():
        mean = foreground.sum(axis=1) / np.maximum(seen.sum(axis=0), 1).astype(np.float32)
        foreground += ~seen * mean[:, None]
        following[:, ~heard] = following.sum(axis=1, keepdims=True) / max(heard.sum(), 1)
    return foreground + following


def _weigh(
    job: FitJob, group: PairGroup, smooth: Smooth, vis: Single, held: Real
) -> tuple[Real, Real]:
    """Return each pair's ratio of foregrounds to noise, and the group's `weight`.

    `vis` is (channel, pair, mode), and `held` is the share of each pair's samples that are there.
    """
    templates = len(job.network.auto_power)
    whitened = along_channels(smooth.whitening, vis)
    noise = np.median(power(whitened).sum(axis=0), axis=1) / power(smooth.whitening).sum()
    noise = np.maximum(noise, ROUND_OFF * power(vis).mean(axis=(0, 2)))
    inverse = np.divide(1, noise, out=np.zeros(len(held)), where=(held > 0) & (noise > 0))
    weights = np.zeros((4, *vis.shape[1:]))
    if not inverse.any():
        return inverse, weights

    # Only the delays that the coupling of the autocorrelations reaches say how well it fits.
    near = np.abs(fft.fftfreq(len(vis))) <= job.cycles(group, job.buffer_ns + job.tail_ns)
    expected = power(fft.fft(smooth.whitening, axis=0, norm="ortho")[near]).sum()
    variances = _powers(fft.fft(whitened, axis=0, norm="ortho")[near], inverse) / expected
    variances[:, templates:] = uniform_filter1d(variances[:, templates:], SMOOTHING, axis=1)
    variances = np.maximum.accumulate(np.maximum(variances, 1))
    weights[:2] = (inverse * held)[:, None] / variances[:, None]

    # In the cosines the foregrounds are wholly free: they resemble the regressors there, and a
    # finite prior would bend the coupling to cancel them.
    weights[2:] = smooth.brightness
    slow = _powers(vis[..., templates : templates + SLOWEST], inverse).max(axis=1) / len(vis)
    slow[1] = slow.max()
    slow *= max(1, 12 * (CROSSING_RAD / np.ptp(job.network.lst_rad)) ** 2)
    weights[2:, :, :templates] = (slow[:, None] / variances[:, :templates])[:, None]
    return power(vis[..., templates:]).mean(axis=(0, 2)) * inverse, weights


def _powers(values: Single, inverse: Real) -> Real:
    """Return the (2, mode) summed power of the members' differences, and of their mean.

    `values` is (any, pair, mode). Noise of the variance `1 / inverse` gives 1 for each value.
    """
    mean = np.einsum("dpm,p->dm", values, inverse / inverse.sum())
    scatter = inverse @ power(values - mean[:, None]).sum(axis=0)
    freedom = max(np.count_nonzero(inverse) - 1, 1)
    return np.array([scatter / freedom, power(mean).sum(axis=0) * inverse.sum()])
