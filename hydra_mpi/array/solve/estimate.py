"""The unbiased estimate `θ + F⁻¹g`, iterated with `θ ← max(estimate, 0)`, and its covariance."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from operator import add

import numpy as np

from hydra_mpi.array.solve.passes import Evaluate, Likelihood, Score, Scores, Summary
from hydra_mpi.array.solve.statistics import DATA
from hydra_mpi.errors import InputError
from hydra_mpi.numerics import Mask, Real

#: The iteration ends when no weight would change by more than this share, or after so many rounds.
SETTLED, MOST_ROUNDS = 0.03, 25
#: A bin that shows less than this share of itself, in every group, is not fitted with the others.
HIDDEN = 1e-3
#: The error that is allowed for a noise variance which could not be measured.
UNMEASURED_ERROR = 0.1
#: The error of the members' excess power that was subtracted. Members' errors can cancel in their
#: sum, so at 2 σ none of it need be there. A null test may lack all of it, and allows that at 1 σ.
EXCESS_ERROR = 0.5
#: Beyond this many times the noise of a group's sum, rounding would make `A` indefinite.
HIGHEST_SNR = 1e12
WORST_CONDITION = 1e9


@dataclass(frozen=True)
class Estimate:
    """One round. Arrays are (bin,) unless they say otherwise, with the nuisance bins."""

    likelihood: Likelihood
    summaries: Sequence[Summary]
    #: `θ`, which sets the weights.
    bandpowers: Real
    #: For each group.
    scores: Sequence[Score]
    #: Whether the foregrounds or the templates leave so little of a bin that it is held at zero.
    hidden: Mask
    #: The share of variance that is added by sky which the likelihood counts twice.
    shared_sky: Real | float = 0.0
    #: `θ₀` in the first round. A bright bin's own is lost in the rounding of `θ + θ₀`.
    thermal_scale: Real | float = 0.0

    @cached_property
    def total(self) -> Score:
        return reduce(add, self.scores)

    @cached_property
    def noise_parts(self) -> Real:
        """(group, bin) the noise's part of `tr(W Q_b)`."""
        parts = [score.mean - score.fisher @ self.bandpowers for score in self.scores]
        return np.maximum(parts, 0)

    @cached_property
    def corrections(self) -> Real:
        """(group, bin) what the measured noise adds to `u†Q_b u`, beyond white noise."""
        return self.noise_parts * self.excess

    @cached_property
    def excess(self) -> Real:
        """(group, bin) the measured noise over white noise, less 1, under the present weights."""
        measured, white = np.array([[s.measured, s.white] for s in self.scores]).swapaxes(0, 1)
        # Where the foregrounds leave only rounding, there is no noise to measure.
        known = white > 1e-12 * white.max(axis=1, keepdims=True)
        shares = np.array([[1 - summary.unmeasured] for summary in self.summaries])
        thermal = 1 - self.members_parts / np.where(self.noise_parts > 0, self.noise_parts, np.inf)
        return known * shares * thermal * (measured / np.where(known, white, 1) - 1)

    @cached_property
    def members_parts(self) -> Real:
        """(group, bin) what of `noise_parts` is the members' excess power."""
        return np.clip([score.of_members for score in self.scores], 0, self.noise_parts)

    @cached_property
    def gradients(self) -> Real:
        """(group, bin) `g`."""
        return np.array([score.power - score.mean for score in self.scores]) - self.corrections

    @cached_property
    def fisher(self) -> Real:
        """(bin, bin) `F`, without the hidden bins' ties to the others."""
        diagonal = self.total.fisher.diagonal()
        floor = max(1e-24 * diagonal.max(), np.finfo(float).tiny)
        fisher = np.where(self.hidden | self.hidden[:, None], 0, self.total.fisher)
        np.fill_diagonal(fisher, np.maximum(diagonal, floor))
        return fisher

    @cached_property
    def inverse(self) -> Real:
        return invert(self.fisher)

    @cached_property
    def value(self) -> Real:
        """The estimate, which is 0 in a hidden bin."""
        return np.where(self.hidden, 0, self._solution)

    @cached_property
    def _solution(self) -> Real:
        return self.bandpowers + self.inverse @ self.gradients.sum(axis=0)

    @cached_property
    def scale(self) -> Real:
        """`θ + θ₀`, to which each bin's error is proportional."""
        return error_scale(self.total, self.bandpowers, np.sqrt(self.inverse.diagonal()))

    @cached_property
    def noise_ratio(self) -> Real:
        """The variance of `u` over that which the weights stand for."""
        mean = self.total.mean
        ratio = 1 + self.corrections.sum(axis=0) / np.where(mean > 0, mean, np.inf)
        return np.where(self.hidden, 1, np.maximum(ratio, 0.1))

    @cached_property
    def covariance(self) -> Real:
        """`F⁻¹`, widened for the error of the measured noise, and for sky that is counted twice."""
        of_noise = sum(
            np.outer(part, part) * summary.excess_covariance
            for part, summary in zip(self.noise_parts, self.summaries, strict=True)
        )
        stated = UNMEASURED_ERROR * np.array([each.unmeasured for each in self.summaries])
        of_noise += np.outer(*[stated @ self.noise_parts] * 2)
        doubt = EXCESS_ERROR if self.likelihood.of == DATA else 1.0
        of_noise += np.outer(*[doubt * self.members_parts.sum(axis=0)] * 2)
        of_noise = np.where(self.hidden | self.hidden[:, None], 0, of_noise)
        # What a hidden bin shows may be leakage or rounding, so its error covers that too.
        of_noise += np.diag(np.where(self.hidden, self.gradients.sum(axis=0) ** 2, 0))
        widening = self.noise_ratio * np.sqrt(1 + self.shared_sky)
        return np.outer(widening, widening) * (
            self.inverse + self.inverse @ of_noise @ self.inverse
        )

    @property
    def error(self) -> Real:
        return np.sqrt(self.covariance.diagonal())

    @property
    def floor(self) -> Real:
        """`θ₀`, the band power of the noise in a bin's best modes."""
        return np.maximum(self.scale - self.bandpowers, self.thermal_scale)

    @property
    def error_at_zero(self) -> Real:
        """The error that each bin would have with no power of its own."""
        return self.error * self.floor / (self.floor + self.bandpowers)

    def significance(self, allowed: Real | float = 0.0) -> Real:
        """Return in σ how far each bin is from zero power, or from any that is `allowed`."""
        floor = self.floor * self.noise_ratio
        reference = np.clip(self.value, 0, allowed)
        modes = (self.scale * self.noise_ratio / self.error) ** 2
        return in_sigma((self.value - reference) / (floor + reference), modes)


