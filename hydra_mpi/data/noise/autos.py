"""The noise that the radiometer equation expects from the autocorrelations."""

from typing import NamedTuple

import numpy as np

from hydra_mpi.data.cleaning import LARGEST, SMALLEST, usable
from hydra_mpi.data.polarisation import FEEDS
from hydra_mpi.data.waterfall import Waterfall
from hydra_mpi.numerics import Real

#: Power cannot be negative. Autocorrelations with more than this share of such samples come from
#: a simulation of a zero-mean sky, or have had a model subtracted.
MOST_NEGATIVE = 0.02


class AutoPower(NamedTuple):
    """One feed's power, at the times that have any, with flagged channels filled in."""

    lst_rad: Real
    #: (time, channel)
    values: Real

    def at(self, lst_rad: Real) -> Real:
        """Interpolate to another baseline's times."""
        if np.array_equal(self.lst_rad, lst_rad):
            return self.values
        last = len(self.lst_rad) - 1
        middle = (self.lst_rad[0] + self.lst_rad[last]) / 2
        same_turn = (lst_rad - middle + np.pi) % (2 * np.pi) - np.pi + middle
        place = np.interp(same_turn, self.lst_rad, np.arange(last + 1))
        before, share = place.astype(np.intp), (place % 1)[:, None]
        return (1 - share) * self.values[before] + share * self.values[np.minimum(before + 1, last)]


def auto_power(auto: Waterfall, lst_rad: Real) -> AutoPower | None:
    """Return None if the autocorrelation is all flagged, or is not a power."""
    good, _ = usable(auto.vis, auto.flags, np.ones(auto.vis.shape))
    positive = good & (auto.vis.real > 0)
    if positive.sum() <= (1 - MOST_NEGATIVE) * good.sum():
        return None
    times = np.flatnonzero(positive.any(axis=1))
    values = np.abs(np.where(positive, auto.vis, 0))[times]
    channels = np.arange(values.shape[1])
    for row in np.flatnonzero(~positive[times].all(axis=1)):
        known = positive[times[row]]
        values[row] = np.interp(channels, channels[known], values[row, known])
    return AutoPower(lst_rad[times], values)


def feeds_of(pol: int) -> tuple[int, int]:
    """Return the polarisations of the two autocorrelations that set a stored one's noise.

    Stored Stokes parameters need no factor of 2: pipelines count both polarisations in `nsamples`.
    """
    return FEEDS.get(pol, (1, 1))


def expected_weights(
    waterfalls: dict[int, Waterfall],
    terms: dict[int, complex],
    products: dict[int, Real],
    nsamples: Real,
) -> tuple[Real, bool]:
    """Return the inverse variance of a sum of polarisations, and whether the autos set its scale.

    `products` has `|V_ii V_jj|` for the polarisations that have autos. Without all, the result is
    relative: the power is taken to be the same everywhere.
    """
    good = nsamples > 0
    exposures = np.array([waterfall.exposure[good] for waterfall in waterfalls.values()])
    if not SMALLEST < exposures.min() <= exposures.max() < LARGEST:
        return nsamples, False
    from_autos = len(products) == len(waterfalls)
    variance = np.zeros(good.shape)
    for pol, waterfall in waterfalls.items():
        samples = np.where(good, waterfall.exposure, 1) * np.where(good, waterfall.nsamples, 1)
        variance += abs(terms[pol]) ** 2 * (products[pol] if from_autos else 1.0) / samples
    return np.where(good, 1 / variance, 0), from_autos
