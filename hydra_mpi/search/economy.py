"""Whether cross-talk is worth its templates in the array's spectrum."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from hydra_mpi.config import Config
from hydra_mpi.data.baseline import Baseline, Layout
from hydra_mpi.fitting.following import NOTABLE
from hydra_mpi.fitting.kernel.choice import from_metadata
from hydra_mpi.likelihood.projection import Projection
from hydra_mpi.model.kernel import BaselineGeometry
from hydra_mpi.numerics import Complex, power

#: Templates are dear if they take over this share of the sky at their delays, on the median
#: baseline. Their modes reach far past their range, so the bins on either side then pay too.
DEAR = 0.5
#: The share is worked out from at most this many times.
MOST_TIMES = 200


class Price(NamedTuple):
    """What one baseline would pay for templates of steady cross-talk, and for going without."""

    steady_share: float
    #: The power that its flags spread from its steady signal to all delays, over the noise's.
    spread: float


def steady_share(layout: Layout, config: Config) -> float:
    """Return the share of the sky's power that a constant in time takes, or 1 if it is unknown."""
    width, rate = from_metadata(layout, config)
    if (geometry := BaselineGeometry.of(layout)) is None:
        return 1.0
    time_s = layout.time_s[:: -(-len(layout.time_s) // MOST_TIMES)]
    lag_s = time_s[:, None] - time_s
    envelope = np.exp(-((lag_s / (width.value or geometry.shortest_width_s())) ** 2) / 2)
    return float(np.mean(envelope * np.cos(2 * np.pi * (rate.value or 0) * lag_s)))


def price_of(baseline: Baseline, basis: Complex, config: Config) -> Price:
    """Flags that stay in one channel or one time spread nothing, since the model has them too."""
    projection = Projection.of(baseline.weights, basis)
    cleaned, seen = projection.clean(projection.roots * baseline.vis), baseline.weights > 0
    moving = 1 - seen[np.ix_(seen.any(axis=1), seen.any(axis=0))].mean()
    steady = np.sum(power(cleaned.sum(axis=0)) / seen.sum(axis=0).clip(1))
    noise = max(power(cleaned).sum() - steady, np.finfo(float).tiny)
    return Price(steady_share(baseline, config), float(moving * steady / noise))


def is_cheaper_to_weigh(prices: Iterable[Price | None]) -> bool:
    """Whether templates are dear, and the cross-talk stays at its own delays without them."""
    known = [one for one in prices if one]
    if len(known) < 2:
        return False
    shares, spreads = np.transpose(known)
    return bool(np.median(shares) > DEAR and spreads.mean() < NOTABLE)
