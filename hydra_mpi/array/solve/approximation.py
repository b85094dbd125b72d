"""An approximation of the likelihood that can be drawn from.

It is exact along each bin's axis through the estimate. Bins are tied by the curvature there or,
once refined, neighbours by the exact likelihood in their plane.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from operator import add

import numpy as np
from numpy.random import Generator
from scipy.interpolate import CubicSpline, RectBivariateSpline

from hydra_mpi.array.solve.estimate import Estimate
from hydra_mpi.array.solve.profiles import Profile
from hydra_mpi.model.model import BandpowerPrior
from hydra_mpi.numerics import Real

#: Of the grid on which each bin is drawn, and the nodes of a side of a plane.
CELLS, PLANE_NODES = 256, 8
#: Gibbs sweeps leave this share of their start, but are at most so many.
FORGOTTEN, MOST_SWEEPS = 1e-3, 200
#: Draws are made this many at once.
BATCH = 1024


@dataclass(frozen=True)
class Approximation:
    """`ln L = Σ_a rise_a(θ_a) + Σ_a plane_a(θ_a, θ_a+1) − ½ Σ_{a≠b} J_ab z_a z_b`."""

    estimate: Estimate
    #: (bin, node) band powers, and the rise at each.
    nodes: Real
    rise: Real
    #: (bin, bin) `J`. It is zero on the diagonal, and for the pairs that have a plane.
    coupling: Real
    #: (bin, side) the planes' band powers, and (bin − 1, side, side) their values.
    sides: Real | None = None
    planes: Real | None = None

    @classmethod
    def of(cls, estimate: Estimate, nodes: Real, profiles: Sequence[Profile]) -> "Approximation":
        total = reduce(add, profiles)
        coupling = np.where(estimate.hidden | estimate.hidden[:, None], 0, total.curvature)
        np.fill_diagonal(coupling, 0)
        return cls(estimate, nodes, total.rise, coupling)

    def refined(self, sides: Real, planes: Real) -> "Approximation":
        hidden = self.estimate.hidden
        coupling = np.triu(self.coupling, 2) + np.tril(self.coupling, -2)
        planes = planes * ~(hidden[:-1] | hidden[1:])[:, None, None]
        return replace(self, coupling=coupling, sides=sides, planes=planes)

    def with_errors(self, profiles: Sequence[Profile]) -> "Approximation":
        """Subtract the measured noise, and widen each bin to the estimate's full error."""
        estimate = self.estimate
        rise = self.rise - sum(
            excess[:, None] * profile.noise
            for excess, profile in zip(estimate.excess, profiles, strict=True)
        )
        widening = estimate.error / np.sqrt(estimate.inverse.diagonal())
        pairs = np.outer(widening, widening)
        # Widening the bins by different factors must not move the peak from the estimate.
        wanted = estimate.fisher / pairs @ (estimate.value - estimate.bandpowers)
        slope = wanted - estimate.gradients.sum(axis=0) / widening**2
        rise = rise / widening[:, None] ** 2 + (slope * self._steps(self.nodes.T)).T
        rise[estimate.hidden] = 0
        planes = None if self.planes is None else self.planes / pairs.diagonal(1)[:, None, None]
        return replace(self, rise=rise, coupling=self.coupling / pairs, planes=planes)

    def __call__(self, bandpowers: Real) -> Real:
        """Return `ln L` at (point, bin) band powers, without the hidden bins' part."""
        steps, places = self._steps(bandpowers), self._places(bandpowers).T
        total = -np.sum(steps * (steps @ self.coupling), axis=1) / 2
        nodes = self._places(self.nodes.T).T
        for a in np.flatnonzero(~self.estimate.hidden):
            total += CubicSpline(nodes[a], self.rise[a])(places[a])
        for a, plane in enumerate(self._splines()):
            total += plane(places[a], places[a + 1], grid=False)
        return total

    def draw(self, prior: BandpowerPrior, count: int, rng: Generator) -> Real:
        """Return (draw, bin) independent draws, each the end of its own short Gibbs chain."""
        low, high = self.nodes[:, :-1], self.nodes[:, 1:]
        log_uniform = prior.log_uniform[:, None]
        ratio = np.where(log_uniform, high / np.where(log_uniform, low, 1), 2)
        mass = np.maximum(np.where(log_uniform, np.log(ratio), high - low), 1e-300)
        alone = (self.rise[:, :-1] + self.rise[:, 1:]) / 2 + np.log(mass)
        middles = (low + high).T / 2
        places = self._places(middles).T
        planes = [plane(places[a], places[a + 1]) for a, plane in enumerate(self._splines())]
        sizes = np.diff([*range(0, count, BATCH), count])
        steps = self._steps(middles).T
        cells = np.hstack([self._gibbs(alone, steps, planes, size, rng) for size in sizes])
        start, stop, growth = (np.take_along_axis(x, cells, axis=1) for x in (low, high, ratio))
        within = rng.random(cells.shape)
        return np.where(log_uniform, start * growth**within, start + (stop - start) * within).T

    def plane_sides(self, draws: Real) -> Real:
        """Return (bin, side) band powers that cover where these (draw, bin) draws could be."""
        places, nodes = self._places(draws), self._places(self.nodes.T)
        middle, spread = np.median(places, axis=0), 5 * places.std(axis=0)
        low, high = np.maximum(middle - spread, nodes[0]), np.minimum(middle + spread, nodes[-1])
        return (_floor(self.estimate) * np.expm1(np.linspace(low, high, PLANE_NODES))).T

    def _gibbs(
        self, alone: Real, in_cells: Real, planes: list[Real], count: int, rng: Generator
    ) -> np.ndarray:
        """Return (bin, draw) cells, given their (bin, cell) own log densities and `z`."""
        cells = np.repeat(alone.argmax(axis=1)[:, None], count, axis=1)
        steps = np.take_along_axis(in_cells, cells, axis=1)
        for _ in range(_sweeps(self.estimate.fisher)):
            for a in range(len(alone)):
                density = alone[a] - np.outer(self.coupling[a] @ steps, in_cells[a])
                if planes and a > 0:
                    density += planes[a - 1][cells[a - 1]]
                if a < len(planes):
                    density += planes[a].T[cells[a + 1]]
                density -= density.max(axis=1, keepdims=True)
                below = np.exp(np.maximum(density, -80), dtype=np.float32).cumsum(axis=1)
                cells[a] = np.sum(below < below[:, -1:] * rng.random((count, 1)), axis=1)
                steps[a] = in_cells[a, cells[a]]
        return cells

    def _steps(self, bandpowers: Real) -> Real:
        """Return (..., bin) `z`. A bin's effect on the others levels off as its weight falls."""
        steps = bandpowers - self.estimate.bandpowers
        return steps / np.maximum(1 + steps / self.estimate.scale, 0.5)

    def _places(self, bandpowers: Real) -> Real:
        """Return (..., bin) `ln(1 + θ/θ₀)`, in which the likelihood is smooth."""
        return np.log1p(bandpowers / _floor(self.estimate))

    def _splines(self) -> list[RectBivariateSpline]:
        """Each is constant beyond its plane's sides."""
        if self.sides is None or self.planes is None:
            return []
        sides = self._places(self.sides.T).T
        return [RectBivariateSpline(*sides[a : a + 2], z) for a, z in enumerate(self.planes)]


