"""The variance that is added by sky which the likelihood counts twice.

The likelihood takes segments and groups to be independent. But the sky near a cut is in two
segments, and the beams of neighbouring groups overlap in `uv`. That biases nothing, and below the
noise it does not matter. Above the noise, the estimate scatters by more than `F⁻¹`.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from hydra_mpi.array.reduce.group import SIDEREAL_DAY_S, STEPS_PER_CELL, Group, sky_correlation
from hydra_mpi.array.solve import block
from hydra_mpi.array.solve.estimate import Estimate
from hydra_mpi.array.solve.modes import coefficients
from hydra_mpi.array.solve.passes import Evaluate, Likelihood, weights_in_time
from hydra_mpi.array.solve.statistics import DATA, Statistics
from hydra_mpi.model.kernel import SIDEREAL_RATE_RAD_S
from hydra_mpi.numerics import Complex, Real, power

#: Nothing is added while sample variance is under this share of every bin's variance.
NEGLIGIBLE = 0.01
#: Groups are compared if their skies are correlated by this much. Faint modes share far more.
LEAST_CORRELATION = 1e-3
#: Times are compared within this many widths of the kernel.
REACH_WIDTHS = 4
#: The steps of a group's grid that are taken together.
COARSE = STEPS_PER_CELL // 2


class _Segment(NamedTuple):
    #: (step,) sidereal seconds.
    lst_s: Real
    #: (mode, step) gives the modes' coefficients, of unit variance, from the fringe-stopped sky.
    fit: Real
    #: (bin, mode, mode) `W`, times the fourth root of the bin's count of delays.
    weights: Real


@dataclass(frozen=True)
class _Segments:
    likelihood: Likelihood
    bandpowers: Real

    def __call__(self, statistics: Statistics, place: int) -> tuple[_Segment, ...]:
        bins, group = self.likelihood.bins, self.likelihood.groups[place]
        root = block.signal_root(self.bandpowers, bins.covariances(place))
        blocks = zip(statistics.blocks[DATA], statistics.exposures, strict=True)
        segments = []
        for gaussian, modes in self.likelihood.gaussians(statistics, place):
            each, exposure = next(blocks)
            segment = group.segments[each.segment]
            time_s = group.grid_s(segment).reshape(-1, COARSE).mean(axis=1)
            fit = np.linalg.pinv(modes) @ coefficients(group, each, exposure)
            fit = fit.reshape(len(fit), -1, COARSE).sum(axis=2)
            values, vectors = np.linalg.eigh(fit @ group.kernel.envelope(time_s) @ fit.T)
            whiten = vectors / np.sqrt(np.maximum(values, 1e-6 * values[-1])) @ vectors.T
            weights = weights_in_time(block.filtered(gaussian, root), bins, place)
            middle_s = (segment.first + segment.cells / 2) * group.cell_s
            scale = bins.counts(place)[:, None, None] ** 0.25
            segments.append(_Segment(middle_s + time_s, whiten @ fit, scale * weights))
        return tuple(segments)


def shared_sky(estimate: Estimate, evaluate: Evaluate) -> Real:
    """Return each bin's `θ² Σ ‖W R W′‖² / F`, over pairs of segments whose modes covary as `R`."""
    second = estimate.total.second
    per_fisher = estimate.bandpowers**2 / np.where(second > 0, second, np.inf)
    total = np.zeros(len(second))
    if (per_fisher * estimate.total.fourth).max() < NEGLIGIBLE:
        return total
    groups = estimate.likelihood.groups
    segments = evaluate(_Segments(estimate.likelihood, estimate.bandpowers))
    for one, other, sign in _neighbours(groups):
        for first in segments[one]:
            for last in segments[other]:
                shared = (
                    None if first is last else _covariance(groups, one, other, sign, first, last)
                )
                if shared is not None:
                    weighted = first.weights @ shared @ last.weights
                    total += (1 + (one != other)) * power(weighted).sum(axis=(1, 2))
    return per_fisher * total


def _neighbours(groups: Sequence[Group]) -> Iterator[tuple[int, int, int]]:
    """Yield each pair that may share a sky, once, with the sign that makes them point alike."""
    vectors = np.array([group.geometry.uvw[:2] for group in groups])
    tree = KDTree(np.vstack([vectors, -vectors]))
    for one, (group, vector) in enumerate(zip(groups, vectors, strict=True)):
        reach = np.sqrt(-np.log(LEAST_CORRELATION)) / (np.pi * _beam_rad(group))
        reach += SIDEREAL_RATE_RAD_S * group.kernel.width_s * np.linalg.norm(vector)
        for other in sorted(
            {found % len(groups) for found in tree.query_ball_point(vector, reach)}
        ):
            if other >= one:
                yield one, other, -1 if vector @ vectors[other] < 0 else 1


def _covariance(
    groups: Sequence[Group], one: int, other: int, sign: int, first: _Segment, last: _Segment
) -> Complex | None:
    """Return the (mode, mode) `R` for a Gaussian beam, or None if the times are far apart."""
    group, partner = groups[one], groups[other]
    origin_s = first.lst_s.mean()
    time_s = first.lst_s - origin_s
    later_s = last.lst_s - origin_s
    later_s -= SIDEREAL_DAY_S * np.rint(later_s.mean() / SIDEREAL_DAY_S)
    if max(later_s[0] - time_s[-1], time_s[0] - later_s[-1]) > REACH_WIDTHS * group.kernel.width_s:
        return None
    lag_s = time_s[:, None] - later_s
    ours, theirs = group.geometry.uvw, sign * partner.geometry.uvw
    beam_rad, (east, north, _) = _beam_rad(group), (ours + theirs) / 2
    # Meanwhile the sky turns about the zenith, which carries one baseline towards the other.
    turning = (
        SIDEREAL_RATE_RAD_S * np.sin(group.geometry.latitude_rad) * np.array([-north, east, 0])
    )
    turned = sky_correlation(lag_s[..., None] * turning, beam_rad)
    overlap = sky_correlation(ours - theirs + lag_s[..., None] * turning, beam_rad)
    envelope = np.exp(-(lag_s**2) / (group.kernel.width_s**2 + partner.kernel.width_s**2))
    # They share the fringe rate that is midway between their own.
    apart_Hz = group.kernel.fringe_rate_Hz - sign * partner.kernel.fringe_rate_Hz
    phase = np.exp(-1j * np.pi * apart_Hz * (time_s[:, None] + later_s))
    kernel = np.minimum(envelope / np.maximum(turned, 1e-200), 1) * overlap * phase
    return first.fit @ kernel @ last.fit.T


def _beam_rad(group: Group) -> float:
    """With no beam, take the one that the sky would cross in the kernel's width."""
    crossing_rad_s = SIDEREAL_RATE_RAD_S * np.cos(group.geometry.latitude_rad)
    return group.beam_sigma_rad or float(max(group.kernel.width_s * crossing_rad_s / 2**0.5, 0.01))
