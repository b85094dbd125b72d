"""Which integrations make up each night.

A night is named by its Julian day, which here begins at local noon. Data that are binned in LST
are one night, however their dates jump.
"""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hydra_mpi.data.index.rows import Stamps
from hydra_mpi.data.index.times import (
    DAY_S,
    SIDEREAL_RATE_RAD_S,
    TOLERANCE_S,
    RepeatedLst,
    join_times,
)
from hydra_mpi.numerics import Index, Real

SIDEREAL_DAYS = 2 * np.pi / SIDEREAL_RATE_RAD_S / DAY_S
#: Observing that pauses for less than this goes on as the same night, even past noon.
PAUSE_DAYS = 1 / 24
#: How far off the LST grid, in steps, another date's integrations may be and still continue it.
GRID_TOLERANCE = 0.05


@dataclass(frozen=True, eq=False)
class _Track:
    """Integrations that belong to one night."""

    day: int
    time_jd: Real
    lst_rad: Real
    #: Their places among all the integrations.
    places: Index

    @cached_property
    def circle_rad(self) -> Real:
        return np.unique(self.lst_rad % (2 * np.pi))

    @cached_property
    def step_rad(self) -> float:
        steps = np.diff(self.circle_rad)
        steps = steps[steps > TOLERANCE_S * SIDEREAL_RATE_RAD_S]
        return float(np.median(steps)) if len(steps) else np.inf


def name_nights(files: list[Stamps]) -> list[Index]:
    """Return the night of each integration of each file."""
    time_jd = np.concatenate([stamps.time_jd for stamps in files])
    lst_rad = np.concatenate([stamps.lst_rad for stamps in files])
    starts = np.cumsum([len(stamps.time_jd) for stamps in files])[:-1]
    days = _days(time_jd, lst_rad)

    tracks, by_day = [], defaultdict(list)
    for places in np.split(np.arange(len(time_jd)), starts):
        own = np.unique(days[places]).tolist()
        if len(own) > 1 and _is_binned(time_jd[places], lst_rad[places], days[places]):
            tracks.append(_Track(own[0], time_jd[places], lst_rad[places], places))
        else:
            for day in own:
                by_day[day].append(places[days[places] == day])
    for day, parts in by_day.items():
        places = np.concatenate(parts)
        tracks.append(_Track(day, time_jd[places], lst_rad[places], places))

    nights, name = np.empty(len(time_jd), np.intp), -(2**62)
    for track in _in_order(_joined(tracks)):
        name = nights[track.places] = max(track.day, name + 1)
    return np.split(nights, starts)


def distances_rad(lst_rad: Real, circle_rad: Real) -> Real:
    """Return how far each LST is from the nearest of some that ascend within one turn."""
    after = circle_rad.searchsorted(lst_rad % (2 * np.pi)) % len(circle_rad)
    apart = lst_rad - circle_rad[[after, after - 1]]
    return np.abs((apart + np.pi) % (2 * np.pi) - np.pi).min(axis=0)


def _days(time_jd: Real, lst_rad: Real) -> Index:
    """Give each stretch of observing, of a sidereal day at most, the local day of its start."""
    dates, first, place = np.unique(time_jd, return_index=True, return_inverse=True)
    greenwich_turns = 0.77905727 + (dates - 2451545.0) / SIDEREAL_DAYS
    longitude_turns = (lst_rad[first] / (2 * np.pi) - greenwich_turns + 0.5) % 1 - 0.5
    local = np.floor(dates + longitude_turns).astype(np.intp)
    begins = (np.diff(dates, prepend=-np.inf) > PAUSE_DAYS).tolist()
    # Half a step short of a turn, so that a night never holds an LST twice.
    steps = np.minimum(np.diff(dates, prepend=dates[0]), PAUSE_DAYS)
    days, day, start = np.empty(len(dates), np.intp), -(2**62), -np.inf
    for number, date in enumerate(dates.tolist()):
        is_full = date - start > SIDEREAL_DAYS - steps[number] / 2
        if is_full or (begins[number] and local[number] > day):
            day, start = max(int(local[number]), day + 1), date
        days[number] = day
    return days[place]


def _is_binned(time_jd: Real, lst_rad: Real, days: Index) -> bool:
    """Whether a file of several dates is one even grid in LST."""
    try:
        axis, places = join_times(time_jd, lst_rad)
    except RepeatedLst:
        return False
    day = np.empty(len(axis.time_jd), np.intp)
    day[places] = days
    steps, jumps = np.diff(axis.lst_rad), np.diff(day) != 0
    if jumps.mean() > 0.9 and 2 * len(set(day)) <= len(day):
        return False  # Nights whose grids interleave.
    return bool(np.mean(np.abs(steps[jumps] / np.median(steps) - 1) < GRID_TOLERANCE) >= 0.5)


def _in_order(tracks: Iterable[_Track]) -> list[_Track]:
    return sorted(tracks, key=lambda track: (track.day, track.time_jd.min(), track.time_jd.sum()))


def _joined(tracks: list[_Track]) -> list[_Track]:
    """Join the files of a set that is binned in LST."""
    nights: list[_Track] = []
    for track in _in_order(tracks):
        for night in nights[::-1]:
            if _continues(night, track):
                nights.remove(night)
                both = [(each.time_jd, each.lst_rad, each.places) for each in (night, track)]
                track = _Track(night.day, *map(np.concatenate, zip(*both, strict=True)))
        nights.append(track)
    return nights


def _continues(one: _Track, two: _Track) -> bool:
    """Whether they lie side by side on one grid, or agree on the date of every LST they share."""
    step_rad = min(one.step_rad, two.step_rad)
    steps = distances_rad(two.lst_rad, one.circle_rad) / step_rad
    if not np.isfinite(step_rad) or steps.min() > 1 + GRID_TOLERANCE:
        return False
    return bool(np.isin(two.time_jd[steps < 1 - GRID_TOLERANCE], one.time_jd).all())
