"""The little that is kept of each member, by which it is compared with the others."""

from dataclasses import dataclass, field

import numpy as np

from hydra_mpi.array.reduce.foregrounds import foreground_power
from hydra_mpi.array.reduce.group import Group
from hydra_mpi.array.reduce.information import Free
from hydra_mpi.array.reduce.member import whiten
from hydra_mpi.array.response.disagreement import Delays, delays_of
from hydra_mpi.array.response.losses import averaging_loss, fast_power
from hydra_mpi.array.response.ripples import log_autos, ripple_of
from hydra_mpi.array.response.tracking import Pointing, pointing_of
from hydra_mpi.array.response.windows import Windows, in_windows
from hydra_mpi.config import Config
from hydra_mpi.data.baseline import Baseline
from hydra_mpi.data.processing import cadence_s, stack_amplitude
from hydra_mpi.data.quality.scattered import noise_against_nsamples, quiet_counts
from hydra_mpi.numerics import Complex, Real, power

#: The noise of a mean under a Hann taper, over that of a plain mean.
TAPER_NOISE = 1.5
#: A track of so many widths of the kernel has twice the modes that the template for coupling takes.
LONG_TRACK = 4
#: The sky and the foregrounds leave at least about this share of the samples to measure the noise.
MEASURED_SHARE = 0.25


@dataclass(frozen=True)
class Track:
    """A member's foregrounds at zero delay in one window, with the zenith's fringe stopped."""

    #: (time,) from the window's middle.
    time_s: Real
    values: Complex
    #: (time,) inverse variances.
    weights: Real
    #: Of one sample of one second, so that it scales with the gain and the receivers alone.
    noise_std: float
    #: The share by which that is uncertain.
    noise_error: float

    @property
    def brightness(self) -> float:
        """The foregrounds' power over the noise's, which no gain changes."""
        return float(np.mean(self.weights * power(self.values)))


@dataclass(frozen=True)
class Probe:
    name: str
    #: In the order that points as the group does.
    antennas: tuple[int, int]
    night: int
    #: For each window, or None where the member has no data.
    tracks: tuple[Track | None, ...]
    #: The share of the foregrounds' power that changes faster than any sky, if that can be told.
    jitter: float | None
    #: The share of the power that averaging in time lost, and would have if it filled the cadence.
    averaging: float
    averaging_at_most: float
    #: What a stack keeps of the amplitude beyond `data.inpainted_ns`.
    stack_amplitude: float
    #: As `noise_against_nsamples` and `quiet_counts` give them.
    noise_slope: Real
    quiet: Real
    pointing: Pointing
    delays: Delays
    #: As `foreground_power` gives it, under the measured noise.
    foreground_power: float = 0.0
    #: As `ripple_of` and `log_autos` give them, if any reflection is laid to an antenna.
    ripple: tuple[Complex, Real] | None = None
    autos: dict[int, Real] = field(default_factory=dict)

    @property
    def weight(self) -> float:
        return sum(float(track.weights.sum()) for track in self.tracks if track)


def probe_member(
    baseline: Baseline, group: Group, config: Config, name: str, night: int, windows: Windows
) -> Probe:
    member, cleaned, noise = whiten(baseline, group, config)
    residual = Free.of(member.templates, member.projection, member.shapes).without(cleaned)
    assert baseline.uvw_m is not None
    sign = -1 if baseline.uvw_m @ group.vector_m < 0 else 1
    used = np.isin(baseline.time_s, member.time_s)
    weights = member.projection.roots**2
    of_track = weights.sum(axis=1) / TAPER_NOISE
    nsamples = weights > 0 if baseline.nsamples is None else baseline.nsamples[used]
    variances = (baseline.integration_s or 1.0) * nsamples.sum(axis=1) / weights.sum(axis=1)

    def track(rows: np.ndarray, time_s: Real) -> Track:
        stopping = np.exp(-2j * np.pi * group.kernel.fringe_rate_Hz * time_s)
        # The quietest times get the most weight, so they count most here too.
        noise_std = float(np.mean(1 / variances[rows]) ** -0.5)
        error = 0.5 / np.sqrt(MEASURED_SHARE * np.count_nonzero(weights[rows]))
        return Track(time_s, member.foreground[rows] * stopping, of_track[rows], noise_std, error)

    chisq = np.full(baseline.shape, np.nan)
    chisq[used] = noise.chisq
    stated, track_s = config.data, np.ptp(member.time_s)
    longest_s = baseline.averaged_s if stated.averaged_s is not None else cadence_s(baseline)
    return Probe(
        name=name,
        antennas=(baseline.key.ant1, baseline.key.ant2)[::sign],  # type: ignore[arg-type]
        night=night,
        tracks=tuple(
            track(rows, time_s) if len(rows) else None
            for rows, time_s in in_windows(member.lst_rad, windows)
        ),
        jitter=fast_power(member.foreground, of_track, member.time_s, group),
        averaging=averaging_loss(group, baseline.averaged_s, baseline.fringe_stopped),
        averaging_at_most=averaging_loss(group, longest_s, baseline.fringe_stopped),
        stack_amplitude=stack_amplitude(baseline, stated.inpainted_ns)
        if stated.inpainted_ns
        else 1,
        noise_slope=noise_against_nsamples(baseline, chisq),
        quiet=quiet_counts(baseline),
        # On a short track, the template for coupling takes most of what the kernel would hold.
        pointing=pointing_of(
            member.foreground
            * (member.shapes is None or track_s > LONG_TRACK * group.kernel.width_s),
            of_track,
            member.time_s,
            None if baseline.phased_w_m is None else sign * baseline.phased_w_m[used],
            group,
        ),
        delays=delays_of(member, residual, noise, group, windows),
        foreground_power=foreground_power(baseline, config.foregrounds)
        * float(weights.sum() / baseline.weights.sum()),
        ripple=ripple_of(member, sign) if config.systematics.names_antennas else None,
        autos=log_autos(baseline) if config.systematics.names_antennas else {},
    )
