"""Recognise mutual coupling: a copy of the autocorrelations, just beyond the horizon's delay."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.constants import speed_of_light
from scipy.signal import windows

from hydra_mpi.data.baseline import Baseline
from hydra_mpi.fitting.following import Followed, followed_shapes, less_followed
from hydra_mpi.likelihood.projection import Projection
from hydra_mpi.model.systematics.basis import slepians
from hydra_mpi.model.systematics.grid import channel_axis
from hydra_mpi.numerics import Complex, Real, power
from hydra_mpi.search.search import Search

#: A baseline can tell a copy from the sky if a steady signal takes less than this of the sky.
LARGEST_STEADY_SHARE = 0.2
#: The copy stands out at a delay where it has this many times the power of all that drifts there,
#: which is 16 times what a sky would give it on such a baseline, and of the noise in one mode.
OVER_DRIFTING, OVER_NOISE = 4.0, 30.0
#: Dishes and feeds ring for less than this. Cables put cross-talk further out.
LONGEST_RING_NS = 600.0
#: The tail ends where this share of the copy's power is left.
TAIL_SHARE = 0.01
#: The tail is rounded up to this, and gets one step more.
STEP_NS = 50.0
#: Coupling is named if it shows in half the baselines that can tell, and in this many at least.
FEWEST = 3


class Copy(NamedTuple):
    """What one baseline holds of its autocorrelations, beyond the foreground modes."""

    #: How long it lasts after the light-travel time.
    tail_ns: float
    #: Its rms over the noise of one sample.
    amplitude: float


class Coupling(NamedTuple):
    """The medians over the baselines that show it."""

    tail_ns: float
    amplitude: float
    seen: int
    tested: int
    #: The largest delay at which the coupling of one baseline to another can lie.
    reach_ns: float

    def beyond(self, result: Search) -> Search:
        """Return what a search found at delays that the coupling does not reach."""
        return replace(
            result,
            detections=tuple(d for d in result.detections if abs(d.delay_ns) > self.reach_ns),
            features=tuple(f for f in result.features if abs(f.delay_ns) > self.reach_ns),
            exhausted=False,
        )


def find_copy(baseline: Baseline, basis: Complex) -> Copy | None:
    """Return the copy, if there is one that begins at the horizon on both sides."""
    projection = Projection.of(baseline.weights, basis)
    cleaned = projection.clean(projection.roots * baseline.vis)
    rest = Followed.of(followed_shapes(baseline), projection).without(cleaned)
    copy, drifting = _delay_power(cleaned - rest), _delay_power(rest)
    # The weights may be off by any factor, so the noise is read from the spectrum's floor.
    floor = float(np.median(drifting))
    noise = floor / np.count_nonzero(baseline.weights.any(axis=1))
    copy *= copy > np.maximum(OVER_DRIFTING * (drifting - floor), OVER_NOISE * noise)
    assert baseline.uvw_m is not None
    horizon_ns = 1e9 * float(np.linalg.norm(baseline.uvw_m)) / speed_of_light
    delay_ns = baseline.delay_ns
    after_ns = np.abs(delay_ns) - horizon_ns
    sides = (np.where(sign * delay_ns > 0, copy, 0) for sign in (1, -1))
    if not all(side.any() and after_ns[side.argmax()] < LONGEST_RING_NS for side in sides):
        return None
    tail_ns = _last_delay_ns(baseline, basis, projection.roots * (cleaned - rest), noise)
    tail_ns -= horizon_ns
    return Copy(tail_ns, float(np.sqrt(copy.mean() / floor)))


def _last_delay_ns(baseline: Baseline, basis: Complex, weighted: Complex, noise: float) -> float:
    """Return the least range of delays whose modes fit a copy, given its weighted samples.

    `noise` is the power of a whitened sample. A transform would not do, since flagged channels
    give it a floor at every delay.
    """
    roots, axis = np.sqrt(baseline.weights.sum(axis=0)), channel_axis(baseline)
    spectrum = weighted.sum(axis=0) / np.where(roots > 0, roots, 1)
    allowed = TAIL_SHARE * power(spectrum).sum() + 2 * noise * axis.length
    for width in range(1, axis.length):
        shares, modes = slepians(axis.centred.tobytes(), float(width))
        columns = roots[:, None] * np.hstack([basis, modes[shares > TAIL_SHARE].T])
        left = spectrum - columns @ np.linalg.lstsq(columns, spectrum, rcond=1e-3)[0]
        if power(left).sum() < allowed:
            break
    return width * axis.bin / 2


def name_coupling(copies: Sequence[Copy | None], longest_m: float) -> Coupling | None:
    """Judge the array by some of its baselines. `longest_m` is the length of the longest of all."""
    seen = [one for one in copies if one]
    if len(seen) < max(FEWEST, len(copies) / 2):
        return None
    tail_ns, amplitude = np.median(seen, axis=0).tolist()
    # A tail that is stated too short costs far more than one that is too long.
    tail_ns = STEP_NS * (1 + max(1, np.ceil(tail_ns / STEP_NS)))
    reach_ns = tail_ns + 2e9 * longest_m / speed_of_light
    return Coupling(float(tail_ns), amplitude, len(seen), len(copies), float(reach_ns))


def without_copy(baseline: Baseline, basis: Complex) -> Baseline:
    """Take the copy out, so that the flags do not spread it over the delays that are searched."""
    projection = Projection.of(baseline.weights, basis)
    return replace(baseline, vis=less_followed(baseline.vis, followed_shapes(baseline), projection))


def _delay_power(whitened: Complex) -> Real:
    taper = windows.blackmanharris(whitened.shape[1] + 2)[1:-1]
    return fft.fftshift(power(fft.fft(whitened * taper)).sum(axis=0)) / (taper @ taper)
