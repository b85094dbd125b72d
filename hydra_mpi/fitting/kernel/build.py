"""The time-correlated EoR's part of a model: its basis, its record and its warnings."""

from functools import lru_cache

import numpy as np

from hydra_mpi.config.beam import SEGMENT_WIDTHS
from hydra_mpi.config.settings import Config
from hydra_mpi.data.baseline import Baseline, Layout
from hydra_mpi.fitting.bins import suggested_width_ns
from hydra_mpi.fitting.kernel.basis import (
    choose_rank,
    eigenmodes,
    expand,
    independent_samples,
    split,
)
from hydra_mpi.fitting.kernel.choice import choose, from_metadata
from hydra_mpi.fitting.kernel.drift import check_drift
from hydra_mpi.fitting.kernel.fit import KernelLikelihood, width_errors
from hydra_mpi.fitting.kernel.residual import Residual, clean_residual
from hydra_mpi.fitting.kernel.segments import TOLERATED, joined, overconfidence
from hydra_mpi.model.facts import Facts, KernelFacts, TimeBasisFacts
from hydra_mpi.model.kernel import BaselineGeometry, Kernel
from hydra_mpi.model.model import BandpowerPrior, Foregrounds, Record, Systematics
from hydra_mpi.model.time_basis import TimeBasis
from hydra_mpi.notices import Notice, Severity
from hydra_mpi.numerics import Complex, Real

#: With fewer independent samples in a bin than this, the prior's shape sets the limits.
ENOUGH_SAMPLES = 3.0
#: No posterior reaches beyond both of these, times the noise variance and the power in the data.
OVER_NOISE, OVER_DATA = 1e4, 100.0

FEW_SAMPLES = Notice(
    "few_samples",
    Severity.TOO_HIGH,
    "Each band power rests on {samples:.1f} independent samples of the sky, so the prior's shape "
    "sets its limit, at every delay.",
    "Add `eor.bin_width_ns: {width:g}` to the config.",
)
SEGMENTS = Notice(
    "segments",
    Severity.TOO_LOW,
    "The band powers' errors are about {factor:.2f} times those stated, at every delay: the signal "
    "is above the noise, and the {count} segments of time count the sky near each cut twice.",
    "Widen the intervals by that factor about their medians before quoting them.",
)
WRONG_RATE = Notice(
    "wrong_rate",
    Severity.TOO_LOW,
    "The data drift at {data_mHz:.3g} mHz, not at the time kernel's {kernel_mHz:.3g} mHz, so EoR "
    "signal may be lost at every delay. Phased or conjugated data, or strong cross-coupling, "
    "cause this.",
    "If the sky does drift so, set eor.kernel.fringe_rate_mHz to that rate.",
)
_FIT_WIDTH = "If `beam` is right, set `eor.kernel.width_s: fit`."
TOO_WIDE = Notice(
    "kernel_too_wide",
    Severity.TOO_LOW,
    "The time kernel is {width_s:,.0f} s wide, but the data change faster, so EoR signal may be "
    "lost at every delay.",
    _FIT_WIDTH,
)
TOO_SHORT = Notice(
    "kernel_too_short",
    Severity.TOO_LOW,
    "The time kernel is {width_s:,.0f} s wide, but the data stay correlated for longer, so "
    "intervals may be too narrow at every delay.",
    _FIT_WIDTH,
)
NO_KERNEL = Notice(
    "no_kernel",
    Severity.TOO_LOW,
    "No time kernel follows from the metadata, and the data show none, so every time counts as a "
    "new sample of the sky. If the sky drifts through a beam, intervals are too narrow.",
    "Give the baseline and latitude, or eor.kernel.width_s and fringe_rate_mHz.",
)


def check_kernel(layout: Layout, config: Config) -> None:
    """Refuse a beam file that cannot serve. Whatever else is missing is fitted."""
    from_metadata(layout, config)


def estimate_ranks(layout: Layout, config: Config) -> list[int]:
    """Return each segment's likely rank. The data settle the bounds, and may settle the kernel."""
    geometry = BaselineGeometry.of(layout)
    width_s = from_metadata(layout, config)[0].value
    width_s = width_s or (geometry.shortest_width_s() if geometry else np.ptp(layout.time_s) / 4)
    peak_snr = OVER_NOISE
    if config.eor.bounds and isinstance(config.noise.variance, float):
        peak_snr = min(peak_snr, config.eor.bounds[1] / config.noise.variance)
    time = layout.time_s / (width_s or 1)
    pieces = (time[times] for times in split(time, config.eor.kernel.segment_widths))
    return [_rank(len(piece), round(piece[-1] - piece[0], 2), peak_snr) for piece in pieces]


@lru_cache(maxsize=4096)
def _rank(times: int, span_widths: float, peak_snr: float) -> int:
    return choose_rank(eigenmodes(Kernel(1, 0), np.linspace(0, span_widths, times))[0], peak_snr)


