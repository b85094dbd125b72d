"""The checks of a posterior, and their warnings. docs/diagnostics.md gives each one's reasons."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from hydra_mpi.data.baseline import Layout
from hydra_mpi.model.kernel import BaselineGeometry, Kernel
from hydra_mpi.notices import Notice, Severity
from hydra_mpi.numerics import Mask, Real, power, to_delay
from hydra_mpi.results.baseline.posterior import Posterior, amended
from hydra_mpi.results.baseline.table import measure_row

#: These apply to the worst of a baseline's hundreds of parameters, which passes the 1.01 that is
#: usual for a single one by chance alone.
RHAT_LIMIT = 1.05
ESS_LIMIT = 100.0
#: The chi-square per sample may be this far from 1, or five of its standard deviations if more.
CHISQ_TOLERANCE = 0.2
#: A limit is prior-limited over this share of its upper bound, and a detection over that share.
PRIOR_LIMITED_SHARE, TRUNCATED_SHARE = 0.01, 0.5
#: Reflections are a few per cent, so a gain that is this uncertain, in rms, measures none.
GAIN_STD_LIMIT = 0.03
#: The most ranges of delay that one warning names.
MOST_RANGES = 4

TOO_SHORT = Notice(
    "unconverged",
    Severity.TOO_LOW,
    "A chain of {draws} draws is too short to judge convergence, at any delay.",
    "Raise sampler.draws.",
)
UNCONVERGED = Notice(
    "unconverged",
    Severity.TOO_LOW,
    f"R-hat reaches {{rhat:.3f}} (limit {RHAT_LIMIT}) and the least ESS is {{ess:.0f}} (limit "
    f"{ESS_LIMIT:.0f}): the chains have not converged {{where}}.",
    "Raise sampler.draws to {draws}.",
)
CHISQ_HIGH = Notice(
    "poor_fit",
    Severity.TOO_HIGH,
    "The chi-square per sample is {chisq:.3g}, not 1: a poor fit {where}.",
    "{advice}",
)
CHISQ_LOW = Notice(
    "poor_fit",
    Severity.TOO_LOW,
    "The chi-square per sample is {chisq:.3g}, not 1: the noise is set too high, which hides "
    "signal at every delay.",
    "Lower noise.variance, or leave it to be measured.",
)
PRIOR_LIMITED = Notice(
    "prior_limited",
    Severity.TOO_HIGH,
    "{count} of the {delays} delays outside the foregrounds are prior-limited: {where}, the 95% "
    f"limit is over {PRIOR_LIMITED_SHARE:.0%} of the prior's upper bound.",
    "{advice}",
)
TRUNCATED = Notice(
    "truncated",
    Severity.TOO_LOW,
    "{count} of the {delays} delays outside the foregrounds are prior-limited: {where}, the "
    "prior's upper bound cuts off what the data allow, so the limits are too low.",
    "Raise the upper bound in eor.bounds.",
)
LOG_UNIFORM = Notice(
    "log_uniform",
    Severity.TOO_LOW,
    "{count} delays lie below the noise under a log-uniform prior: {where}, the limit falls with "
    "the prior's lower bound.",
    "Take upper limits from `eor.prior: uniform`.",
)
LOOSE_GAIN = Notice(
    "loose_gain",
    Severity.TOO_HIGH,
    "The gain is uncertain by {spread:.0%}, which weakens the limits {where} and spoils data "
    "divided by it.",
    "Lower systematics.prior_std to the largest amplitude that you expect.",
)
INDEPENDENT_TIMES = Notice(
    "independent_times",
    Severity.TOO_LOW,
    "{times} times count as independent skies, but a drift scan of this baseline holds at most "
    "{samples:.1f}. The intervals are too narrow at every delay.",
    "Set `eor.time_model: correlated`.",
)

KERNEL_KINDS = frozenset({"wrong_rate", "kernel_too_wide", "kernel_too_short", "segments"})
#: How a symptom is named in the warning of its cause.
_SYMPTOMS = {
    "poor_fit": "the poor fit",
    "unconverged": "why the chains have not converged",
    "loose_gain": "the loose gain",
    "prior_limited": "the prior-limited delays",
    **dict.fromkeys(KERNEL_KINDS, "why the data do not follow the time kernel"),
}
_OF_THE_DATA = (
    "interference",
    "inpainted",
    *(f"{how}_{axis}" for how in ("filtered", "notched") for axis in ("time", "frequency")),
)
#: The kinds of warning that each cause explains. An earlier cause takes them first.
EXPLAINS = {
    **dict.fromkeys(_OF_THE_DATA, (*_SYMPTOMS, "unlisted_systematic")),
    "unlisted_systematic": tuple(_SYMPTOMS.keys() - {"unconverged"}),
    "few_samples": ("prior_limited",),
}
#: The kinds of warning that make a limit unfit to quote, whatever their severity, by name.
_FAULTS = {
    "poor_fit": "poor fit",
    "unconverged": "not converged",
    "unlisted_systematic": "unmodelled systematic",
    "autocorrelation": "autocorrelation",
}
TOO_LOW = "limit may be too low"
FAULTS = (*_FAULTS.values(), TOO_LOW)


def faults(findings: Iterable[Notice]) -> set[str]:
    """Return those of `FAULTS` that apply: the reasons not to quote a baseline's limits."""
    return {
        _FAULTS.get(one.kind, TOO_LOW)
        for one in findings
        if one.severity == Severity.TOO_LOW or (one.severity and one.kind in _FAULTS)
    }


