"""What the user should know of the array's spectrum as a whole."""

import numpy as np

from hydra_mpi.array.solve.draws import SMALL_SCATTER
from hydra_mpi.array.solve.result import ArraySpectrum
from hydra_mpi.notices import Notice, Severity

#: Shares above these get a warning.
NOTABLE_DECOHERENCE, NOTABLE_UNMEASURED, NOTABLE_UNCONVERGED = 0.05, 0.05, 0.2
#: Fewer draws do not give a 95% limit, and have a warning of their own.
ENOUGH_DRAWS = 100
#: The noise of neighbouring bins may differ by this factor.
NOTABLE_STEP = 3.0

DECOHERENCE = Notice(
    "array_decoherence",
    Severity.TOO_LOW,
    "{loss:.0%} of the foregrounds' power cancels when the members of a group are added, so they "
    "do not see the same sky, and as much of the EoR may be lost.",
    "Improve the calibration, or raise the limits by that share.",
)
UNMEASURED = Notice(
    "array_unmeasured_noise",
    Severity.TOO_LOW,
    "The noise of {share:.0%} of the data could not be measured, because their times are too few "
    "or too far apart, or were filtered in fringe rate. It is taken as stated, to within 10%.",
    "Use data that were not averaged or filtered in time, or check noise.variance.",
)
UNCONVERGED = Notice(
    "array_unconverged",
    Severity.TOO_LOW,
    "A bin's error is {factor:.2g} times too small, because the estimate did not converge. Bright "
    "power that does not drift like the sky, such as cross-talk, does this.",
    "Model it: `hydra-mpi scan` gives the config.",
)
APPROXIMATE = Notice(
    "array_approximate_posterior",
    Severity.TOO_LOW,
    "The posterior's approximation is off by {scatter:.2f} in ln L, and correcting it would take "
    "too long.",
    "Quote the estimate and its error, use wider bins, or lower sampler.draws.",
)
UNDER_ESTIMATE = Notice(
    "array_limit_under_estimate",
    Severity.TOO_LOW,
    "In {count} of the bins the posterior's 95% limit is under the estimate plus 1 σ, so the prior "
    "sets it, and not the data.",
    "Raise eor.bounds, use the uniform prior, or quote the estimate and its error.",
)
NOISY_BIN = Notice(
    "array_noisy_bin",
    Severity.TOO_LOW,
    "The noise near {delay_ns:.0f} ns is {ratio:.0f} times that in the next bin, as from a "
    "systematic that flickers. The estimates on either side may be too low.",
    "Leave out the members that show it, or do not quote those bins.",
)
NO_NULLS = Notice(
    "array_no_nulls",
    Severity.NOTE,
    "No group has two nights or two baselines over the same LSTs, so a systematic that is steady "
    "in time would pass the null tests.",
)


def notices_of(spectrum: ArraySpectrum) -> tuple[Notice, ...]:
    """Return those of the second stage. Each group and each member has its own."""
    draws, notices = spectrum.draws, []
    if spectrum.decoherence > NOTABLE_DECOHERENCE:
        notices.append(DECOHERENCE(loss=spectrum.decoherence))
    if spectrum.unmeasured_noise > NOTABLE_UNMEASURED:
        notices.append(UNMEASURED(share=spectrum.unmeasured_noise))
    if spectrum.unconverged > NOTABLE_UNCONVERGED:
        notices.append(UNCONVERGED(factor=1 + spectrum.unconverged))
    if draws.acceptance is None and draws.scatter >= SMALL_SCATTER:
        notices.append(APPROXIMATE(scatter=draws.scatter))
    limit = np.quantile(draws.bandpower, 0.95, axis=(0, 1))
    under = limit < spectrum.estimate + np.sqrt(spectrum.covariance.diagonal())
    under &= ~(spectrum.foreground_dominated | spectrum.suspect)
    if under.any() and draws.bandpower[..., 0].size >= ENOUGH_DRAWS:
        notices.append(UNDER_ESTIMATE(count=int(under.sum())))
    noise = np.where(spectrum.foreground_dominated, np.nan, spectrum.noise_ratio)
    steps = np.nan_to_num(noise / np.fmin(np.r_[noise[1:], np.nan], np.r_[np.nan, noise[:-1]]))
    if steps.max() > NOTABLE_STEP:
        delay_ns = float(spectrum.delay_ns[steps.argmax()])
        notices.append(NOISY_BIN(delay_ns=delay_ns, ratio=float(steps.max())))
    if not spectrum.nulls.keys() - {"times"}:
        notices.append(NO_NULLS)
    return tuple(notices)
