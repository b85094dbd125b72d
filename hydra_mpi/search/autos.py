"""Search an autocorrelation, where an antenna's reflections stand far above the noise."""

from dataclasses import replace

import numpy as np
from scipy.signal import windows

from hydra_mpi.config.systematics import SearchSettings
from hydra_mpi.data.baseline import Baseline
from hydra_mpi.numerics import Complex
from hydra_mpi.search.outliers import in_band
from hydra_mpi.search.search import Search, search

#: The smooth part of a bandpass reaches to about this delay.
BANDPASS_NS = 150.0


def search_auto(auto: Baseline, settings: SearchSettings) -> Search:
    """Return the steady ripples at positive delay. An autocorrelation mirrors each one.

    The gain enters as `|g|²`, so with the smooth bandpass divided out a reflection is a ripple of
    its own amplitude, and the noise is the same in every channel.
    """
    level = np.abs(auto.vis)
    usable = (auto.weights > 0) & (level > 0)
    usable &= in_band(level, usable)
    if not usable.any():
        return Search(obstacle="all samples are flagged")
    logarithm = np.ma.log(np.ma.masked_array(level, ~usable))
    # Medians in time shed interference that comes and goes.
    spectrum = np.ma.median(logarithm - np.ma.median(logarithm, axis=1)[:, None], axis=0)
    weights = usable.sum(axis=0).astype(float)
    smooth = _smooth_basis(auto)
    root = np.sqrt(weights)
    trend = np.linalg.lstsq(root[:, None] * smooth.real, root * spectrum.filled(0), rcond=1e-6)[0]
    ripple = np.exp(np.where(weights > 0, spectrum.filled(0) - smooth.real @ trend, -np.inf))
    steady = replace(auto, time_s=auto.time_s[:1], vis=ripple[None] + 0j, weights=weights[None])
    mirrored = settings.model_copy(update={"max_detections": 2 * settings.max_detections})
    result = search(steady, smooth, mirrored)
    ripples = tuple(d for d in result.detections if d.delay_ns > 0 and not d.ambiguous)
    return replace(result, detections=ripples, left_out=0.0)


def _smooth_basis(auto: Baseline) -> Complex:
    count = len(auto.freq_Hz)
    half_width = min(BANDPASS_NS * 1e-9 * auto.channel_spacing_Hz, 0.25) * count
    vectors, shares = windows.dpss(
        count, half_width, min(count, int(2 * half_width) + 15), return_ratios=True
    )
    return vectors[shares > 1e-9].T + 0j
