"""Whether the right amount of noise was subtracted, as the null tests show it.

The noise is measured at fast fringe rates, and subtracted at the sky's. A null test holds no sky,
but has the sky's fringe rates. So its power, over the noise that it subtracted, is the share by
which the subtraction is wrong.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hydra_mpi.array.solve.estimate import Estimate
from hydra_mpi.numerics import Mask, Real


class Null(NamedTuple):
    #: Weighted by the noise alone, and settled.
    first: Estimate
    final: Estimate


def cross_estimate(final: Estimate, nulls: Sequence[Null]) -> tuple[Real, Real]:
    """Return the estimate from products of different halves, and its error.

    Each group takes the first of the `nulls` that it has. The power of the halves' sum, less that
    of their difference, is their product: the measured noise cancels, whatever it is.
    """
    bins = len(final.bandpowers)
    shift, variance, covered = np.zeros(bins), np.zeros((bins, bins)), np.zeros(bins)
    for place, ours in enumerate(_subtracted(final)):
        for first, settled in nulls:
            theirs = _subtracted(first)[place]
            if (seen := (theirs > 1e-9 * theirs.max()) & ~first.hidden).any():
                ratio = seen * ours / np.where(seen, theirs, 1)
                shift += ratio * first.gradients[place]
                # A null that holds power scatters by more than its noise.
                ratio *= first.noise_ratio * np.maximum(settled.error / first.error, 1)
                variance += np.outer(ratio, ratio) * first.scores[place].fisher
                covered += seen * ours
                break
    known = (covered > 0.5 * _subtracted(final).sum(axis=0)) & ~final.hidden
    value = final.value - final.inverse @ shift
    error = np.sqrt(final.error**2 + (final.inverse @ variance @ final.inverse).diagonal())
    return np.where(known, value, np.nan), np.where(known, error, np.nan)


def pooled_sigma(null: Null, sigmas: Real, tested: Mask, threshold: float) -> float:
    """Return in σ one null test over all the tested bins. `sigmas` are its own, in each bin.

    A bin that fails by itself is judged by itself, and must not hide the others. Above zero the
    allowance for a bright EoR applies. Below zero none is needed.
    """
    first = null.first
    pooled = tested & ~first.hidden & (sigmas < threshold)
    if not pooled.any():
        return 0.0
    correlation = (first.covariance / np.outer(first.error, first.error))[np.ix_(pooled, pooled)]
    plain, allowed = np.array([first.value / first.error, sigmas])[:, pooled].sum(axis=1)
    return float((plain if plain < 0 else max(allowed, 0)) / np.sqrt(correlation.sum()))


def oversubtracted(
    thermal: Estimate, final: Estimate, nulls: Sequence[Null], tested: Mask, threshold: float
) -> Mask:
    """Return the bins in which the null tests together show too much noise subtracted.

    Where the measured noise stands out above that of the other bins, there is a second hypothesis:
    the extra noise is absent at the sky's fringe rates. If that would move the estimate by more
    than its error, the bin fails unless the null tests favour the first.
    """
    if not nulls or not tested.any():
        return np.zeros(len(tested), bool)
    firsts = [null.first for null in nulls]
    weights = np.array([~one.hidden * (_level(one) / one.error) ** 2 for one in firsts])
    total = weights.sum(axis=0).clip(1e-300)
    wrong = np.sum(weights * [one.value / _level(one) for one in firsts], axis=0) / total
    extra = 1 - np.median(thermal.noise_ratio[tested]) / thermal.noise_ratio
    flickers = (extra * _level(thermal) > final.error) & (wrong < -extra / 2)
    return tested & (flickers | (wrong * np.sqrt(total) < -threshold))


def _subtracted(estimate: Estimate) -> Real:
    """Return the (group, bin) measured noise in `u†Q_b u`."""
    return estimate.noise_parts + estimate.corrections


def _level(estimate: Estimate) -> Real:
    """Return the band power of the noise that was subtracted."""
    return np.abs(estimate.inverse @ _subtracted(estimate).sum(axis=0)).clip(1e-300)
