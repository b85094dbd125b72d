"""Name the antennas that reflections are in, from their autocorrelations and their baselines."""

from collections import Counter, defaultdict
from dataclasses import dataclass, replace
from itertools import permutations
from typing import NamedTuple

import numpy as np

from hydra_mpi.config.systematics import Reflection
from hydra_mpi.data.baseline import Key
from hydra_mpi.search.features import Feature
from hydra_mpi.search.proposal import (
    MARGIN_SIGMA,
    NEEDS_A_RANGE,
    NEIGHBOURING,
    delay_range,
    reflection_over,
)
from hydra_mpi.search.search import Search
from hydra_mpi.search.tone_search import Detection

#: Without its autocorrelation, an antenna is named if two of its baselines, and this share of
#: them, show one delay. Faint baselines miss what bright ones show.
LEAST_SHARE = 0.2
#: A real cable's reflection is spread over about this much, however fine the bins.
SPREAD_NS = 30.0
#: Two sightings of one reflection may differ in amplitude by this factor, beyond their errors.
AMPLITUDE_FACTOR = 2.0
#: A wing with less of the amplitude, which only an autocorrelation shows, does not widen a range.
FAINT_WING = 0.25


class Sighting(NamedTuple):
    key: Key
    detection: Detection

    @property
    def in_auto(self) -> bool:
        return self.key.ant1 == self.key.ant2

    def agrees_with(self, main: "Sighting") -> bool:
        """Whether this could be the reflection that `main` shows, in delay and in amplitude."""
        one, other = self.detection, main.detection
        error_ns = min(MARGIN_SIGMA * np.hypot(one.delay_std_ns, other.delay_std_ns), one.bin_ns)
        if abs(abs(one.delay_ns) - abs(other.delay_ns)) > max(SPREAD_NS, error_ns):
            return False
        (low, high), (least, most) = map(_amplitude_range, (one, other))
        if self.key.pol == main.key.pol:
            return low <= AMPLITUDE_FACTOR * most and least <= AMPLITUDE_FACTOR * high
        # Each feed has its own cable, and in a Stokes parameter their ripples may cancel.
        return self.in_auto or not main.in_auto or low <= AMPLITUDE_FACTOR * most


@dataclass(frozen=True)
class AntennaReflection:
    antenna: int
    #: -1 if the delays have the signs of the opposite conjugation.
    sign: int
    sightings: tuple[Sighting, ...]
    #: How many baselines of this antenna were searched.
    searched: int

    @property
    def strongest(self) -> Detection:
        return max((s.detection for s in self.sightings), key=lambda d: d.significance)

    @property
    def delay_ns(self) -> float:
        """The weighted mean of the sightings of the main peak."""
        peak = self.strongest
        tones = [s.detection for s in self.sightings]
        main = [d for d in tones if abs(abs(d.delay_ns) - abs(peak.delay_ns)) <= peak.bin_ns]
        weights = [d.significance**2 for d in main]
        return self.sign * float(np.average([abs(d.delay_ns) for d in main], weights=weights))

    @property
    def auto_amplitude(self) -> float | None:
        """The highest that an autocorrelation shows."""
        return max((s.detection.amplitude for s in self.sightings if s.in_auto), default=None)

    @property
    def baselines(self) -> int:
        """How many of its baselines show it."""
        return len({s.key[:2] for s in self.sightings if not s.in_auto})

    @property
    def setting(self) -> Reflection:
        crosses = [s.detection for s in self.sightings if not s.in_auto]
        least = FAINT_WING * (self.auto_amplitude or 0)
        tones = [
            s.detection for s in self.sightings if not s.in_auto or s.detection.amplitude >= least
        ]
        one_delay = all(
            abs(abs(d.delay_ns) - abs(self.delay_ns)) <= MARGIN_SIGMA * d.delay_std_ns
            for d in tones
        )
        amplitude = float(f"{min(self.auto_amplitude, 1):.2g}") if self.auto_amplitude else None
        if one_delay and all(d.significance < NEEDS_A_RANGE for d in crosses):
            return reflection_over(self.delay_ns, self.delay_ns, self.antenna, amplitude)
        ends = [abs(end) for tone in tones for end in delay_range([tone])]
        return reflection_over(
            self.sign * min(ends), self.sign * max(ends), self.antenna, amplitude
        )


