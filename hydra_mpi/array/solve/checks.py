"""The null tests, the comparison of the groups, and the members that make them fail."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from hydra_mpi.array.solve.estimate import (
    HIDDEN,
    Estimate,
    error_scale,
    first_round,
    in_sigma,
    invert,
    settle,
)
from hydra_mpi.array.solve.passes import Evaluate
from hydra_mpi.array.solve.result import Contribution, GroupEstimate
from hydra_mpi.array.solve.statistics import NULLS
from hydra_mpi.array.solve.subtraction import cross_estimate, oversubtracted, pooled_sigma
from hydra_mpi.errors import InputError
from hydra_mpi.numerics import Mask, Real

#: The chance that clean data fail any test in any bin.
FALSE_ALARM = 0.02
#: Gains that differ between members put this share of a bright EoR in a null, harmlessly.
NULL_ALLOWANCE = 0.02
#: Groups may differ by this share of a bright EoR: their gains do, and their `k` within a bin.
GROUP_ALLOWANCE = 0.1
MOST_NAMED = 5


class Checks(NamedTuple):
    """Arrays are (bin,), with the nuisance bins."""

    nulls: dict[str, Real]
    disagreement: Real | None
    threshold: float
    suspect: Mask
    #: These are as in `ArraySpectrum`.
    pooled: dict[str, float]
    oversubtracted: Mask
    cross_estimate: Real
    cross_error: Real


def run_checks(thermal: Estimate, final: Estimate, tested: Mask, evaluate: Evaluate) -> Checks:
    """`thermal` is the first round of the data, and `tested` the bins that may be quoted."""
    allowed = NULL_ALLOWANCE * np.maximum(thermal.value, 0)
    nulls, halves = {}, {}
    for name in NULLS:
        if any(name in summary.nulls for summary in thermal.summaries):
            likelihood = replace(final.likelihood, of=name)
            first = first_round(likelihood, thermal.summaries, evaluate)
            null = settle(first, likelihood, evaluate)
            halves[name] = null
            nulls[name] = np.where(null.hidden, 0, null.significance(allowed))
    disagreement = _disagreement(final) if len(final.scores) > 1 else None
    # A power far below zero shows that too much noise was subtracted.
    negative = np.minimum(final.significance(), 0)
    tests = [*nulls.values(), negative, *([] if disagreement is None else [disagreement.clip(0)])]
    threshold = float(-special.ndtri(FALSE_ALARM / (2 * len(tests) * max(tested.sum(), 1))))
    suspect = (np.abs(tests) > threshold).any(axis=0) & ~final.hidden
    pooled = {
        name: pooled_sigma(halves[name], sigmas, tested, threshold)
        for name, sigmas in nulls.items()
    }
    low = oversubtracted(thermal, final, list(halves.values()), tested, threshold)
    low |= (np.array([*nulls.values(), negative]) < -threshold).any(axis=0) & ~final.hidden
    cross = cross_estimate(final, list(halves.values()), evaluate)
    return Checks(nulls, disagreement, threshold, suspect | low, pooled, low, *cross)


def _disagreement(final: Estimate) -> Real:
    """Return in σ the worse of the groups' scatter about the estimate, and the worst group."""
    shift = np.where(final.hidden, 0, final.value - final.bandpowers)
    information = np.array([score.fisher.diagonal() for score in final.scores])
    counted = information > 1e-6 * information.max(axis=0)
    deviations = np.zeros(information.shape)
    for place, (score, summary) in enumerate(zip(final.scores, final.summaries, strict=True)):
        fisher = np.where(counted[place], information[place], 1)
        offset = (final.gradients[place] - score.fisher @ shift) / fisher
        of_noise = summary.excess_covariance.diagonal() * (final.noise_parts[place] / fisher) ** 2
        variance = (1 / fisher + of_noise) * final.noise_ratio**2
        variance += (GROUP_ALLOWANCE * final.bandpowers) ** 2
        variance += (final.members_parts[place] / fisher) ** 2
        scale = error_scale(score, final.bandpowers, np.sqrt(variance)) * final.noise_ratio
        deviations[place] = counted[place] * in_sigma(offset / scale, scale**2 / variance)
    count = counted.sum(axis=0)
    freedom = np.maximum(count - 1, 1)
    # Wilson and Hilferty's normal form of a chi-square holds far into the tail.
    spread = 2 / (9 * freedom)
    scatter = (np.cbrt(np.sum(deviations**2, axis=0) / freedom) - 1 + spread) / np.sqrt(spread)
    chance = special.log_ndtr(-np.abs(deviations).max(axis=0)) + np.log(2 * np.maximum(count, 1))
    worst = -special.ndtri_exp(np.minimum(chance, np.log(0.5)))
    return np.where((count > 1) & ~final.hidden, np.maximum(scatter, worst) + 0.0, 0)