def judged(posterior: Posterior) -> Posterior:
    """Add to a summary its prior-limited delays, and the warnings that its draws call for."""
    bound = posterior.record.arrays["bandpower_high"]
    limited = prior_limited(posterior.upper_limit, bound, posterior.detected)
    arrays = {"prior_limited": limited & ("bandpower" not in posterior.facts["held"])}
    marked = amended(posterior, arrays, ())
    return amended(marked, {}, by_cause([*judge(marked), *posterior.findings]))


def failed_checks(posterior: Posterior) -> set[str]:
    """Return the kinds of check that the draws fail, even if a cause explains them."""
    return {notice.kind for notice in judge(posterior)}


def judge(posterior: Posterior) -> list[Notice]:
    """Return a warning for each check that the draws fail."""
    checks = _convergence, _fit, _prior, _prior_shape, _gain, _time_model
    return [notice for check in checks for notice in check(posterior)]


def by_cause(notices: Iterable[Notice]) -> list[Notice]:
    """Fold each symptom into the warning of its cause, which comes first and is no less severe."""
    rest, causes = list(notices), []
    for kind, explained in EXPLAINS.items():
        warnings = [one for one in rest if one.severity > Severity.NOTE]
        if cause := next((one for one in warnings if one.kind == kind), None):
            symptoms = [one for one in warnings if one.kind in explained]
            rest = [one for one in rest if one not in (cause, *symptoms)]
            named = dict.fromkeys(
                _SYMPTOMS.get(one.kind, "an apparent systematic") for one in symptoms
            )
            also = f" It may also explain {' and '.join(named)}." if named else ""
            severity = max(one.severity for one in (cause, *symptoms))
            causes.append(replace(cause, finding=cause.finding + also, severity=severity))
    return causes + rest


def prior_limited(limit: Real, upper_bound: Real, detected: Mask) -> Mask:
    """Return where the bound may set the limit. A detection's long tail does not count."""
    return limit > np.where(detected, TRUNCATED_SHARE, PRIOR_LIMITED_SHARE) * upper_bound


def at_delays(delay_ns: Real, chosen: Mask) -> str:
    """Name some delays: `at -1144 to -1030 and 915 ns`."""
    if chosen.mean() > 0.75:
        return "at every delay" if chosen.all() else "at most delays"
    ends = np.flatnonzero(np.diff(np.r_[False, chosen, False])).reshape(-1, 2)
    if len(ends) > 2 * MOST_RANGES:
        first, *_, last = delay_ns[chosen]
        return f"at {chosen.sum()} delays from {first:.0f} to {last:.0f} ns"
    ranges = [
        f"{delay_ns[start]:.0f}" + f" to {delay_ns[stop - 1]:.0f}" * int(stop > start + 1)
        for start, stop in ends[:MOST_RANGES]
    ]
    others = int(np.diff(ends[MOST_RANGES:]).sum())
    return f"at {', '.join(ranges)} ns" + f" and {others} more" * (others > 0)


def _convergence(p: Posterior) -> Iterator[Notice]:
    row, held = measure_row(p), p.facts["held"]
    ess = min(row["ess_bulk"], row["ess_tail"])
    varies = "bandpower" not in held or (row["modes"] and "systematics" not in held)
    if varies and p.facts["scheme"] != "map" and np.isnan(row["rhat"]):
        yield TOO_SHORT(draws=row["draws"])
    elif row["rhat"] > RHAT_LIMIT or ess < ESS_LIMIT:
        slow = (p.rhat > RHAT_LIMIT) | (np.minimum(p.ess_bulk, p.ess_tail) < ESS_LIMIT)
        where = at_delays(p.delay_ns, slow) if slow.any() else "for the systematics"
        yield unconverged(row["rhat"], ess, row["draws"], where)


def unconverged(rhat: float, ess: float, draws: int, where: str) -> Notice:
    enough = 100 * int(np.ceil(draws * np.clip(2 * ESS_LIMIT / ess, 2, 20) / 100))
    return UNCONVERGED(rhat=rhat, ess=ess, where=where, draws=enough)


