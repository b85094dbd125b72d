"""The smooth level that noise and a sky give a search's scores: a floor plus a power of |delay|.

A score is exponentially distributed about that level. Delays are in bins.
"""

from typing import NamedTuple

import numpy as np

from hydra_mpi.numerics import Real

#: The level is in proportion to `1 + (|delay| / knee)^slope`, for each pair of these.
_SLOPES, _KNEES = (
    grid.reshape(-1, 1)
    for grid in np.meshgrid([-8, -6, -4, -3, -2, -1, 1, 2, 3, 4], np.geomspace(0.02, 4, 16))
)
#: The smaller this is, the less a few high scores weigh in `robust_level`.
TAIL = 4.0


class DelayScores(NamedTuple):
    """Independent scores, and the delay of each."""

    delay: Real
    value: Real

    @staticmethod
    def joined(parts: "list[DelayScores]") -> "DelayScores":
        return DelayScores(*map(np.concatenate, zip(*parts, strict=True)))


def robust_level(scores: DelayScores, delay: Real) -> Real:
    """Return the level at each `delay`, from scores of which a third may be features."""
    highest = np.abs(scores.delay).max()
    shapes = _shapes(scores.delay, highest)
    scale = np.median(scores.value / shapes, axis=1, keepdims=True).clip(1e-300) / np.log(2)
    level = scale * shapes
    cost = (np.log(level) + (TAIL + 1) * np.log1p(scores.value / level / TAIL)).sum(axis=1)
    cost[1:] += 2  # A slope must earn its two parameters.
    best = cost.argmin()
    if not best:
        return np.full(len(delay), scale[0, 0])
    return scale[best] * (1 + (_reach(delay, highest) / _KNEES[best - 1]) ** _SLOPES[best - 1])


def prominence(feature: DelayScores, others: DelayScores) -> float:
    """Return the gain in log likelihood from giving `feature` a level of its own, above the rest.

    The level's shape and scale are fitted both times, so their errors are allowed for.
    """
    every, count = DelayScores.joined([feature, others]), len(feature.value)
    shapes = _shapes(every.delay, np.abs(every.delay).max())
    ratio, volume = every.value / shapes, np.log(shapes).sum(axis=1)
    own, rest = ratio[:, :count].mean(axis=1), ratio[:, count:].mean(axis=1).clip(1e-300)
    together = len(every.value) * np.log(ratio.mean(axis=1)) + volume
    apart = count * np.log(own) + len(others.value) * np.log(rest) + volume
    return float(together.min() - np.where(own > rest, apart, together).min())


def _reach(delay: Real, highest: float) -> Real:
    return np.maximum(np.abs(delay), 1) / highest


def _shapes(delay: Real, highest: float) -> Real:
    """(shape, delay), the first of them flat."""
    curved = 1 + np.exp(_SLOPES * np.log(_reach(delay, highest))) / _KNEES**_SLOPES
    return np.vstack([np.ones(len(delay)), curved])
