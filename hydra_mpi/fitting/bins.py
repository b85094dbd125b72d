"""Which delays share a band power."""

import math

import numpy as np

from hydra_mpi.numerics import Index, Real

#: A bin this many delay steps wide holds twice as many delays, which outweigh either prior.
SUGGESTED_STEPS = 7
#: A narrow band still gets this many bins.
LEAST_BINS = 4


def delay_bins(delay_ns: Real, width_ns: float) -> Index:
    """Return each delay's bin in `|τ|`, counted from 0. A delay on an edge is in the upper bin."""
    # Any width under one step pairs each delay with its mirror image, and does no more.
    width_ns = max(width_ns, delay_ns[1] - delay_ns[0])
    return np.unique(np.floor(np.abs(delay_ns) / width_ns + 1e-9), return_inverse=True)[1]


def suggested_width_ns(delay_ns: Real) -> float:
    """Return a round `eor.bin_width_ns` at which the data, not the prior, set the limits."""
    steps = np.clip(len(delay_ns) / (2 * LEAST_BINS), 1, SUGGESTED_STEPS)
    width_ns = float(steps * (delay_ns[1] - delay_ns[0]))
    return round(width_ns, 1 - math.floor(math.log10(width_ns)))
