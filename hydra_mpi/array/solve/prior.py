"""The prior of each bin of the array's spectrum, from the same keys as a baseline's."""

import numpy as np

from hydra_mpi.array.solve.estimate import Estimate
from hydra_mpi.config.sky import EorSettings
from hydra_mpi.errors import InputError
from hydra_mpi.model.model import HIGH_FACTOR, LOW_FACTOR, BandpowerPrior
from hydra_mpi.numerics import Real


def make_prior(
    settings: EorSettings, estimate: Estimate, delay_ns: Real, highest: float
) -> BandpowerPrior:
    """An entry of `by_delay` holds for the bins whose centre, at either sign, is in its range."""
    bins = estimate.likelihood.bins
    # The default bounds follow the array's noise, which is far below that of a sample.
    floor = np.median((estimate.scale - estimate.bandpowers)[~estimate.hidden])
    high = HIGH_FACTOR * np.maximum(estimate.scale + estimate.error, floor)
    bounds = np.stack([np.full(len(bins), LOW_FACTOR * floor), high], axis=1)
    log_uniform = np.zeros(len(bins), bool)
    # What lies outside the user's bins is not the EoR that their prior describes.
    if settings.bounds is not None:
        bounds[bins.chosen] = settings.bounds
    log_uniform[bins.chosen] = settings.prior == "log-uniform"
    for entry in settings.by_delay:
        per_ns = 1.0 if entry.delay_ns else 1e-9 * bins.spacing_Hz * bins.channels
        low, top = entry.delay_ns or entry.delay_index or (0, 0)
        signed = np.outer([-per_ns, per_ns], delay_ns)
        within = ((low <= signed) & (signed <= top)).any(axis=0)
        if entry.bounds is not None:
            bounds[within] = entry.bounds
        if entry.prior is not None:
            log_uniform[within] = entry.prior == "log-uniform"
    if (log_uniform & (bounds[:, 0] == 0)).any():
        raise InputError(
            "eor.bounds: a log-uniform prior that reaches 0 has no posterior. "
            "Give a lower bound above 0, or use the uniform prior."
        )
    if (bounds[:, 0] >= highest).any():
        raise InputError(f"eor.bounds: a lower bound must be under {highest:.3g} for these data.")
    return BandpowerPrior(bounds[:, 0], np.minimum(bounds[:, 1], highest), log_uniform)
