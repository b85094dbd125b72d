"""What the second stage asks of each group. Each pass is small, and so is its answer."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from hydra_mpi.array.reduce.group import Group
from hydra_mpi.array.reduce.sums import Additive, Gaussian, MemberPower, NoiseSums
from hydra_mpi.array.solve import block
from hydra_mpi.array.solve.bins import Bins
from hydra_mpi.array.solve.modes import Modes, time_modes
from hydra_mpi.array.solve.statistics import DATA, Statistics, in_modes, time_precision
from hydra_mpi.array.toeplitz import lags, matrices, power_lags, product_lags
from hydra_mpi.numerics import Complex, Real

#: The noise is not measured in spectra that have under this share of the best one's weight.
LEAST_MEASURED = 1e-4

#: Called with a group's statistics and its place among the groups.
Pass = Callable[[Statistics, int], Any]
#: Runs a pass on every group, and returns the answers in the groups' order.
Evaluate = Callable[[Pass], Sequence[Any]]


@dataclass(frozen=True)
class Likelihood:
    """The groups, and which of their likelihoods is meant."""

    groups: tuple[Group, ...]
    bins: Bins
    #: `DATA`, or the name of a null test.
    of: str = DATA
    modes: Modes = field(default_factory=Modes)

    def gaussians(self, statistics: Statistics, place: int) -> Iterator[tuple[Gaussian, Real]]:
        """Yield each segment's likelihood, and its (mode, kept) modes in the group's basis."""
        blocks = statistics.blocks.get(self.of, ())
        factor = self.bins.units[place].relative_factor
        modes = self.modes._replace(bandpower=self.modes.bandpower / factor)
        if len(statistics.members) == 1:
            modes = modes._replace(faintest=0.0)
        for each, exposure in zip(blocks, statistics.exposures, strict=False):
            # A null has a basis of its own, and needs no finer kernel.
            wanted = modes if self.of == DATA else modes._replace(sidelobes=False, stretch=1.0)
            kept = time_modes(self.groups[place], each, exposure, wanted)
            yield in_modes(each.gaussian, kept), kept


class Summary(NamedTuple):
    """What a group says without any band powers."""

    #: (bin,) the measured noise over white noise, less 1, and its (bin, bin) covariance.
    excess: Real
    excess_covariance: Real
    #: The share of the weight whose noise was not measured.
    unmeasured: float
    #: (bin,) the share of each bin that the foregrounds leave, or 0 if it has no delays.
    visible: Real
    #: The mean weight of a channel, summed over all times.
    weight: float
    nulls: tuple[str, ...]
    members: tuple[MemberPower, ...]


@dataclass(frozen=True)
class Summarise:
    bins: Bins

    def __call__(self, statistics: Statistics, place: int) -> Summary:
        covariances, noise = self.bins.covariances(place), statistics.noise
        unmeasured = min(noise.unmeasured / statistics.weight, 1.0) if noise.squares else 1.0
        expected = covariances @ lags(noise.expected)
        # Where the foregrounds leave only rounding, there is no noise to measure.
        known = expected > 1e-9 * noise.expected.trace().real
        per_expected = known * (1 - unmeasured) / np.where(known, expected, 1)
        scatter = covariances @ product_lags(noise.expected[None, :, None]) @ covariances.T
        per_mode = noise.squares / (noise.expected.trace().real ** 2 or 1)
        share = covariances[:, 0]
        return Summary(
            excess=(covariances @ lags(noise.measured) - expected) * per_expected,
            excess_covariance=per_mode * scatter * np.outer(per_expected, per_expected),
            unmeasured=unmeasured,
            visible=covariances
            @ statistics.visible
            / statistics.weight
            / np.where(share, share, 1),
            weight=statistics.weight / self.bins.channels,
            nulls=tuple(name for name in statistics.blocks if name != DATA),
            members=statistics.members,
        )


@dataclass(frozen=True)
class Score(Additive):
    """The likelihood's slope and curvature. Arrays are (bin,) unless they say otherwise."""

    log_likelihood: float
    #: `u†Q_b u`, and its mean `tr(W Q_b)`.
    power: Real
    mean: Real
    #: In proportion to the noise's part of that mean: as it was measured, and were it white.
    measured: Real
    white: Real
    #: The part of that mean that is the members' excess power.
    of_members: Real
    #: (bin, bin) `F`, and (bin, fine) the same between the bins and the fine bins.
    fisher: Real
    fine: Real
    #: `tr (W Q_b)ⁿ` for n = 2, 3 and 4, were `W` flat across the bin.
    second: Real
    third: Real
    fourth: Real


