"""In-painted samples: a smooth model stands in for them, so they have far too little noise."""

import numpy as np
from scipy import ndimage
from scipy.special import gammainc

from hydra_mpi.data.quality.smooth import (
    Field,
    around,
    differences,
    has_white_noise,
    high_pass,
    is_white,
    mean_chisq,
)
from hydra_mpi.numerics import Mask, Real, power

#: One channel or time is in-painted with under this share of its neighbours' noise variance.
QUIET_LINE = 0.4
#: A wider patch is, with under this share of what lies just outside it.
QUIET_PATCH = 0.08
#: How often noise alone may give a channel, time or patch that quiet.
CHANCE = 1e-7
#: The (time, channel) sizes over which the noise of a patch is averaged.
PATCHES = (25, 1), (1, 41), (5, 7)
#: In-painting follows the spectrum up to about this many cycles for each channel.
INPAINTING_CYCLES = 0.05, 0.1


def find_inpainted(data: Field) -> Mask:
    """Return the (time, channel) samples that look in-painted."""
    channels = np.arange(data.values.shape[1], dtype=float)
    in_time = differences(data.T, 2).T
    rough = differences(in_time, 2)
    patches = np.any([_quiet_patches(rough, data, size) for size in PATCHES], axis=0)
    # Broad interference makes the good samples look quiet, but their noise is still white.
    if patches.sum() > 0.5 * np.count_nonzero(data.weights) and all(
        is_white(each)
        for each in (differences(data, 2).without(~patches).T, in_time.without(~patches))
    ):
        patches[:] = False
    rest = data.without(patches)
    noise = differences(differences(rest.T, 4).T, 2)
    found = patches | _quiet_lines(in_time.without(patches), noise, 0)
    for cycles in INPAINTING_CYCLES:  # The nearer a fit is to the in-painting's, the less is left.
        residual = high_pass(rest, channels, cycles)
        found |= _quiet_lines(residual, noise, 1)[:, None]
        found |= _quiet_lines(differences(residual.T, 2).T, noise, 0)
    found &= data.weights > 0
    return found & (found.any() and has_white_noise(data.without(found)))


def _quiet_lines(residual: Field, noise: Field, axis: int) -> Mask:
    """Compare with the neighbours, and with `noise`: they may hold a reflection that has nulls."""
    level, count = mean_chisq(residual, axis)
    with np.errstate(divide="ignore", invalid="ignore"):
        share = level / np.fmin(around(level, 4), 1.3 * around(mean_chisq(noise, axis)[0], 8))
    sure = (share < QUIET_LINE) & (gammainc(count / 2, count / 2 * share) < CHANCE)
    return np.asarray(ndimage.binary_propagation(sure, mask=share < 1.5 * QUIET_LINE))


def _quiet_patches(rough: Field, data: Field, size: tuple[int, int]) -> Mask:
    """Find where the noise drops abruptly, and follow each such patch as far as it stays low."""
    present = rough.weights > 0
    samples = _sum(present.astype(float), size)
    enough = present & (samples > 7.5)
    if not enough.any():
        return enough
    noise, sky = (
        np.where(enough, _sum(each * present, size) / samples.clip(1), 0)
        for each in (rough.chisq, power(data.values) * data.weights)
    )
    reach = [1 if length > 9 else length + 6 for length in size]
    with np.errstate(divide="ignore", invalid="ignore"):
        outside = ndimage.maximum_filter(noise, reach).clip(max=np.quantile(noise[enough], 0.8))
        # Calibration errors add noise in proportion to the sky, which has nulls of its own.
        share = noise / outside / (sky / ndimage.maximum_filter(sky, reach))
    freedom = samples / (2 if 1 in size else 4)  # Neighbouring differences are correlated.
    edges = enough & (share < QUIET_PATCH)
    edges[edges] = gammainc(freedom[edges], freedom[edges] * share[edges]) < CHANCE
    if not edges.any():
        return edges
    low = enough & (noise < 2 * QUIET_PATCH * np.median(outside[edges]))
    patches = ndimage.binary_propagation(edges, mask=low | edges)
    extent = [3 if length > 9 else length + 2 for length in size]
    return np.asarray(ndimage.maximum_filter(patches, extent))


def _sum(values: Real, size: tuple[int, int]) -> Real:
    """Sum over a box, term by term: a running sum would carry the rounding of a bright sample."""
    for axis, length in enumerate(size):
        values = ndimage.correlate1d(values, np.ones(length), axis, mode="constant")
    return values
