"""What is said of each sign. docs/validation.md has the trials of the advice."""

from dataclasses import replace

from hydra_mpi.notices import Notice, Severity

INTERFERENCE = Notice(
    "interference",
    Severity.TOO_LOW,
    "Unflagged interference, up to {peak:.2g} times the power around it, is in {count:,} samples "
    "at {where}. It spoils the fit and every delay.",
    "Flag it{how}.",
)
INPAINTED = Notice(
    "inpainted",
    Severity.TOO_LOW,
    "{share:.0%} of the samples look in-painted, at {where}: they have far too little noise. "
    "Taken as data, they make the noise and the limits too low.",
    "Give data.flags the UVFlag file that says where they are{how}.",
)

_IN_TIME = (
    "{opening} correlated in time, with {ratio} at low fringe rates than at high ones: the data "
    "look filtered in fringe rate, or smoothed in time."
)
_IN_FREQUENCY = (
    "{opening} correlated between channels, with {ratio} at low delays than at high ones: the "
    "data look filtered in delay, or smoothed in frequency. The signal beyond ±{delay_ns:.0f} ns "
    "is lost, so do not quote those delays."
)
_UNMEASURED = "Use the unfiltered data, or set {setting}{noiseless}."
FILTERED_TIME = Notice(
    "filtered_time",
    Severity.TOO_LOW,
    _IN_TIME + " The noise variance in use is {used:.2g}, but within the pass band it is "
    "{passed:.2g}, so the band powers are wrong.",
    _UNMEASURED,
)
FILTERED_FREQUENCY = Notice(
    "filtered_frequency",
    Severity.TOO_LOW,
    _IN_FREQUENCY + " The noise variance in use is {used:.2g}, but within the pass band it is "
    "{passed:.2g}.",
    _UNMEASURED,
)
_MEASURED = (
    " The noise is that of the pass band{with_signal}, so the chi-square is rightly under 1."
)
#: The same, once the noise is right.
FILTERED_TIME_WEIGHED = replace(
    FILTERED_TIME,
    finding=_IN_TIME + _MEASURED + " Signal that the filter removed is missing from the limits.",
    advice="Check that it passes all the sky's fringe rates, or use the unfiltered data.",
)
FILTERED_FREQUENCY_WEIGHED = replace(
    FILTERED_FREQUENCY,
    finding=_IN_FREQUENCY + _MEASURED,
    advice="Use the unfiltered data for those.",
)
NOTCHED_TIME = Notice(
    "notched_time",
    Severity.TOO_LOW,
    "Fringe rates within about ±{rate_mHz:.2g} mHz hold no noise: the time average looks "
    "subtracted, or filtered out. The signal there went with it, so the limits are too low.",
    "Use the data from before that step, and model cross-talk with systematics.crosstalk.",
)
NOTCHED_FREQUENCY = Notice(
    "notched_frequency",
    Severity.TOO_LOW,
    "Delays within about ±{delay_ns:.0f} ns hold no noise: the foregrounds look filtered out. The "
    "signal there went with them, so the limits at those delays are too low.",
    "Set foregrounds.buffer_ns={buffer_ns:.0f}, which marks them as foreground-dominated.",
)
NOT_FILTERED = Notice(
    "not_filtered",
    Severity.NOTE,
    "noise.filtered is set, but the noise looks white, so it is measured as usual.",
)
AVERAGED = Notice(
    "averaged",
    Severity.TOO_LOW,
    "Integrations of {seconds:.0f} s average down {loss:.0%} of this baseline's power, as its "
    "fringe turns at {rate_mHz:.2g} mHz. The limits are too low by that much, unless the data were "
    "phased before they were averaged.",
    "If they were, set data.fringe_stopped. `hydra-mpi spectrum` corrects for this loss.",
)
STACKED = Notice(
    "stacked",
    Severity.TOO_LOW,
    "In-painting took about {loss:.0%} of this baseline's power beyond {delay_ns:.0f} ns, and the "
    "limits there are too low by that much.",
    "`hydra-mpi spectrum` corrects for this loss.",
)
AUTOCORRELATION = Notice(
    "autocorrelation",
    Severity.TOO_HIGH,
    "This is an autocorrelation. It holds the receiver's noise power and is real, so its band "
    "powers are no limit on the 21 cm signal, and those at ±τ are not independent.",
    "Use it to study reflections, and cross-correlations for limits.",
)
WIDE_BAND = Notice(
    "wide_band",
    Severity.TOO_LOW,
    "The band spans redshifts {low:.1f} to {high:.1f}, over which the signal, the beam and the "
    "units all change, but P(k) is for {centre:.1f} alone.",
    "Choose about 10 MHz with data.freq_MHz.",
)
UVW_MISMATCH = Notice(
    "uvw_mismatch",
    Severity.TOO_LOW,
    "The file's uvw is {stored_m:.1f} m long, but the antennas are {apart_m:.1f} m apart, and the "
    "two vectors differ by {off_m:.1f} m. The antenna positions are used, for the horizon, the "
    "fringe rates and k.",
    "If uvw is the right one, correct the positions in the file.",
)
UVW_REVERSED = replace(
    UVW_MISMATCH,
    finding="The file's uvw ({stored_m:.1f} m) points against the antenna positions "
    "({apart_m:.1f} m), but not so in all its rows. As in pyuvdata, the visibilities are not "
    "conjugated. The antenna positions are used.",
    advice="If the visibilities were conjugated with uvw, undo that in the file: their fringe "
    "rates have the wrong sign, which loses signal.",
)

#: The kinds that explain a poor fit, and so stand in for its warning.
CAUSES = frozenset(
    notice.kind
    for notice in (
        *(INTERFERENCE, INPAINTED, FILTERED_TIME, FILTERED_FREQUENCY),
        *(NOTCHED_TIME, NOTCHED_FREQUENCY),
    )
)
