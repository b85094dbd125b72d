"""What the user should know of the array's spectrum as a whole."""

from hydra_mpi.array.draws import SMALL_SCATTER
from hydra_mpi.array.result import ArraySpectrum
from hydra_mpi.notices import Notice, Severity

#: Shares above these get a warning.
NOTABLE_DECOHERENCE, NOTABLE_UNMEASURED = 0.05, 0.05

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
APPROXIMATE = Notice(
    "array_approximate_posterior",
    Severity.TOO_LOW,
    "The posterior's approximation is off by {scatter:.2f} in ln L, and correcting it would take "
    "too long.",
    "Quote the estimate and its error, use wider bins, or lower sampler.draws.",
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
    if draws.acceptance is None and draws.scatter >= SMALL_SCATTER:
        notices.append(APPROXIMATE(scatter=draws.scatter))
    if not spectrum.nulls.keys() - {"times"}:
        notices.append(NO_NULLS)
    return tuple(notices)