def _highest_power(baseline: Baseline, prior: BandpowerPrior, residual: Residual | None) -> float:
    """Return the band power at which the modes that are left out must still be negligible.

    The upper bounds may be far beyond any posterior, and a higher rank is expensive.
    """
    if residual is None:
        return float(prior.high.max())
    level = np.maximum(residual.level, prior.low)
    reach = np.maximum(OVER_NOISE * baseline.noise_variance, OVER_DATA * level)
    return float(np.minimum(prior.high, reach).max())


def expand_kernel(
    kernel: Kernel,
    baseline: Baseline,
    prior: BandpowerPrior,
    residual: Residual | None,
    config: Config,
    snr: float = 0.0,
    even: bool = False,
) -> tuple[TimeBasis, TimeBasisFacts, float]:
    """Return the kernel's basis, its facts, and the number of independent samples in time.

    Segments of the default length are joined if they would mislead about a signal of this `snr`.
    `even` says that all times have the same weights, whatever the gain.
    """
    peak_snr = _highest_power(baseline, prior, residual) * baseline.weights.max()
    widths = config.eor.kernel.segment_widths
    basis = expand(kernel, baseline, peak_snr, widths)
    if widths == SEGMENT_WIDTHS and overconfidence(kernel, baseline, basis, snr) > TOLERATED:
        basis = joined(kernel, baseline, basis, peak_snr, even)
    facts: TimeBasisFacts = {
        "width_s": kernel.width_s,
        "fringe_rate_mHz": 1e3 * kernel.fringe_rate_Hz,
        "sidelobes": kernel.sidelobes is not None,
        "rate_per_channel": basis.phase.shape[1] > 1,
        "rank": sum(segment.vectors.shape[1] for segment in basis.segments),
        "segments": len(basis.segments),
    }
    return (
        basis,
        facts,
        independent_samples(
            kernel, baseline.time_s, np.count_nonzero(baseline.weights, axis=1) > 0
        ),
    )


def build_time_basis(
    baseline: Baseline,
    foregrounds: Foregrounds,
    systematics: Systematics,
    bandpower_prior: BandpowerPrior,
    config: Config,
) -> tuple[Kernel | None, TimeBasis | None, Record]:
    """Return no basis, which means independent times, if there is no kernel to be had."""
    observed = np.count_nonzero(baseline.weights, axis=1) > 0
    residual = clean_residual(baseline, foregrounds, systematics)
    likelihood = KernelLikelihood(residual) if residual else None
    choice = choose(baseline, likelihood, config)
    if choice is None and observed.sum() == 1:
        few = _few_samples(baseline, bandpower_prior, 1.0)
        return None, None, Record(facts={"independent_samples": 1.0}, notices=few)
    if choice is None:
        facts = Facts(time_model="independent", independent_samples=float(observed.sum()))
        return None, None, Record(facts=facts, notices=(NO_KERNEL,))

    kernel = choice.kernel
    snr = likelihood.signal_to_noise(kernel) if likelihood else 0.0
    even = all(_is_steady(one) for one in (baseline.weights, *systematics.modes))
    basis, shape, samples = expand_kernel(
        kernel, baseline, bandpower_prior, residual, config, snr, even
    )
    factor = overconfidence(kernel, baseline, basis, snr)
    drift = check_drift(baseline, kernel)
    too_long, too_short = width_errors(likelihood, kernel) if likelihood else (False, False)
    data_mHz = 1e3 * (drift.fringe_rate_Hz or 0)
    warnings = {
        WRONG_RATE(data_mHz=data_mHz, kernel_mHz=shape["fringe_rate_mHz"]): drift.wrong_rate,
        TOO_WIDE(width_s=kernel.width_s): drift.too_wide or too_long,
        TOO_SHORT(width_s=kernel.width_s): too_short and choice.width_source != "shortest",
        SEGMENTS(factor=factor, count=len(basis.segments)): factor > TOLERATED,
    }
    notices = choice.notices + tuple(notice for notice, holds in warnings.items() if holds)
    notices += _few_samples(baseline, bandpower_prior, samples)
    described: KernelFacts = {
        **shape,
        "source": choice.width_source,
        "fringe_rate_source": choice.fringe_rate_source,
        "data_drift_mHz": None if drift.fringe_rate_Hz is None else 1e3 * drift.fringe_rate_Hz,
    }
    return kernel, basis, Record({}, {"kernel": described, "independent_samples": samples}, notices)


def _is_steady(field: Real | Complex) -> bool:
    return np.allclose(field, field[0], rtol=1e-12, atol=0)


def _few_samples(layout: Layout, prior: BandpowerPrior, in_time: float) -> tuple[Notice, ...]:
    samples = in_time * float(np.median(prior.bin_sizes[prior.bin_of_delay]))
    if samples >= ENOUGH_SAMPLES:
        return ()
    return (FEW_SAMPLES(samples=samples, width=suggested_width_ns(layout.delay_ns)),)
