"""The noise that the radiometer equation expects from the autocorrelations."""

from collections.abc import Callable

import numpy as np

from hydra_mpi.arrays import Real
from hydra_mpi.data.cleaning import usable
from hydra_mpi.data.polarisation import FEEDS
from hydra_mpi.data.times import TimeAxis
from hydra_mpi.data.waterfall import Waterfall

#: Power cannot be negative. Autocorrelations with more than this share of such samples come from
#: a simulation of a zero-mean sky, or have had a model subtracted.
MOST_NEGATIVE = 0.02


def auto_power(auto: Waterfall, own: TimeAxis, onto: TimeAxis) -> Real | None:
    """Return an antenna's (time, channel) power at another baseline's times, with flags filled."""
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
    if np.array_equal(own.lst_rad[times], onto.lst_rad):
        return values
    place = np.interp(onto.lst_rad, own.lst_rad[times], np.arange(len(times)), period=2 * np.pi)
    before, share = place.astype(np.intp), (place % 1)[:, None]
    return (1 - share) * values[before] + share * values[np.minimum(before + 1, len(times) - 1)]


def power_product(
    ant1: int, ant2: int, pol: int, power_of: Callable[[int, int], Real | None]
) -> Real | None:
    """Return `|V_ii V_jj|` for one stored polarisation, or None without its autocorrelations."""
    # Stokes parameters average two hands' noise. Under either convention that leaves I_i I_j / 2.
    feeds, scale = (FEEDS[pol], 1.0) if pol in FEEDS else ((1, 1), 0.5)
    first, second = power_of(ant1, feeds[0]), power_of(ant2, feeds[1])
    return None if first is None or second is None else scale * first * second


def expected_weights(
    hands: dict[int, Waterfall],
    terms: dict[int, complex],
    products: dict[int, Real | None],
    nsamples: Real,
) -> tuple[Real, bool]:
    """Return the inverse variance of a sum over hands, and whether the autos gave its scale.

    Without them it is relative: the power is taken to be the same everywhere.
    """
    good = nsamples > 0
    if not all((hand.exposure[good] > 0).all() for hand in hands.values()):
        return nsamples, False
    known = {pol: product for pol, product in products.items() if product is not None}
    from_autos = len(known) == len(hands)
    variance = np.zeros(good.shape)
    for pol, hand in hands.items():
        samples = np.where(good, hand.exposure, 1) * np.where(good, hand.nsamples, 1)
        variance += abs(terms[pol]) ** 2 * (known[pol] if from_autos else 1.0) / samples
    return np.where(good, 1 / variance, 0), from_autos
