"""What to say of the members' gains, their losses, and what was done to the data before."""

from collections import defaultdict
from collections.abc import Collection, Iterator
from dataclasses import replace

import numpy as np

from hydra_mpi.array.response.array import Response
from hydra_mpi.array.response.signs import Signs
from hydra_mpi.array.response.tracking import WIDTHS
from hydra_mpi.array.solve.result import ArraySpectrum
from hydra_mpi.config import Config
from hydra_mpi.errors import list_some
from hydra_mpi.notices import Notice, Severity
from hydra_mpi.results.spectrum.text import LOSS_CAUSES

#: A loss, or a share of the weight, that is under this changes no limit by more than 5%.
NOTABLE = 0.025
#: A correction that leaves the power more uncertain than this is no longer a correction.
LARGEST_ERROR = 0.25
#: An antenna is named if its amplitude is off by this factor, or its phase by as many radians.
FAR_OFF = 1.5
#: Signs of in-painting count from this many σ, since real noise is never quite as modelled.
SURE = 5.0
#: The noise's slope against `nsamples` is 0 with real flags, and about 1 or more in a stack.
STACK_SLOPE = 0.4
#: In-painting a tenth of the samples makes 3% more of all samples quiet, and so loses 8 times that.
QUIET_EXCESS = 0.008
#: Foregrounds in the sidelobes can halve the power under the kernel. A wrong model takes more.
LEAST_DRIFTING = 0.25
#: The foregrounds prefer one kernel if it matches them this many times as well as another.
PREFERRED = 1.1

CORRECTED = Notice(
    "array_signal_loss",
    Severity.NOTE,
    "The limits are corrected for a signal loss of up to {loss:.0%}: {parts}.",
)
TOO_LARGE = Notice(
    "array_decoherence",
    Severity.TOO_LOW,
    "The signal loss is too large to be corrected with confidence: {parts}.",
    "Improve the calibration, lower spectrum.redundancy_m, or leave out the longest baselines.",
)
UNMEASURED = Notice(
    "array_unmeasured_loss",
    Severity.TOO_LOW,
    "The foregrounds are too faint to compare the members of a group, as when they were "
    "subtracted. So the signal lost to gain errors and non-redundancy could not be measured.",
    "Use data that still hold their foregrounds. If the calibration is known to be right, set "
    "spectrum.gains=trust.",
)
TRUSTED = replace(UNMEASURED, severity=Severity.NOTE, advice="spectrum.gains takes it to be none.")
UNMEASURED_PHASES = Notice(
    "array_unmeasured_phases",
    Severity.NOTE,
    "Phase errors from one time to the next could not be measured in {share:.0%} of the data, "
    "whose foregrounds are too faint or whose times are too few or too far apart. Any loss to "
    "them is not corrected.",
)
NOT_COMPARED = Notice(
    "array_not_compared",
    Severity.TOO_LOW,
    "The gains and losses of {names} could not be measured.",
    "Run the same command again, or add them to spectrum.exclude.",
)
DEAD = Notice(
    "array_dead_antennas",
    Severity.TOO_HIGH,
    "These antennas see no sky, and get no weight: {names}.",
    "Add them to data.exclude_antennas.",
)
OFF = Notice(
    "array_antenna_gains",
    Severity.NOTE,
    "These antennas' gains are far off, which is allowed for: {names}.",
)
UNSTATED_AVERAGING = Notice(
    "array_smeared",
    Severity.NOTE,
    "The files' integrations are shorter than the time between samples. If each sample is really "
    "an average over that time, {loss:.0%} more of the signal is lost.",
    "data.averaged_s and data.fringe_stopped say how they were averaged.",
)
INSIDE = Notice(
    "array_inpainted_inside",
    Severity.NOTE,
    "The signal beyond {delay_ns:.0f} ns is restored. Inside that delay in-painting keeps the "
    "signal, so those bins are not corrected, and a bin that spans it may be a little too high.",
)
STACK = Notice(
    "array_stack",
    Severity.TOO_LOW,
    "The noise does not rise where nsamples falls, so the data look like a stack of in-painted "
    "nights. Beyond the in-painting's delay, that loses signal.",
    "Set data.inpainted_ns to that delay. If nsamples means nothing, set data.ignore_nsamples.",
)
SCATTERED = Notice(
    "array_scattered_inpainting",
    Severity.TOO_LOW,
    "Scattered samples have far too little noise, so they look in-painted but are not flagged. "
    "Taken as data, they lose signal.",
    "Give data.flags the UVFlag file that says where they are.",
)
TRACKED = Notice(
    "array_tracked",
    Severity.TOO_LOW,
    "The data are phased to a centre outside the beam at the zenith, and nothing in them shows a "
    "drift scan, so they look like a tracked field. The model is for drift scans, and loses most "
    "of such a signal.",
    "If they are a drift scan, undo the phasing with pyuvdata's unproject_phase.",
)
NOT_DRIFTING = Notice(
    "array_not_drifting",
    Severity.TOO_LOW,
    "The time kernel holds only {share:.0%} of the foregrounds' power that it would of a sky that "
    "drifts through the beam, so EoR signal may be lost too.",
    "If the data have the opposite conjugation, set data.conjugate. Otherwise check the beam.",
)
OTHER_WIDTH = Notice(
    "array_kernel_width",
    Severity.NOTE,
    "The foregrounds stay correlated in time about {ratio:.2g} times as long as the time kernel "
    "says. Bright emission in the sidelobes does that, but so does a wrong beam.",
    "Check `beam`: values in mK² are too low if the true beam is narrower.",
)