def make_nodes(estimate: Estimate, prior: BandpowerPrior) -> Real:
    """Return (bin, node) band powers between the bounds, closest where the posterior is."""
    floor = _floor(estimate)[:, None]
    low, high = (np.log1p(bound[:, None] / floor) for bound in (prior.low, prior.high))
    middle = np.clip(np.log1p(estimate.bandpowers[:, None] / floor), low, high)
    width = np.minimum(estimate.error / estimate.scale, 1)[:, None]
    first, last = (np.arcsinh((end - middle) / width) for end in (low, high))
    places = middle + width * np.sinh(first + (last - first) * np.linspace(0, 1, CELLS + 1))
    nodes = floor * np.expm1(places)
    nodes[:, 0], nodes[:, -1] = prior.low, prior.high
    return nodes


def _floor(estimate: Estimate) -> Real:
    return estimate.scale - estimate.bandpowers


def _sweeps(fisher: Real) -> int:
    """Return how many sweeps a Gaussian of this precision needs."""
    unit = fisher / np.sqrt(np.outer(fisher.diagonal(), fisher.diagonal()))
    rate = np.abs(np.linalg.eigvals(np.linalg.solve(np.tril(unit), np.triu(unit, 1)))).max()
    return int(min(2 + np.log(FORGOTTEN) / np.log(np.clip(rate, 0.05, 0.999)), MOST_SWEEPS))