def group_estimates(final: Estimate) -> tuple[GroupEstimate, ...]:
    bins, estimates = final.likelihood.bins, []
    for place, (score, summary) in enumerate(zip(final.scores, final.summaries, strict=True)):
        seen = (summary.visible > HIDDEN) & (score.fisher.diagonal() > 0) & ~final.hidden
        value, error = np.full((2, len(bins)), np.nan)
        try:
            inverse = invert(score.fisher[np.ix_(seen, seen)]) if seen.any() else np.zeros((0, 0))
        except InputError:  # Alone, the group cannot tell its bins apart.
            seen, inverse = seen & False, np.zeros((0, 0))
        weighted = inverse * final.noise_parts[place, seen]
        of_noise = weighted @ summary.excess_covariance[np.ix_(seen, seen)] @ weighted.T
        of_noise += np.diag(inverse @ final.members_parts[place, seen]) ** 2
        value[seen] = final.bandpowers[seen] + inverse @ final.gradients[place, seen]
        error[seen] = np.sqrt((inverse + of_noise).diagonal()) * final.noise_ratio[seen]
        edges_ns = bins.delays_ns(bins.chosen_edges, place)
        estimates.append(GroupEstimate(value[bins.chosen], error[bins.chosen], edges_ns))
    return tuple(estimates)


def contributions(final: Estimate, checks: Checks) -> tuple[Contribution, ...]:
    """Name the members whose own power in a suspect bin is furthest above the median member's."""
    bins = final.likelihood.bins
    suspect = np.flatnonzero(checks.suspect[bins.chosen])
    if not suspect.size:
        return ()
    failing = {name: np.abs(null) > checks.threshold for name, null in checks.nulls.items()}
    only_in_time = failing.get("times", False) & (sum(failing.values()) == 1)
    names, excesses, information = [], [], []
    for place, summary in enumerate(final.summaries):
        covariances = bins.covariances(place)
        counts = bins.channels * covariances[:, 0]
        for member in summary.members:
            noise = covariances @ member.noise
            own = np.where(
                only_in_time, covariances @ member.alternating, covariances @ member.power
            )
            names.append(member.name)
            excesses.append(own - noise * (1 + summary.excess))
            information.append(member.concentration * noise**2 / np.where(counts, counts, np.inf))
    excess, fisher = (np.array(each)[:, bins.chosen] for each in (excesses, information))
    return tuple(
        found
        for number in suspect.tolist()
        for found in _largest(number, names, excess[:, number], fisher[:, number])
    )


def _largest(number: int, names: Sequence[str], excess: Real, fisher: Real) -> list[Contribution]:
    seen = fisher > 0
    own = excess[seen] / fisher[seen]
    typical = np.quantile(own, 0.5, weights=fisher[seen], method="inverted_cdf")
    above = np.maximum(excess - max(float(typical), 0) * fisher, 0) * seen
    order = np.argsort(-above, kind="stable")[:MOST_NAMED]
    shares = above / (above.sum() or 1)
    return [Contribution(number, names[i], float(shares[i])) for i in order if shares[i] > 1e-6]
