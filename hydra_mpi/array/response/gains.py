"""Every member's gain in every window, from its antennas' gains."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from hydra_mpi.array.reduce.group import Group
from hydra_mpi.array.response.comparison import Comparison, overlapping
from hydra_mpi.array.response.losses import BRIGHT
from hydra_mpi.array.response.probe import Probe
from hydra_mpi.array.response.windows import Windows
from hydra_mpi.instrument.gains import Measurements, amplitudes_from_noise, solve_gains
from hydra_mpi.numerics import Complex, Index, Mask, Real

#: The share by which redundant baselines of a good array see different foregrounds.
NON_REDUNDANCY = 0.03
#: A feed is dead if none of its baselines sees this share of the median baseline's foregrounds,
#: in power over the noise. That is a gain of 0.03, and so a weight of 10⁻⁶ in the estimate.
DEAD = 1e-3
#: A gain this near 1 is taken as 1. The loss that this leaves is measured with the others, and
#: the sums of a well calibrated array then stay as they are when a night is added.
NEGLIGIBLE = 0.02


class Feed(NamedTuple):
    antenna: int
    pol: str
    night: int
    window: int


class ArrayGains(NamedTuple):
    #: By name, the (window,) gains of each member that has any but 1.
    members: dict[str, Complex]
    #: A dead feed's is 0.
    feeds: dict[Feed, complex]
    #: The share by which the overall scale leaves the power uncertain.
    scale_error: float


@dataclass
class _GainRows:
    """A row for each member in each window in which it has data."""

    feeds: dict[Feed, int] = field(default_factory=dict)
    #: The member's name and the window, and its feeds, noise with its error, and brightness.
    places: list[tuple[str, int]] = field(default_factory=list)
    numbers: list[tuple[int, int, float, float, float]] = field(default_factory=list)
    #: For each set that was compared: its rows, their gains and variances, and the sky's power.
    sets: list[tuple[Index, Complex, Real, float]] = field(default_factory=list)

    def add(self, group: Group, probes: Sequence[Probe], windows: Windows) -> None:
        for number, window in enumerate(windows):
            tracks = {at: track for at, one in enumerate(probes) if (track := one.tracks[number])}
            row_of = {at: len(self.places) + count for count, at in enumerate(tracks)}
            for at, track in tracks.items():
                keys = (
                    Feed(one, group.pol, probes[at].night, number) for one in probes[at].antennas
                )
                first, second = (self.feeds.setdefault(key, len(self.feeds)) for key in keys)
                self.places.append((probes[at].name, number))
                self.numbers.append(
                    (first, second, track.noise_std, track.noise_error, track.brightness)
                )
            for places in overlapping({at: t for at, t in tracks.items() if t.brightness > BRIGHT}):
                comparison = Comparison(group, window, [tracks[at] for at in places])
                gains, variances, sky_power = comparison.relative_gains()
                # What errors from time to time take is corrected for as a loss.
                gains /= np.sqrt([1 - (probes[at].jitter or 0) for at in places])
                self.sets.append(
                    (np.array([row_of[at] for at in places]), gains, variances, sky_power)
                )


def find_gains(probed: Iterable[tuple[Group, Sequence[Probe]]], windows: Windows) -> ArrayGains:
    rows = _GainRows()
    for group, probes in probed:
        rows.add(group, probes, windows)
    if not rows.places:
        return ArrayGains({}, {}, 0.0)
    feeds = list(rows.feeds)
    first, second, noise_std, errors, brightness = map(np.array, zip(*rows.numbers, strict=True))
    live, prior = np.ones(len(feeds), bool), np.zeros(len(feeds))
    for own in _together(feeds, first):
        live &= ~_dead(first[own], second[own], brightness[own], len(feeds))
        own = own[live[first[own]] & live[second[own]]]
        if own.size:
            prior += amplitudes_from_noise(
                first[own], second[own], noise_std[own], errors[own], len(feeds)
            )

    compared, measured = _measurements(rows, first, second, live)
    solution = solve_gains(measured, prior, live, len({feed.antenna for feed in feeds}))
    of_feeds = np.where(live, solution.gains, 0)
    gains = of_feeds[first] * of_feeds[second].conj()
    gains[compared[solution.outliers]] *= solution.departures[solution.outliers]
    gains = np.where(np.abs(gains) < DEAD, DEAD, gains)
    members: dict[str, Complex] = {}
    for row in np.flatnonzero(np.abs(gains - 1) > NEGLIGIBLE):
        name, window = rows.places[row]
        members.setdefault(name, np.ones(len(windows), complex))[window] = gains[row]
    # Power goes as the fourth power of an antenna's gain.
    return ArrayGains(
        members, dict(zip(feeds, of_feeds.tolist(), strict=True)), 4 * solution.scale_error
    )


def _together(feeds: Sequence[Feed], first: Index) -> Iterator[Index]:
    """Yield the rows of each polarisation, night and window."""
    found = defaultdict(list)
    for row, feed in enumerate(first.tolist()):
        found[feeds[feed][1:]].append(row)
    yield from map(np.array, found.values())


def _dead(first: Index, second: Index, brightness: Real, feeds: int) -> Mask:
    best = np.full(feeds, -np.inf)
    for ends in (first, second):
        np.maximum.at(best, ends, brightness)
    # The upper quartile is a live baseline's, even if a dead antenna is in half of them.
    least = DEAD * np.quantile(brightness, 0.75)
    return np.isfinite(best) & (best < max(least, BRIGHT)) & (least > 1)


def _measurements(
    rows: _GainRows, first: Index, second: Index, live: Mask
) -> tuple[Index, Measurements]:
    """Return the rows that were compared with others, and what they say."""
    typical = np.median([sky_power for *_, sky_power in rows.sets] or [0])
    parts = [(np.zeros(0, np.intp), np.zeros(0, np.intp), np.zeros(0, complex), np.zeros(0))]
    for places, gains, variances, sky_power in rows.sets:
        kept = live[first[places]] & live[second[places]]
        # Where a group's foregrounds happen to cancel, its members' differences do not.
        variances = variances / np.abs(gains) ** 2 + NON_REDUNDANCY**2 * max(1, typical / sky_power)
        if kept.sum() > 1:
            parts.append(
                (places[kept], np.full(kept.sum(), len(parts) - 1), gains[kept], variances[kept])
            )
    places, *rest = map(np.concatenate, zip(*parts, strict=True))
    return places, Measurements(first[places], second[places], *rest)