def response_notices(
    response: Response, result: ArraySpectrum, config: Config, used: Collection[str]
) -> Iterator[Notice]:
    if missing := sorted(set(used) - response.shares.keys()):
        yield NOT_COMPARED(names=list_some(missing, 5))
    yield from _of_losses(result, config)
    yield from _of_antennas(response)
    yield from _of_processing(response.signs, config)
    yield from _of_drift(response.signs)


def _of_losses(result: ArraySpectrum, config: Config) -> Iterator[Notice]:
    seen = ~result.foreground_dominated
    if not seen.any() or result.loss_error is None:
        return
    largest = {name: float(result.losses[name][seen].max()) for name in LOSS_CAUSES}
    parts = ", ".join(
        f"{LOSS_CAUSES[name]} {lost:.0%}" for name, lost in largest.items() if lost > 0.005
    )
    total = 1 - np.prod([1 - lost for lost in result.losses.values()], axis=0)[seen].min()
    if bins := np.flatnonzero(seen & (result.loss_error > LARGEST_ERROR)).tolist():
        yield TOO_LARGE(parts=parts, bins=bins)
    elif total > NOTABLE:
        yield CORRECTED(loss=float(total), parts=parts)
    if result.unmeasured_losses["non_redundancy"] > 4 * NOTABLE:
        yield UNMEASURED if config.spectrum.gains == "measure" else TRUSTED
    if (share := result.unmeasured_losses["phase_errors"]) > 4 * NOTABLE:
        yield UNMEASURED_PHASES(share=share)


def _of_antennas(response: Response) -> Iterator[Notice]:
    gains, common = defaultdict(list), defaultdict[tuple, complex](complex)
    for feed, gain in response.feeds.items():
        common[feed[1:]] += gain
    for feed, gain in response.feeds.items():  # No baseline sees a phase that all antennas share.
        gains[feed.antenna].append(gain * np.exp(-1j * np.angle(common[feed[1:]])))
    dead, off = [], []
    for antenna, own in sorted(gains.items()):
        if count := own.count(0):
            dead.append(f"{antenna}" + " (at times)" * (count < len(own)))
        worst = max((gain for gain in own if gain), key=_badness, default=1)
        if _badness(worst) > 1:
            off.append(f"{antenna} (amplitude {abs(worst):.2f}, phase {np.angle(worst):.1f} rad)")
    if dead:
        yield DEAD(names=list_some(dead, 20))
    if off:
        yield OFF(names=list_some(off, 20))


def _badness(gain: complex) -> float:
    return float(max(abs(np.log(abs(gain))) / np.log(FAR_OFF), abs(np.angle(gain)) / FAR_OFF))


def _of_processing(signs: Signs, config: Config) -> Iterator[Notice]:
    lost, weight = signs.unstated_averaging
    if lost > NOTABLE * weight:
        yield UNSTATED_AVERAGING(loss=float(lost / weight))
    if config.data.inpainted_ns:
        yield INSIDE(delay_ns=config.data.inpainted_ns)
        return
    rise, spread = signs.noise_slope
    if rise > max(STACK_SLOPE * spread, SURE * spread**0.5):
        yield STACK
    elif signs.quiet[0, 1]:
        quiet, counts = signs.quiet[signs.quiet[:, 1] > 0].T
        control = quiet[0] / counts[0]
        errors = np.sqrt(control * (1 / counts + 1 / counts[0]))
        if (quiet / counts - control > np.maximum(QUIET_EXCESS, SURE * errors)).any():
            yield SCATTERED


def _of_drift(signs: Signs) -> Iterator[Notice]:
    drifting, tracked = signs.drifting_and_tracked
    found, weight = signs.drifting
    if signs.off_zenith and not drifting > PREFERRED * tracked:
        yield TRACKED
    elif found < LEAST_DRIFTING * weight:
        yield NOT_DRIFTING(share=float(found / weight))
    elif (best := signs.matches.max()) > PREFERRED * found:
        yield OTHER_WIDTH(ratio=float(WIDTHS[signs.matches == best][0]))
