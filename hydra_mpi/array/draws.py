"""The posterior of the band powers.

Along each bin's axis through the estimate, the likelihood is known exactly and cheaply. Those
profiles, joined by the curvature between the bins, are drawn from. The exact likelihood then either
confirms the draws, or corrects them as a Metropolis test.
"""

from dataclasses import dataclass
from functools import cached_property, reduce
from operator import add

import numpy as np
from numpy.random import Generator
from scipy.interpolate import CubicSpline

from hydra_mpi.array.estimate import Estimate
from hydra_mpi.array.passes import Evaluate, Exact, Profile, Profiles
from hydra_mpi.array.result import Draws
from hydra_mpi.arrays import Real
from hydra_mpi.config.sampler import SamplerSettings
from hydra_mpi.model.model import BandpowerPrior

#: Of the grid on which each bin is drawn.
CELLS = 256
#: The approximation is used alone if the log of its ratio to the exact likelihood scatters by
#: less than this, over so many draws.
SMALL_SCATTER, TRIALS = 0.1, 32
#: Metropolis is not tried if it would take more operations than this: some hours of one core.
MOST_FLOPS = 3e14
#: A pass evaluates about this many operations of a group, so that it ends within seconds.
FLOPS_PER_PASS = 1e11
#: Gibbs sweeps leave this share of their start, but are at most so many.
FORGOTTEN, MOST_SWEEPS = 1e-3, 200
#: Draws are made this many at once.
BATCH = 4096


@dataclass(frozen=True)
class Approximation:
    """`ln L = Σ_a rise_a(θ_a) − ½ Σ_{a≠b} J_ab z_a z_b`, with `z` the step from the estimate."""

    estimate: Estimate
    #: (bin, node) band powers, and the rise at each.
    nodes: Real
    rise: Real
    #: (bin, bin) `J`, with a zero diagonal.
    coupling: Real

    def steps(self, bandpowers: Real) -> Real:
        """Return (..., bin) `z`. A bin's pull on the others levels off as its weight falls."""
        steps = bandpowers - self.estimate.bandpowers
        return steps / np.maximum(1 + steps / self.estimate.scale, 0.5)

    def __call__(self, bandpowers: Real) -> Real:
        """Return `ln L` at (point, bin) band powers, without the hidden bins' part."""
        steps = self.steps(bandpowers)
        fitted = np.flatnonzero(~self.estimate.hidden)
        along = sum(self._splines[a](self._logarithm(bandpowers)[:, a]) for a in fitted)
        return along - np.sum(steps * (steps @ self.coupling), axis=1) / 2

    def _logarithm(self, bandpowers: Real) -> Real:
        return np.log1p(bandpowers / (self.estimate.scale - self.estimate.bandpowers))

    @cached_property
    def _splines(self) -> list[CubicSpline]:
        places = self._logarithm(self.nodes.T).T
        return [CubicSpline(x, y) for x, y in zip(places, self.rise, strict=True)]


def draw_posterior(
    estimate: Estimate, prior: BandpowerPrior, settings: SamplerSettings, evaluate: Evaluate
) -> Draws:
    """Return draws of every bin, the nuisance bins too."""
    rng = np.random.default_rng(settings.seed or 0)
    nodes = _nodes(estimate, prior)
    profiles = evaluate(Profiles(estimate.likelihood, estimate.bandpowers, nodes))
    plain, widened = _approximations(estimate, nodes, profiles)
    shape = settings.chains, settings.draws
    count = max(shape[0] * shape[1], TRIALS)
    sizes = np.diff([*range(0, count, BATCH), count])
    proposals = np.concatenate([_draw(widened, prior, size, rng) for size in sizes])

    flops = _flops(estimate)
    per_pass = int(np.clip(FLOPS_PER_PASS / flops.max(), 4, 1000))

    def log_ratios(points: Real) -> Real:
        held = np.where(estimate.hidden, 0, points)
        parts = np.split(held, range(per_pass, len(held), per_pass))
        exact = [reduce(add, evaluate(Exact(estimate.likelihood, part))) for part in parts]
        return np.concatenate(exact) - plain(points)

    ratios = log_ratios(proposals[:TRIALS])
    scatter = float(np.std(ratios, ddof=1))
    if scatter < SMALL_SCATTER or flops.sum() * count > MOST_FLOPS:
        return Draws(proposals[: shape[0] * shape[1]].reshape(*shape, -1), scatter, TRIALS, None)
    if count > TRIALS:
        ratios = np.concatenate([ratios, log_ratios(proposals[TRIALS:])])
    chosen, acceptance = _metropolis(ratios, shape, rng)
    return Draws(proposals[chosen], float(np.std(ratios, ddof=1)), count, acceptance)


