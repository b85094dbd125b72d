"""The exact likelihood along one bin's axis, or in the plane of two, which costs little.

A bin's `Q_b` has low rank, so moving its band power is a low-rank change of `S`.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hydra_mpi.array.reduce.sums import Additive
from hydra_mpi.array.solve import block
from hydra_mpi.array.solve.passes import Likelihood
from hydra_mpi.array.solve.statistics import Statistics
from hydra_mpi.array.toeplitz import matrices
from hydra_mpi.numerics import Complex, Real, eigh, power


@dataclass(frozen=True)
class Profile(Additive):
    #: (bin, node) the rise in `ln L`, and its part that is proportional to the noise.
    rise: Real
    noise: Real
    #: (bin, bin) minus the second derivatives of `ln L`.
    curvature: Real


@dataclass(frozen=True)
class _Through:
    likelihood: Likelihood
    #: (bin,) the point that the axes pass through.
    bandpowers: Real
    #: (bin, node) the band powers to go to.
    nodes: Real

    def _segments(
        self, statistics: Statistics, place: int
    ) -> Iterator[tuple[block.Filtered, list[Real]]]:
        """Yield each segment's `u` and `W`, with every bin's (channel, rank) root of `Q_b`."""
        covariances = self.likelihood.bins.covariances(place)
        root = block.signal_root(self.bandpowers, covariances)
        roots = [block.low_rank_root(each) for each in matrices(covariances)]
        for gaussian, _ in self.likelihood.gaussians(statistics, place):
            yield block.filtered(gaussian, root), roots

    @property
    def _steps(self) -> Real:
        return self.nodes - self.bandpowers[:, None]


class Profiles(_Through):
    """Along each bin's axis."""

    def __call__(self, statistics: Statistics, place: int) -> Profile:
        covariances, steps = self.likelihood.bins.covariances(place), self._steps
        rise, noise = np.zeros((2, *steps.shape))
        curvature = np.zeros((len(steps),) * 2)
        for result, roots in self._segments(statistics, place):
            for number, root in enumerate(roots):
                if root.size:
                    own = self.bandpowers[number]
                    modes = _independent(*_seen_in(result, root), own)
                    rise[number] += modes.rise(steps[number])
                    thermal = modes.precision * (1 - own * modes.precision)
                    noise[number] += modes.gains(steps[number]) @ thermal
            slopes = (result.data @ matrices(covariances)).reshape(len(steps), -1)
            curvature += 2 * (slopes.conj() @ _square(result) @ slopes.T).real
            curvature -= block.fisher_lags(result, covariances) @ covariances.T
        return Profile(rise, noise, curvature)


class Planes(_Through):
    """Returns (bin − 1, node, node) what moving neighbours together adds to their own rises."""

    def __call__(self, statistics: Statistics, place: int) -> Real:
        steps = self._steps
        added = np.zeros((len(steps) - 1, steps.shape[1], steps.shape[1]))
        for result, roots in self._segments(statistics, place):
            for lower, upper in enumerate(range(1, len(roots))):
                if not (roots[lower].size and roots[upper].size):
                    continue
                first = _independent(*_seen_in(result, roots[lower]), self.bandpowers[lower])
                weights, data = _seen_in(result, roots[upper])
                between = _between(result, roots[upper], roots[lower]) @ first.vectors
                alone = _independent(weights, data, self.bandpowers[upper]).rise(steps[upper])
                for node, gains in enumerate(first.gains(steps[lower])):
                    second = _independent(
                        weights - between * gains @ between.conj().T,
                        data - between * gains @ first.data,
                        self.bandpowers[upper],
                    )
                    added[lower, node] += second.rise(steps[upper]) - alone
        return added


class _Modes(NamedTuple):
    """The independent modes through which the data constrain one bin."""

    precision: Real
    data: Complex
    vectors: Complex

    def gains(self, steps: Real) -> Real:
        """Return (step, mode) `δ / (1 + δ q)`."""
        return steps[:, None] / (1 + np.outer(steps, self.precision))

    def rise(self, steps: Real) -> Real:
        determinant = np.log1p(np.outer(steps, self.precision)).sum(axis=1)
        return self.gains(steps) @ power(self.data) - determinant


def _independent(weights: Complex, data: Complex, own: float) -> _Modes:
    precision, vectors = eigh(weights)
    # No mode can be known better than its own band power allows.
    precision = np.clip(precision, 0, (1 - 1e-12) / own if own else np.inf)
    return _Modes(precision, data @ vectors.conj(), vectors)


def _seen_in(result: block.Filtered, root: Real) -> tuple[Complex, Complex]:
    return _between(result, root, root), (result.data @ root).ravel()


def _between(result: block.Filtered, left: Real, right: Real) -> Complex:
    return block.over_channels(left, block.over_channels(right, _square(result)).conj().T)


def _square(result: block.Filtered) -> Complex:
    return result.weights.reshape(result.data.size, -1)
