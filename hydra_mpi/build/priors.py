"""The band powers' prior at each delay."""

import numpy as np

from hydra_mpi.arrays import Mask, Real
from hydra_mpi.build.foregrounds import foreground_share, residual_power, spare_channels
from hydra_mpi.config.sky import DelayRange, EorSettings
from hydra_mpi.data.baseline import Baseline, Layout
from hydra_mpi.errors import InputError
from hydra_mpi.model.model import BandpowerPrior, Foregrounds

#: The default bounds: this times the noise variance, and that times the power in the data.
LOW_FACTOR, HIGH_FACTOR = 1e-6, 1e4


def given_prior(layout: Layout, settings: EorSettings) -> BandpowerPrior:
    """Return the prior as far as the settings give it, with NaN for a default bound."""
    delays = len(layout.freq_Hz)
    bounds = np.tile(settings.bounds or (np.nan, np.nan), (delays, 1))
    log_uniform = np.full(delays, settings.prior == "log-uniform")
    for entry in settings.by_delay:
        chosen = _chosen(layout, entry)
        if entry.bounds is not None:
            bounds[chosen] = entry.bounds
        if entry.prior is not None:
            log_uniform[chosen] = entry.prior == "log-uniform"
    low, high = bounds.T.copy()
    if (log_uniform & (low == 0)).any():
        raise InputError(
            "eor.bounds: a log-uniform prior that reaches 0 has no posterior. "
            "Give a lower bound above 0, or use the uniform prior."
        )
    return BandpowerPrior(low, high, log_uniform)


def build_prior(
    baseline: Baseline, foregrounds: Foregrounds, settings: EorSettings
) -> BandpowerPrior:
    given = given_prior(baseline, settings)
    unset = np.isnan(given.low)
    if not unset.any():
        return given
    noise = baseline.noise_variance
    level = np.maximum(noise, residual_power(baseline, foregrounds))
    return BandpowerPrior(
        np.where(unset, LOW_FACTOR * noise, given.low),
        np.where(unset, HIGH_FACTOR * level, given.high),
        given.log_uniform,
    )


def check_proper(
    layout: Layout, foregrounds: Foregrounds, prior: BandpowerPrior, weights: Real
) -> None:
    """Refuse an infinite upper bound where the likelihood does not fall off fast enough."""
    unbounded = np.isinf(prior.high)
    # Raise these band powers together: the prior's volume grows by one power for each, and the
    # likelihood falls by at most one for each sample that sees them.
    growing = np.count_nonzero(unbounded & ~prior.log_uniform)
    if growing and np.minimum(spare_channels(weights, foregrounds), growing).sum() <= growing:
        raise InputError(
            f"eor.bounds: baseline {layout.key} has too few unflagged samples for a uniform prior "
            "with no upper bound to have a posterior. Give a finite upper bound."
        )
    if foregrounds.precision is None:
        hidden: Real = layout.delay_ns[unbounded & (foreground_share(foregrounds) > 1 - 1e-9)]
        if hidden.size:
            raise InputError(
                f"eor.bounds: the foreground modes take all the power from {hidden.min():.0f} to "
                f"{hidden.max():.0f} ns, so with no upper bound there is no posterior. "
                "Give those delays a finite one in eor.by_delay."
            )


def _chosen(layout: Layout, entry: DelayRange) -> Mask:
    delays = len(layout.freq_Hz)
    axis = layout.delay_ns if entry.delay_ns else np.arange(delays) - delays // 2
    limits = entry.delay_ns or entry.delay_index
    assert limits is not None  # The config asks for one of them.
    low, high = limits
    chosen = (axis >= low) & (axis <= high)
    if not chosen.any():
        raise InputError(
            f"eor.by_delay: no delay lies in [{low}, {high}]. They run from {axis[0]:.0f} to "
            f"{axis[-1]:.0f} in steps of {axis[1] - axis[0]:.4g}."
        )
    return chosen
