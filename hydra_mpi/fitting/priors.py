"""The band powers' prior at each delay."""

from dataclasses import replace

import numpy as np

from hydra_mpi.config.sky import DelayRange, EorSettings
from hydra_mpi.data.baseline import Baseline, Layout
from hydra_mpi.errors import InputError
from hydra_mpi.fitting.bins import delay_bins, suggested_width_ns
from hydra_mpi.fitting.foregrounds import (
    DOMINATED_SHARE,
    foreground_share,
    residual_power,
    spare_channels,
)
from hydra_mpi.model.model import HIGH_FACTOR, LOW_FACTOR, BandpowerPrior, Foregrounds, Record
from hydra_mpi.notices import Notice, Severity
from hydra_mpi.numerics import Index, Mask, Real

#: From this share of hidden delays, the others' vectors are far from orthogonal in what is left.
CROWDED_SHARE = 1 / 3

CROWDED = Notice(
    "crowded_band",
    Severity.TOO_LOW,
    "The foreground modes hide {share:.0%} of the delays, so the others can stand in for each "
    "other, and the log-uniform prior puts some of their limits too low.",
    "Add `eor.bin_width_ns: {width:g}` to the config.",
)
WIDENED = Notice(
    "prior_widened",
    Severity.NOTE,
    "A range of eor.by_delay covers only part of a bin. A bin has one prior, so the entry holds "
    "for all of it: from {low:.0f} to {high:.0f} ns, at both signs of delay.",
)


def given_prior(layout: Layout, settings: EorSettings) -> BandpowerPrior:
    """Return the prior as far as the settings give it, with NaN for a default bound."""
    delays = len(layout.freq_Hz)
    bounds = np.tile(settings.bounds or (np.nan, np.nan), (delays, 1))
    log_uniform = np.full(delays, settings.prior == "log-uniform")
    bins = delay_bins(layout.delay_ns, settings.bin_width_ns) if settings.bin_width_ns else None
    for entry in settings.by_delay:
        chosen = _whole_bins(_chosen(layout, entry), bins)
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
    return BandpowerPrior(low, high, log_uniform, bins)


def build_prior(
    baseline: Baseline, foregrounds: Foregrounds, settings: EorSettings
) -> BandpowerPrior:
    given = given_prior(baseline, settings)
    unset = np.isnan(given.low)
    if not unset.any():
        return given
    noise = baseline.noise_variance
    level = np.maximum(noise, residual_power(baseline, foregrounds))
    highest = np.zeros(len(level))
    np.maximum.at(highest, given.bin_of_delay, level)
    return replace(
        given,
        low=np.where(unset, LOW_FACTOR * noise, given.low),
        high=np.where(unset, HIGH_FACTOR * highest[given.bin_of_delay], given.high),
    )


def prior_record(
    layout: Layout, foregrounds: Foregrounds, prior: BandpowerPrior, settings: EorSettings
) -> Record:
    """Return the bins, and what the user should know of the prior."""
    if prior.bins is None or settings.bin_width_ns is None:
        hidden = foreground_share(foregrounds) > DOMINATED_SHARE
        if hidden.mean() < CROWDED_SHARE or not prior.log_uniform[~hidden].any():
            return Record()
        width_ns = suggested_width_ns(layout.delay_ns)
        return Record(notices=(CROWDED(share=float(hidden.mean()), width=width_ns),))
    record = Record({"bandpower_bin": prior.bins}, {"bin_width_ns": settings.bin_width_ns})
    for entry in settings.by_delay:
        chosen = _chosen(layout, entry)
        if ((widened := _whole_bins(chosen, prior.bins)) != chosen).any():
            reached_ns = np.abs(layout.delay_ns[widened])
            notice = WIDENED(low=float(reached_ns.min()), high=float(reached_ns.max()))
            return replace(record, notices=(notice,))
    return record


def check_proper(
    layout: Layout, foregrounds: Foregrounds, prior: BandpowerPrior, weights: Real
) -> None:
    """Refuse an infinite upper bound where the likelihood does not fall off fast enough."""
    unbounded = np.isinf(prior.high)
    # Raise these band powers together: the prior's volume grows by one power for each, and the
    # likelihood falls by at most one for each sample that sees them.
    growing = unbounded & ~prior.log_uniform
    samples = np.minimum(spare_channels(weights, foregrounds), growing.sum()).sum()
    if growing.any() and samples <= growing[prior.first_delays].sum():
        raise InputError(
            f"eor.bounds: baseline {layout.key} has too few unflagged samples for a uniform prior "
            "with no upper bound to have a posterior. Give a finite upper bound."
        )
    if foregrounds.precision is None:
        seen = _whole_bins(foreground_share(foregrounds) <= 1 - 1e-9, prior.bins)
        hidden: Real = layout.delay_ns[unbounded & ~seen]
        if hidden.size:
            raise InputError(
                f"eor.bounds: the foreground modes take all the power from {hidden.min():.0f} to "
                f"{hidden.max():.0f} ns, so with no upper bound there is no posterior. "
                "Give those delays a finite one in eor.by_delay."
            )


def _whole_bins(delays: Mask, bins: Index | None) -> Mask:
    """Return these delays, and all that share a bin with one of them."""
    return delays if bins is None else np.isin(bins, bins[delays])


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
