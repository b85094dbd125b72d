"""Unflagged interference: samples, channels or times that stand far above their neighbours."""

import numpy as np
from scipy import ndimage

from hydra_mpi.data.quality.smooth import (
    FOREGROUND_CYCLES,
    Field,
    around,
    differences,
    high_pass,
    median_of,
)
from hydra_mpi.numerics import Mask, Real, power

#: Powers over the median around them: of one sample, and of the median of a channel or a time.
SAMPLE, LINE = 150.0, 20.0
#: Samples this far up are left out of the fit that judges them.
SUSPECT = 30.0
#: A residual under this share of the sky's power may be the fit's own error.
FAINTEST = 1e-6
#: The samples that the median of a channel or a time needs.
FEWEST = 8
#: A narrower band cannot be told from its smooth fit.
FEWEST_CHANNELS = 12


def find_interference(data: Field) -> tuple[Mask, float, Field]:
    """Return the (time, channel) samples, their peak over the rest, and the rest's residual."""
    present = data.weights > 0
    sky = median_of(np.where(present, power(data.values), np.nan), 1)[:, None]
    residual, suspect = _robust_residual(data, sky)
    excess = _excess(residual, sky)
    strong = excess > SAMPLE
    found = ndimage.binary_propagation(strong, mask=strong | suspect)
    found |= found.sum(axis=0) > present.sum(axis=0) / 3
    peak = float(excess[strong].max(initial=0))
    chisq = _chisq(residual, sky)
    for axis in (0, 1):
        level = median_of(chisq, axis)
        usual = np.fmax(around(level, 8), np.quantile(np.nan_to_num(level), 0.6))
        ratio = np.where(np.isfinite(chisq).sum(axis) >= FEWEST, level / usual, 0)
        found |= np.expand_dims(ratio > LINE, axis)
        peak = max(peak, ratio[ratio > LINE].max(initial=0))
    return found & present, peak, residual.without(found)


def _robust_residual(data: Field, sky: Real) -> tuple[Field, Mask]:
    """Return the residual from smooth spectra, and the samples that were left out of their fit."""
    channels = np.arange(data.values.shape[1], dtype=float)

    def leaving_out(samples: Mask) -> Field:
        return high_pass(data, channels, FOREGROUND_CYCLES, data.weights * ~samples)

    # A fit would spread strong interference over the band. Differences keep it in its place.
    rough = _excess(differences(data, 4), sky)
    unjudged = (rough == 0) & (data.weights > 0)
    wide = ndimage.maximum_filter1d(rough > SUSPECT, 3, axis=1)
    wide = ndimage.binary_propagation(wide, [[0] * 3, [1] * 3, [0] * 3], wide | unjudged)
    first = leaving_out(wide)
    # Across a wide gap the fit is loose, so judge the middle of each gap again, from closer by.
    peaks = (rough > SUSPECT) & (rough == ndimage.maximum_filter1d(rough, 5, axis=1))
    middle = ndimage.minimum_filter1d(wide, 7, axis=1) | peaks | (_excess(first, sky) > SUSPECT)
    if not middle.any():
        return first, middle
    second = leaving_out(middle)
    return Field(*(np.where(middle, *pair) for pair in zip(second, first, strict=True))), middle


def _chisq(residual: Field, sky: Real) -> Real:
    chisq = np.maximum(residual.chisq, FAINTEST / SAMPLE * sky * residual.weights)
    return np.where(residual.weights > 0, chisq, np.nan)


def _excess(residual: Field, sky: Real) -> Real:
    """Return each sample's power over the median at its time, or of the channels around it."""
    chisq = _chisq(residual, sky)
    usual = np.fmax(median_of(chisq, 1)[:, None], around(median_of(chisq, 0), 16))
    return np.nan_to_num(chisq / usual)
