"""The posterior of the band powers.

Draws come from an approximation of the likelihood. The exact likelihood then either confirms them,
or corrects them by a Metropolis test.
"""

from functools import reduce
from operator import add

import numpy as np
from numpy.random import Generator

from hydra_mpi.array.solve.approximation import Approximation, make_nodes
from hydra_mpi.array.solve.estimate import Estimate
from hydra_mpi.array.solve.passes import Evaluate, Exact
from hydra_mpi.array.solve.profiles import Planes, Profiles
from hydra_mpi.array.solve.result import Draws
from hydra_mpi.config.sampler import SamplerSettings
from hydra_mpi.model.model import BandpowerPrior
from hydra_mpi.numerics import Real

#: The approximation is used alone if the log of its ratio to the exact likelihood scatters by
#: less than this, over so many draws.
SMALL_SCATTER, TRIALS = 0.1, 24
#: Metropolis is not tried if it would take more operations than this: an hour or so of one core.
MOST_FLOPS = 2e14
#: A pass evaluates about this many operations of a group, so that a stop loses little.
FLOPS_PER_PASS = 1e11


def draw_posterior(
    estimate: Estimate, prior: BandpowerPrior, settings: SamplerSettings, evaluate: Evaluate
) -> Draws:
    """Return draws of every bin, the nuisance bins too."""
    rng = np.random.default_rng(settings.seed or 0)
    through = estimate.likelihood, estimate.bandpowers
    nodes = make_nodes(estimate, prior)
    profiles = evaluate(Profiles(*through, nodes))
    form = Approximation.of(estimate, nodes, profiles)

    trials = form.with_errors(profiles).draw(prior, TRIALS, rng)
    exact = _exact(estimate, trials, evaluate)
    if _scatter(exact - form(trials)) >= SMALL_SCATTER:
        sides = form.plane_sides(trials)
        form = form.refined(sides, reduce(add, evaluate(Planes(*through, sides))))
        trials = form.with_errors(profiles).draw(prior, TRIALS, rng)
        exact = _exact(estimate, trials, evaluate)
    scatter = _scatter(exact - form(trials))

    shape, count = (settings.chains, settings.draws), settings.chains * settings.draws
    proposals = form.with_errors(profiles).draw(prior, count, rng)
    if scatter < SMALL_SCATTER or _flops(estimate).sum() * count > MOST_FLOPS:
        return Draws(proposals.reshape(*shape, -1), scatter, TRIALS, None)
    # The errors that widen the proposals widen the target too, and so cancel from this ratio.
    log_ratios = _exact(estimate, proposals, evaluate) - form(proposals)
    chosen, acceptance = _metropolis(log_ratios, shape, rng)
    if count > TRIALS:
        return Draws(proposals[chosen], _scatter(log_ratios), count, acceptance)
    return Draws(proposals[chosen], scatter, TRIALS, acceptance)


def _exact(estimate: Estimate, points: Real, evaluate: Evaluate) -> Real:
    per_pass = int(np.clip(FLOPS_PER_PASS / _flops(estimate).max(), 4, 1000))
    held = np.where(estimate.hidden, 0, points)
    parts = np.split(held, range(per_pass, len(held), per_pass))
    return np.concatenate([reduce(add, evaluate(Exact(estimate.likelihood, p))) for p in parts])


def _scatter(log_ratios: Real) -> float:
    return float(np.std(log_ratios, ddof=1))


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
