"""Whether the sky drifts through the beam as the time kernel says, or a field was tracked."""

from typing import NamedTuple

import numpy as np
from scipy.constants import speed_of_light

from hydra_mpi.array.reduce.group import Group
from hydra_mpi.array.reduce.noise import STRETCH
from hydra_mpi.array.response.losses import BRIGHT
from hydra_mpi.model.kernel import SIDEREAL_RATE_RAD_S
from hydra_mpi.numerics import Complex, Real, power

#: The beam's half width at half maximum, in its standard deviations.
HALF_MAXIMUM = 1.1774


class Pointing(NamedTuple):
    """What one member shows. The shares are None if its foregrounds are too faint."""

    #: Whether the data were phased to a centre that lies outside a beam at the zenith.
    is_off_zenith: bool
    #: The foregrounds' power under the kernel, over that of a sky which follows the kernel.
    drifting: float | None
    #: The same, for a kernel that follows the phase centre.
    tracked: float | None


def pointing_of(
    foreground: Complex, weights: Real, time_s: Real, w_m: Real | None, group: Group
) -> Pointing:
    """All are (time,). `w_m` is the baseline's length towards the phase centre, if it has one."""
    is_off = False
    if w_m is not None:
        crossing_rad = group.kernel.width_s * SIDEREAL_RATE_RAD_S / 2**0.5
        reach_m = np.linalg.norm(group.vector_m) * (group.beam_sigma_rad or crossing_rad)
        is_off = bool(np.median(np.abs(w_m - group.vector_m[2])) > HALF_MAXIMUM * reach_m)
    if np.mean(weights * power(foreground)) < BRIGHT:
        return Pointing(is_off, None, None)
    drifting = _under_kernel(foreground, group.kernel.fringe_rate_Hz * time_s, time_s, group)
    if w_m is None:
        return Pointing(False, drifting, None)
    turns = w_m * group.freq_Hz.mean() / speed_of_light
    return Pointing(is_off, drifting, _under_kernel(foreground, turns, time_s, group))


def _under_kernel(foreground: Complex, turns: Real, time_s: Real, group: Group) -> float:
    """Return `f†Cf tr C / (f†f tr C²)`, with a fringe of so many turns stopped in `f`."""
    stopped, found, expected = foreground * np.exp(-2j * np.pi * turns), 0.0, 0.0
    for rows in np.array_split(np.arange(len(time_s)), -(-len(time_s) // (16 * STRETCH))):
        kernel = group.kernel.envelope(time_s[rows])
        found += np.vdot(stopped[rows], kernel @ stopped[rows]).real
        expected += power(stopped[rows]).sum() * np.sum(kernel**2) / len(rows)
    return float(found / expected)
