"""One time axis for a baseline, in sidereal order, out of the integrations of many files."""

from dataclasses import dataclass

import numpy as np

from hydra_mpi.data.baseline import SIDEREAL_RATE_RAD_S
from hydra_mpi.numerics import Index, Mask, Real

DAY_S = 86400.0
#: Times this close are the same. A Julian date resolves 40 µs, and UVFITS rounds further.
TOLERANCE_S = 5e-3


class RepeatedLst(Exception):
    """Two integrations of different dates cover the same sidereal time."""

    def __init__(self, first: int, second: int) -> None:
        #: Their positions among the integrations given.
        self.positions = first, second


@dataclass(frozen=True)
class TimeAxis:
    time_jd: Real
    #: Ascending, from a first value below 2π.
    lst_rad: Real

    @property
    def time_s(self) -> Real:
        return (self.lst_rad - self.lst_rad[0]) / SIDEREAL_RATE_RAD_S


def hours(lst_rad: Real) -> Real:
    return lst_rad * (12 / np.pi) % 24


def in_lst_range(lst_rad: Real, lst_hours: tuple[float, float] | None) -> Mask:
    """Select an inclusive range, which may cross 0 h."""
    if lst_hours is None or lst_hours[1] - lst_hours[0] >= 24:
        return np.ones(len(lst_rad), bool)
    low, high = lst_hours
    slack = 1e-7  # Hours: the round-off of a Julian date.
    return (hours(lst_rad) - low + slack) % 24 <= (high - low) % 24 + 2 * slack


def join_times(time_jd: Real, lst_rad: Real) -> tuple[TimeAxis, Index]:
    """Return the axis, and the place on it of each integration. Equal times share a place."""
    by_date = np.argsort(time_jd, kind="stable")
    new = np.diff(time_jd[by_date], prepend=-np.inf) * DAY_S > TOLERANCE_S
    distinct = by_date[new]
    lst_rad = lst_rad[distinct] % (2 * np.pi)
    order = sidereal_order(lst_rad)
    lst_rad = lst_rad[order]
    axis = TimeAxis(time_jd[distinct][order], lst_rad + 2 * np.pi * (lst_rad < lst_rad[0]))
    repeated = np.flatnonzero(_repeats(axis))
    if len(repeated):
        raise RepeatedLst(*distinct[order][repeated[0] : repeated[0] + 2])
    places = np.empty(len(time_jd), np.intp)
    places[by_date] = np.argsort(order)[np.cumsum(new) - 1]
    return axis, places


def sidereal_order(lst_rad: Real) -> Index:
    """Go round the circle from its widest gap, or if it has none from the first date."""
    order = np.argsort(lst_rad, kind="stable")
    gap_before = np.diff(lst_rad[order], prepend=lst_rad[order[-1]] - 2 * np.pi)
    earliest = int(np.argmin(order))
    start = earliest if gap_before[earliest] > 0.75 * gap_before.max() else gap_before.argmax()
    return np.roll(order, -start)


def _repeats(axis: TimeAxis) -> Mask:
    """Mark the steps where nights interleave. The dates of LST bins may jump, but evenly."""
    steps_s = np.diff(axis.time_s)
    repeats = steps_s <= TOLERANCE_S
    date_jumps = np.abs(np.diff(axis.time_jd) * DAY_S - steps_s) > DAY_S / 2
    date_steps_s = np.diff(np.sort(axis.time_jd)) * DAY_S
    within_night = date_steps_s[date_steps_s < DAY_S / 2]
    if date_jumps.any() and len(within_night) and steps_s.max() > 1.1 * steps_s.min():
        cadence_s = min(np.median(within_night), steps_s[~date_jumps].min(initial=np.inf))
        repeats |= date_jumps & (steps_s < 0.6 * cadence_s)
    return repeats
