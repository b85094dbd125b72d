"""In-painted samples that are scattered, or averaged with real ones, so that no patch is quiet.

One baseline seldom shows them. These are sums, which are added over all baselines and then judged.
"""

import numpy as np

from hydra_mpi.data.baseline import Baseline
from hydra_mpi.data.processing import real_share
from hydra_mpi.data.quality.smooth import Field, differences, high_pass
from hydra_mpi.numerics import Real

#: In-painting is tried out to these cycles for each channel. HERA's 500 and 1,000 ns are 0.06
#: and 0.12.
CYCLES = 0.04, 0.07, 0.125, 0.2
#: A sample is quiet under this share of the median power. That best tells the two kinds apart.
QUIET = 0.15
#: A fit that leaves this many times the noise has left a systematic, whose nulls would look quiet.
NOISE_LIKE = 1.25
#: More times add little, and cost time.
MOST_TIMES = 48
FEWEST_CHANNELS = 32


def quiet_counts(baseline: Baseline) -> Real:
    """Return (1 + cycles, 2): how many samples are quiet, and of how many.

    The first row is for differences in time. They mix in-painted samples with real ones, and so
    show how many are quiet only because the weights are uneven. The others are for what a fit
    along frequency leaves, which of an in-painted sample is almost nothing.
    """
    counts = np.zeros((1 + len(CYCLES), 2))
    times, channels = baseline.shape
    if channels < FEWEST_CHANNELS:
        return counts
    rows = slice(start := max(0, (times - MOST_TIMES) // 2), start + MOST_TIMES)
    data, positions = (
        Field(baseline.vis[rows], baseline.weights[rows]),
        np.arange(channels, dtype=float),
    )
    with np.errstate(all="ignore"):
        residuals = [high_pass(data, positions, cycles) for cycles in CYCLES]
        residuals.insert(0, differences(residuals[1].T, 2))
    medians = []
    for row, residual in zip(counts, residuals, strict=True):
        if (powers := residual.chisq[residual.weights > 0]).size:
            medians.append(np.median(powers))
            if medians[-1] < NOISE_LIKE * medians[0]:
                row[:] = np.sum(powers < QUIET * medians[-1]), powers.size
    return counts


def noise_against_nsamples(baseline: Baseline, chisq: Real) -> Real:
    """Return the numerator and denominator of the slope of `chisq` against `ln nsamples`.

    `chisq` is the (time, channel) whitened power of the noise, and NaN where it is not known. The
    slope is 0 if fewer samples mean more noise, as the weights suppose. In an in-painted stack
    they mean less noise, and the slope is 1 or more.
    """
    known = np.isfinite(chisq) & (baseline.weights > 0)
    if baseline.nsamples is None or not known.any():
        return np.zeros(2)
    logs = np.log(real_share(baseline.nsamples)[known])
    logs -= logs.mean()
    return np.array([logs @ (chisq[known] / chisq[known].mean() - 1), logs @ logs])