def _nodes(estimate: Estimate, prior: BandpowerPrior) -> Real:
    """Return (bin, node) band powers between the bounds, closest where the posterior is."""
    floor = (estimate.scale - estimate.bandpowers)[:, None]
    low, high = (np.log1p(bound[:, None] / floor) for bound in (prior.low, prior.high))
    middle = np.clip(np.log1p(estimate.bandpowers[:, None] / floor), low, high)
    width = np.minimum(estimate.error / estimate.scale, 1)[:, None]
    first, last = (np.arcsinh((end - middle) / width) for end in (low, high))
    places = middle + width * np.sinh(first + (last - first) * np.linspace(0, 1, CELLS + 1))
    nodes = floor * np.expm1(places)
    nodes[:, 0], nodes[:, -1] = prior.low, prior.high
    return nodes


def _approximations(
    estimate: Estimate, nodes: Real, profiles: list[Profile]
) -> tuple[Approximation, Approximation]:
    """Return that of the likelihood, and the same for the measured noise and the full errors."""
    total = reduce(add, profiles)
    coupling = np.where(estimate.hidden | estimate.hidden[:, None], 0, total.curvature)
    np.fill_diagonal(coupling, 0)
    plain = Approximation(estimate, nodes, total.rise, coupling)

    rise = total.rise - sum(
        summary.excess[:, None] * profile.noise
        for summary, profile in zip(estimate.summaries, profiles, strict=True)
    )
    widening = estimate.error / np.sqrt(estimate.inverse.diagonal())
    rise /= widening[:, None] ** 2
    # Widening the bins by different factors must not move the peak from the estimate.
    pairs = np.outer(widening, widening)
    wanted = estimate.fisher / pairs @ (estimate.value - estimate.bandpowers)
    slope = wanted - estimate.gradients.sum(axis=0) / widening**2
    rise += (slope * plain.steps(nodes.T)).T
    return plain, Approximation(estimate, nodes, rise, coupling / pairs)


def _draw(form: Approximation, prior: BandpowerPrior, count: int, rng: Generator) -> Real:
    """Return (draw, bin) independent draws, each the end of its own short Gibbs chain."""
    low, high = form.nodes[:, :-1], form.nodes[:, 1:]
    log_uniform = prior.log_uniform[:, None]
    ratio = np.where(log_uniform, high / np.where(log_uniform, low, 1), 2)
    mass = np.maximum(np.where(log_uniform, np.log(ratio), high - low), 1e-300)
    alone = (form.rise[:, :-1] + form.rise[:, 1:]) / 2 + np.log(mass)
    at_nodes = form.steps(form.nodes.T).T
    in_cells = (at_nodes[:, :-1] + at_nodes[:, 1:]) / 2

    cells = np.zeros((len(alone), count), np.intp)
    steps = np.zeros(cells.shape)
    for _ in range(_sweeps(form.estimate.fisher)):
        for a in range(len(alone)):
            pull = form.coupling[a] @ steps
            # Only the cells that some draw could reach.
            ends = alone[a] - np.outer([pull.min(), pull.max()], in_cells[a])
            reached = np.flatnonzero((ends > ends.max(axis=1, keepdims=True) - 20).any(axis=0))
            span = slice(reached[0], reached[-1] + 1)
            density = alone[a, span, None] - np.outer(in_cells[a, span], pull)
            below = np.exp(density - density.max(axis=0), dtype=np.float32).cumsum(axis=0)
            cells[a] = span.start + np.sum(below < below[-1] * rng.random(count), axis=0)
            steps[a] = in_cells[a, cells[a]]
    start, stop, growth = (np.take_along_axis(x, cells, axis=1) for x in (low, high, ratio))
    within = rng.random(cells.shape)
    return np.where(log_uniform, start * growth**within, start + (stop - start) * within).T


def _sweeps(fisher: Real) -> int:
    """Return how many sweeps a Gaussian of this precision needs."""
    unit = fisher / np.sqrt(np.outer(fisher.diagonal(), fisher.diagonal()))
    rate = np.abs(np.linalg.eigvals(np.linalg.solve(np.tril(unit), np.triu(unit, 1)))).max()
    return int(min(2 + np.log(FORGOTTEN) / np.log(np.clip(rate, 0.05, 0.999)), MOST_SWEEPS))


def _flops(estimate: Estimate) -> Real:
    """Return about the (group,) operations of one exact evaluation."""
    groups, channels = estimate.likelihood.groups, estimate.likelihood.bins.channels
    sizes = [np.array([group.rank(each) * channels for each in group.segments]) for group in groups]
    return np.array([np.sum(size**2 * (size + 8.0 * channels)) for size in sizes])


def _metropolis(
    log_ratios: Real, shape: tuple[int, int], rng: Generator
) -> tuple[np.ndarray, float]:
    """Return the (chain, draw) proposals that an independence sampler keeps, and its acceptance."""
    weights = np.exp(log_ratios - log_ratios.max())
    # Each chain starts at a proposal that is drawn by its weight, so it needs no burn-in.
    current = rng.choice(len(weights), shape[0], p=weights / weights.sum())
    offered = np.arange(shape[0] * shape[1]).reshape(shape)
    chosen = np.empty(shape, np.intp)
    for draw, chance in enumerate(rng.random(shape[::-1])):
        accepted = chance * weights[current] <= weights[offered[:, draw]]
        chosen[:, draw] = current = np.where(accepted, offered[:, draw], current)
    return chosen, float(np.mean(chosen == offered))