def name_antennas(results: dict[Key, Search]) -> list[AntennaReflection]:
    """Return the reflections that can be laid to one antenna, by antenna and delay."""
    pairs = {key[:2] for key, result in results.items() if not result.obstacle}
    searched = Counter(antenna for pair in pairs if pair[0] != pair[1] for antenna in pair)
    common = common_modes(results)
    unclaimed = [
        Sighting(key, detection)
        for key, result in results.items()
        for detection in result.detections
        if detection.steady
        and not detection.ambiguous
        and not _is_product(key, detection, result.detections)
        and (key.ant1 == key.ant2 or detection.index not in common)
    ]
    named: list[AntennaReflection] = []
    # An autocorrelation has no sign, so it names an antenna alone only once baselines have failed
    # to give one.
    for sign, auto_suffices in ((1, False), (-1, False), (1, True)):
        for antenna, sightings in _by_antenna(unclaimed, sign).items():
            for group in _agreeing(sightings):
                candidate = AntennaReflection(antenna, sign, tuple(group), searched[antenna])
                if any(s.in_auto for s in group):
                    enough = 0.0 if auto_suffices else 1.0
                else:
                    enough = max(2, LEAST_SHARE * candidate.searched)
                if candidate.baselines >= enough:
                    named.append(candidate)
        claimed = {sighting for reflection in named for sighting in reflection.sightings}
        unclaimed = [sighting for sighting in unclaimed if sighting not in claimed]
    return sorted(named, key=lambda reflection: (reflection.antenna, reflection.delay_ns))


def judged_by_autos(results: dict[Key, Search]) -> dict[Key, Search]:
    """Take a tone that could be either for cross-talk, if both autocorrelations lack it."""
    shown: dict[int, list[Sighting]] = defaultdict(list)
    bandpass_ns = 0.0
    for key, result in results.items():
        if key.ant1 == key.ant2 and not result.obstacle:
            shown[key.ant1] += [Sighting(key, detection) for detection in result.detections]
            bandpass_ns = max(bandpass_ns, result.foreground_ns)

    def is_crosstalk(key: Key, tone: Detection) -> bool:
        if not (tone.may_be_crosstalk and shown.keys() >= set(key[:2])):
            return False
        in_autos = shown[key.ant1] + shown[key.ant2]
        hidden = abs(tone.delay_ns) <= bandpass_ns + tone.bin_ns
        return not (hidden or any(map(Sighting(key, tone).agrees_with, in_autos)))

    judged = {}
    for key, result in results.items():
        moved = [tone for tone in result.detections if is_crosstalk(key, tone)]
        kept = tuple(tone for tone in result.detections if tone not in moved)
        features = (*result.features, *map(_as_crosstalk, moved))
        judged[key] = replace(result, detections=kept, features=features)
    return judged


def _as_crosstalk(tone: Detection) -> Feature:
    low_ns, high_ns = delay_range([tone])
    return Feature(
        "crosstalk",
        tone.delay_ns,
        low_ns,
        high_ns,
        (0.0, 0.0),
        tone.amplitude,
        tone.significance,
        tone.bin_ns,
        tone.night,
    )


def common_modes(results: dict[Key, Search]) -> set[tuple[int, int]]:
    """Return the index modes that every baseline has, unless one antenna could explain that."""
    crosses = [key for key, r in results.items() if key.ant1 != key.ant2 and not r.obstacle]
    if not crosses:
        return set()
    pairs = {key[:2] for key in crosses}
    if len(pairs) > 1 and set.intersection(*map(set, pairs)):
        return set()
    return set.intersection(*({d.index for d in results[k].detections if d.index} for k in crosses))


def _is_product(key: Key, tone: Detection, tones: tuple[Detection, ...]) -> bool:
    """Whether two stronger reflections, multiplied together, account for this tone."""
    signs = (1, -1) if key.ant1 == key.ant2 else (1,)
    return any(
        abs(one.delay_ns + sign * other.delay_ns - tone.delay_ns) < tone.bin_ns
        and tone.amplitude
        < min(2 * one.amplitude * other.amplitude, one.amplitude, other.amplitude)
        for one, other in permutations(tones, 2)
        for sign in signs
    )


def _by_antenna(sightings: list[Sighting], sign: int) -> dict[int, list[Sighting]]:
    """A reflection lies at positive delay where its antenna is first, and at negative elsewhere."""
    by_antenna = defaultdict(list)
    for sighting in sightings:
        first = sign * sighting.detection.delay_ns > 0
        by_antenna[sighting.key.ant1 if first else sighting.key.ant2].append(sighting)
    return by_antenna


def _agreeing(sightings: list[Sighting]) -> list[list[Sighting]]:
    """Group sightings about the best measured, which is an autocorrelation's if there is one."""
    left = sorted(sightings, key=lambda s: (not s.in_auto, -s.detection.significance))
    groups = []
    while left:
        mains = [s for s in left if s.in_auto and s.agrees_with(left[0])] or left[:1]
        core = {s for s in left if s in mains or any(map(s.agrees_with, mains))}
        group = core | {
            s for s in left if any(_is_wing(s, main) for main in core if main.key == s.key)
        }
        groups.append([s for s in left if s in group])
        left = [s for s in left if s not in group]
    return groups


def _is_wing(sighting: Sighting, main: Sighting) -> bool:
    """Whether it is a weaker tone beside `main`, as a cable that spreads the delay gives."""
    one, other = sighting.detection, main.detection
    near = abs(one.delay_ns - other.delay_ns) <= max(SPREAD_NS, NEIGHBOURING * one.bin_ns)
    return near and one.amplitude <= other.amplitude


def _amplitude_range(tone: Detection) -> tuple[float, float]:
    error = tone.amplitude / tone.significance
    return tone.amplitude - error, tone.amplitude + error