def first_round(
    likelihood: Likelihood, summaries: Sequence[Summary], evaluate: Evaluate
) -> Estimate:
    """Weigh by the noise alone."""
    zero = np.zeros(len(likelihood.bins))
    scores = evaluate(Scores(likelihood, zero))
    shares = [likelihood.bins.covariances(place)[:, 0] for place in range(len(scores))]
    # The weight that each bin would have, were nothing integrated out.
    shown = [
        score.mean / np.where(share > 0, share * score.mean.sum(), np.inf)
        for score, share in zip(scores, shares, strict=True)
        if score.mean.any()
    ]
    return Estimate(likelihood, summaries, zero, scores, np.max(shown, axis=0) < HIDDEN)


def settle(start: Estimate, likelihood: Likelihood, evaluate: Evaluate) -> Estimate:
    """Iterate from another estimate, which may be for other modes in time."""
    estimate, highest = start, highest_bandpower(start.summaries)
    thermal = start.thermal_scale if start.bandpowers.any() else start.scale
    for round_number in range(MOST_ROUNDS):
        wanted = np.where(estimate.hidden, 0, np.clip(estimate.value, 0, highest))
        change = (wanted - estimate.bandpowers) / estimate.scale
        if estimate.likelihood is likelihood and np.abs(change).max() < SETTLED:
            break
        # A bright bin makes its neighbours swing, so falls are limited, and late steps halved.
        step = np.maximum(change, -0.9) * estimate.scale / (1 + (round_number >= 8))
        bandpowers = np.maximum(estimate.bandpowers + step, 0)
        scores = evaluate(Scores(likelihood, bandpowers))
        estimate = Estimate(
            likelihood, start.summaries, bandpowers, scores, start.hidden, 0.0, thermal
        )
    return estimate


def highest_bandpower(summaries: Sequence[Summary]) -> float:
    return HIGHEST_SNR / max(summary.weight for summary in summaries)


def invert(fisher: Real) -> Real:
    """Invert a Fisher matrix whose diagonal may span many orders of magnitude."""
    norms = np.outer(*[np.sqrt(fisher.diagonal())] * 2)
    values, vectors = np.linalg.eigh(fisher / norms)
    if not values[0] > values[-1] / WORST_CONDITION:
        raise InputError(
            "The data cannot tell the spectrum's bins apart. Make each at least as wide as one "
            "over the bandwidth, in spectrum.k_edges or spectrum.delay_edges_ns."
        )
    return (vectors / values) @ vectors.T / norms


def error_scale(score: Score, bandpowers: Real, error: Real) -> Real:
    """Return `θ + θ₀`: the likelihood is that of `(scale / error)²` modes of that power."""
    known = score.third > 0
    # Where a bin is only partly seen, its weight is in fewer and better modes.
    second = np.maximum(score.fisher.diagonal(), score.second)
    scale = np.where(known, score.second**2 / np.where(known, score.third * second, 1), error)
    return np.maximum(scale, bandpowers * (1 + 1e-9))


def in_sigma(excess: Real, modes: Real) -> Real:
    """Return the Gaussian equivalent of a power that exceeds its mean by this share.

    A mean of few powers has a long upper tail, so an excess is judged by its likelihood ratio. Its
    lower tail is no longer than a Gaussian's.
    """
    above = np.maximum(excess, 0)
    deviance = np.maximum(2 * (above - np.log1p(above)), 0)
    return np.sqrt(modes) * np.where(excess > 0, np.sqrt(deviance), excess)
