"""What the user should know of the array's spectrum as a whole."""

from collections.abc import Iterator

import numpy as np

from hydra_mpi.array.solve.draws import SMALL_SCATTER
from hydra_mpi.array.solve.result import ArraySpectrum
from hydra_mpi.notices import Notice, Severity

#: Shares above these get a warning.
NOTABLE_UNMEASURED, NOTABLE_UNCONVERGED = 0.05, 0.2
#: Fewer draws do not give a 95% limit, and have a warning of their own.
ENOUGH_DRAWS = 100
#: The noise of neighbouring bins may differ by this factor.
NOTABLE_STEP = 3.0
#: Clean data fail one of the three pooled null tests, at either sign, in 1% of runs.
POOLED_SIGMA = 2.94
MOST_CHANNELS = 12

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
    "Quote the 2σ limit there, or check that eor.prior and eor.bounds allow that much power.",
)
NOISY_BIN = Notice(
    "array_noisy_bin",
    Severity.TOO_LOW,
    "The noise near {delay_ns:.0f} ns is {ratio:.0f} times that in the next bin, as from a "
    "systematic that flickers. The estimates on either side may be too low.",
    "Leave out the members that show it, or do not quote those bins.",
)
NEGATIVE_NULL = Notice(
    "array_negative_null",
    Severity.TOO_LOW,
    "Over all the bins, the {name}' null test is {sigma:.1f} σ, so the estimate is lower than the "
    "one that subtracts no noise. The noise is weaker where the sky is than where it was measured. "
    "Filtering, calibration in each channel, and noise that is correlated between baselines all do "
    "this.",
    "Smooth the calibration, and use unfiltered data.",
)
ABSORBED = Notice(
    "array_absorbed",
    Severity.TOO_LOW,
    "{share:.0%} of the power is missing where it would change with LST as the foregrounds do. "
    "Calibration against the sky in each channel does that, and takes signal with it.",
    "Smooth the calibration in frequency, to within the foregrounds' delays.",
)
BRIGHT_WITH_EXCESS = Notice(
    "array_bright_with_excess",
    Severity.TOO_LOW,
    "The sky is far above the noise in most bins, and the members disagree in {count} of them. A "
    "member that is set aside then keeps some weight, and too much is subtracted for it.",
    "Set spectrum.excess=ignore.",
)
WIDER_BEAM = Notice(
    "array_wider_beam",
    Severity.NOTE,
    "The detected power stays correlated in time as it would under a beam {excess:.0%} wider than "
    "stated, and the time kernel allows for that. Values in mK² rest on the stated beam, and are "
    "too high if it is really wider.",
)
POSITIVE_NULL = Notice(
    "array_positive_null",
    Severity.TOO_HIGH,
    "Over all the bins, the {name}' null test is {sigma:.1f} σ: a faint systematic at many delays "
    "raises the limits, and a detection may be false.",
)
OVERSUBTRACTED = Notice(
    "array_oversubtracted",
    Severity.TOO_LOW,
    "In {count} of the bins the null tests show that too much noise was subtracted, as when a "
    "reflection that changes quickly is taken for noise.",
    "Do not quote those bins, or leave out the members that show it.",
)
FOLLOWS_FOREGROUNDS = Notice(
    "array_follows_foregrounds",
    Severity.TOO_HIGH,
    "In {count} of the bins the excess power changes with LST and baseline as the foregrounds do, "
    "so it is no detection of the EoR. An error in the bandpass, a reflection, or foregrounds "
    "beyond their modes all do this.",
    "Improve the bandpass, run `hydra-mpi scan`, or raise foregrounds.buffer_ns.",
)
DISPUTED = Notice(
    "array_disputed",
    Severity.TOO_HIGH,
    "In {count} of the bins the members of a group disagree, so the power that they share there is "
    "likely to be the same systematic, and is no detection of the EoR.",
    "Run `hydra-mpi scan`, and see the report's map of the excess power.",
)
BRIGHT_CHANNELS = Notice(
    "array_bright_channels",
    Severity.TOO_HIGH,
    "Excess power sits in single channels ({channels} of the band, counted from 0), so it is faint "
    "interference, and no detection of the EoR. It raises every bin.",
    "Flag those channels with data.flag_MHz.",
)
DETECTION_TESTED = Notice(
    "array_detection_tested",
    Severity.NOTE,
    "The detected power was not found to follow the foregrounds across LST and groups, or to sit "
    "in single channels. Other systematics that all members share can still give it.",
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
        notices.append(UNDER_ESTIMATE(count=int(under.sum()), bins=np.flatnonzero(under).tolist()))
    noise = np.where(spectrum.foreground_dominated, np.nan, spectrum.noise_ratio)
    steps = np.nan_to_num(noise / np.fmin(np.r_[noise[1:], np.nan], np.r_[np.nan, noise[:-1]]))
    if steps.max() > NOTABLE_STEP:
        delay_ns = float(spectrum.delay_ns[steps.argmax()])
        near = np.flatnonzero(np.convolve(steps > NOTABLE_STEP, np.ones(3))[1:-1]).tolist()
        notices.append(NOISY_BIN(delay_ns=delay_ns, ratio=float(steps.max()), bins=near))
    if spectrum.beam_stretch > 1:
        notices.append(WIDER_BEAM(excess=spectrum.beam_stretch - 1))
    if not spectrum.nulls.keys() - {"times"}:
        notices.append(NO_NULLS)
    return (*notices, *_of_subtraction(spectrum), *_of_detections(spectrum))


def _of_subtraction(spectrum: ArraySpectrum) -> Iterator[Notice]:
    for name, sigma in spectrum.pooled_nulls.items():
        if abs(sigma) > POOLED_SIGMA:
            yield (NEGATIVE_NULL if sigma < 0 else POSITIVE_NULL)(name=name, sigma=sigma)
    disputed = False if spectrum.disputed is None else spectrum.disputed
    if bins := np.flatnonzero(disputed & spectrum.is_bright).tolist():
        yield BRIGHT_WITH_EXCESS(count=len(bins), bins=bins)
    if spectrum.absorbed:
        yield ABSORBED(share=spectrum.absorbed)
    low = False if spectrum.oversubtracted is None else spectrum.oversubtracted
    if bins := np.flatnonzero(low & ~spectrum.foreground_dominated).tolist():
        yield OVERSUBTRACTED(count=len(bins), bins=bins)


def _of_detections(spectrum: ArraySpectrum) -> Iterator[Notice]:
    follows = False if spectrum.follows_foregrounds is None else spectrum.follows_foregrounds
    if bins := np.flatnonzero(follows).tolist():
        yield FOLLOWS_FOREGROUNDS(count=len(bins), bins=bins)
    if bins := np.flatnonzero(False if spectrum.disputed is None else spectrum.disputed).tolist():
        yield DISPUTED(count=len(bins), bins=bins)
    if spectrum.bright_channels:
        yield BRIGHT_CHANNELS(
            channels=", ".join(map(str, spectrum.bright_channels[:MOST_CHANNELS]))
        )
    if (spectrum.detected & ~spectrum.foreground_dominated & ~spectrum.suspect).any():
        yield DETECTION_TESTED