@dataclass(frozen=True)
class Scores:
    likelihood: Likelihood
    bandpowers: Real

    def __call__(self, statistics: Statistics, place: int) -> Score:
        bins = self.likelihood.bins
        covariances, fine = bins.covariances(place), bins.covariances(place, fine=True)
        root = block.signal_root(self.bandpowers, covariances)
        value, channels = 0.0, bins.channels
        data, mean, weighted = np.zeros(channels), np.zeros(channels), np.zeros(covariances.shape)
        moments, noise = np.zeros((3, len(bins))), np.zeros((3, channels))
        spectra = _noise_covariances(statistics.noise)
        for gaussian, _ in self.likelihood.gaussians(statistics, place):
            result = block.filtered(gaussian, root)
            value += result.log_likelihood
            data += power_lags(result.data)
            mean += lags(np.einsum("ipiq->pq", result.weights))
            noise[:2] += _noise_lags(gaussian, result, spectra)
            noise[2] += _excess_lags(gaussian, result, root)
            weighted += block.fisher_lags(result, covariances)
            values = np.maximum(np.linalg.eigvalsh(weights_in_time(result, bins, place)), 0)
            moments += [bins.counts(place) * np.sum(values**n, axis=1) for n in (2, 3, 4)]
        return Score(
            value,
            covariances @ data,
            covariances @ mean,
            covariances @ noise[0],
            covariances @ noise[1],
            covariances @ noise[2],
            weighted @ covariances.T,
            weighted @ fine.T,
            *moments,
        )


def _noise_covariances(noise: NoiseSums) -> Complex:
    """Return (2, channel, channel) a visibility's noise, as measured and as white, in one unit."""
    inverse = np.linalg.pinv(noise.expected, LEAST_MEASURED, hermitian=True)
    return np.array([inverse @ noise.measured @ inverse, inverse])


def _noise_lags(gaussian: Gaussian, result: block.Filtered, covariances: Complex) -> Real:
    """Return the (2, lag) of `u u†` for noise of these covariances, which is white in time.

    The noise must pass through the same weights as the data: they keep what leaks from a bright
    bin out of the others, and its noise with it.
    """
    modes, channels = result.data.shape
    in_time = np.maximum(time_precision(gaussian, channels).diagonal(), np.finfo(float).tiny)
    weights = (result.weights / np.sqrt(in_time)[:, None]).swapaxes(0, 1)
    adjoint = weights.reshape(channels, -1).conj().T
    rows = weights.reshape(channels * modes**2, channels)
    return np.array([lags((rows @ each).reshape(channels, -1) @ adjoint) for each in covariances])


def _excess_lags(gaussian: Gaussian, result: block.Filtered, root: Real) -> Real | float:
    """Return the (lag,) of `u u†` for the members' excess power. `A⁻¹` is `I − W S`."""
    if not isinstance(excess := gaussian.excess, np.ndarray):
        return 0.0
    if root.any():
        signal = block.over_channels(root @ root.T, result.weights.reshape(excess.shape))
        adjoint = np.eye(len(excess)) - signal
        excess = adjoint.conj().T @ excess @ adjoint
    return lags(np.einsum("ipiq->pq", excess.reshape(result.weights.shape)))


def weights_in_time(result: block.Filtered, bins: Bins, place: int) -> Real:
    """Return (bin, mode, mode) `W`, averaged over each bin's delays."""
    rank, counts = len(result.data), bins.counts(place)
    per_delay = matrices(bins.covariances(place) / np.where(counts, counts, 1)[:, None])
    by_modes = result.weights.real.swapaxes(1, 2).reshape(rank**2, -1)
    return (per_delay.reshape(len(bins), -1) @ by_modes.T).reshape(-1, rank, rank)


@dataclass(frozen=True)
class Exact:
    """`ln L` itself."""

    likelihood: Likelihood
    #: (point, bin)
    bandpowers: Real

    def __call__(self, statistics: Statistics, place: int) -> Real:
        covariances = self.likelihood.bins.covariances(place)
        roots = [block.signal_root(point, covariances) for point in self.bandpowers]
        values = np.zeros(len(roots))
        for gaussian, _ in self.likelihood.gaussians(statistics, place):
            values += [block.log_likelihood(gaussian, root) for root in roots]
        return values
