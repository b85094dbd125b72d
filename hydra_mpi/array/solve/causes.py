"""Before excess power is called a detection, look for the marks of its commonest other causes.

The EoR owes nothing to the foregrounds, and is spread over all channels. An error in the bandpass
copies the foregrounds, and interference sits in single channels. Both pass every null test.
Calibration in each channel does the opposite: it takes out whatever looks like the foregrounds.
"""

from dataclasses import dataclass
from functools import reduce
from operator import add
from typing import NamedTuple

import numpy as np
from scipy import special

from hydra_mpi.array.reduce.sums import Additive
from hydra_mpi.array.solve import block
from hydra_mpi.array.solve.estimate import Estimate, in_sigma
from hydra_mpi.array.solve.passes import Evaluate, Likelihood
from hydra_mpi.array.solve.statistics import DATA, Statistics, exposure_precision
from hydra_mpi.array.toeplitz import lags, power_lags, product_lags
from hydra_mpi.numerics import Complex, Mask, Real, power

#: The chance that a real EoR is given either cause.
FALSE_ALARM = 0.01
#: Single channels explain a detection if they raise it by this many σ.
NOTABLE_SIGMA = 0.5
#: A bright EoR's power in one mode in time may differ by this share from what the kernel gives it.
KERNEL_ALLOWANCE = 0.25
#: A bin is disputed if the members' excess is this share of all that was subtracted. Members that
#: were set aside leave about 1%.
DISPUTED = 0.1


class Causes(NamedTuple):
    #: (bin,)
    follows_foregrounds: Mask
    channels: tuple[int, ...]
    #: (bin,) its excess power has one of these causes.
    explained: Mask
    #: The share of the power that is missing where it would look like the foregrounds, if any is.
    absorbed: float
    #: (bin,) most members have an excess of their own there, so they may well share one too.
    disputed: Mask


@dataclass(frozen=True)
class Traces(Additive):
    #: (channel,) `y = f†u`, for the foregrounds' coefficients `f`, and its (channel, channel)
    #: covariance. An error that all baselines share adds up in it.
    copy: Complex
    covariance: Complex
    #: (3, bin) the power in each group's own `y`, its mean and its variance.
    own: Real
    #: (3, channel) the same of `u` in each channel.
    channels: Real


@dataclass(frozen=True)
class Tracing:
    likelihood: Likelihood
    bandpowers: Real

    def __call__(self, statistics: Statistics, place: int) -> Traces:
        group, bins = self.likelihood.groups[place], self.likelihood.bins
        covariances = bins.covariances(place)
        root = block.signal_root(self.bandpowers, covariances)
        copy, covariance = np.zeros(bins.channels, complex), np.zeros((bins.channels,) * 2, complex)
        channels = np.zeros((3, bins.channels))
        for (gaussian, kept), each, exposure, foreground in zip(
            self.likelihood.gaussians(statistics, place),
            statistics.blocks[DATA],
            statistics.exposures,
            statistics.foregrounds,
            strict=True,
        ):
            _, data, weights = block.filtered(gaussian, root)
            precision = exposure_precision(group, group.segments[each.segment], exposure)
            inverse = np.linalg.pinv(kept.T @ precision @ kept, hermitian=True)
            coefficients = inverse @ (kept.T @ foreground)
            copy += coefficients.conj() @ data
            covariance += (
                np.tensordot(coefficients.conj(), weights, 1).swapaxes(1, 2) @ coefficients
            )
            in_time = np.einsum("ipjp->ijp", weights)
            channels += [
                power(data).sum(axis=0),
                in_time.trace().real,
                power(in_time).sum(axis=(0, 1)),
            ]
        return Traces(copy, covariance, _moments(copy, covariance, covariances), channels)


def find_causes(final: Estimate, tested: Mask, excess: Mask, evaluate: Evaluate) -> Causes:
    """Test the bins that have `excess` power, under the band powers that were fitted."""
    traces = reduce(add, evaluate(Tracing(final.likelihood, final.bandpowers)))
    best = int(np.argmax([summary.weight for summary in final.summaries]))
    shared = _moments(traces.copy, traces.covariance, final.likelihood.bins.covariances(best))
    highest = final.noise_ratio * (1 + KERNEL_ALLOWANCE * final.bandpowers / final.scale)
    sigmas = np.maximum(_sigma(shared, highest), _sigma(traces.own, highest))
    follows = excess & (sigmas > -special.ndtri(FALSE_ALARM / 4 / max(excess.sum(), 1)))

    found, mean, _ = traces.channels
    seen = mean > 0
    level = np.median(found[seen] / mean[seen])
    bright = _sigma(traces.channels, level) > -special.ndtri(FALSE_ALARM / 2 / seen.sum())
    # Power in single channels is the same share of the power at every delay.
    raised = np.sum(found - level * mean, where=bright) / mean.sum() * final.scale
    # A copy of the foregrounds also stands out in the channels where its members have flags.
    spiky = excess & (raised > NOTABLE_SIGMA * final.error) & ~follows.any()
    channels = np.flatnonzero(bright & spiky.any())
    absorbed = _absorbed(final, traces.own, tested & ~follows)
    disputed = excess & (final.members_parts.sum(axis=0) > DISPUTED * final.noise_parts.sum(axis=0))
    explained = follows | spiky | disputed
    return Causes(follows, tuple(channels.tolist()), explained, absorbed, disputed)


def _absorbed(final: Estimate, own: Real, tested: Mask) -> float:
    found, mean, variance = own
    tested = tested & (variance > 0)
    shares = (1 - found / final.noise_ratio / np.where(tested, mean, 1))[tested]
    allowed = KERNEL_ALLOWANCE * (final.bandpowers / final.scale)[tested]
    weights = mean[tested] ** 2 / variance[tested]
    is_sure = (shares - allowed) @ weights > -special.ndtri(FALSE_ALARM / 2) * weights.sum() ** 0.5
    return float(np.average(shares, weights=weights)) if is_sure else 0.0


def _moments(copy: Complex, covariance: Complex, covariances: Real) -> Real:
    variance = np.sum(covariances @ product_lags(covariance[None, :, None]) * covariances, axis=1)
    return np.array([covariances @ power_lags(copy), covariances @ lags(covariance), variance])


def _sigma(moments: Real, level: Real | float) -> Real:
    found, mean, variance = moments
    known = (mean > 0) & (variance > 0)
    mean, variance = np.where(known, mean, 1), np.where(known, variance, 1)
    return known * in_sigma(found / mean / level - 1, mean**2 / variance)
