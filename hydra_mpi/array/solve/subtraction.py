"""Whether the right amount of noise was subtracted, as the null tests show it.

The noise is measured at fast fringe rates, and subtracted at the sky's. A null test holds no sky,
but has the sky's fringe rates. So its power, over the noise that it subtracted, is the share by
which the subtraction is wrong.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hydra_mpi.array.solve.estimate import Estimate
from hydra_mpi.array.solve.passes import Evaluate, Scores
from hydra_mpi.numerics import Mask, Real

#: A null of equal halves has a quarter of the data's `K`. At this multiple of the data's band
#: powers, it therefore has the data's weights.
HALVES = 4.0


def cross_estimate(
    final: Estimate, nulls: Sequence[Estimate], evaluate: Evaluate
) -> tuple[Real, Real]:
    """Return the estimate from products of different halves, and its error.

    Each group takes the first of the `nulls` that it has. The power of the halves' sum, less that
    of their difference, is their product: the measured noise cancels, whatever it is.
    """
    ours, bandpowers = _subtracted(final), HALVES * final.bandpowers
    found, expected = np.zeros((2, *ours.shape))
    variance = np.zeros((len(bandpowers),) * 2)
    doubt = np.zeros(len(bandpowers))
    for null in nulls:
        if expected.any(axis=1).all():
            break
        null = replace(
            null, bandpowers=bandpowers, scores=evaluate(Scores(null.likelihood, bandpowers))
        )
        for place, (score, theirs) in enumerate(zip(null.scores, _subtracted(null), strict=True)):
            seen = (theirs > 1e-12 * theirs.max()) & ~null.hidden
            # Where a half was set aside for its excess power, the null says little of the noise.
            excess = null.members_parts[place] / np.where(seen, theirs, np.inf)
            if seen.any() and not expected[place].any() and np.median(excess[seen]) < 0.5:
                doubt += excess * ours[place]
                expected[place] = seen * ours[place]
                found[place] = expected[place] * score.power / np.where(seen, theirs, 1)
                of_noise = expected[place] / np.where(seen, score.mean, 1)
                variance += np.outer(of_noise, of_noise) * score.fisher
    variance += np.outer(doubt, doubt)
    found, expected = found.sum(axis=0), expected.sum(axis=0)
    known = (expected > 0.5 * ours.sum(axis=0)) & ~final.hidden
    # A null that holds power scatters by more than its noise.
    spread = final.inverse * np.maximum(found / np.where(known, expected, np.inf), 1)
    value = final.value - final.inverse @ (found - expected)
    error = np.sqrt(final.error**2 + (spread @ variance @ spread.T).diagonal())
    return np.where(known, value, np.nan), np.where(known, error, np.nan)


def pooled_sigma(null: Estimate, sigmas: Real, tested: Mask, threshold: float) -> float:
    """Return in σ one null test over all the tested bins. `sigmas` are its own, in each bin.

    A bin that fails by itself is judged by itself, and must not hide the others. Above zero the
    allowance for a bright EoR applies. Below zero none is needed.
    """
    pooled = tested & ~null.hidden & (sigmas < threshold)
    if not pooled.any():
        return 0.0
    correlation = (null.covariance / np.outer(null.error, null.error))[np.ix_(pooled, pooled)]
    plain, allowed = np.array([null.value / null.error_at_zero, sigmas])[:, pooled].sum(axis=1)
    return float((plain if plain < 0 else max(allowed, 0)) / np.sqrt(correlation.sum()))


def oversubtracted(
    thermal: Estimate, final: Estimate, nulls: Sequence[Estimate], tested: Mask, threshold: float
) -> Mask:
    """Return the bins in which the null tests together show too much noise subtracted.

    Where the measured noise stands out above that of the other bins, there is a second hypothesis:
    the extra noise is absent at the sky's fringe rates. If that would move the estimate by more
    than its error, the bin fails unless the null tests favour the first.
    """
    if not nulls or not tested.any():
        return np.zeros(len(tested), bool)
    # A null that holds a systematic says nothing of the noise.
    quiet = [~one.hidden & (one.significance() < threshold) for one in nulls]
    weights = quiet * np.array([(_level(one) / one.error_at_zero) ** 2 for one in nulls])
    total = weights.sum(axis=0).clip(1e-300)
    wrong = np.sum(weights * [one.value / _level(one) for one in nulls], axis=0) / total
    extra = 1 - np.median(thermal.noise_ratio[tested]) / thermal.noise_ratio
    flickers = (extra * _level(thermal) > final.error) & (wrong < -extra / 2)
    return tested & (flickers | (wrong * np.sqrt(total) < -threshold))


def _subtracted(estimate: Estimate) -> Real:
    """Return the (group, bin) measured noise in `u†Q_b u`."""
    return estimate.noise_parts + estimate.corrections


def _level(estimate: Estimate) -> Real:
    """Return the band power of the noise that was subtracted."""
    return np.abs(estimate.inverse @ _subtracted(estimate).sum(axis=0)).clip(1e-300)
