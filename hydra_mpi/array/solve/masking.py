"""The bins that the foregrounds make useless."""

from dataclasses import dataclass

import numpy as np
from scipy.constants import speed_of_light

from hydra_mpi.array.reduce.foregrounds import is_measured
from hydra_mpi.array.solve.bins import Bins
from hydra_mpi.array.solve.estimate import Estimate
from hydra_mpi.array.solve.passes import Evaluate
from hydra_mpi.array.solve.statistics import Statistics
from hydra_mpi.config import Config
from hydra_mpi.fitting.foregrounds import DOMINATED_SHARE
from hydra_mpi.numerics import Mask, Real

#: A bin's weight may be centred this far up it. A bin of which only the upper half shows is there.
HIGHEST_CENTRE = 0.75


@dataclass(frozen=True)
class _Weights:
    """Returns the (fine,) weight that a group's foreground modes leave to each fine bin."""

    bins: Bins

    def __call__(self, statistics: Statistics, place: int) -> Real:
        covariances = self.bins.covariances(place, fine=True)
        counts = covariances[:, 0]
        return (covariances @ statistics.visible) ** 2 / np.where(counts, counts, np.inf)


def dominated_bins(thermal: Estimate, shares: Real, config: Config, evaluate: Evaluate) -> Mask:
    """Return the (bin,) mask. `shares` are the (group, bin) shares of the weight.

    The estimate is unbiased wherever the foregrounds do not leak. So a bin is useless only if next
    to nothing of it shows, or if what shows lies so far up it that its `k` would mislead.
    """
    dominated = thermal.hidden | _inside_wedge(thermal, config.spectrum.wedge_buffer_ns)
    if is_measured(config.foregrounds):
        return dominated | (_centres(thermal, shares, evaluate) > HIGHEST_CENTRE)
    # Nothing bounds the leak past modes that the user chose, and it is worst beside them.
    visible = np.sum(shares * [summary.visible for summary in thermal.summaries], axis=0)
    return dominated | (1 - visible > DOMINATED_SHARE)


def _centres(thermal: Estimate, shares: Real, evaluate: Evaluate) -> Real:
    """Return where each bin's weight is centred, from 0 at its lower edge to 1 at its upper."""
    bins = thermal.likelihood.bins
    middles = (bins.fine_edges[:-1] + bins.fine_edges[1:]) / 2
    owner = np.searchsorted(bins.edges, middles) - 1
    places = (middles - bins.edges[owner]) / np.diff(bins.edges)[owner]
    centres = np.zeros(len(bins))
    for share, weights in zip(shares, evaluate(_Weights(bins)), strict=True):
        total = np.bincount(owner, weights, len(bins))
        centres += share * np.bincount(owner, weights * places, len(bins)) / total.clip(1e-300)
    return centres


def _inside_wedge(thermal: Estimate, buffer_ns: float | None) -> Mask:
    """Return the bins whose middle lies within the horizon and the buffer for every group."""
    bins = thermal.likelihood.bins
    inside = np.full(len(bins), buffer_ns is not None)
    middles = (bins.edges[:-1] + bins.edges[1:]) / 2
    for place, group in enumerate(thermal.likelihood.groups):
        horizon_ns = 1e9 * np.linalg.norm(group.vector_m) / speed_of_light
        inside &= bins.delays_ns(middles, place) < horizon_ns + (buffer_ns or 0)
    return inside
