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
#: The widths, over the kernel's own, with which the foregrounds are compared. The middle one is 1.
WIDTHS = 2.0 ** (np.arange(-4, 5) / 2)
#: Lags are rounded to this share of the kernel's width.
LAG_STEP = 0.01


class Pointing(NamedTuple):
    """What one member shows. The shares are None if its foregrounds are too faint."""

    #: Whether the data were phased to a centre that lies outside a beam at the zenith.
    is_off_zenith: bool
    #: The foregrounds' power under the kernel, over that of a sky which follows the kernel.
    drifting: float | None = None
    #: The same, for a kernel that follows the phase centre.
    tracked: float | None = None
    #: (width,) how well each of `WIDTHS` matches the foregrounds. Their own matches best.
    matches: Real | None = None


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
        return Pointing(is_off)
    turns = group.kernel.fringe_rate_Hz * time_s
    drifting, matches = _under_kernels(foreground, turns, time_s, group)
    if w_m is None:
        return Pointing(False, drifting, None, matches)
    turns = w_m * group.freq_Hz.mean() / speed_of_light
    return Pointing(is_off, drifting, _under_kernels(foreground, turns, time_s, group)[0], matches)


def _under_kernels(
    foreground: Complex, turns: Real, time_s: Real, group: Group
) -> tuple[float, Real]:
    """Return `f†Cf tr C / (f†f tr C²)`, and for each width `f†Cf / (f†f √tr C²)` in the same unit.

    A fringe of so many turns is first stopped in `f`.
    """
    stopped = foreground * np.exp(-2j * np.pi * turns)
    found, squares = np.zeros((2, len(WIDTHS)))
    for rows in np.array_split(np.arange(len(time_s)), -(-len(time_s) // (16 * STRETCH))):
        apart = np.abs(time_s[rows, None] - time_s[rows]) / group.kernel.width_s
        steps = np.rint(apart / LAG_STEP).astype(np.intp).ravel()
        kernels = np.exp(-0.5 * (LAG_STEP * np.arange(steps.max() + 1) / WIDTHS[:, None]) ** 2)
        found += kernels @ np.bincount(
            steps, np.outer(stopped[rows].conj(), stopped[rows]).real.ravel()
        )
        squares += kernels**2 @ np.bincount(steps)
    own = len(WIDTHS) // 2
    matches = found / power(stopped).mean() / np.sqrt(squares * squares[own])
    return float(matches[own]), matches