def _fit(p: Posterior) -> Iterator[Notice]:
    chisq, samples = float(p.chisq.mean()), np.count_nonzero(p.weights)
    tolerance = max(CHISQ_TOLERANCE, 5 / np.sqrt(samples))
    if not chisq <= 1 + tolerance:
        residual = np.nan_to_num(np.sqrt(p.weights) * (p.vis - p.model_mean))
        left = np.where(p.foreground_dominated, 0, power(to_delay(residual)).mean(axis=0))
        excess = left > np.median(left[left > 0] if left.any() else left) * (
            2 + 8 / np.sqrt(len(p.time_s))
        )
        where = at_delays(p.delay_ns, excess) if excess.any() else "at every delay"
        if not excess.any():
            advice = "If the noise is set too low, raise noise.variance or leave it to be measured."
        elif np.convolve(p.foreground_dominated, np.ones(5))[2:-2][left.argmax()]:
            advice = "Raise foregrounds.buffer_ns."
        else:
            advice = "Run `hydra-mpi scan`, and list the systematics that it finds."
        yield CHISQ_HIGH(chisq=chisq, where=where, advice=advice)
    # A best fit absorbs part of the noise, so its chi-square is rightly under 1.
    elif chisq < 1 - tolerance and p.facts["scheme"] != "map" and "sky" not in p.facts["held"]:
        yield CHISQ_LOW(chisq=chisq)


def _prior(p: Posterior) -> Iterator[Notice]:
    from hydra_mpi.fitting.bins import suggested_width_ns

    clear, bound = ~p.foreground_dominated, p.record.arrays["bandpower_high"]
    limited = p.prior_limited & clear
    # A bound far above the noise, with nothing detected, only ends a tail that the data leave.
    cut = limited & (p.upper_limit > TRUNCATED_SHARE * bound)
    cut &= p.detected | (bound < 10 * p.noise_bandpower)
    chosen = cut if cut.any() else limited
    if not chosen.any():
        return
    where = at_delays(p.delay_ns, chosen)
    advice = "Raise the upper bound in eor.bounds, and see whether the limits move."
    if "bin_width_ns" not in p.facts and (p.upper_limit > 30 * p.noise_bandpower)[limited].all():
        advice = f"Add `eor.bin_width_ns: {suggested_width_ns(p.delay_ns):g}` to the config."
    notice = TRUNCATED if cut.any() else PRIOR_LIMITED
    yield notice(count=int(chosen.sum()), delays=int(clear.sum()), where=where, advice=advice)


def _prior_shape(p: Posterior) -> Iterator[Notice]:
    # Under the thermal error the likelihood is flat, so what lies there is the prior's.
    faint = ~p.detected & ~p.foreground_dominated & (p.quantile(0.16) < p.noise_bandpower / 2)
    chosen = faint & p.record.arrays["log_uniform"]
    if chosen.any() and "bandpower" not in p.facts["held"]:
        yield LOG_UNIFORM(count=int(chosen.sum()), where=at_delays(p.delay_ns, chosen))


def _gain(p: Posterior) -> Iterator[Notice]:
    spread = float(np.sqrt(np.mean(p.gain_std**2)))
    if len(p.systematics_rhat) and spread > GAIN_STD_LIMIT:
        variance = p.systematics.var(axis=(0, 1))
        loosest_ns = p.record.arrays["mode_delay_ns"][variance.argmax()]
        yield LOOSE_GAIN(spread=spread, where=f"near {loosest_ns:.0f} ns")


def _time_model(p: Posterior) -> Iterator[Notice]:
    """Warn of independent times in a drift scan, unless the data show a new sky at each."""
    from hydra_mpi.fitting.kernel.basis import independent_samples

    layout = Layout(
        key=p.key,
        freq_Hz=p.freq_Hz,
        time_s=p.time_s,
        uvw_m=p.record.arrays.get("uvw_m"),
        latitude_deg=p.facts.get("latitude_deg"),
    )
    geometry, observed = BaselineGeometry.of(layout), np.count_nonzero(p.weights, axis=1) > 0
    if p.facts["time_model"] != "independent" or geometry is None or p.chisq.size == 1:
        return
    samples = independent_samples(Kernel(geometry.shortest_width_s(), 0), p.time_s, observed)
    if observed.sum() > 2 * samples and not _changes_at_each_time(p, observed):
        yield INDEPENDENT_TIMES(times=int(observed.sum()), samples=samples)


def _changes_at_each_time(p: Posterior, observed: Mask) -> bool:
    """Whether a signal is detected at many delays, and neighbouring times hardly share it."""
    clear = ~p.foreground_dominated
    if (bright := p.detected & clear).sum() < max(1, clear.sum() / 4):
        return False
    # The mean is the data filtered delay by delay, so it keeps their correlation in time.
    eor = to_delay(p.eor_mean[observed])[:, bright]
    shared = abs((eor[1:] * eor[:-1].conj()).mean(axis=0)) / power(eor).mean(axis=0)
    signal_share = p.median[bright] / (p.median[bright] + p.facts["noise_variance"])
    return bool(np.median(shared / signal_share) < 0.6)
