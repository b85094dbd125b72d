"""What was done to the data before: averaging in time, and stacking in-painted nights."""

import numpy as np
from scipy.constants import speed_of_light

from hydra_mpi.data.baseline import SIDEREAL_RATE_RAD_S, Baseline, Layout
from hydra_mpi.numerics import Real

#: In-painting with DPSS fits some 12 modes beyond its delay. This is their share of 240 channels.
#: A wider band has less, and is then corrected by up to 2% too much for a tenth in-painted.
EDGE_MODES = 0.05


def cadence_s(layout: Layout) -> float:
    return float(np.median(np.diff(layout.time_s))) if len(layout.time_s) > 1 else 0.0


def zenith_rate_Hz(layout: Layout) -> float:
    """Return the size of the zenith's fringe rate, at the band's centre."""
    assert layout.uvw_m is not None and layout.latitude_deg is not None
    east = abs(layout.uvw_m[0]) * np.mean(layout.freq_Hz) / speed_of_light
    return float(SIDEREAL_RATE_RAD_S * np.cos(np.radians(layout.latitude_deg)) * east)


def real_share(nsamples: Real) -> Real:
    """Return the (time, channel) share of a stack's nights that were not in-painted.

    No file says how many nights a time has, so it is taken to be the most that any channel has.
    """
    return nsamples / nsamples.max(axis=1, keepdims=True).clip(np.finfo(float).tiny)


def stack_amplitude(baseline: Baseline, inpainted_ns: float) -> float:
    """Return what a stack keeps of the signal's amplitude beyond the in-painting's delay.

    An in-painted sample lacks the signal there. It also holds `−ℓ / (1 − ℓ)` of it, since the fit
    saw a gap in the signal. `ℓ` is the share of all delays that the fit covers.
    """
    if baseline.nsamples is None:
        return 1.0
    covered = 2e-9 * inpainted_ns * baseline.channel_spacing_Hz + EDGE_MODES
    real = np.average(real_share(baseline.nsamples), weights=baseline.weights)
    return float(np.clip(real - (1 - real) * covered / max(1 - covered, 1e-3), 0, 1))
