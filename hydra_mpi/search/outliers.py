"""Leave out of a search what would blind it: unflagged interference and dead band edges."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from hydra_mpi.numerics import Mask, Real, power
from hydra_mpi.search.tones import Fit, Problem, Tones

#: Power this many times the median of its neighbours is a spike. Noise gets there once in 1e9.
SPIKE = 30.0
NEIGHBOURS = 31
#: Channels at the band's ends with less than this share of the median amplitude are rolled off.
ROLLED_OFF = 0.1
PASSES = 4


def fit_without_outliers(problem: Problem) -> Fit:
    """Return the fit with no tones, to a problem whose outliers have been given no weight."""
    usable = (problem.weights > 0) & in_band(np.abs(problem.vis), problem.weights > 0)
    # A spike far above the sky spoils the fit all around it, so those go before the first one.
    good = usable & ~_spikes(power(problem.vis), usable)
    for _ in range(PASSES):
        enough = good.sum(axis=1, keepdims=True) > problem.basis.shape[1]
        weights = np.where(good & enough, problem.weights, 0)
        fit = Fit(replace(problem, weights=weights), Tones.none())
        before = good
        good = usable & ~_spikes(problem.weights * power(problem.vis - fit.model), usable & enough)
        if (good == before).all():
            break
    return fit


def in_band(amplitude: Real, usable: Mask) -> Mask:
    """(channel,) between the first and last channels near the band's usual amplitude."""
    live = np.flatnonzero(usable.any(axis=0))
    inside = np.zeros(usable.shape[1], bool)
    if len(live):
        spectrum = amplitude.sum(axis=0)[live] / usable.sum(axis=0)[live]
        smooth = ndimage.median_filter(spectrum, min(NEIGHBOURS, len(live)), mode="mirror")
        bright = live[np.minimum(spectrum, smooth) >= ROLLED_OFF * np.median(smooth)]
        inside[bright.min(initial=len(inside)) : bright.max(initial=0) + 1] = True
    return inside


def _spikes(powers: Real, usable: Mask) -> Mask:
    spikes = np.zeros_like(usable)
    for row, values, kept in zip(spikes, powers, usable, strict=True):
        if kept.any():
            size = min(NEIGHBOURS, int(kept.sum()))
            around = ndimage.median_filter(values[kept], size, mode="mirror")
            row[kept] = values[kept] > SPIKE * around
    return spikes
